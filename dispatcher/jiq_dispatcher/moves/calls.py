"""Which calls may go to another server, and how one is asked to go on from a partial answer.

A call may be large, so what reads or changes one is a `Change`, which can run in another process.
"""

from typing import Any, Final, NamedTuple

from jiq_common.api.engines import Engine
from jiq_dispatcher.edits.json_object import JsonObject
from jiq_dispatcher.moves.chunks import REASONING_NAMES

# The APIs whose streams can go on
CHAT: Final = b"/chat/completions"
COMPLETION: Final = b"/v1/completions"
MESSAGE: Final = b"/v1/messages"

_LIMITS: Final = ("max_tokens", "max_completion_tokens", "n_predict")
_COUNTS: Final = ("n", "n_cmpl", "best_of")
# With any of these, the rest of an answer depends on more than the text so far.
_STATEFUL: Final = (
    *("grammar", "json_schema", "regex", "ebnf", "structured_outputs", "structural_tag"),
    *("output_format", "use_beam_search", "echo", "suffix", "prompt_logprobs"),
    *("return_token_ids", "truncate_prompt_tokens"),
)


class CannotContinue(Exception):
    """Its text says why. With `anywhere`, no other server could either."""

    def __init__(self, reason: str, anywhere: bool = False) -> None:
        super().__init__(reason)
        self.anywhere = anywhere


def api_of(path: bytes) -> bytes:
    path = path.rstrip(b"/")
    return next((api for api in (CHAT, COMPLETION, MESSAGE) if path.endswith(api)), b"")


def is_harmless(path: bytes) -> bool:
    """Tell whether a call that runs a model leaves nothing behind, as a stored response does."""
    last = path.rstrip(b"/").rpartition(b"/")[2]
    return api_of(path) == MESSAGE or not (last in (b"responses", b"messages") or b"%" in last)


class Facts(NamedTuple):
    model: str | None
    has_one_choice: bool
    asks_for_usage: bool
    obstacle: str  # why no server could go on, if so


def examine(api: bytes, call: JsonObject) -> Facts:
    call.changed = True  # so that it is written anew, with no coding
    model = call.get("model")
    asks_for_usage = bool(_field(call.get("stream_options"), "include_usage"))
    name = model if isinstance(model, str) else None
    return Facts(name, _has_one_choice(call), asks_for_usage, _obstacle(call, api))


def _has_one_choice(call: JsonObject) -> bool:
    is_one = all(call.get(name) in (None, 1) for name in _COUNTS)
    return is_one and not isinstance(call.get("prompt"), list)


def _obstacle(call: JsonObject, api: bytes) -> str:
    """There is none if the answer's text is all that another server needs."""
    given = call.get("prompt" if api == COMPLETION else "messages")
    if not (
        _has_one_choice(call) and given and isinstance(given, str if api == COMPLETION else list)
    ):
        return "it asks for several answers, or has no prompt of text"
    names = [name for name in call.names() if name in _STATEFUL or name.startswith("guided_")]
    names = [name for name in names if call.get(name)]
    if _field(call.get("response_format"), "type") not in (None, "text"):
        names.append("response_format")
    if _field(call.get("output_config"), "format"):
        names.append("output_config")
    choice = call.get("tool_choice")
    if choice not in (None, "auto", "none") and _field(choice, "type") not in ("auto", "none"):
        names.append("tool_choice")
    if api == COMPLETION and call.get("logprobs") not in (None, False):
        names.append("logprobs")  # they come with offsets into the text
    return f"it has {names[0][:40]!r}" if names else ""


def extend(api: bytes, engine: Engine, reasoning: str, text: str, call: JsonObject) -> None:
    """Have the call's prompt end with the partial answer."""
    if api == COMPLETION:
        return call.set("prompt", call.get("prompt") + text)
    messages = call.get("messages")
    is_open = engine.prefills or api == MESSAGE or call.get("continue_final_message") is True
    if is_open and _field(messages[-1], "role") == "assistant":
        last = messages.pop()
        if reasoning or not set(last) <= {"role", "content"}:
            raise CannotContinue("its own last message is more than text", True)
        text = _text_of(last.get("content")) + text
    if api == MESSAGE:
        blocks = [{"type": "thinking", "thinking": reasoning, "signature": ""}] if reasoning else []
        blocks += [{"type": "text", "text": text}] if text else []
        messages.append({"role": "assistant", "content": blocks})
    else:
        thought = dict.fromkeys(REASONING_NAMES, reasoning) if reasoning else {}
        messages.append({"role": "assistant", "content": text, **thought})
        call.set("continue_final_message", True)
        call.set("add_generation_prompt", False)
    call.set("messages", messages)


def shorten(api: bytes, engine: Engine, kept: int, call: JsonObject) -> bool:
    """Take the tokens that are written off the call's limits. Return False if none are left."""
    limits = {name: limit for name in _LIMITS if type(limit := call.get(name)) is int}
    if api == COMPLETION and engine.completion_limit and "max_tokens" not in call:
        limits["max_tokens"] = engine.completion_limit
    for name, limit in limits.items():
        if 0 <= limit <= kept:
            return False
        call.set(name, limit - kept if limit > 0 else limit)
    if type(least := call.get("min_tokens")) is int:
        call.set("min_tokens", max(least - kept, 0))
    return True


def _text_of(content: object) -> str:
    parts = content if isinstance(content, list) else [{"text": content or ""}]
    texts = [_field(part, "text") for part in parts]
    if not all(isinstance(text, str) for text in texts):
        raise CannotContinue("its own last message is more than text", True)
    return "".join(texts)


def _field(holder: object, name: str) -> Any:
    return holder.get(name) if isinstance(holder, dict) else None
