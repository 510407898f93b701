"""The chunked transfer coding (RFC 9112, section 7.1).

Chunks are always decoded and framed anew, so that the next hop never has to agree with this one
about an odd chunk. httptools cannot say where in its input a message ends, hence this decoder.
"""

import re

from jiq_common.net.http import fields
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.settings import MAX_TRAILERS

CHUNKED_FIELD = b"Transfer-Encoding: chunked\r\n"
LAST_CHUNK = b"0\r\n\r\n"

_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;%b)?\r\n" % fields.VALUE)
_MAX_SIZE_LINE = 4096
_NOT_IN_TRAILERS = fields.cutter(
    *fields.HOP_BY_HOP, *fields.FRAMING, *fields.INTERNAL, *fields.FORWARDING, b"host"
)
_SIZE, _DATA, _DATA_END, _TRAILERS = range(4)


def frame(payload: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(payload), payload) if payload else b""


class ChunkedDecoder:
    """At the end, `last_chunk` holds the last chunk with the trailers, and `rest` what follows."""

    __slots__ = ("last_chunk", "rest", "_state", "_left", "_partial")

    def __init__(self) -> None:
        self.last_chunk = b""
        self.rest = b""
        self._state = _SIZE
        self._left = 0
        self._partial = b""

    def feed(self, data: bytes) -> bytes:
        """The payload in `data`."""
        data = self._partial + data
        payload = []
        at = 0
        while at < len(data):
            if self._state == _DATA:
                piece = data[at : at + self._left]
                payload.append(piece)
                at += len(piece)
                self._left -= len(piece)
                if not self._left:
                    self._state = _DATA_END
            elif self._state == _DATA_END:
                if not data.startswith(b"\r\n", at):
                    if data[at:] == b"\r":
                        break
                    raise Malformed("a chunk is longer than its size")
                at += 2
                self._state = _SIZE
            elif self._state == _SIZE:
                line = _SIZE_LINE.match(data, at, at + _MAX_SIZE_LINE)
                if line is None:
                    if len(data) - at >= _MAX_SIZE_LINE or data.find(b"\n", at) >= 0:
                        raise Malformed("a chunk's size is malformed")
                    break
                at = line.end()
                self._left = int(line[1], 16)
                self._state = _DATA if self._left else _TRAILERS
            else:
                at += self._read_trailers(b"\r\n" + data[at:])
                break
        self._partial = data[at:]
        return b"".join(payload)

    def _read_trailers(self, data: bytes) -> int:
        """`data` starts with the line end before the trailers. Returns how much more is used up."""
        end = data.find(b"\r\n\r\n", 0, MAX_TRAILERS) + 4
        if end < 4:
            if len(data) >= MAX_TRAILERS:
                raise Malformed("the trailers are too large", 431, "header-size")
            return 0
        parts = _NOT_IN_TRAILERS.split(data[1:end])
        if None in parts:
            raise Malformed("a trailer is folded")
        section = b"".join(parts[::3])
        fields.check(section)
        self.last_chunk = b"0\r" + section
        self.rest = data[end:]
        return len(data) - 2
