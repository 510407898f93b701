"""Turns the tenants' table into quotas, and keeps what was spent across a reload."""

from jiq_common.core.budgets.quota import REQUESTS, SLOTS, TOKENS, Bucket, Quota, SlotCap
from jiq_common.core.budgets.reservation import TenantLimits
from jiq_common.core.budgets.spending import Spending
from jiq_common.core.model.tenant import Rate, Tenant


def renew_limits(
    now: float, spending: Spending, before: dict[str, TenantLimits], tenants: dict[str, Tenant]
) -> dict[str, TenantLimits]:
    """This returns the limits of the tenants that have any, and lifts all others."""
    for limits in before.values():  # reservations that wait still refer to them
        limits.requests, limits.tokens, limits.slots = None, None, None
    after: dict[str, TenantLimits] = {}
    kept: set[Quota | None] = set()
    for name, tenant in tenants.items():
        if tenant.requests is None and tenant.tokens is None and not tenant.max_slots:
            continue
        limits = after[name] = before.get(name) or TenantLimits()
        limits.requests = _bucket(now, spending, REQUESTS + name, tenant.requests)
        limits.tokens = _bucket(now, spending, TOKENS + name, tenant.tokens)
        limits.slots = _cap(spending, SLOTS + name, tenant.max_slots)
        kept.update([limits.requests, limits.tokens, limits.slots])
    for quota in list(spending.quotas.values()):
        if quota not in kept:
            quota.size = 0.0
            spending.drop_if_unused(quota)
    return after


def _bucket(now: float, spending: Spending, key: str, rate: Rate | None) -> Bucket | None:
    if rate is None:
        return None
    bucket = spending.quota(key)
    assert isinstance(bucket, Bucket)
    bucket.resize(now, float(rate.amount), rate.seconds)
    return bucket


def _cap(spending: Spending, key: str, size: int) -> SlotCap | None:
    if not size:
        return None
    cap = spending.quota(key)
    assert isinstance(cap, SlotCap)
    cap.size = float(size)
    return cap
