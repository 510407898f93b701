"""This module puts a plan into words, with all that it rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jiq_common.core.policies.registry import DEFAULT_POLICY
from jiq_common.units import counted, format_duration
from jiq_lab.compare.basis import Basis, checked
from jiq_lab.compare.day import Day
from jiq_lab.compare.fleet import Today
from jiq_lab.compare.plan import BASELINE, Need, Plan
from jiq_lab.compare.words import between, listed


@dataclass(frozen=True)
class Answer:
    plan: Plan
    basis: Basis
    today: Today | None
    busy_today: Today | None
    """This is today's fleet again, with the load and the logged times of the planned period."""
    day: Day | None
    unknown_options: Sequence[str]

    def conclusion(self) -> str:
        return self.basis.qualified(" ".join(self._sentences()))

    def _sentences(self) -> Iterator[str]:
        plan = self.plan
        if not plan.feasible:
            yield _impossible(plan)
        elif plan.varies():
            cure = f"; give {listed(self.unknown_options)}" * bool(self.unknown_options)
            yield f"The count depends on what is not known{cure}."
        if best := plan.best():
            yield from _counts(plan, best)
        elif plan.feasible:
            yield from _no_count(plan)
        if self.busy_today and plan.goal and self.busy_today.unanswered < 0.01:
            p99 = self.busy_today.logged.p99
            when = " in that period" * bool(plan.part_of)
            yield (
                f"Today's {self.busy_today.workers:,} had a p99 of {format_duration(p99)}{when}, "
                f"which {'meets' if p99 <= plan.goal else 'misses'} the goal."
            )


def margin(plan: Plan, today: Today | None) -> str:
    if plan.seeds == 1:
        return f"each count was run under one seed, so its noise is unknown. {checked(today)}"
    cases = ", in every case assumed" * (len(plan.cases) > 1)
    runs = f"a count holds if it meets the goal under each of {plan.seeds} seeds{cases}"
    return f"{runs}. {checked(today)}"


def count_of(need: Need, plan: Plan) -> str:
    if not need.workers:
        return f"{need.fewest:,} or more" if need.fewest else f"over {plan.max_workers:,}"
    return between(f"{need.fewest:,}", f"{need.workers:,}")


def saving_of(need: Need) -> str | None:
    if need.saving is None or need.policy == BASELINE:
        return None
    return between(f"{need.saving:z.0%}", f"{need.most_saving:z.0%}")


def _goal(plan: Plan) -> str:
    goals = [f"a p99 of {format_duration(plan.goal)}"] if plan.goal else []
    if plan.first_token_goal:
        goals.append(f"a p99 of {format_duration(plan.first_token_goal)} to the first token")
    return listed(goals)


def _impossible(plan: Plan) -> str:
    if plan.first_token_goal and (plan.first_token_floor or 0) > plan.first_token_goal:
        return (
            f"No number of workers meets a p99 of {format_duration(plan.first_token_goal)} to the "
            f"first token: 1% of the prompts take {format_duration(plan.first_token_floor or 0)} "
            "or longer to read on a worker of their own, with all cached that can be."
        )
    return (
        f"No number of workers meets {_goal(plan)}: 1% of the requests take "
        f"{format_duration(plan.floor)} or longer on a worker of their own."
    )


def _no_count(plan: Plan) -> Iterator[str]:
    if all(case.feasible for case in plan.cases):
        yield (
            f"No policy is sure to meet {_goal(plan)} with {plan.max_workers:,} workers; raise "
            "--max-workers."
        )
    else:
        yield f"The requests alone may take too long for {_goal(plan)}, with any number of workers."
    if fewest := min((need.fewest for need in plan.results if need.fewest), default=None):
        yield f"At best, {counted(fewest, 'worker')} would do."


def _counts(plan: Plan, best: Sequence[Need]) -> Iterator[str]:
    workers, fewest = best[0].workers or 0, min(need.fewest or 0 for need in best)
    names = [need.policy for need in best]
    subject, s = listed(names), "s" * (len(names) == 1)
    lowest = [need.policy for need in best if need.fewest == fewest]
    alike = lowest == names
    if plan.varies():
        count = between(f"{fewest:,}", f"{workers:,}") if alike else f"at most {workers:,}"
        yield f"For {_goal(plan)}, {subject} need{s} {count} worker{'s' * (workers > 1)}."
    else:
        lucky = f", and under some seeds with {fewest:,}" * (alike and fewest < workers)
        yield f"{subject} meet{s} {_goal(plan)} with {counted(workers, 'worker')}{lucky}."
    if not alike:
        yield f"In some runs, {listed(lowest)} met it with {fewest:,}."
    baseline = next(need for need in plan.results if need.policy == BASELINE)
    if not baseline.workers:
        yield f"{BASELINE} is not sure to with {plan.max_workers:,}."
    elif BASELINE not in names and (plan.varies() or best[0].saving != best[0].most_saving):
        yield f"Against {BASELINE}, {names[0]} saves {saving_of(best[0])}."
    elif BASELINE not in names:
        saved = baseline.workers - workers
        yield f"That is {saved:,} fewer than {BASELINE} needs ({saving_of(best[0])})."
    elif ours := next((need for need in best if need.policy == DEFAULT_POLICY), None):
        saving = saving_of(ours) if ours.saving or ours.most_saving else "no worker"
        yield f"Against {BASELINE}, {DEFAULT_POLICY} saves {saving}."
    if plan.spare:
        yield f"Each count includes {plan.spare:,} to spare."
