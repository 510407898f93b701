"""Fuzz both ends of HTTP/2, in memory.

    python -m fuzz.http2 -max_total_time=120 [-seed=1]

Each seed makes up frames that are mostly right. That needs no atheris, whose tracing would leave
time for a twentieth of the cases. A finding is an exception, a forward that never ends, a stream
that is left open, output that h2's own checks or h11 find malformed, or a difference from how h2
and hpack read the same bytes.
"""

import argparse
import time
from collections import Counter
from itertools import count
from random import Random

from tests.support.http2_cases import script_for
from tests.support.http2_oracle import compare_blocks, compare_frames
from tests.support.http2_script import play


def relay(random):
    play(*script_for(random))


CHECKS = (relay, compare_frames, compare_blocks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-max_total_time", type=float, default=120, help="seconds of CPU")
    parser.add_argument("-seed", type=int, default=0, help="the first")
    options, cases = parser.parse_args(), Counter()
    try:
        for seed in count(options.seed):
            check = CHECKS[seed % len(CHECKS)]
            check(Random(seed))
            cases[check.__name__] += 1
            if time.process_time() >= options.max_total_time:
                break
    finally:
        print(f"up to seed {seed}: {dict(cases)}")


if __name__ == "__main__":
    main()
