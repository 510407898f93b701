"""Every combination of some values, simulated: a design space and its Pareto front."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jiq_lab.reports.files import write_csv, write_text
from jiq_lab.reports.page import Block, Callout, Paragraph, Table, render_page
from jiq_lab.reports.plots import Plot, drawing, log_scale, series
from jiq_lab.reports.tradeoff import Point, draw_tradeoff, pareto_front
from jiq_lab.runner.journal import Journal
from jiq_lab.runner.runner import OnProgress, Runner
from jiq_lab.runner.simulations import JOURNAL_NAME, Figures, simulate_all
from jiq_lab.simulator.scenario import Scenario

MEASURES = (
    *("mean", "mean_ci", "p50", "p99", "batch_mean", "power_per_worker"),
    *("messages_per_job", "empty_share", "jobs", "rejected", "settled"),
)


@dataclass(frozen=True)
class Design:
    values: Mapping[str, str]
    """What sets it apart from the others, as the user wrote it."""
    scenario: Scenario

    @property
    def workers(self) -> int:
        return len(self.scenario.pool.speeds) if self.scenario.pool else self.scenario.workers


@dataclass(frozen=True)
class Sweep:
    designs: Sequence[Design]
    results: Sequence[Figures]

    @property
    def points(self) -> list[Point]:
        """The whole cluster's power if the number of workers varies, and else a worker's."""
        whole = self.sizes_differ
        return [
            # Rounded, so that equal powers do not differ by how their sums were rounded.
            (round(got.power_per_worker * (design.workers if whole else 1), 6), got.mean)
            for design, got in zip(self.designs, self.results, strict=True)
        ]

    @property
    def sizes_differ(self) -> bool:
        return len({design.workers for design in self.designs}) > 1

    @property
    def power_differs(self) -> bool:
        return len({watts for watts, _ in self.points}) > 1

    @property
    def front(self) -> list[int]:
        """A design that rejects requests is left out, since its mean leaves those out."""
        pairs = zip(self.points, self.results, strict=True)
        return pareto_front([(math.nan, 0) if got.rejected else point for point, got in pairs])

    @property
    def warnings(self) -> list[str]:
        counts = {
            "have not settled; raise --jobs": sum(not got.settled for got in self.results),
            "rejected requests, and are kept off the Pareto front": sum(
                got.rejected > 0 for got in self.results
            ),
        }
        return [f"{n} of {len(self.designs)} designs {text}" for text, n in counts.items() if n]


def run_sweep(
    designs: Sequence[Design], output: Path, runner: Runner, on_progress: OnProgress | None = None
) -> Sweep:
    """Simulate what the journal in `output` lacks, and write the CSV, plot and report there."""
    scenarios = [design.scenario for design in designs]
    journal = Journal(output / JOURNAL_NAME, map(Path, scenarios[0].policy_files))
    sweep = Sweep(designs, simulate_all(scenarios, runner, journal, on_progress))
    _write(sweep, output)
    return sweep


def _write(sweep: Sweep, output: Path) -> None:
    names, front = list(sweep.designs[0].values), sweep.front
    marked = set(front)
    columns = (*names, *MEASURES, "pareto")
    rows = [
        (*design.values.values(), *(getattr(got, name) for name in MEASURES), index in marked)
        for index, (design, got) in enumerate(zip(sweep.designs, sweep.results, strict=True))
    ]
    plot = _plot(sweep, {name: [each.values[name] for each in sweep.designs] for name in names})
    blocks: list[Block] = [
        Paragraph(f"{len(rows):,} designs, simulated. Times are in seconds and power in watts."),
        *(Callout(f"{warning}.", warning=True) for warning in sweep.warnings),
        plot,
        Table(columns, [rows[i] for i in front], "The Pareto front", text_columns=len(names)),
        Table(columns, rows, "Every design", marked, text_columns=len(names), folded=True),
    ]
    write_csv(output / "sweep.csv", columns, rows)
    write_text(output / "sweep.svg", plot.svg)
    write_text(output / "report.html", render_page(f"A sweep over {', '.join(names)}", blocks))


def _plot(sweep: Sweep, dimensions: Mapping[str, Sequence[str]]) -> Plot:
    if sweep.power_differs:
        caption = "Mean response against power. No other design beats a circled one in both."
        label = "power of all workers (W)" if sweep.sizes_differ else "power per worker (W)"
        return draw_tradeoff(caption, sweep.points, sweep.front, dimensions, label)
    caption = "Mean response by each varied value. Every design draws the same power."
    with drawing(caption, len(dimensions)) as plot:
        for axes, (name, values) in zip(plot.axes, dimensions.items(), strict=True):
            places = {value: place for place, value in enumerate(dict.fromkeys(values))}
            means, errors = zip(*((got.mean, got.mean_ci) for got in sweep.results), strict=True)
            style = series(0, line=False)
            axes.errorbar([places[value] for value in values], means, errors, **style)
            shown = list(places)[:: math.ceil(len(places) / 15)]
            labels = [value[:30] for value in shown]
            axes.set_xticks([places[value] for value in shown], labels, rotation=30, ha="right")
            axes.set(xlabel=name, ylabel="mean response (s)")
            log_scale(axes, "y")
    return plot
