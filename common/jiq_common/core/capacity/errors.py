"""How far the times of a server's answers are from what the others let one expect.

Each time is counted from the request's supposed start, so a wrong number of slots shows as errors.
"""

import math
from bisect import bisect_right
from typing import Final

JITTER: Final = 0.002  # seconds; times are no more regular than this
CALM: Final = 0.25  # the share of answers that are taken to have met no delay
# How far one answer is believed about the server's delay. Among few, one that was seen out of
# order would spoil too many of the others.
TRUST_PER_ANSWER: Final = 1 / 400
MOST_TRUST: Final = 0.7
ALIKE: Final = 0.1  # the difference between lengths that are about equal
FEW: Final = 64  # answers, which all count. Of more, up to half serve only to find the delay.
TAIL: Final = 2.0  # the shape of the errors' Lomax distribution
FAR: Final = 4.0  # usual errors, beyond which a sample is not explained


def of_first_tokens(times: list[float]) -> list[float]:
    ordered = sorted(times)
    usual, long = ordered[len(times) // 2], max(ordered[-1 - len(times) // 10], 0.0)
    return [abs(time - usual) + (0.0 if time > 0 else long) for time in times]


def of_answers(
    times: list[float], steps: list[int], arrivals: list[float], ends: list[float]
) -> list[float]:
    """It returns the errors of the last of these answers, which are in the order of their ends.

    A batch gains its tokens in step, so what delays one answer delays all that run beside it. Each
    thus tells how far the server has fallen behind its calm pace since that answer's start, and
    its error is how much that differs from what the answers before it have told.
    """
    count = len(times)
    paces = sorted([times[index] / steps[index] for index in range(count)])
    pace = max(paces[int(CALM * count)], 0.0)
    trust = _trust(steps)
    delays = [times[0] - pace * steps[0]]  # of the server, at each end
    errors: list[float] = []
    for index in range(1, count):
        time = times[index]
        if time > 0:
            at_start = _interpolate(ends, delays, ends[index] - time)
            error = at_start + time - pace * steps[index] - delays[-1]
            delays.append(delays[-1] + trust * error)
            errors.append(abs(error))
        else:  # it would have ended before its start
            delays.append(delays[-1])
            errors.append(ends[index] - arrivals[index])
    return errors[-max(FEW, count // 2) :]


def _trust(steps: list[int]) -> float:
    """Answers of one length that end together have run together, so each speaks for the next."""
    pairs = range(1, len(steps))
    alike = len([at for at in pairs if abs(steps[at] - steps[at - 1]) <= ALIKE * steps[at]])
    share = alike / len(pairs)
    return max(min(TRUST_PER_ANSWER * len(steps), MOST_TRUST), share * share)


def _interpolate(times: list[float], values: list[float], time: float) -> float:
    """The values belong to the first of those times, and are 0 before them."""
    after = bisect_right(times, time, 0, len(values))
    if after == 0:
        return 0.0
    if after == len(values):
        return values[-1]
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    return values[after - 1] + share * (values[after] - values[after - 1])


def cost(errors: list[float]) -> float:
    """It is less the logarithm of their likelihood. The long tail lets a few be far off."""
    scale = TAIL * _usual(errors)
    spread = sum([math.log(1 + error / scale) for error in errors], 0.0)
    return len(errors) * math.log(scale) + (TAIL + 1) * spread


def gains(before: list[float], after: list[float]) -> list[float]:
    """How much better each sample is explained. One that neither explains counts for neither."""
    usual = _usual(after)
    return [
        min(before[index] / usual, FAR) - min(after[index] / usual, FAR)
        for index in range(len(after))
    ]


def _usual(errors: list[float]) -> float:
    return sorted(errors)[len(errors) // 2] + JITTER
