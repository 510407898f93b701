"""In `compare` and `plan`, what a trace tells of the user's fleet fills in what was not given.
What neither tells is marked as unknown.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from jiq_cli.config.sources import was_given
from jiq_cli.options.inference import wants_inference
from jiq_cli.terminal.output import note, progress
from jiq_common.cluster.settings import check_auto
from jiq_common.units import counted
from jiq_common.workload.prompts.chats import make_chats, parse_chats
from jiq_common.workload.prompts.turns import Turns
from jiq_lab.compare.fleet import Today
from jiq_lab.compare.seeds import Redraw
from jiq_lab.compare.servers import ServerKind
from jiq_lab.compare.today import FEWEST_REQUESTS, find_today, names_its_backends, usual_count
from jiq_lab.compare.unknowns import Unknowns
from jiq_lab.compare.waiting import HiddenWaiting
from jiq_lab.runner.runner import Runner
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.traces.reading.numbers import Floats
from jiq_lab.traces.reading.reading import Reading
from jiq_lab.traces.trace import Trace, read_trace

_PURE_WORK = re.compile(r"(?<![a-z])(work|cpu|service)(?![a-z])", re.IGNORECASE)
_AT_A_BACKEND = re.compile("upstream", re.IGNORECASE)
_SERVER_SPEEDS = ("step_time", "prefill_time", "decode_time")


@dataclass(frozen=True)
class OwnFleet:
    given: dict[str, Any]
    """The command's values, with those that the user left alone set as the fleet has them."""
    unknowns: Unknowns
    reading: Reading | None = None
    today: Today | None = None
    latencies: Floats | None = None
    """What each request took under today's fleet."""

    def tell_today(self) -> None:
        if self.today:
            note(f"{self.today.description}\n{self.today.check()}")

    def trace_name(self) -> str | None:
        return self.given["trace"].name if self.given["trace"] else None

    def origin(self) -> float | None:
        """This is when the traffic begins, if its times are still those of a clock."""
        if self.reading and self.reading.on_a_clock and self.given["trace"].speed_up == 1:
            return self.reading.origin if self.reading.origin >= 0 else None
        return None

    def redraw(self, base: Scenario) -> Redraw | None:
        """Made-up chats are made anew for each seed, as synthetic jobs are."""
        turns = base.trace
        if self.given["trace"] or not isinstance(turns, Turns):
            return None
        chats = parse_chats(self.given["chats"] or "")
        return lambda seed: replace(make_chats(chats, turns.count, seed), server=turns.server)

    def doubts(self) -> Iterator[str]:
        if unread := self.reading and self.reading.account.unread:
            yield (
                f"{counted(len(unread), 'file')} could not be read, so a part of the traffic may "
                f"be missing and more workers needed; see {unread[0]}"
            )
        if self.reading and self.reading.unanswered >= 0.01:
            yield (
                f"today's fleet left {self.reading.unanswered:.1%} of the requests unanswered; "
                "their work is unknown, so more workers may be needed"
            )
        if self.today:
            yield from self.today.warnings
        elif self.unknowns.waiting:
            yield (
                "the trace names no backends, so a request's work cannot be told from its waiting, "
                "and nothing could be checked against it; log each request's backend (nginx: "
                "$upstream_addr and $msec; a table: a column named backend)"
            )

    def assumptions(self, base: Scenario) -> Iterator[str]:
        """These hold for a comparison and for a plan alike."""
        if wants_inference(self.given) and not all(map(was_given, _SERVER_SPEEDS)):
            yield "servers as fast as the model's (--step-time, --prefill-time, --decode-time)"
        if self.reading and not (self.today or self.unknowns.waiting):
            yield "sizes that are all work and no waiting"
        if len(set(base.worker_speeds())) == 1:
            yield "workers that are all alike"
        if not base.delay:
            yield "no delay on the network (--delay)"


def own_fleet(given: dict[str, Any], runner: Runner) -> OwnFleet:
    given = dict(given)
    if wants_inference(given):
        return OwnFleet(given, Unknowns(dispatchers=not was_given("dispatchers")))
    check_auto(given["slots"], given["strict"], "--inference")
    shaped = was_given("cores") or was_given("slowdown")
    pooled = bool(given.get("pool") or given.get("pool_file"))
    reading = today = latencies = None
    if given["trace"]:
        with progress("reading") as update:
            reading = read_trace(given["trace"], update)
    balancers = usual_count(reading, "balancers") if reading else 1
    if reading and names_its_backends(reading) and not pooled:
        supposed = None
        if shaped or was_given("slots"):
            cores = given["cores" if shaped else "slots"] or 1
            supposed = ServerKind(given["discipline"], cores, given["slowdown"])
        latencies = reading.waits + reading.sizes
        with progress("checking against the log") as update:
            alone = was_given("dispatchers") and given["dispatchers"] == 1
            today, reading = find_today(reading, supposed, runner, update, alone=alone)
        found = ["workers", "dispatchers"]
        if not (was_given("discipline") and today.slowdown):
            found += [] if shaped else ["cores", "slowdown"]
        found += [] if given["slowdown"] else ["discipline"]
        given |= {n: getattr(today, n) for n in found if n in given and not was_given(n)}
    elif not shaped:
        # Whoever says that a server has four slots means that it serves four requests at once.
        given["cores"] = given["slots"] or 1
    if not (today or was_given("dispatchers")) and balancers > 1:
        given["dispatchers"] = balancers
    if not was_given("slots"):
        given["slots"] = given["cores"]

    seen = bool(today and today.shape_seen)
    waiting = None
    if reading and not (today and today.simulated) and _may_hide_waiting(reading, given):
        waiting = HiddenWaiting(reading, today.workers if today else None)
    unknowns = Unknowns(
        cores=not (seen or shaped or was_given("slots") or pooled),
        discipline=not (seen or was_given("discipline") or given["slowdown"]),
        dispatchers=not (today or was_given("dispatchers") or balancers > 1),
        waiting=waiting,
        other_kinds=today.other_kinds if today and not (shaped or was_given("discipline")) else (),
        own_slots=was_given("slots") or bool(given.get("no_sidecars")),
    )
    return OwnFleet(given, unknowns, reading, today, latencies)


def is_scaled_to_load(reading: Reading, given: dict[str, Any]) -> bool:
    if given["trace"].mean_service:
        return False
    return not reading.account.in_seconds or ("load" in given and was_given("load"))


def _may_hide_waiting(reading: Reading, given: dict[str, Any]) -> bool:
    """Sizes that are scaled, or named as work, are taken at their word."""
    label = reading.account.size_label
    if _PURE_WORK.search(label) and not _AT_A_BACKEND.search(label):
        return False
    scaled = given["trace"].mean_service or is_scaled_to_load(reading, given)
    return not scaled and len(reading.times) >= FEWEST_REQUESTS


def told_apart(trace: Trace | Turns) -> tuple[list[str], list[str]]:
    """This returns what was understood of a trace, and the warnings about it."""
    lines = [line.strip() for line in trace.summary]
    doubts = [line.removeprefix("warning: ") for line in lines if line.startswith("warning: ")]
    return lines[: len(lines) - len(doubts)], doubts
