import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.errors import UsageError
from jiq_common.workload.arrivals import parse_arrivals, parse_batch
from jiq_common.workload.service import PAPER_SERVICES, SERVICE_NAMES, parse_service


def test_the_papers_seven_have_its_variances_at_mean_two():
    variances = [parse_service(f"{name}:2").second_moment - 4 for name in PAPER_SERVICES]
    assert variances == pytest.approx([0, 2, 4, 9, 20, 76, 99])


@pytest.mark.parametrize("name", SERVICE_NAMES)
def test_draws_follow_the_stated_mean_and_tail(name):
    service = parse_service(f"{name}:50ms")
    sizes = service.draw(np.random.default_rng(1), 400_000)
    assert sizes.mean() == pytest.approx(0.05, rel=0.025)
    for size in (0.01, 0.04, 0.07, 0.3):
        assert (sizes > size).mean() == pytest.approx(service.tail(size), abs=0.003)


@pytest.mark.parametrize("spec", ["weibull:shape=2", "lognormal:2s,sigma=0.5", "Pareto:1, shape=6"])
def test_general_families_have_the_stated_variance(spec):
    service = parse_service(spec)
    sizes = service.draw(np.random.default_rng(1), 400_000)
    assert sizes.var() / service.mean**2 == pytest.approx(service.scv, rel=0.03)


@pytest.mark.parametrize(
    ("parse", "spec", "message"),
    [
        (parse_service, "expo", "did you mean 'exp'"),
        (parse_service, "exp:0", "as in exp:50ms"),
        (parse_service, "exp:fast", "not a duration"),
        (parse_service, "exp:1,shape=2", "takes no options"),
        (parse_service, "pareto:shape=1", "from 1.05 to 20"),
        (parse_service, "weibull:shap=1", "did you mean 'shape'"),
        (parse_service, "weibull:shape=1,shape=2", "twice"),
        (parse_arrivals, "bursty:peak=nan", "from 1 to 1000"),
        (parse_batch, "0", "from 1 to"),
        (parse_batch, "2.5", "like 100 or geometric:100"),
    ],
)
def test_a_bad_spec_names_its_cure(parse, spec, message):
    with pytest.raises(UsageError, match=message):
        parse(spec)


PIECES = [
    *SERVICE_NAMES,
    *":,=.-",
    "shape",
    "sigma",
    "peak",
    "bursty",
    "geometric",
    "1e9",
    "0",
    "2",
]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=7).map("".join))
def test_any_text_gives_a_usable_distribution_or_one_line(spec):
    rng = np.random.default_rng(1)
    for draw in (
        lambda: parse_service(spec).draw(rng, 3),
        lambda: parse_arrivals(spec).gaps(rng, 3),
        lambda: parse_batch(spec).draw(rng, 3),
    ):
        try:
            assert np.isfinite(draw()).all()
        except UsageError as error:
            assert "\n" not in str(error)
