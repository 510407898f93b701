"""Random HTTP/2 that is mostly right, so that it reaches deep states, and now and then wrong.

The tests take a few hundred seeds, and fuzz/http2.py as many as it has time for.
"""

from struct import pack

from hpack.hpack import encode_integer
from hpack.huffman import HuffmanEncoder
from hpack.huffman_constants import REQUEST_CODES, REQUEST_CODES_LENGTH

from tests.support.frames import CALL, GET, OK, POST
from tests.support.relay_script import EVENTS, RESPONSES

REQUESTS = [GET, POST, CALL, [(":method", "HEAD"), *GET[1:]], [*CALL, ("grpc-timeout", "1H")]]
REQUESTS += [[*POST, ("content-length", size)] for size in "02"]
REQUESTS += [[*POST, ("expect", "100-continue")]]
ANSWERS = [OK, OK, [*OK, ("content-length", "2")], [*OK, ("grpc-status", "14")]]
ANSWERS += [[(":status", status)] for status in ("100", "103", "204", "304", "502")]
ANSWERS += [[(":status", "503"), ("jiq-refused", "full")]]
TRAILERS = [[("grpc-status", "0")], [("a", "b")], []]
NAMES = b""":path :method :authority :status :scheme :protocol host cookie content-length te expect
content-type grpc-timeout grpc-status max-forwards transfer-encoding connection upgrade jiq-dropped
x-forwarded-for a A""".split()
VALUES = [b"", b"0", b"2", b"-1", b"2, 2", b"chunked", b"trailers", b"*", b"/ HTTP/1.1", b" a\t"]
VALUES += [b"a\r\nb: c", b"a\nb", b"\0", b"101", b"OPTIONS", b"application/grpc", b"x" * 700]
NUMBERS = [0, 1, 2, 3, 100, 16_384, 65_535, 1 << 20, 1 << 24, 2**31 - 65_536, 2**31 - 1, 2**31]
BODIES = [b"", b"o", b"ok", b"ok", b"a longer piece", bytes(9000), bytes(16_384)]

_huffman = HuffmanEncoder(REQUEST_CODES, REQUEST_CODES_LENGTH).encode


def frame(kind, flags, stream, body=b""):
    return pack(">IBI", len(body) << 8 | kind, flags, stream) + body


