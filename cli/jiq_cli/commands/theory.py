"""This module defines `jiq theory`."""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import accumulate
from pathlib import Path
from typing import Any

import click

from jiq_cli.config.sources import was_given
from jiq_cli.options import flags as options
from jiq_cli.options.workload import pool_from, pool_options
from jiq_cli.terminal.output import print_json, print_table
from jiq_common.options.model import Model
from jiq_common.units import format_duration
from jiq_lab.theory.question import Prediction, TheorySettings

_MAX_ROWS = 20


@click.command()
@options.of(TheorySettings, without=["load"])
@options.one(Model, "load")
@pool_options
# Taken and ignored, so that a command line of `jiq simulate` works here too.
@click.option("--jobs", expose_value=False, hidden=True)
@click.option("--seed", expose_value=False, hidden=True)
@options.json()
def command(
    pool: str | None, degree: int | None, pool_file: Path | None, as_json: bool, **given: Any
) -> None:
    """Answer at once from closed forms, where there is one.

    There are models for the policies random, sq, jiq-random, jiq-sq, batch-sample, batch-fill,
    parallel and central-queue.
    """
    from jiq_lab.simulator.scenario import Scenario, check_scenario
    from jiq_lab.theory.predict import predict

    # Theory knows no policy code, so it cannot tell a misspelling from a policy without a model.
    check_scenario(Scenario(policy=given["policy"]))
    graph = pool_from(pool, given["workers"], degree, pool_file)
    if graph and not was_given("policy"):
        given["policy"] = "parallel"
    if given["classes"] and not was_given("policy"):
        given["policy"] = "central-queue"
    if not was_given("load"):
        given["load"] = None
    prediction = predict(TheorySettings(pool=graph, **given))
    if as_json:
        print_json({key: value for key, value in asdict(prediction).items() if value is not None})
    else:
        _print(prediction)


def _print(prediction: Prediction) -> None:
    facts = [
        ("mean", prediction.mean, format_duration),
        ("p50", prediction.p50, format_duration),
        ("p99", prediction.p99, format_duration),
        ("meet an empty I-queue", prediction.empty_share, "{:.1%}".format),
        ("wait in the queue", prediction.waiting_share, "{:.1%}".format),
        ("longest queue", prediction.longest_queue, str),
    ]
    kind = "exact" if prediction.exact else "in the limit"
    rows = [(name, show(value)) for name, value, show in facts if value is not None]  # type: ignore[operator]
    print_table([prediction.model, kind], rows)
    if lengths := prediction.queue_lengths:
        _print_lengths(lengths)
    if fluid := prediction.fluid:
        click.echo()
        print_table(
            ["time from empty", *(f"{k} tasks" for k in range(len(fluid[0][1])))],
            [[format_duration(time), *(f"{share:.1%}" for share in row)] for time, row in fluid],
        )
    if means := prediction.class_means:
        _print_some(["class", "mean"], {name: format_duration(t) for name, t in means.items()})
    if idle := prediction.idle:
        _print_some(["worker", "idle"], {name: f"{share:.1%}" for name, share in idle.items()})
    if prediction.notes:
        click.echo("\n" + "\n".join(prediction.notes))


def _print_lengths(lengths: list[float]) -> None:
    at_most = list(accumulate(lengths))
    shown = [k for k, share in enumerate(lengths) if share >= 5e-5 and at_most[k] - share < 0.999]
    step = -(-len(shown) // _MAX_ROWS) or 1
    click.echo()
    print_table(
        ["requests", "exactly", "at most"],
        [(k, f"{lengths[k]:.2%}", f"{at_most[k]:.2%}") for k in shown[::step]],
    )


def _print_some(columns: list[str], values: Mapping[str, str]) -> None:
    rows = list(values.items())
    if len(rows) > 1 and len(set(values.values())) == 1:
        rows = [("each", rows[0][1])]
    step = -(-len(rows) // _MAX_ROWS)
    click.echo()
    print_table(columns, rows[::step])
    if step > 1:
        click.echo(f"One in {step} is shown; --json gives all {len(rows):,}.")
