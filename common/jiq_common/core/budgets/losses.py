"""What a bucket is charged for a peer that could not be heard.

Each rule takes the most that the peer can have spent, so that a fault lets no more through.
"""

from jiq_common.core.budgets.quota import Bucket, Part
from jiq_common.core.budgets.spenders import Spender
from jiq_common.core.timing import NEVER


def charge_round(now: float, bucket: Bucket, part: Part) -> None:
    """The peer's link has ended during its round, and it may have gone ahead."""
    bucket.charge(now, part.wanted, part.wanted)
    part.spent += part.wanted


def charge_death(now: float, bucket: Bucket, everyone: int, was_heard: bool) -> None:
    """A peer that was heard to the end had only its allowance, and any other had its part too."""
    bucket.refill(now)
    if was_heard:
        bucket.charge(now, bucket.allowance(), bucket.allowance())
    else:
        bucket.used += max(bucket.size - bucket.used, 0.0) / everyone
        bucket.used = bucket.truly_used = bucket.used + bucket.allowance()


def merge_levels(
    now: float, bucket: Bucket, spender: Spender, used: float, truly_used: float, is_new: bool
) -> None:
    """Each side had a part of the bucket, so the whole is at least as full as the emptier.

    A dispatcher that `is_new` has no spending of its own to add to the peer's.
    """
    bucket.refill(now)
    bucket.used = max(bucket.used, used)
    if not spender.met:
        if spender.lost != NEVER:  # what it spent just before the link ended was not weighted
            bucket.used += bucket.allowance()
        if is_new:
            bucket.truly_used = max(bucket.truly_used, truly_used, used)
        else:
            bucket.heard_used = max(bucket.heard_used, truly_used)
