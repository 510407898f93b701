"""This module says how the recent requests fared, by pool, model, route and tenant."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from jiq_cli.status.snapshot import TONES, Row
from jiq_cli.status.totals import State, quantile, ratio
from jiq_cli.status.words import cause_in_words, naturally, tenant_name
from jiq_common.api.labels import model_of, pool_of
from jiq_common.http.notes import ANY
from jiq_dispatcher.stats.traffic import NO_ROUTE, OTHER

FEW = 8  # so many rows keep their places; more are ordered by how they fare

_Parts = list[tuple[float, State]]  # each dispatcher's row, and the seconds that it covers


def pools_of(answers: Sequence[State], workers: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """This returns the pools, and apart from them those that are models."""
    recent, sightings = _recent(answers, "pools"), defaultdict(list)
    for state in answers:
        for name, pool in state["pools"].items():
            sightings[name].append(pool)
    served = {pool_of(m) for state in answers for m in (state["inference"] or {}).get("models", ())}
    members: defaultdict[str, list[Row]] = defaultdict(list)
    for worker in workers:
        for label in (ANY, *worker["labels"]) if worker["available"] else ():
            members[label].append(worker)
    stalled = any(state["sharing"] and not state["sharing"]["quorum"] for state in answers)
    pools, models = [], []
    # The dispatchers' own `(other)` holds pools that are told apart here.
    for name in (sightings.keys() - {OTHER}) | served | {name for name, _ in recent}:
        row, seen = _row(name, recent[name, None]), sightings[name]
        needs = [each["workers_needed"] for each in seen]
        row |= {
            "workers": max([len(members[name]), *(each["workers"] for each in seen)]),
            "slots": sum(each["slots"] or 0 for each in members[name])
            or max((each["slots"] for each in seen), default=0)
            or None,
            "in_flight": sum(each["in_flight"] for each in seen)
            + sum(part.get("in_flight", 0) for _, part in recent[name, None]),
            "workers_needed": None if stalled or None in needs else max(needs, default=None),
            "needed_note": "no majority" if stalled else "slots unknown" if None in needs else None,
        }
        if name == OTHER:
            row["workers"] = row["in_flight"] = None
        elif not row["workers"]:
            row["tone"] = "bad"
        if model := model_of(name):
            within = name.removesuffix(pool_of(model)).strip()
            models.append(row | {"name": model + f" in {within}" * bool(within), "pool": name})
        elif name != ANY or row["rate"] or row["waiting"] or row["in_flight"] or len(sightings) < 2:
            pools.append(row | {"pool": name})
    return _ordered(pools), _ordered(models)


def routes_of(answers: Sequence[State]) -> list[Row]:
    recent = _recent(answers, "routes")
    ranked = any(priority for _, priority in recent)
    rows = [
        _row(name, parts) | {"priority": priority if ranked else None}
        for (name, priority), parts in recent.items()
    ]
    return _ordered(rows) if any(name != NO_ROUTE for name, _ in recent) else []


def tenants_of(answers: Sequence[State]) -> list[Row]:
    recent, shares = _recent(answers, "tenants"), defaultdict(list)
    for state in answers:
        for tenant in (state.get("shares") or {}).get("active", ()):
            shares[tenant["name"]].append(tenant)
    held = {
        name: sum(part.get("slot_time", 0.0) / seconds for seconds, part in recent[name, None])
        for name in {name for name, _ in recent} | shares.keys()
    }
    whole, rows = sum(held.values()), []
    for name in held:
        row = _row(tenant_name(name), recent[name, None]) | {"share": ratio(held[name], whole)}
        rows.append(row | _terms(shares[name], row) if shares[name] else row)
    return _ordered(rows)


def _terms(sightings: list[State], row: Row) -> Row:
    """Each dispatcher gives the whole cluster's slots and budgets, but only its own queue."""
    terms = {
        "weight": sightings[0]["weight"],
        "weight_note": f"weight {sightings[0]['weight']:g}",
        "in_flight": max(each["slots"] for each in sightings),
        "max_slots": sightings[0]["max_slots"],
        "waiting": row["waiting"] + sum(each["held_back"] for each in sightings),
    }
    for kind in ("requests", "tokens"):
        if budgets := [each[kind] for each in sightings if each[kind]]:
            terms[f"{kind}_left"] = int(min(budget["left"] for budget in budgets))
            terms[f"{kind}_budget"] = budgets[0]["limit"]
    return terms


def _recent(answers: Iterable[State], sort: str) -> defaultdict[tuple[str, int | None], _Parts]:
    parts: defaultdict[tuple[str, int | None], _Parts] = defaultdict(list)
    for state in answers:
        for row in state["recent"][sort]:
            parts[row["name"], row.get("priority")].append((state["recent"]["seconds"], row))
    return parts


def _row(name: str, parts: _Parts) -> Row:
    refusals: defaultdict[str, float] = defaultdict(float)
    buckets: Counter[int] = Counter()
    rate = errors = wait = first = longest = oldest = 0.0
    waiting = 0
    for seconds, part in parts:
        rate += part.get("ended", 0) / seconds
        errors += part.get("errors", 0) / seconds
        waiting += part.get("waiting", 0)
        wait, first = wait + part.get("wait", 0.0), first + part.get("first", 0.0)
        longest, oldest = max(longest, part.get("longest", 0)), max(oldest, part.get("oldest", 0))
        for cause, count in part.get("refusals", {}).items():
            refusals[cause] += count / seconds
        for bucket, count in part.get("buckets", {}).items():
            buckets[int(bucket)] += count
    p99, refused = quantile(0.99, buckets), sum(refusals.values())
    causes = sorted(refusals, key=lambda cause: -refusals[cause])
    return {
        "name": name,
        "rate": rate,
        "waiting": waiting,
        "oldest": oldest or None,
        "wait": ratio(wait, buckets.total()),
        "first": ratio(first, buckets.total()),
        "first_p99": None if p99 is None else min(p99, longest),
        "refusal_rate": refused,
        "refusal_rates": refusals,
        "refusal_note": ", ".join(
            cause_in_words(cause) + f" {refusals[cause] / refused:.0%}" * (len(causes) > 1)
            for cause in causes
        ),
        "error_rate": errors,
        "tone": "warn" if refused or errors else "",
    }


def _ordered(rows: list[Row]) -> list[Row]:
    rows.sort(key=lambda row: (-(row.get("priority") or 0), naturally(row["name"])))
    if len(rows) > FEW:
        rows.sort(
            key=lambda row: (
                TONES.index(row["tone"]),
                -row["refusal_rate"] - row["error_rate"],
                -row["waiting"],
                -row["rate"],
            )
        )
    return rows
