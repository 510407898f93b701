"""Asks a server what it would make of a partial answer, before it is given one to go on from.

A chat template may close the answer, drop its reasoning or refuse it, whatever the engine does with
other templates. So the prompt is rendered with the answer and without, and the two are compared.
The difference in their tokens is also what the answer has used of `max_tokens`.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final, NamedTuple

from jiq_common.api.engines import BY_TEMPLATE, BY_TOKENS, Engine
from jiq_dispatcher.bodies.jobs import Outcome
from jiq_dispatcher.edits.json_object import JsonObject, dumps
from jiq_dispatcher.edits.request import Change, Work
from jiq_dispatcher.moves.calls import CHAT, COMPLETION, MESSAGE, CannotContinue, extend

# It posts JSON to a path of the server, and returns the body of its answer.
Post = Callable[[bytes, bytes], Awaitable[bytes]]

_MOST_MARKUP: Final = 200  # characters that a template may put around reasoning
_TEMPLATE_INPUTS: Final = (
    *("model", "messages", "tools", "chat_template", "chat_template_kwargs"),
    *("add_generation_prompt", "continue_final_message", "add_special_tokens"),
)


class Counts(NamedTuple):
    prompt: int
    answer: int


class _Rendered(NamedTuple):
    text: str
    tokens: int


class Renderer:
    """It asks one question at a time, so that a move needs only one connection.

    Calls and answers may be large, so they stay bytes here, and only `work` looks into them.
    """

    def __init__(self, engine: Engine, model: str | None, post: Post, work: Work) -> None:
        self._engine = engine
        self._model = model
        self._post = post
        self._work = work

    async def apply(self, body: bytes, change: Change) -> Outcome:
        """Return what the change has found, and the body as it has left it."""
        outcome = await self._work(body, partial(_caught, change))
        if outcome.result is None:
            raise CannotContinue("its call, or its answer on a prompt, cannot be read")
        if isinstance(outcome.result, CannotContinue):
            raise outcome.result
        return Outcome(outcome.result, outcome.body or body)

    async def extended(self, call: bytes, api: bytes, reasoning: str, text: str) -> bytes:
        return (await self.apply(call, partial(extend, api, self._engine, reasoning, text))).body

    async def count(
        self, call: bytes, longer: bytes, api: bytes, reasoning: str, text: str
    ) -> Counts:
        """Raise CannotContinue unless the server would go on right after this partial answer."""
        if api == COMPLETION:
            without, whole = [await self._tokenize_prompt(each) for each in (call, longer)]
        elif api == MESSAGE:
            return await self._count_message(call, longer, reasoning, text)
        elif self._engine.renders in (BY_TEMPLATE, BY_TOKENS):
            without, whole = [await self._render(each) for each in (call, longer)]
            if not leaves_open(without.text, whole.text, reasoning, text):
                raise CannotContinue("its chat template does not leave a partial answer open")
        elif reasoning:
            raise CannotContinue("its engine leaves reasoning out of a partial answer")
        else:
            return Counts(0, await self.tokenize(text))
        return Counts(without.tokens, whole.tokens - without.tokens)

    async def _count_message(self, call: bytes, longer: bytes, reasoning: str, text: str) -> Counts:
        """No server shows a message's prompt, so the answer must add what it adds to a chat."""
        path, read = MESSAGE + b"/count_tokens", partial(_member, "input_tokens", int)
        without, whole = [(await self._ask(path, each, read)).result for each in (call, longer)]
        chat = (await self.apply(call, _into_greeting)).body
        longer_chat = await self.extended(chat, CHAT, reasoning, text)
        in_a_chat = await self.count(chat, longer_chat, CHAT, reasoning, text)
        # One token may span the end of a beginning that the client has given.
        if abs(whole - without - in_a_chat.answer) > 1:
            raise CannotContinue("it does not leave the last message of /v1/messages open")
        return Counts(without, whole - without)

    async def _render(self, call: bytes) -> _Rendered:
        if self._engine.renders == BY_TEMPLATE:
            return await self._tokenize_prompt(await self._post(b"/apply-template", call))
        inputs = (await self.apply(call, _into_template_inputs)).body
        tokens = await self._ask(b"/tokenize", inputs, partial(_into_detokenize, self._model))
        text = await self._ask(b"/detokenize", tokens.body, partial(_member, "prompt", str))
        return _Rendered(text.result, tokens.result)

    async def tokenize(self, text: str) -> int:
        return (await self._tokenize_prompt(dumps({"prompt": text}), special=False)).tokens

    async def _tokenize_prompt(self, holder: bytes, special: bool = True) -> _Rendered:
        text = await self.apply(holder, partial(_into_tokenize, self._engine, self._model, special))
        tokens = await self._ask(b"/tokenize", text.body, _count_tokens)
        return _Rendered(text.result, tokens.result)

    async def _ask(self, path: bytes, question: bytes, read: Change) -> Outcome:
        return await self.apply(await self._post(path, question), read)


def leaves_open(without: str, whole: str, reasoning: str, text: str) -> bool:
    """Tell whether `whole` is the prompt `without`, and then just the answer so far."""
    opening, reasoning, text = without.rstrip(), reasoning.strip(), text.strip()
    if not (whole.startswith(opening) and whole.endswith(text or reasoning)):
        return False
    added = whole[len(opening) :].removesuffix(text)
    if not reasoning:
        return not added.strip()
    before, found, after = added.partition(reasoning)
    is_closed = bool(after.strip()) or not text
    return bool(found) and is_closed and len(before) + len(after) <= _MOST_MARKUP


# Changes


def _caught(change: Change, body: JsonObject) -> Any:
    try:
        found = change(body)
    except CannotContinue as error:
        return error
    return True if found is None else found


def _into_greeting(call: JsonObject) -> None:
    call.keep_only(("model", "chat_template_kwargs"))
    call.set("messages", [{"role": "user", "content": "Hello"}])


def _into_template_inputs(call: JsonObject) -> None:
    call.keep_only(_TEMPLATE_INPUTS)


def _into_tokenize(engine: Engine, model: str | None, special: bool, holder: JsonObject) -> Any:
    """Return the holder's prompt."""
    text = _member("prompt", str, holder)
    holder.keep_only(())
    if model is not None:
        holder.set("model", model)
    is_llamacpp = engine.renders == BY_TEMPLATE
    holder.set("content" if is_llamacpp else "prompt", text)
    holder.set("add_special" if is_llamacpp else "add_special_tokens", special)
    return text


def _into_detokenize(model: str | None, answer: JsonObject) -> int:
    answer.keep_only(("tokens",))
    answer.set("model", model)
    return _count_tokens(answer)


def _count_tokens(answer: JsonObject) -> int:
    return len(_member("tokens", list, answer))


def _member(name: str, kind: type, answer: JsonObject) -> Any:
    value = answer.get(name)
    if not isinstance(value, kind):
        raise CannotContinue(f"it gives no {name!r} for a prompt")
    return value
