"""This module defines `jiq compare`."""

import json
import os
from dataclasses import asdict
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

import click

from jiq_cli.config.sources import was_given
from jiq_cli.options import flags as options
from jiq_cli.options.inference import inference_options, wants_inference
from jiq_cli.options.policies import several_policies
from jiq_cli.options.scenario import scenario_from, scenario_options
from jiq_cli.options.workload import trace_options
from jiq_cli.terminal.output import note, print_json, progress, warn
from jiq_cli.terminal.verdicts import print_verdict
from jiq_common.cluster.settings import Shared
from jiq_common.core.worker.inference.settings import InferenceSettings
from jiq_common.errors import UsageError
from jiq_common.options import kinds
from jiq_common.options.declare import declared
from jiq_lab.simulator.scenario import Scenario

if TYPE_CHECKING:
    from jiq_lab.compare.comparison import Comparison

_LIVE_SERVICE = "exp:100ms"


@click.command()
@options.one(
    Shared,
    "policies",
    shown="jiq-borrow, jiq-sq, sq, least-conn, p2c and round-robin; with --inference, "
    "jiq-borrow, longest-prefix and least-conn",
)
@trace_options
@scenario_options("jobs")
@options.one(
    Scenario,
    "jobs",
    shown="for each seed, about 167 for each worker, but between 33,333 and 666,666; "
    "with --trace, all of it; with --chats, 5,000",
)
@inference_options
@options.own(
    "seeds",
    kinds.whole_number(1, 1000),
    "Simulate every policy under this many seeds, from --seed on.",
    shown="3, doubled up to 48 while the verdict is open",
)
@options.own("live", kinds.SWITCH, "Measure on a local cluster instead of simulating.")
@options.own(
    "duration",
    kinds.POSITIVE_DURATION,
    "With --live, how long to measure each policy.",
    shown="20s; with --trace, all of it",
)
@options.own(
    "curves",
    kinds.SWITCH,
    "Also simulate other loads and numbers of dispatchers, for the report.",
    default=True,
)
@options.own(
    "output",
    kinds.OUTPUT_FOLDER,
    "The folder for report.html, result.json and results.csv.",
    shown="jiq-compare, or jiq-compare-2 and so on if that holds a result",
)
@options.own(
    "redraw",
    kinds.INPUT_FILE,
    "Draw the report again from this result.json, without running anything.",
)
@options.runner()
@options.json()
def command(output: Path | None, redraw: Path | None, as_json: bool, **given: Any) -> None:
    """Put policies side by side on the same requests, and write a report.

    \b
    Example: jiq compare --trace access.log --workers 16 --dispatchers 4
    """
    from jiq_lab.compare.comparison import read_comparison, to_document
    from jiq_lab.compare.report import all_warnings, conclusion, summary_table, write_report
    from jiq_lab.compare.verdict import judge
    from jiq_lab.reports.files import write_text

    if redraw:
        comparison = read_comparison(redraw)
        output = output or redraw.parent
    else:
        comparison = _compare(given, output or _unused_folder())
        output = output or _unused_folder()  # another run may have ended meanwhile
    basis, text = comparison.basis, conclusion(comparison)
    verdict = asdict(judge(comparison.results)) | {"text": basis.before(text) if basis else text}
    document = to_document(comparison) | {"verdict": verdict}
    if not redraw:
        write_text(output / "result.json", json.dumps(document, indent=1) + "\n")
    if as_json:
        print_json(document)
    else:
        print_verdict(basis, summary_table(comparison.results), text)
    for warning in (basis.doubts if basis and as_json else []) + all_warnings(comparison):
        warn(warning)
    note(f"Report: {write_report(comparison, output)}")


def _unused_folder() -> Path:
    folders = (Path("jiq-compare" + f"-{number}" * (number > 1)) for number in count(1))
    return next(folder for folder in folders if not os.path.exists(folder / "result.json"))


def _compare(given: dict[str, Any], output: Path) -> "Comparison":
    from jiq_cli.cluster.live_comparison import check_live, live_warnings, measure_live
    from jiq_cli.options.comparing import basis_of, day_for, describe
    from jiq_cli.options.own_fleet import OwnFleet, own_fleet
    from jiq_lab.compare.comparison import Comparison
    from jiq_lab.compare.seeds import measure
    from jiq_lab.compare.simulations import (
        DEFAULT_POLICIES,
        INFERENCE_POLICIES,
        Curves,
        scenarios_for,
        simulate_curves,
        with_length,
    )
    from jiq_lab.compare.unknowns import Unknowns
    from jiq_lab.reports.files import writing
    from jiq_lab.runner.runner import Runner

    live, inference = given["live"], wants_inference(given)
    if live and inference:
        raise UsageError("inference servers are compared only in simulation; leave out --live")
    if given["duration"] and not live:
        raise UsageError("--duration is the length of a live run; add --live, or give --jobs")
    if given["seeds"] and live:
        raise UsageError("a live comparison runs each policy once; leave out --seeds, or --live")
    if live and not was_given("service"):
        given["service"] = _LIVE_SERVICE
    usual = INFERENCE_POLICIES if inference else DEFAULT_POLICIES
    given["policies"] = several_policies(given, usual)
    with writing(output / "result.json"):
        TemporaryFile(dir=output).close()  # better to fail now than after the run

    with Runner(processes=given["processes"], scheduler=given["scheduler"]) as runner:
        if given["trace"] or inference:
            fleet = own_fleet(given, runner)
        else:
            shaped = was_given("cores") or was_given("slowdown")
            unknowns = Unknowns(cores=not shaped, dispatchers=not was_given("dispatchers"))
            fleet = OwnFleet(given, unknowns)
        given = fleet.given
        base = scenario_from(given, fleet.reading)
        scenarios = scenarios_for(base, given["policies"])
        if live:
            check_live(scenarios)
        fleet.tell_today()
        description, warnings = describe(base)
        if live:
            results = measure_live(scenarios, given["duration"])
        else:
            with progress("simulating") as update:
                results = measure(
                    list(map(with_length, scenarios)),
                    runner,
                    seeds=given["seeds"],
                    redraw=fleet.redraw(base),
                    on_progress=update,
                )
        basis = basis_of(fleet, base, results, live_warnings(base) if live else [], runner)
        with progress("simulating the curves") as update:
            curves = (
                simulate_curves(scenarios, runner, update) if given["curves"] else Curves([], [])
            )
    return Comparison(
        live=live,
        seed=base.seed,
        options=_as_given(given),
        description=description,
        warnings=basis.doubts + warnings,
        results=results,
        by_load=curves.by_load,
        by_dispatchers=curves.by_dispatchers,
        today=fleet.today,
        basis=basis,
        day=day_for(fleet, base, results[0]),
    )


def _as_given(given: dict[str, Any]) -> dict[str, Any]:
    """This returns every option that bears on the result, by its name on the command line."""
    values = given | (asdict(given["trace"]) if given["trace"] else {"paths": None})
    if given["trace"]:
        paths = given["trace"].paths
        values["paths"] = paths if len(paths) > 1 else paths[0]
    if given["trace"] or wants_inference(given):
        # The defaults of these would claim what the trace decides.
        replaced = ("service", "arrivals", "load", *["slots"] * wants_inference(given))
        values |= {name: None for name in replaced if not was_given(name)}
    if not wants_inference(given):
        values |= dict.fromkeys(declared(InferenceSettings))
    flags = {option.name: option.opts[0][2:] for option in command.params}
    del flags["processes"], flags["scheduler"]
    chosen = {flag: values[name] for name, flag in flags.items() if name in values}
    return dict(json.loads(json.dumps(chosen, default=str)))
