"""The worker's state machine: admission, tokens and sleep.

After each event the driver sends and clears `outbox`, starts the jobs in `released`, turns away
those in `refused`, clears both, and calls wake() when `deadline` comes.
"""

from dataclasses import dataclass, field
from random import Random
from typing import Final

from jiq_common.core.capacity import learner
from jiq_common.core.messages import (
    Drain,
    Forfeit,
    Hello,
    Holding,
    Load,
    Message,
    Outbox,
    Probe,
    QueueLength,
    Slots,
    Status,
    TokenRule,
    Wake,
)
from jiq_common.core.model.power import ASLEEP, ON, WAKING, Power, PowerSettings
from jiq_common.core.timing import BEATS_PER_HEARTBEAT, BEATS_PER_QUIET_HEARTBEAT, NEVER
from jiq_common.core.worker.generations import Generations
from jiq_common.core.worker.job import Job
from jiq_common.core.worker.latency_log import LatencyLog
from jiq_common.core.worker.token_issuer import TokenIssuer

START: Final = 0
HELD: Final = 1
REFUSED: Final = 2

MAX_SLOTS: Final = learner.MAX_SLOTS
REST_AFTER_FAILED_WAKE: Final = 10.0


@dataclass(frozen=True)
class WorkerSettings:
    name: str
    url: str = ""
    labels: tuple[str, ...] = ()
    slots: int = 1
    strict: bool = False
    power: PowerSettings = field(default_factory=PowerSettings)
    probe_timeout: float = 0.1
    max_held: int = 1024  # requests that wait for the worker to wake
    learns: bool = False  # its slots, which are then only the most that it may find
    assumed: bool = False  # see `Hello`


