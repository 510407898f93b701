"""Most events of a stream differ from the one before only in their text, and need no parsing."""

from typing import Final

from jiq_common.api.events import Event
from jiq_dispatcher.edits.json_object import dumps

_TEXTS: Final = ("content", "reasoning_content", "reasoning", "text", "thinking")
_QUOTE: Final = 34


class Pattern:
    """It is an event's bytes, before its text and after."""

    def __init__(self, before: bytes, after: bytes) -> None:
        self._before = before
        self._after = after

    def text_in(self, frame: bytes) -> bytes:
        """Return the text as JSON spells it, or nothing if the frame differs in more than that."""
        if not (frame.startswith(self._before) and frame.endswith(self._after)):
            return b""
        text = frame[len(self._before) : len(frame) - len(self._after)]
        if _QUOTE in text and _QUOTE in text.replace(b"\\\\", b"").replace(b'\\"', b""):
            return b""  # one that is not escaped ends the text
        return text


def pattern_of(event: Event, frame: bytes) -> Pattern | None:
    """Return None unless the event brings one piece of text, whose place is beyond doubt."""
    holder: object = event.get("delta")
    choices = event.get("choices")
    if isinstance(choices, list) and len(choices) == 1 and isinstance(choices[0], dict):
        holder = choices[0].get("delta") or {"text": choices[0].get("text")}
    if not isinstance(holder, dict) or event.get("usage"):
        return None
    said = [(name, value) for name, value in holder.items() if value and name != "type"]
    if len(said) != 1 or said[0][0] not in _TEXTS:
        return None
    text = said[0][1]
    if not (isinstance(text, str) and text.strip(" ").isalnum()):  # else its spelling may vary
        return None
    parts = frame.split(dumps(text))
    return Pattern(parts[0] + b'"', b'"' + parts[1]) if len(parts) == 2 else None
