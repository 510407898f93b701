"""Released: an answer goes on after its slot has been given back, and its ticket closed."""

from collections.abc import Callable

from jiq_common.http.owner import Owner
from jiq_dispatcher.bodies.spool.upload import Upload


class Released(Owner):
    """It owns the exchange from then on, for what is known only later."""

    def __init__(
        self, upload: Upload | None, on_first: Callable[[], None], on_last: Callable[[], None]
    ) -> None:
        self._upload = upload  # the app may have answered before it has read all
        self._on_first = on_first
        self._on_last = on_last

    def on_first_content(self) -> None:
        self._on_first()

    def on_end(self, ending: str) -> None:
        if self._upload is not None:
            self._upload.close()
        self._on_last()
