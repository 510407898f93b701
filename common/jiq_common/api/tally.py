"""Follows an inference server's answer for a sidecar, which changes no byte of its body."""

import re
from typing import Final

from jiq_common.api.streams import StreamReader, reader_for
from jiq_common.http.editor import Editor
from jiq_common.http.head import STREAMED, ResponseHead

_KEPT: Final = 2048  # bytes at the end of a whole answer, where engines put the usage
# Quotes in a model's text are escaped, so the text cannot pass for one of these.
_COUNT: Final = re.compile(
    rb'[{,\s]"(?:completion_tokens|output_tokens|eval_count|predicted_n)": ?(\d{1,9})'
)


class Tally(Editor):
    """It finds the first token, an error in a stream, and how many tokens there were."""

    def __init__(self) -> None:
        super().__init__()
        self._stream: StreamReader | None = None
        self._end = b""

    def open(self, head: ResponseHead) -> None:
        self._stream = reader_for(head.fields) if head.status == 200 else None
        if self._stream is not None:
            head.length = STREAMED  # it may be ended here after its last event

    def feed(self, data: bytes, end: bool) -> bytes:
        if self._stream is None:
            self._end = (self._end + data[-_KEPT:])[-_KEPT:]
        elif self._stream.feed(data):
            self.begun = True
        return data

    def finish(self, closed: bool) -> int:
        return self._stream.finish(closed) if self._stream is not None else 0

    def tokens(self) -> int:
        """A whole answer that does not say, such as an embedding, counts as one."""
        if self._stream is not None:
            return self._stream.events
        found = _COUNT.search(self._end)
        return max(int(found[1]), 1) if found else 1
