"""This module defines `jiq simulate`."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from jiq_cli.config.sources import was_given
from jiq_cli.options import flags as options
from jiq_cli.options.inference import inference_options
from jiq_cli.options.policies import one_policy, warn_if_unread
from jiq_cli.options.scenario import scenario_from, scenario_options
from jiq_cli.options.workload import trace_options
from jiq_cli.terminal.class_table import print_classes
from jiq_cli.terminal.output import print_json, print_table, progress, warn
from jiq_common.cluster.tenants import TenantSettings
from jiq_common.errors import UsageError
from jiq_common.options.model import Model
from jiq_common.units import format_duration
from jiq_common.workload.mix import parse_classes
from jiq_lab.simulator.scenario import Scenario

if TYPE_CHECKING:
    from jiq_lab.simulator.result import Result

RESULT_VERSION = 1


@click.command()
@options.one(Scenario, "policy")
@scenario_options()
@options.one(Model, "classes")
@options.one(TenantSettings, "tenants")
@trace_options
@inference_options
@options.json()
def command(as_json: bool, **given: Any) -> None:
    """Simulate a cluster, on the same policy code that runs live.

    Besides the live policies there are two ideals to compare with: omniscient-jsq and
    central-queue.
    """
    from jiq_lab.simulator.run import simulate

    given["policy"] = one_policy(given)
    warn_if_unread(given, [given["policy"]])
    scenario = scenario_from(given)
    if given["classes"]:
        if was_given("load"):
            raise UsageError("each --class has its own load or rate; remove --load")
        scenario = replace(scenario, classes=tuple(given["classes"]))
    # A configuration file's table is for its dispatchers too, so it counts only where it is named.
    if any(each.tenant for each in parse_classes(scenario.classes)):
        scenario = replace(scenario, tenants=given["tenants"])
    elif given["tenants"] is not None:
        warn("no --class has a tenant=, so the table of tenants changes nothing")
    with progress("simulating") as update:
        result = simulate(scenario, update)
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json({"version": RESULT_VERSION, **asdict(result)})
    else:
        print_table([scenario.policy, ""], _rows(scenario, result))
        print_classes(result.classes)


def _rows(scenario: Scenario, result: "Result") -> list[tuple[str, str]]:
    rows = [
        ("mean", f"{format_duration(result.mean)} ± {format_duration(result.mean_ci)}"),
        ("p50", format_duration(result.p50)),
        ("p99", format_duration(result.p99)),
    ]
    if result.first_token_mean is not None and result.first_token_p99 is not None:
        rows.append(("first token, mean", format_duration(result.first_token_mean)))
        rows.append(("first token, p99", format_duration(result.first_token_p99)))
        rows.append(("prompt tokens cached", f"{result.cached_share:.1%}"))
    if result.batch_mean is not None:
        rows.append(("mean of a whole batch", format_duration(result.batch_mean)))
    rows.append(("messages per request", f"{result.messages_per_job:.2f}"))
    if result.empty_share is not None and result.cached_share is None:
        rows.append(("met an empty I-queue", f"{result.empty_share:.1%}"))
    if scenario.sleep_after:
        rows.append(("power per worker", f"{result.power_per_worker:.1f} W"))
    return [*rows, ("requests measured", f"{result.jobs:,}")]
