"""This module implements the chunked transfer coding (RFC 9112, section 7.1).

Chunks are always decoded and framed anew, so that the next hop never has to agree with this one
about an odd chunk.
"""

import re
from collections.abc import Collection
from typing import Final

from jiq_common.http.fields import VALUE, Malformed, read_trailers, without
from jiq_common.http.settings import MAX_TRAILERS

_match_size: Final = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;%b)?\r\n" % VALUE).match
_MAX_SIZE_LINE: Final = 4096
# An event of a stream is one small chunk, and these spare it the formatting and the parser.
_SMALL: Final = 1024
_SIZE_LINES: Final = [b"%x\r\n" % size for size in range(_SMALL)]
_BY_CHUNK_LENGTH: Final = {len(_SIZE_LINES[n]) + n + 2: _SIZE_LINES[n] for n in range(1, _SMALL)}

# What is read next
_SIZE: Final = 0
_DATA: Final = 1
_DATA_END: Final = 2
_TRAILERS: Final = 3


def frame(data: bytes, end: bool) -> bytes:
    if not data:
        return b"0\r\n\r\n" if end else b""
    size = len(data)
    line = _SIZE_LINES[size] if size < _SMALL else b"%x\r\n" % size
    return b"%b%b\r\n0\r\n\r\n" % (line, data) if end else b"%b%b\r\n" % (line, data)


def last_chunk(trailers: bytes) -> bytes:
    return b"0\r\n%b\r\n" % trailers


class ChunkedDecoder:
    """Once it is `done`, it has the `trailers`, and in `rest` what followed the message.

    `hop_by_hop` are the names in the message's `Connection`, which no trailer may carry on.
    """

    __slots__ = ("done", "trailers", "rest", "_hop_by_hop", "_state", "_left", "_partial")

    def __init__(self, hop_by_hop: Collection[bytes] = ()) -> None:
        self._hop_by_hop = hop_by_hop
        self.done = False
        self.trailers = self.rest = self._partial = b""
        self._state = _SIZE
        self._left = 0

    def feed(self, data: bytes) -> bytes:
        """This returns the payload in `data`."""
        if self._partial:
            data, self._partial = self._partial + data, b""
        first = _BY_CHUNK_LENGTH.get(len(data)) if self._state == _SIZE else None
        if first is not None and data.startswith(first) and data.endswith(b"\r\n"):
            return data[len(first) : len(data) - 2]
        payload: list[bytes] = []
        state, left, at, size = self._state, self._left, 0, len(data)
        while at < size:
            if state == _SIZE:
                line = _match_size(data, at, at + _MAX_SIZE_LINE)
                if line is None:
                    if size - at >= _MAX_SIZE_LINE or data.find(b"\n", at) >= 0:
                        raise Malformed("a chunk's size is malformed")
                    break
                at, left = line.end(), int(line[1], 16)
                state = _DATA if left else _TRAILERS
            if state == _DATA:
                piece = data[at : at + left if left < size else size]
                payload.append(piece)
                at += len(piece)
                left -= len(piece)
                if left:
                    break
                state = _DATA_END
            if state == _DATA_END:
                line_end = data[at : at + 2]
                if line_end != b"\r\n":
                    if line_end == b"" or line_end == b"\r":
                        break
                    raise Malformed("a chunk is longer than its size")
                at += 2
                state = _SIZE
            else:
                if self._read_trailers(data[at:]):
                    at = size
                break
        self._state, self._left = state, left
        if at < size:
            self._partial = data[at:]
        return b"".join(payload)

    def _read_trailers(self, data: bytes) -> bool:
        """This says whether they are all there."""
        if data.startswith(b"\r\n"):
            self.rest = data[2:]
        else:
            end = data.find(b"\r\n\r\n", 0, MAX_TRAILERS)
            if end < 0:
                if len(data) >= MAX_TRAILERS:
                    raise Malformed("the trailers are too large", 431, "header-size")
                return False
            self.trailers = without(read_trailers(data[:end].split(b"\r\n")), self._hop_by_hop)
            self.rest = data[end + 4 :]
        self.done = True
        return True
