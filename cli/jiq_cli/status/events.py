"""This module builds one list of what has happened, from the lists of all the dispatchers."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jiq_cli.status.words import cause_in_words, naturally, some, whom_in_words
from jiq_common.units import counted
from jiq_dispatcher.events.log import MANY_OF_A_SUBJECT, MAX_OF_A_KIND

SAME_WITHIN = 10.0  # seconds within which dispatchers' reports are of one event
TOGETHER_WITHIN = 3.0  # and within which several subjects are told of in one line
REPEATS_WITHIN = 300.0  # and within which the same news of a subject is a repeat
SHOWN = 300
_MARKS = 100  # of one line, on the chart

_PHRASES = {
    "worker_back": "{} back in service",
    "worker_drained": "{} told to drain",
    "dispatcher_back": "{} answering again",
    "dispatcher_lost": "{} not answering",
    "router_back": "{} answering again",
    "policy_switched": "policy switched to {}",
    "policy_failed": "policy {} failed",
    "reloaded": "configuration reloaded",
    "reload_refused": "configuration not reloaded",
    "alias_unserved": "alias {} has no model",
    "buffer_full": "no room for a body",
    "descriptors_out": "out of file descriptors",
    "log_dropped": "lines of the access log dropped",
}
_ROLES = ("worker", "dispatcher", "router")
_RECOVERIES = ("back", "restarted")
_ROUTINE = ("joined", "left", "started", "stopped", "drained", "dismissed", "switched", "reloaded")

Number = tuple[float, int]  # when a dispatcher started, and its own number for an event
Whom = Mapping[str, Mapping[str, int]]


@dataclass(eq=False)
class Event:
    time: float  # of its latest repeat
    first: float
    kind: str
    subject: str
    reason: str
    # By dispatcher: its own number for the event, how often it has seen it repeat, and for whom.
    reports: dict[str, tuple[Number, int, Whom]] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """All dispatchers see the same workers, but each has its own requests."""
        counts = [count for _, count, _ in self.reports.values()] or [1]
        return sum(counts) if self.kind.startswith("requests_") else max(counts)


def whom_of(events: Iterable[Event]) -> dict[str, Counter[str]]:
    whom: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for event in events:
        for _, _, told in event.reports.values():
            for sort, counts in told.items():
                whom[sort].update(counts)
    return whom


class Events:
    def __init__(self) -> None:
        self._by_kind: defaultdict[str, list[Event]] = defaultdict(list)
        self._by_subject: defaultdict[tuple[str, str], list[Event]] = defaultdict(list)
        self._lines: list[dict[str, Any]] | None = None

    def add(
        self,
        time: float,
        kind: str,
        subject: str,
        reason: str = "",
        *,
        seen_by: str = "",
        number: Number = (0.0, 0),
        count: int = 1,
        first: float | None = None,
        whom: Whom | None = None,
    ) -> None:
        """`number` is the same when a dispatcher tells of an event again, as it repeats."""
        self._lines, first = None, time if first is None else first
        alike = self._by_subject[kind, subject]
        event = _same(alike, time, seen_by, number) if seen_by else None
        if event is None:
            event = Event(time, first, kind, subject, reason)
            alike.append(event)
            self._by_kind[kind].append(event)
            self._trim(kind, alike)
        elif seen_by in event.reports or kind.startswith("requests_"):
            event.time, event.first = max(event.time, time), min(event.first, first)
        if seen_by:
            event.reports[seen_by] = (number, count, whom or {})

    def of_kinds(self, *kinds: str) -> list[Event]:
        """The oldest come first."""
        found = (event for kind in kinds for event in self._by_kind.get(kind, ()))
        return sorted(found, key=lambda event: event.time)

    def last_words(self, *kinds: str) -> dict[str, Event]:
        """This returns each subject's latest event among these kinds."""
        return {event.subject: event for event in self.of_kinds(*kinds)}

    def lines(self) -> list[dict[str, Any]]:
        """The newest come first."""
        if self._lines is None:
            groups: list[list[_Run]] = []
            latest: dict[tuple[str, str, bool], list[_Run]] = {}
            for run in sorted(_runs(self.of_kinds(*self._by_kind)), key=lambda run: -run.time):
                likeness = run.kind, run.events[-1].reason, len(run.events) > 1
                if (group := latest.get(likeness)) and _belongs(run, group):
                    group.append(run)
                elif len(groups) == SHOWN:
                    break
                else:
                    groups.append([run])
                    latest[likeness] = groups[-1]
            self._lines = [_line(group) for group in groups]
        return self._lines

    def _trim(self, kind: str, alike: list[Event]) -> None:
        if len(self._by_kind[kind]) > MAX_OF_A_KIND:
            oldest = alike[0] if len(alike) > MANY_OF_A_SUBJECT else self._by_kind[kind][0]
            self._by_kind[kind].remove(oldest)
            self._by_subject[kind, oldest.subject].remove(oldest)
            if not self._by_subject[kind, oldest.subject]:
                del self._by_subject[kind, oldest.subject]


