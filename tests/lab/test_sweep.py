import csv

import pytest

from tests.support.command import complaint, jiq, jiq_json

SCORE = '-queueSize - dspace("q") * (1 - stateOn) + random'
CLUSTER = ("--workers", 4, "--dispatchers", 1, "--load", 0.25, "--service", "det", "--jobs", 1000)


@pytest.fixture
def sweep(tmp_path):
    return ("sweep", *CLUSTER, "--processes", 1, "--output", tmp_path)


def test_each_design_is_what_simulate_gives_and_the_front_is_unbeaten(sweep, tmp_path):
    varied = ("--vary", "q=1,5,20", "--vary", "sleep-after=1s,10s")
    designs = jiq_json(*sweep, f"--score={SCORE}", *varied)["designs"]
    assert [tuple(each["values"].values()) for each in designs] == [
        (q, timeout) for q in ("1", "5", "20") for timeout in ("1s", "10s")
    ]
    alone = jiq_json(
        "simulate", *CLUSTER, "--policy", "score:q=5", f"--score={SCORE}", "--sleep-after", "10s"
    )
    assert designs[3]["mean"] == alone["mean"]
    assert designs[3]["power_per_worker"] == alone["power_per_worker"]
    assert (designs[0]["pareto"], min(designs, key=lambda d: d["mean"])["pareto"]) == (False, True)
    with (tmp_path / "sweep.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["mean"]), row["pareto"] == "true") for row in rows] == [
        (each["mean"], each["pareto"]) for each in designs
    ]
    assert "Pareto front" in (tmp_path / "sweep.svg").read_text()


def test_values_may_hold_commas_and_stay_text(sweep, tmp_path):
    policies = "policy=jiq-sq:d=3,threshold=2;score:expr=-queueSize"
    outcome = jiq(*sweep, "--vary", policies, "--vary", "seed=1", "--vary", "seed=+2")
    assert outcome.status == 0
    assert "Fastest first" in outcome.stdout
    text = (tmp_path / "sweep.csv").read_text()
    assert text.count('"jiq-sq:d=3,threshold=2",') == text.count(",'+2,") == 2


def test_a_varied_option_of_the_policy_replaces_the_given_one(sweep):
    one, two = jiq_json(*sweep, "--policy", "sq:d=4", "--vary", "d=1,2")["designs"]
    assert one["messages_per_job"] < two["messages_per_job"] == pytest.approx(4, abs=0.1)


def test_with_several_sizes_the_front_weighs_the_whole_cluster(sweep):
    designs = jiq_json(*sweep, "--policy", "jsq", "--vary", "workers=1,2,4")["designs"]
    assert [each["pareto"] for each in designs] == [True, True, True]


def test_a_design_that_rejects_is_kept_off_the_front(sweep):
    designs = jiq_json(*sweep, "--strict", "--workers", 1, "--vary", "queue-limit=0,100")["designs"]
    assert designs[0]["mean"] < designs[1]["mean"]
    assert [each["pareto"] for each in designs] == [False, True]


@pytest.mark.parametrize(
    ("varied", "words"),
    [
        ([], "nothing is varied"),
        (["load"], "write it like"),
        (["load=0.5,1"], "queues grow without end"),
        (["sleep-afer=1"], "did you mean 'sleep-after'"),
        (["zeal=1"], "unknown jiq-borrow option 'zeal'"),
        (["policy=sq,nope"], "unknown policy 'nope'"),
        ([f"{name}=1,2,3,4,5,6,7" for name in "abcde"], "16,807 designs"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(sweep, tmp_path, varied, words):
    assert words in complaint(*sweep, *(f"--vary={each}" for each in varied))
    assert not list(tmp_path.iterdir())