class Talker:
    """It makes up what one end sends. `wildness` is the chance of each kind of mistake."""

    def __init__(self, random, is_client, wildness):
        self._random, self._is_client, self._wildness = random, is_client, wildness
        self.highest = -1  # of the streams that it has sent a head on
        self._open, self._table = [], []

    def next(self):
        """One frame, or all those of a head."""
        random = self._random
        ways = [self._head, self._control] + [self._data] * 2 + [self._head, self._trailers]
        data = random.choice(ways if self._open else ways[:1] * 3 + ways[:2])()
        if self._errs():
            stream, body = random.randrange(8), random.randbytes(random.randrange(13))
            return frame(random.randrange(12), random.randrange(64), stream, body)
        return self.garbled(data, 3) if self._errs() else data

    def garbled(self, data, start=0):
        at = self._random.randrange(start, max(min(len(data), 60), start + 1))
        return data[:at] + self._random.randbytes(1) + data[at + 1 :]

    def block(self, pairs):
        random, pairs = self._random, [(name.encode(), value.encode()) for name, value in pairs]
        while self._errs(3):
            at, value = random.randrange(len(pairs) + 1), random.choice(VALUES)
            name = self.garbled(b"name") if self._errs(2) else random.choice(NAMES)
            pairs[at : at + random.randrange(2)] = [(name, value)] * random.randrange(3)
        resize = b""
        if self._errs():
            resize, self._table = _number(0x20, 5, random.choice([0, 40, 4096, 4097])), []
        block = resize + b"".join(map(self._field, pairs))
        return self.garbled(block)[: random.randrange(80)] if self._errs() else block

    def _field(self, pair):
        if pair in self._table[:4]:
            return _number(0x80, 7, 62 + self._table.index(pair))
        first = self._random.choice(b"\x00\x10\x40")
        if first == 0x40:
            self._table.insert(0, pair)
        return bytes([first]) + self._string(pair[0]) + self._string(pair[1])

    def _string(self, text):
        if len(text) < 12 and self._random.random() < 0.1:
            text = _huffman(text)
            return _number(0x80, 7, len(text)) + text
        return _number(0, 7, len(text)) + text

    def _errs(self, times=1):
        return self._random.random() < times * self._wildness

    def _stream(self, ends=False):
        if not self._open or self._errs(2):
            return self._random.randrange(1, max(self.highest, 1) + 1, 2)
        stream = self._random.choice(self._open)
        if ends:
            self._open.remove(stream)
        return stream

    def _head(self):
        pairs = self._random.choice(REQUESTS if self._is_client else ANSWERS)
        is_interim = pairs[0][1].startswith("1")
        stream, end = self.highest + 2, self._random.random() < 0.3 and not is_interim
        if not is_interim:
            self.highest = stream
            self._open += [] if end else [stream]
        return self._head_frames(stream, pairs, end)

    def _trailers(self):
        return self._head_frames(self._stream(True), self._random.choice(TRAILERS), True)

    def _head_frames(self, stream, pairs, end):
        block, flags, rest = self.block(pairs), int(end != self._errs()), b""
        if self._random.random() < 0.1:
            cut = self._random.randrange(len(block) + 1)
            block, rest = block[:cut], frame(9, 0, stream) + frame(9, 4, stream, block[cut:])
        if self._random.random() < 0.1:
            block, flags = bytes(5) + block, flags | 32
        return self._padded(1, flags if rest else flags | 4, stream, block) + rest

    def _data(self):
        end = self._random.random() < 0.3
        return self._padded(0, int(end), self._stream(end), self._random.choice(BODIES))

    def _padded(self, kind, flags, stream, body):
        if self._random.random() < 0.1 and len(body) < 16_000:
            size = self._random.randrange(4)
            body, flags = bytes([size + 9 * self._errs(3)]) + body + bytes(size), flags | 8
        return frame(kind, flags, stream, body)

    def _control(self):
        random = self._random
        number = random.choice(NUMBERS if self._errs(8) else NUMBERS[1:8])
        how = random.randrange(9 if self.highest > 0 else 5)
        if how == 0:
            key = random.randrange(10) if self._errs(8) else random.choice([3, 4, 4])
            return frame(4, 0, 0, pack(">HI", key, number))
        if how == 1:
            return random.choice([frame(4, 1, 0), frame(2, 0, 1, bytes(5))])
        if how == 2:
            return frame(6, random.randrange(2), 0, b"draining")
        if how == 3 and self._errs(10):
            return frame(7, 0, 0, pack(">II", random.randrange(6), 0))
        if how == 5:
            return frame(3, 0, self._stream(True), pack(">I", random.choice([0, 2, 7, 8])))
        return frame(8, 0, self._stream() if how > 5 else 0, pack(">I", number))


def _number(first, bits, number):
    data = encode_integer(number, bits)
    data[0] |= first
    return bytes(data)


def wildness(random):
    return random.choice([0.0, 0.003, 0.01, 0.03, 0.08])


def script_for(random):
    """The arguments of `http2_script.play`."""
    scheme, wild = random.choice(["h2c", "h2c", "http"]), wildness(random)
    client, backend = Talker(random, True, wild), Talker(random, False, wild)
    script = [("client", client.next()), ("connect", b"")]
    for _ in range(random.randrange(2, 22)):
        event = random.choice(EVENTS if random.random() < 0.2 else EVENTS[:2])
        if event == "backend" and scheme == "http":
            script += [("connect", b""), (event, random.choice(RESPONSES))]
        elif event in ("client", "backend"):
            talker = client if event == "client" else backend
            while talker is backend and client.highest <= backend.highest < 20:
                script.append(("client", client.next()))  # so that there is something to answer
            data = b"".join(talker.next() for _ in range(random.choice([1, 1, 2, 3])))
            cut = random.randrange(len(data)) if random.random() < 0.1 else 0
            script += [(event, part) for part in (data[:cut], data[cut:]) if part]
        else:
            script.append((event, b""))
    return script, scheme, random.random() < 0.5, random.random() < 0.5
