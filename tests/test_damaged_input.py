"""A short, seeded run of what fuzz/parsers.py does at length."""

from random import Random

import pytest

from tests.support.damaged_input import PARSERS


@pytest.mark.parametrize("parser", PARSERS, ids=lambda parser: parser.__name__)
async def test_damaged_input_is_taken_or_refused(parser):
    for seed in range(100):
        parser(Random(seed))