def _same(alike: list[Event], time: float, seen_by: str, number: Number) -> Event | None:
    for event in alike:
        if seen_by in event.reports and event.reports[seen_by][0] == number:
            return event
    near = [e for e in alike if seen_by not in e.reports and abs(e.time - time) < SAME_WITHIN]
    return min(near, key=lambda event: abs(event.time - time), default=None)


@dataclass(eq=False)
class _Run:
    """This is an event with its repeats, and with the recoveries between them."""

    kind: str
    subject: str
    time: float
    events: list[Event]
    recovered: bool = False


def _is_trouble(kind: str) -> bool:
    return not kind.endswith(_ROUTINE + _RECOVERIES)


def _runs(events: list[Event]) -> list[_Run]:
    """A subject that fails again and again gets one line, which also stands for its recoveries."""
    runs: list[_Run] = []
    going: dict[tuple[str, str], _Run] = {}  # by kind and subject
    falls: dict[tuple[str, str], _Run] = {}  # the latest, by role and subject
    recoveries: dict[tuple[str, str], _Run] = {}  # from a first fall, which have a line so far
    for event in events:
        role, _, news = event.kind.partition("_")
        who, key = (role, event.subject), (event.kind, event.subject)
        fall = falls.pop(who, None) if news in _RECOVERIES else None
        if fall and len(fall.events) > 1:
            fall.recovered = True
            if event.kind != "dispatcher_restarted":  # which tells a crash from a pause
                continue
        run = going.get(key)
        if run and event.first - run.time < REPEATS_WITHIN and event.kind != "policy_switched":
            run.events.append(event)
            run.time, run.recovered = event.time, False
        else:
            run = going[key] = _Run(event.kind, event.subject, event.time, [event])
            runs.append(run)
        if fall and event.kind != "dispatcher_restarted":
            recoveries[who] = run
        elif _is_trouble(event.kind):
            falls[who] = run
            if (recovery := recoveries.pop(who, None)) and len(run.events) > 1:
                recovery.events.pop()
                recovery.time = recovery.events[-1].time if recovery.events else -math.inf
    return [run for run in runs if run.events]


def _belongs(run: _Run, group: list[_Run]) -> bool:
    return (
        group[-1].time - run.time < TOGETHER_WITHIN
        and run.kind.startswith(_ROLES)
        and run.recovered == group[0].recovered
        and all(run.subject != other.subject for other in group)
    )


def _line(group: list[_Run]) -> dict[str, Any]:
    run, events = group[0], [event for each in group for event in each.events]
    subjects = sorted((each.subject for each in group), key=naturally)
    count, reason = max(sum(e.count for e in each.events) for each in group), run.events[-1].reason
    role, _, news = run.kind.partition("_")
    if role == "requests":
        news = "moved to another server" if news == "moved" else news
        text = f"{counted(count, 'request')} {news}: {cause_in_words(run.subject)}"
        reason = whom_in_words(whom_of(events), count)
    else:
        names = some(role, subjects) if role in _ROLES else run.subject
        text = _PHRASES.get(run.kind, "{} {}").format(names, news)
        text += f", {count:,} times" if count > 1 else ""
        text += ", and back each time" if run.recovered else ""
    return {
        "time": run.time,
        "first": min(event.first for event in events),
        "times": [(event.first, event.time) for event in run.events[-_MARKS:]],
        "kind": run.kind,
        "subjects": subjects,
        "reason": reason,
        "count": count,
        "seen_by": sorted({name for event in events for name in event.reports}),
        "trouble": _is_trouble(run.kind),
        "text": text,
    }
