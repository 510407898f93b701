"""What processes use while they are left alone."""

import time
from collections.abc import Mapping, Sequence

from benchmarks.support.peers import cpu_seconds


def shares_of_a_core(groups: Mapping[str, Sequence[int]], seconds: float) -> dict[str, float]:
    """For each group of process ids, the CPU time that it uses per second."""

    def used() -> dict[str, float]:
        return {name: sum(map(cpu_seconds, pids)) for name, pids in groups.items()}

    before, started = used(), time.monotonic()
    time.sleep(seconds)
    after, elapsed = used(), time.monotonic() - started
    return {name: (after[name] - before[name]) / elapsed for name in groups}
