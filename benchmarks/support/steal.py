"""CPU time that the host of a virtual machine gave to others. It spoils whatever is being timed."""

from collections.abc import Callable

import psutil

WARN_ABOVE, REPEAT_ABOVE = 0.03, 0.1
TRIES = 2


def stolen_during(measure: Callable[[], object]) -> float:
    """The stolen share of all CPU time. Only Linux reports it."""
    before = psutil.cpu_times()
    measure()
    after = psutil.cpu_times()
    return (getattr(after, "steal", 0) - getattr(before, "steal", 0)) / (sum(after) - sum(before))


def undisturbed(measure: Callable[[], object]) -> str:
    """Measure, and again if the host took much. Return a warning if it disturbed the last try.

    The result plays no part in this, so that repeating favours nobody.
    """
    for _ in range(TRIES):
        if (share := stolen_during(measure)) <= REPEAT_ABOVE:
            break
        print(f"The host took {share:.0%} of the CPU time.", flush=True)
    if share <= WARN_ABOVE:
        return ""
    return f"The host of this virtual machine took {share:.0%} of the CPU time during this run."