class WorkerCore:
    def __init__(
        self,
        now: float,
        settings: WorkerSettings,
        incarnation: int,
        rng: Random,
        outbox: Outbox | None = None,
    ) -> None:
        """A driver of many workers may give them all one `outbox`."""
        # Compiled, fields lie in this order. Every request uses these, so they share cache lines.
        self.jobs = 0  # admitted and not departed, held ones too; not slot-free ones
        self._latencies: LatencyLog | None = None
        self.deadline = NEVER
        self.power = Power(now, settings.power)
        self._strict = settings.strict
        self._sleep_after = float(settings.power.sleep_after)
        self._idle_since = now
        self._load_watchers: dict[str, None] = {}
        self.outbox: Outbox = [] if outbox is None else outbox
        self.tokens = TokenIssuer(settings.slots, settings.probe_timeout, rng.random, self.outbox)

        self.settings = settings
        self.incarnation = incarnation
        self.released: list[Job] = []
        self.refused: list[Job] = []
        self.healthy = True  # the driver's word: health checks, shutdown
        self.drained = False  # an operator's word
        self.stale_tokens = 0
        self.generations = Generations() if settings.learns else None
        self._told = Slots(0, 0, 0.0)
        self._links: dict[str, None] = {}
        self._held: list[Job] = []
        self._slot_free_jobs = 0
        self._wake_asked = False
        self._resting_until = NEVER
        self._beats = 0
        self._quiet = False
        self.learn(now)
        self._reschedule()

    @property
    def slots(self) -> int:
        """It is 0 while they are yet to be learned."""
        return self.settings.slots if self.generations is None else self._told.slots

    @property
    def available(self) -> bool:
        return self.healthy and not self.drained and self._resting_until == NEVER

    def hello(self) -> Hello:
        settings = self.settings
        return Hello(
            settings.name,
            self.incarnation,
            settings.url,
            list(settings.labels),
            settings.slots,
            settings.strict,
            self.available,
            self.power.state,
            self._sleep_after,
            float(settings.power.suspend_time),
            float(settings.power.wake_time),
            settings.power.watts(),
            settings.assumed,
        )

    def link_up(self, link: str) -> None:
        """The driver opens the link with hello()."""
        self._links[link] = None
        if self.generations is not None:
            self.outbox.append((link, self._told))

    def link_down(self, now: float, link: str) -> None:
        self._links.pop(link, None)
        self._load_watchers.pop(link, None)
        self.tokens.drop_link(link)
        self._offer(now)

    def receive(self, now: float, link: str, message: Message) -> None:
        if isinstance(message, Probe):
            self.outbox.append((link, self.answer(message)))
        elif isinstance(message, QueueLength):
            self.tokens.on_queue_length(link, message, self.jobs)
            self._reschedule()
        elif isinstance(message, Holding):
            self.tokens.on_holding(link, message)
        elif isinstance(message, TokenRule):
            self._follow(now, link, message)
        elif isinstance(message, Forfeit):
            self.tokens.redeem(message.serial)
            self._offer(now)
        elif isinstance(message, Wake):
            if self.power.state != ON and self.available:
                self._wake_asked = True
                self._change_power(now, "demand")
        elif isinstance(message, Drain):
            self.drained = message.draining
            self._announce(now)

    def answer(self, probe: Probe) -> Load:
        latency = 0.0 if self._latencies is None else self._latencies.at(self.jobs)
        return Load(probe.round, self.jobs, latency)

    def set_available(self, now: float, available: bool) -> None:
        """Stop or resume attracting requests. Those that still come are served."""
        if available != self.healthy:
            self.healthy = available
            if self.generations is not None:
                self.generations.learner.restart()
            self._announce(now)

    def arrive(self, now: float, job: Job, running: bool = False) -> int:
        """START the job now, see it HELD until the worker is on, or have it REFUSED.

        One that is `running` already is counted even beyond a strict cap.
        """
        awake = self.power.state == ON
        if job.token and not self._redeem(job) and (self._strict or not awake):
            return REFUSED
        if (
            self._strict and not (job.slot_free or running) and self.jobs >= self.settings.slots
        ) or (not awake and not self._can_hold()):
            return REFUSED
        job.arrived = now
        job.crowd = self.jobs
        if job.slot_free:
            self._slot_free_jobs += 1
        else:
            self.jobs += 1
            if self.tokens.active:
                self.tokens.on_arrival(self.jobs)
                if self.tokens.rationed and self._offering():
                    self.tokens.top_up(now, self.jobs, job.origin)
                    self._reschedule()
            self._report_load(now)
        if awake:
            if self._sleep_after:
                self._reschedule()
            return START
        self._held.append(job)
        self._change_power(now, "demand")
        return HELD

    def depart(self, now: float, job: Job) -> None:
        """An admitted job has ended, or was given up while held."""
        if self.power.state != ON and job in self._held:
            self._held.remove(job)
        if job.slot_free:
            self._slot_free_jobs -= 1
            self._idle_since = min(now, self._idle_since + now - job.arrived)
        else:
            self.jobs -= 1
            self._idle_since = now
            if self._latencies is not None:
                self._latencies.record(job.crowd, now - job.arrived)
            if self.tokens.active and self._offering():
                self.tokens.on_departure(now, self.jobs, job.origin)
            self._report_load(now)
        self._reschedule()

    def transition_done(self, now: float, succeeded: bool) -> None:
        """End a suspend or wake that is not timed. A failed wake turns the held jobs away."""
        if self.power.state == WAKING and not succeeded:
            self._wake_asked = False
            self._resting_until = now + REST_AFTER_FAILED_WAKE
            for job in list(self._held):
                self.depart(now, job)
                self.refused.append(job)
        self._change_power(now, "done" if succeeded else "failed")

    def beat(self, now: float, quiet: bool = False) -> None:
        """It is `quiet` while neither it nor any of its dispatchers has requests."""
        changed, self._quiet = quiet != self._quiet, quiet
        if quiet:
            self.tokens.trust_holders()
        elif self.tokens.holders:
            self.tokens.beat()
        self.learn(now)
        self._offer(now)
        self._beats += 1
        every = BEATS_PER_QUIET_HEARTBEAT if quiet else BEATS_PER_HEARTBEAT
        if changed or self._beats % every == 0:
            self._send_status(now, self._links)

    def learn(self, now: float) -> None:
        """This is the part of a beat in which the slots follow what has been learned."""
        generations = self.generations
        if generations is None:
            return
        generations.beat(now)
        if generations.learner.has_news(self._told):
            self._told = generations.learner.report()
            for link in self._links:
                self.outbox.append((link, self._told))
            self.tokens.set_slots(self._told.limit, self.jobs)
            self._offer(now)

    def wake(self, now: float) -> None:
        if self.tokens.deadline <= now:
            self.tokens.wake(now, self.jobs)
        if self._resting_until <= now:
            self._resting_until = NEVER
            self._announce(now)
        if self.power.deadline <= now:
            self._change_power(now, "done")
        elif self._sleep_time() <= now:
            self._change_power(now, "idle")
        self._reschedule()

    def _redeem(self, job: Job) -> bool:
        if job.incarnation == self.incarnation and self.tokens.redeem(job.token):
            return True
        self.stale_tokens += 1
        return False

    def _can_hold(self) -> bool:
        return len(self._held) < self.settings.max_held and self._resting_until == NEVER

    def _follow(self, now: float, link: str, rule: TokenRule) -> None:
        if rule.report_load:
            self._load_watchers[link] = None
        else:
            self._load_watchers.pop(link, None)
        if rule.track_latency and self._latencies is None:
            self._latencies = LatencyLog()
        self.tokens.set_rule(link, rule, self.jobs)
        self._offer(now)

    def _offering(self) -> bool:
        return self.power.state == ON and self.available

    def _offer(self, now: float) -> None:
        if self._offering():
            self.tokens.top_up(now, self.jobs)
        elif self.tokens.holders:
            self.tokens.revoke(list(self.tokens.holders))
        self._reschedule()

    def _change_power(self, now: float, event: str) -> None:
        before = self.power.state
        self.power.apply(now, event)
        if self.power.state == ASLEEP and (self._held or self._wake_asked):
            self.power.apply(now, "demand")
        if self.power.state == before:
            return
        if self.power.state == ON:
            self._wake_asked = False
            self._idle_since = now
            self.released.extend(self._held)
            self._held.clear()
        self._announce(now)

    def _announce(self, now: float) -> None:
        self._send_status(now, self._links)
        self._offer(now)

    def _report_load(self, now: float) -> None:
        if self._load_watchers:
            self._send_status(now, self._load_watchers)

    def _send_status(self, now: float, links: dict[str, None]) -> None:
        energy = self.power.energy(now)
        status = Status(self.jobs, self.power.state, self.available, energy, self._quiet)
        for link in links:
            self.outbox.append((link, status))

    def _sleep_time(self) -> float:
        # Slot-free requests only pause the idle clock, or health checks would prevent sleep.
        if self._sleep_after and self.power.state == ON and not self.jobs + self._slot_free_jobs:
            return self._idle_since + self._sleep_after
        return NEVER

    def _reschedule(self) -> None:
        self.deadline = self.tokens.deadline
        if self._sleep_after:
            timers = min(self.power.deadline, self._resting_until)
            self.deadline = min(self.deadline, min(timers, self._sleep_time()))
