"""What is checked and changed in a tenant's call, and in one that names an alias."""

from typing import Final, NamedTuple

from jiq_common import causes
from jiq_common.api.endpoints import RESPONSES, SILENT_STREAMS
from jiq_dispatcher.edits.json_object import JsonObject

# Ollama reads these in any case of letters, and so would read what has not been checked.
_CHECKED: Final = frozenset({"model", "stream", "stream_options", "messages", "prompt", "input"})
_USAGE: Final = "include_usage"
_COUNTS: Final = ("n", "n_cmpl")
_MOST_ANSWERS: Final = 1 << 20
_ANSWER_LIMITS: Final = ("max_completion_tokens", "max_output_tokens", "max_tokens", "n_predict")
_MOST_TOKENS: Final = 1 << 30


class Terms(NamedTuple):
    path: bytes
    name: str  # of the model, as routing has read it
    model: str | None  # for which that is an alias
    may_name: bool
    has_all_models: bool


class Verdict(NamedTuple):
    cause: str = ""  # for rejecting the call
    why: bytes = b""  # in place of that cause's usual text
    answers: int = 1
    most_tokens: int = 0  # of the answer, if the call says
    hides_usage: bool = False  # the server is asked for it, but the client has not asked


def vet(terms: Terms, call: JsonObject) -> Verdict:
    if (refusal := _refusal(terms, call)) is not None:
        return refusal
    call.changed = True  # so that a member which stands twice goes on only as it was checked
    resolve(terms.name, terms.model, call)
    most_tokens = _answer_limit(terms.path, call)
    if terms.path not in SILENT_STREAMS:
        return Verdict(most_tokens=most_tokens)
    hides_usage = bool(call.get("stream")) and not _ask_for_usage(call)
    return Verdict(answers=_answers_in(call), most_tokens=most_tokens, hides_usage=hides_usage)


def resolve(name: str, model: str | None, call: JsonObject) -> bool:
    """Put the model in its alias's place, and return whether that was done."""
    is_alias = model is not None and call.get("model") == name
    if is_alias:
        call.set("model", model)
    return is_alias


def _answer_limit(path: bytes, call: JsonObject) -> int:
    """Return the most tokens that the answer may have, or 0 if the call does not say."""
    if "input" in call and path.endswith(b"/embeddings"):
        return 1
    limits = [_count(call, name) for name in _ANSWER_LIMITS]
    return min(max(limits) * max(_count(call, "n"), 1), _MOST_TOKENS)


def _refusal(terms: Terms, call: JsonObject) -> Verdict | None:
    if call.get("model") != terms.name:
        return Verdict(causes.NO_MODEL)
    for each in call.names():
        if each not in _CHECKED and each.casefold() in _CHECKED:
            why = b'write "%b" in lower case\n' % each.casefold().encode()
            return Verdict(causes.NO_MODEL, why)
    if not terms.may_name:
        return Verdict(causes.UNKNOWN_MODEL)
    if not terms.has_all_models and call.get("lora_path"):  # SGLang's other way to a model
        return Verdict(causes.FORBIDDEN, b'name the adapter in "model", and not in "lora_path"\n')
    if terms.path == RESPONSES and call.get("background"):
        return Verdict(causes.FORBIDDEN, b'a response in the "background" cannot be metered\n')
    if terms.path == RESPONSES and _answers_in(call) > 1:
        return Verdict(causes.FORBIDDEN, b"several responses to one request cannot be metered\n")
    return None


def _ask_for_usage(call: JsonObject) -> bool:
    """Return whether the client has asked for it too."""
    given = call.get("stream_options")
    options = given if isinstance(given, dict) else {}
    others = {name: each for name, each in options.items() if name.casefold() != _USAGE}
    call.set("stream_options", others | {_USAGE: True})
    return options.get(_USAGE) is True


def _answers_in(call: JsonObject) -> int:
    """Each of a list of prompts gets `n` answers. A list with numbers is the tokens of one."""
    counts = [each for each in map(call.get, _COUNTS) if isinstance(each, int | float)]
    answers = int(min(max([1, *counts]), _MOST_ANSWERS))
    prompts = call.get("prompt")
    is_list = isinstance(prompts, list) and int not in map(type, prompts)
    return answers * max(len(prompts), 1) if is_list else answers


def _count(call: JsonObject, name: str) -> int:
    value = call.get(name)
    return min(value, _MOST_TOKENS) if isinstance(value, int) and value > 0 else 0
