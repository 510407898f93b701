"""Reads how many tokens a request has taken, in each API's own words."""

import json
import re
from contextlib import suppress
from typing import Any, Final

from jiq_common.api.events import Event
from jiq_common.core.model.token_usage import TokenUsage
from jiq_dispatcher.edits.json_object import dumps, loads, read_object

BYTES_PER_TOKEN: Final = 4
ENDS: Final = 8192  # so many bytes at either end of a body that is not kept are searched
_MOST: Final = 1 << 40
_MEMBERS: Final = (
    "usage",
    "timings",
    "prompt_eval_count",
    "eval_count",
    "tokens_evaluated",
    "tokens_predicted",
)
_find_members: Final = re.compile(rb'"(%b)"\s*:' % "|".join(_MEMBERS).encode()).finditer
_decoder: Final = json.JSONDecoder()


class Meter:
    def __init__(self) -> None:
        self.usage = TokenUsage()
        self.prompt_estimate = 0
        self.answers = 1  # that the request asks for
        self._knows_prompt = False
        self._parts = 0  # answers that were counted one by one
        self._stated = TokenUsage()  # the sum of those

    def begin(self) -> None:
        """A server has taken the request."""
        self.usage.estimated = True
        if not self._knows_prompt:
            self.usage.prompt_tokens = self.prompt_estimate

    def start_over(self) -> None:
        """What that server has done was for nothing."""
        usage = self.usage
        usage.prompt_tokens = usage.cached_tokens = usage.completion_tokens = 0
        usage.estimated = self._knows_prompt = False
        self._parts, self._stated = 0, TokenUsage()

    def count_content(self, events: int) -> None:
        self.usage.completion_tokens += events
        self.usage.estimated = True

    def read(self, event: Event) -> None:
        if self.answers > 1 and "timings" in event:
            return self._read_part(event)
        usage = event.get("usage")
        if usage is None and "type" in event:
            whole = event.get("message") or event.get("response")
            usage = whole.get("usage") if isinstance(whole, dict) else None
        if isinstance(usage, dict) and usage:
            self._read_usage(usage)
        elif isinstance(timings := event.get("timings"), dict):  # llama.cpp
            read, cached = _count(timings, "prompt_n"), max(_count(timings, "cache_n"), 0)
            self._set(read + cached if read >= 0 else -1, cached, _count(timings, "predicted_n"))
        elif "tokens_evaluated" in event:
            self._set(_count(event, "tokens_evaluated"), -1, _count(event, "tokens_predicted"))
        elif "prompt_eval_count" in event or "eval_count" in event:  # Ollama
            self._set(max(_count(event, "prompt_eval_count"), 0), -1, _count(event, "eval_count"))

    def read_body(self, body: bytes) -> None:
        if (whole := read_object(body)) is not None:
            names = [*_MEMBERS, "choices"] if self.answers > 1 else list(_MEMBERS)
            self.read({name: whole.get(name) for name in names if name in whole})

    def read_ends(self, first: bytes, last: bytes) -> None:
        """Only the body's own members count, since a tool's arguments may have the same names."""
        self.read(_members_at_start(first) | _members_at_end(last))

    def _read_part(self, event: Event) -> None:
        """llama.cpp counts each of several answers alone, and in a whole body only the first."""
        if not event.get("usage"):
            return
        part, stated, usage = Meter(), self._stated, self.usage
        part.read(event)
        self._parts += 1
        stated.prompt_tokens += part.usage.prompt_tokens
        stated.cached_tokens += part.usage.cached_tokens
        stated.completion_tokens += part.usage.completion_tokens
        prompt, written = stated.prompt_tokens, stated.completion_tokens
        if self._parts < self.answers:
            prompt = max(prompt, self.prompt_estimate)
            written = max(written + _tokens_after_first(event), usage.completion_tokens)
        self._set(prompt, stated.cached_tokens, written)
        usage.estimated = self._parts < self.answers

    def _read_usage(self, usage: Event) -> None:
        written = max(_count(usage, "completion_tokens"), _count(usage, "output_tokens"))
        details = usage.get("prompt_tokens_details") or usage.get("input_tokens_details")
        cached = max(_count(details, "cached_tokens"), _count(usage, "cache_read_input_tokens"))
        prompt = _count(usage, "prompt_tokens")
        if prompt < 0 <= (fresh := _count(usage, "input_tokens")):
            # Anthropic's leave out what a cache has given or taken.
            parts = ("cache_read_input_tokens", "cache_creation_input_tokens")
            prompt = fresh + sum([max(_count(usage, part), 0) for part in parts])
        elif prompt < 0 and written < 0:  # a reranking
            prompt = _count(usage, "total_tokens")
        if prompt or written > 0:  # Ollama gives each event of a completion a usage of zeros
            self._set(prompt, cached, written)

    def _set(self, prompt: int, cached: int, written: int) -> None:
        """A negative count is one that the server has left out."""
        usage = self.usage
        if prompt >= 0:
            usage.prompt_tokens, self._knows_prompt = prompt, True
        if cached >= 0:
            usage.cached_tokens = cached
        if written >= 0:
            usage.completion_tokens = written
        if self._knows_prompt and (written >= 0 or not usage.completion_tokens):
            usage.estimated = False


def _count(holder: Any, name: str) -> int:
    value = holder.get(name) if isinstance(holder, dict) else None
    return value if type(value) is int and 0 <= value < _MOST else -1


def _tokens_after_first(event: Event) -> int:
    choices = event.get("choices")
    rest = choices[1:] if isinstance(choices, list) else []
    said = [each.get("message") or each.get("text") for each in rest if isinstance(each, dict)]
    return sum([len(dumps(each)) for each in said]) // BYTES_PER_TOKEN


def _members_at_start(text: bytes) -> Event:
    """A member is the body's own if one brace would close all that is open before it."""
    found: Event = {}
    for member in _find_members(text):
        if isinstance(loads(text[: member.end()] + b"0}"), dict):
            with suppress(ValueError, RecursionError):
                value = _decoder.raw_decode(text[member.end() :].decode("latin-1").lstrip())[0]
                found[member[1].decode()] = value
    return found


def _members_at_end(text: bytes) -> Event:
    for member in _find_members(text):
        if isinstance(found := loads(b"{" + text[member.start() :]), dict):
            return found
    return {}
