"""The requests and tokens of each tenant and model, since the dispatcher started."""

from collections.abc import Container
from typing import Final

from jiq_common import causes
from jiq_common.core.model.token_usage import TokenUsage

MAX_PAIRS: Final = 1000  # of a tenant and a model; the access log has those beyond
NONE: Final = "(none)"
OTHER: Final = "(other)"


class Totals:
    __slots__ = ("outcomes", "prompt", "cached", "completion", "estimated")

    def __init__(self) -> None:
        self.outcomes = {"ok": 0, "failed": 0}
        self.prompt = self.cached = self.completion = self.estimated = 0


class TenantTotals:
    def __init__(self) -> None:
        self.by_pair: dict[tuple[str, str], Totals] = {}

    def keep_only(self, names: Container[str]) -> None:
        """Tenants that have left the table make room for others."""
        pairs = self.by_pair.items()
        self.by_pair = {k: v for k, v in pairs if k[0] in names or k[0] in (NONE, OTHER)}

    def add(self, tenant: str, model: str, outcome: str) -> None:
        outcomes = self._of(tenant, model).outcomes
        outcomes[outcome] = outcomes.get(outcome, 0) + 1

    def add_usage(self, tenant: str, model: str, usage: TokenUsage) -> None:
        totals = self._of(tenant, model)
        totals.prompt += usage.prompt_tokens
        totals.cached += usage.cached_tokens
        totals.completion += usage.completion_tokens
        if usage.estimated:
            totals.estimated += usage.prompt_tokens + usage.completion_tokens

    def _of(self, tenant: str, model: str) -> Totals:
        pair = (tenant or NONE, model or NONE)
        totals = self.by_pair.get(pair)
        if totals is None:
            pair = pair if len(self.by_pair) < MAX_PAIRS else (OTHER, OTHER)
            totals = self.by_pair.setdefault(pair, Totals())
        return totals


def outcome_of(status: int, cause: str) -> str:
    if cause in causes.REJECTIONS or cause == causes.CLIENT_LEFT:
        return cause
    return "failed" if cause or status >= 400 else "ok"
