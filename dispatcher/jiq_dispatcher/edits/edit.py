"""What an answer calls as it is relayed."""

from typing import Final

from mypy_extensions import mypyc_attr

from jiq_common.api.events import Event

KEEP: Final = 0  # the client gets the bytes that came
CHANGED: Final = 1
DROP: Final = 2


@mypyc_attr(allow_interpreted_subclasses=True)
class AnswerEdit:
    """It may change what it is shown in place, and returns what has become of that."""

    def reads_text(self) -> bool:
        """Return False to be spared events that bring only text, which then need no parsing."""
        return True

    def on_event(self, event: Event) -> int:
        """See one event of a stream. `[DONE]` comes as an event of that `type`."""
        return KEEP

    def on_whole(self, body: Event) -> int:
        """See a successful answer that is one JSON object. It cannot be dropped."""
        return KEEP


@mypyc_attr(allow_interpreted_subclasses=True)
class Sequel:
    """It lets another server take a request over, and joins the streams. This one never does."""

    def takes_over(self, status: int) -> bool:
        """Say whether another server is to be tried, since this one has reported such an error."""
        return False

    def splice(self, event: Event) -> list[Event] | None:
        """Return what the client is to get for a server's event, or None if that is the event."""
        return None

    def repeat(self, text: bytes) -> None:
        """Events that are like the last have brought this text, as JSON spells it."""

    def closing(self) -> list[Event] | None:
        """Return the events that a stream lacks, if its server has written all of the answer."""
        return None

    def start_over(self) -> None:
        """The client has got none of the events so far, and will not get them."""

    def close(self) -> None:
        """The exchange is done."""
