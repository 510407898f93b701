"""This module holds what one HTTP/2 connection may ask of this end."""

from typing import Final

MAX_STREAMS: Final = 1000
MAX_FRAME: Final = 16 * 1024
MAX_SETTINGS: Final = 64  # in one frame
MAX_HEAD_FRAMES: Final = 64
# What a stream that is paused can still bring. Each begins narrow, and a few of a client's
# connection are widened while their data moves on, which bounds what that connection can hold.
NARROW_WINDOW: Final = 16 * 1024
WIDE_WINDOW: Final = 256 * 1024
MAX_WIDE_STREAMS: Final = 64
# Over a long round trip, wide windows grow on. A client's connection has so much for that in all.
GROWTH_BUDGET: Final = 32 * 1024 * 1024
GROWTH_RESERVE: Final = 256 * 1024 * 1024  # and all of a process's connections together
MAX_GROWN_WINDOW: Final = 16 * 1024 * 1024
TOP_SPEED: Final = 500e6  # bytes a second, beyond which no window grows: a near peer needs none
# It is given back as it is used, in steps, so that no stream can hold up another.
CONNECTION_WINDOW: Final = 64 * 1024 * 1024
CONNECTION_CREDIT: Final = 1024 * 1024
# Above this much that the peer has not read, it is given nothing more to answer.
MAX_BACKLOG: Final = 1024 * 1024

# Streams that the client resets, or that are refused: at once, and then in each second.
RESET_BURST: Final = 2 * MAX_STREAMS
RESET_RATE: Final = 200
# Frames that carry no part of a message, such as PING. Each that does carry one pays for a few.
CONTROL_BURST: Final = 4 * MAX_STREAMS
CONTROL_RATE: Final = 200
CONTROL_PER_FRAME: Final = 4
# So many bytes that are sent pay for one more, since a peer may give two credits for each read.
BYTES_PER_CONTROL: Final = 256


class Allowance:
    """An allowance is a token bucket."""

    __slots__ = ("_burst", "_rate", "_left", "_as_of")

    def __init__(self, burst: int, rate: int) -> None:
        self._burst = self._left = float(burst)
        self._rate = rate
        self._as_of = 0.0

    def spend(self, now: float, count: int) -> bool:
        """This returns False if that was more than is left.

        A negative `count` saves up, to ten bursts.
        """
        earned = (now - self._as_of) * self._rate
        refilled = max(min(self._left + earned, self._burst), self._left)
        self._left = min(refilled - count, 10 * self._burst)
        self._as_of = now
        return self._left >= 0
