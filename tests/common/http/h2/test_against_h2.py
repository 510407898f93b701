"""jiq reads frames and fields as the h2 and hpack libraries do. fuzz/http2.py runs more seeds."""

from random import Random

import pytest

from jiq_common.http.h2 import connection
from tests.support.http2_cases import script_for
from tests.support.http2_oracle import compare_blocks, compare_frames
from tests.support.http2_script import play

SEEDS = range(200)


@pytest.mark.skipif(
    not connection.__file__.endswith(".py"), reason="a compiled connection cannot be subclassed"
)
def test_frames_mean_the_same_and_what_h2_refuses_goes_no_further():
    assert sum(compare_frames(Random(seed)) for seed in SEEDS) > 5 * len(SEEDS)


def test_blocks_mean_the_same_or_fail_in_both():
    assert sum(compare_blocks(Random(seed)) for seed in SEEDS) > len(SEEDS)


def test_frames_that_are_mostly_right_are_relayed_well_formed():
    assert sum(bool(play(*script_for(Random(seed)))) for seed in SEEDS) > len(SEEDS) // 4
