"""This module describes what a comparison found, and the file from which its report can be
drawn again.
"""

import json
import math
import types
from collections.abc import Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from jiq_common.errors import UsageError
from jiq_lab.compare.basis import Basis
from jiq_lab.compare.day import Day
from jiq_lab.compare.fleet import Today
from jiq_lab.simulator.confidence import half_width
from jiq_lab.simulator.measurements import BLOCKS
from jiq_lab.simulator.run import PERCENTS
from jiq_lab.traces.reading.compression import open_compressed

VERSION = 1
MAX_POLICIES = 21
MAX_FILE_CHARACTERS = 256 * 2**20


@dataclass(frozen=True)
class Measurement:
    """This class describes one policy on the workload. Times are seconds, and NaN if no request
    was served.
    """

    policy: str
    mean: float
    mean_ci: float
    """Half the width of the 95% confidence interval."""
    p50: float
    p99: float
    jobs: int
    rejected: int
    messages_per_job: float
    batch_mean: float | None
    percentiles: list[tuple[float, float]]
    block_means: list[float]
    """Of consecutive blocks of requests, which are the same under every policy."""
    worker_loads: list[float]
    warnings: list[str]
    first_token_mean: float | None = None
    first_token_p99: float | None = None
    first_token_percentiles: list[tuple[float, float]] | None = None
    cached_share: float | None = None
    """These four are for inference servers."""
    seed_means: list[float] = field(default_factory=list)
    seed_first_tokens: list[float] = field(default_factory=list)
    """The means under each seed. The other figures are averages over the seeds."""
    rejected_shares: list[float] = field(default_factory=list)
    """One for each seed, or in a live run for each block. They tell refusals from noise."""

    @property
    def rejected_share(self) -> float:
        return self.rejected / (self.jobs + self.rejected or 1)


@dataclass(frozen=True)
class Point:
    """This class describes one simulated point of a curve."""

    policy: str
    x: float
    mean: float
    mean_ci: float
    p99: float
    settled: bool


@dataclass(frozen=True)
class Comparison:
    live: bool
    seed: int
    options: dict[str, Any]
    description: list[str]
    """The cluster and its traffic, in words."""
    warnings: list[str]
    results: list[Measurement]
    by_load: list[Point]
    by_dispatchers: list[Point]
    today: Today | None = None
    basis: Basis | None = None
    day: Day | None = None


def observed(
    policy: str,
    latencies: NDArray[np.float64],
    served: NDArray[np.bool_],
    messages_per_job: float,
    worker_loads: Sequence[float],
    warnings: Sequence[str],
) -> Measurement:
    """This measures a live run's requests, given in order of arrival."""
    blocks = np.array_split(np.arange(len(latencies)), BLOCKS)
    block_means = [float(latencies[b][served[b]].mean()) for b in blocks if served[b].any()]
    times = latencies[served] if served.any() else np.array([math.nan])
    percentiles = dict(zip(PERCENTS, np.percentile(times, PERCENTS).tolist(), strict=True))
    return Measurement(
        policy=policy,
        mean=float(times.mean()),
        mean_ci=half_width(block_means),
        p50=percentiles[50],
        p99=percentiles[99],
        jobs=int(served.sum()),
        rejected=int((~served).sum()),
        messages_per_job=messages_per_job,
        batch_mean=None,
        percentiles=list(percentiles.items()),
        block_means=block_means,
        worker_loads=list(worker_loads),
        warnings=list(warnings),
        rejected_shares=[float((~served[b]).mean()) for b in blocks if len(b)],
    )


def to_document(comparison: Comparison) -> dict[str, Any]:
    """This returns plain JSON values; what is not a finite number is null."""
    text = json.dumps({"version": VERSION, **asdict(comparison)})
    document: dict[str, Any] = json.loads(text, parse_constant=lambda _: None)
    return document


def read_comparison(path: Path) -> Comparison:
    cure = "give the result.json that `jiq compare` wrote"
    with open_compressed(path) as file:
        text = file.read(MAX_FILE_CHARACTERS)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not JSON ({error}); {cure}") from None
    if not isinstance(document, dict) or "version" not in document:
        raise UsageError(f"{path} has no version; {cure}")
    if document["version"] != VERSION:
        raise UsageError(
            f"{path} has version {str(document['version'])[:20]!r}, and this jiq reads {VERSION}; "
            "use the jiq that wrote it"
        )
    try:
        comparison: Comparison = _typed(Comparison, document, "")
    except UsageError as error:
        raise UsageError(f"{path}: {error}; {cure}") from None
    if not 1 <= len(comparison.results) <= MAX_POLICIES:
        raise UsageError(f"{path} must hold from 1 to {MAX_POLICIES} results; {cure}")
    return comparison


def _typed(kind: Any, value: Any, where: str) -> Any:
    """This converts a JSON value to the annotated type. An error names the place of a
    value of another type.
    """
    origin, inner = get_origin(kind), get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _typed(inner[0], value, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        hints = get_type_hints(kind)
        required = {f.name for f in fields(kind) if f.default is f.default_factory is MISSING}
        for name in required - value.keys():
            raise UsageError(f"{where}.{name} is missing".lstrip("."))
        known = hints.keys() & value.keys()
        return kind(**{k: _typed(hints[k], value[k], f"{where}.{k}") for k in sorted(known)})
    if origin is list and isinstance(value, list):
        return [_typed(inner[0], each, where) for each in value]
    if origin is tuple and isinstance(value, list) and len(value) == len(inner):
        return tuple(_typed(k, each, where) for k, each in zip(inner, value, strict=True))
    if kind is float:
        if value is None or (type(value) in (int, float) and 0 <= value < 1e100):
            return math.nan if value is None else float(value)
    elif type(value) is (origin or kind) and not (kind is int and not 0 <= value < 1e100):
        return value
    raise UsageError(f"{where.lstrip('.')} cannot be {repr(value)[:40]}")
