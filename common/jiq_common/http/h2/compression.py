"""This module reads and writes HPACK's fields (RFC 7541).

The table and the Huffman code are the hpack library's. Its own walk over a block costs more than
all else that a call needs, and the Rust decoder of jh2 panics at malformed blocks.
"""

from typing import Final

from hpack import HPACKError
from hpack.hpack import encode_integer
from hpack.huffman_table import decode_huffman
from hpack.table import HeaderTable

from jiq_common.http.h2.frames import COMPRESSION_ERROR, ENHANCE_YOUR_CALM, Violation

Pairs = list[tuple[bytes, bytes]]

FIELD_OVERHEAD: Final = 32
NO_TABLE: Final = b"\x20"  # at the start of a block, it says that its sender keeps none

_MAX_TABLE: Final = 4096
_MAX_RESIZES: Final = 2
_MAX_SHIFT: Final = 28
_STATIC: Final[Pairs] = list(HeaderTable.STATIC_TABLE)
_LENGTHS: Final = [bytes([length]) for length in range(127)]


class Decoder:
    """It reads one peer's blocks, in their order. `limit` is on what each inflates to."""

    __slots__ = ("_limit", "_table", "_block", "_at")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._table = HeaderTable()
        self._block = b""
        self._at = 0

    def decode(self, block: bytes) -> Pairs:
        """This raises Violation."""
        self._block, self._at = block, 0
        try:
            return self._read_fields()
        except (HPACKError, IndexError):
            raise _undecodable() from None
        finally:
            self._block = b""

    def _read_fields(self) -> Pairs:
        block, table = self._block, self._table
        pairs: Pairs = []
        size = resizes = 0
        while self._at < len(block):
            first = block[self._at]
            if first >= 0x80:
                name, value = self._entry(self._read_number(0x7F))
            elif 0x20 <= first < 0x40:
                wanted, resizes = self._read_number(0x1F), resizes + 1
                if pairs or wanted > _MAX_TABLE or resizes > _MAX_RESIZES:
                    raise _undecodable()
                table.maxsize = wanted
                continue
            else:
                index = self._read_number(0x3F if first >= 0x40 else 0x0F)
                name = self._entry(index)[0] if index else self._read_string()
                value = self._read_string()
                if first >= 0x40:
                    table.add(name, value)
            size += len(name) + len(value) + FIELD_OVERHEAD
            if size > self._limit:
                raise Violation("a head is far too large", ENHANCE_YOUR_CALM)
            pairs.append((name, value))
        return pairs

    def _entry(self, index: int) -> tuple[bytes, bytes]:
        if not index:
            raise _undecodable()
        if index <= len(_STATIC):
            return _STATIC[index - 1]
        entry: tuple[bytes, bytes] = self._table.dynamic_entries[index - len(_STATIC) - 1]
        return entry

    def _read_number(self, mask: int) -> int:
        block, at = self._block, self._at
        number = block[at] & mask
        if number == mask:
            shift, byte = 0, 0x80
            while byte >= 0x80:
                if shift > _MAX_SHIFT:
                    raise _undecodable()
                at += 1
                byte = block[at]
                number += (byte & 0x7F) << shift
                shift += 7
        self._at = at + 1
        return number

    def _read_string(self) -> bytes:
        is_coded = self._block[self._at] >= 0x80
        size = self._read_number(0x7F)
        text = self._block[self._at : self._at + size]
        if len(text) != size:
            raise _undecodable()
        self._at += size
        return decode_huffman(text) if is_coded else text


def _undecodable() -> Violation:
    return Violation("a head cannot be decompressed", COMPRESSION_ERROR)


def length_of(text: bytes) -> bytes:
    """This returns what goes before a string that is not Huffman-coded."""
    size = len(text)
    return _LENGTHS[size] if size < 127 else bytes(encode_integer(size, 7))
