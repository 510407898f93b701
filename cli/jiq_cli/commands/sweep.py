"""This module defines `jiq sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jiq_cli.options import flags as options
from jiq_cli.options.designs import Variation, designs_from, parse_variation
from jiq_cli.options.scenario import scenario_options
from jiq_cli.terminal.output import note, print_json, print_table, progress, warn
from jiq_common.options import kinds
from jiq_common.units import format_duration
from jiq_lab.simulator.scenario import Scenario

if TYPE_CHECKING:
    from jiq_lab.sweep import Sweep

_MAX_ROWS = 30


@click.command()
@options.own(
    "vary",
    kinds.Kind("name=value,...", parse_variation),
    "Try each of these values. NAME is an option of this command, an option of the policy, or "
    "a dspace variable of --score. Repeat the option for each name. Separate the values with "
    "; if they hold commas.",
    repeated=True,
)
@options.output_folder("jiq-sweep", "The folder for the CSV file, the plot and the report.")
@options.one(Scenario, "policy")
@scenario_options()
@options.runner()
@options.json()
def command(
    vary: tuple[Variation, ...],
    output: Path,
    processes: int | None,
    scheduler: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Simulate every combination of some values, and find the best in latency and power.

    For example: jiq sweep --load 0.3 --vary sleep-after=5s,30s,2m --vary workers=20,40

    After an interruption, the same command goes on where it stopped.
    """
    from jiq_lab.runner.runner import Runner
    from jiq_lab.sweep import MEASURES, run_sweep

    designs = designs_from(vary, given)
    try:
        with (
            Runner(processes=processes, scheduler=scheduler) as runner,
            progress(f"simulating {len(designs):,} designs") as update,
        ):
            sweep = run_sweep(designs, output, runner, update)
    except KeyboardInterrupt:
        note("interrupted; the same command goes on from here")
        raise
    for warning in sweep.warnings:
        warn(warning)
    if as_json:
        front = set(sweep.front)
        rows = [
            {"values": design.values, "pareto": index in front}
            | {name: getattr(figures, name) for name in MEASURES}
            for index, (design, figures) in enumerate(zip(designs, sweep.results, strict=True))
        ]
        print_json({"version": 1, "designs": rows})
    else:
        _print(sweep)
        click.echo(f"\nEvery design is in {output / 'sweep.csv'} and {output / 'report.html'}")


def _print(sweep: "Sweep") -> None:
    if sweep.power_differs:
        title, shown = "The Pareto front", sweep.front
    else:
        served = [index for index, got in enumerate(sweep.results) if got.jobs]
        title = "Fastest first"
        shown = sorted(served, key=lambda index: sweep.results[index].mean)[:_MAX_ROWS]
    rows = []
    for index in shown:
        got = sweep.results[index]
        mean = f"{format_duration(got.mean)} ± {format_duration(got.mean_ci)}"
        figures = [mean + ("" if got.settled else " *"), format_duration(got.p99)]
        figures += [f"{got.power_per_worker:.1f} W"] * sweep.power_differs
        rows.append((*sweep.designs[index].values.values(), *figures))
    measures = ["mean", "p99", *["power per worker"] * sweep.power_differs]
    print_table((*sweep.designs[0].values, *measures), rows, title=title)
    if not all(sweep.results[index].settled for index in shown):
        click.echo("* not settled: still drifting, or not known to within 10%; raise --jobs.")
