"""Measures the sections of docs/benchmarks.md, one after another.

Without names it skips those that this machine has already measured for this source, so an
interrupted run goes on where it stopped. With --quick the runs are short, and go to build/quick.
"""

import subprocess
import sys
import time

from benchmarks.report import QUICK, is_current

SECTIONS = (
    *("fleets", "grpc_fleets", "inference_fleets", "wrong_slots", "slow_clients"),
    *("proxy_cost", "http2_cost", "chat_cost", "links", "moves", "budgets"),
    *("live_slots", "real_slots", "plans", "live_against_simulated", "simulator_speed"),
    # These count or simulate, so other work on the machine does not spoil them.
    *("proxy_memory", "faults", "policies", "random_fleets", "learned_slots", "soak"),
)


def fails(name):
    print(f"== {name}, {time.strftime('%H:%M:%S')}", flush=True)
    return subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * QUICK])


def main():
    names = [word for word in sys.argv[1:] if word != "--quick"]
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"no benchmark {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    names = names or [name for name in SECTIONS if not is_current(name)]
    if not names:
        print("Every section is measured for this source. Name one to measure it anew.")
    if failed := [name for name in names if fails(name)]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
