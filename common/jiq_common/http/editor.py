"""An editor sees an exchange's responses on their way, and decides what the client gets of them."""

from mypy_extensions import mypyc_attr

from jiq_common.http.head import ResponseHead


@mypyc_attr(allow_interpreted_subclasses=True)
class Editor:
    """It lasts through all of an exchange's attempts, and can make one response out of several.

    It sends nothing itself. This one changes nothing, so one that only reads overrides little.
    """

    def __init__(self) -> None:
        self.has_answered = False  # the client has a head
        self.begun = False  # the present attempt has brought content
        self.withholds = False  # the client is to get nothing yet, not even the head
        self.fault = ""  # the cause for which the present attempt is to be given up
        self.head: ResponseHead | None = None  # until it is sent
        self._has_told = False

    # What the exchange calls

    def begin(self, head: ResponseHead) -> None:
        self.begun = self.withholds = self._has_told = False
        self.fault = ""
        self.head = None if self.has_answered else head
        self.open(head)

    def take_head(self) -> ResponseHead | None:
        head = self.head
        if head is not None:
            self.head, self.has_answered = None, True
        return head

    def has_just_begun(self) -> bool:
        if self._has_told or not self.begun:
            return False
        self._has_told = True
        return True

    # What an editor overrides

    def open(self, head: ResponseHead) -> None:
        """A backend's response begins."""

    def feed(self, data: bytes, end: bool) -> bytes:
        """Take the next bytes, and return those for the client: none if it `withholds` or has
        found a `fault`.
        """
        return data

    def on_trailers(self, fields: bytes) -> None:
        """The response ends with these."""

    def finish(self, closed: bool) -> int:
        """Return the status that the body has reported, or 0 if it has come to no end.

        `closed` says that the backend has ended it properly.
        """
        return 0

    def take_back(self) -> bytes | None:
        """The response has failed. If another can take its place, return what the client is still
        to get of this one.
        """
        return None

    def last_words(self, status: int, error: bytes) -> bytes:
        """Return what ends a body that was taken back, in place of an error that is made here."""
        return b""

    def on_detach(self) -> None:
        """Nobody waits for the response any more, and the exchange's hold is about to begin."""

    def close(self) -> None:
        """The exchange is done."""
