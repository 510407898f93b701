"""The limits and thresholds of a dispatcher's state machine."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DispatcherSettings:
    strict: bool = False  # never send without a token, even to workers that are not strict
    queue_limit: int = 1024  # requests that wait for a token
    queue_timeout: float = 60.0
    probe_timeout: float = 0.1
    retries: int = 2  # repeats of one request that may have reached a worker
    retry_budget: float = 0.2  # repeats per request, over time
    eject_after: int = 5  # failures in a row; 0: never eject
    eject_time: float = 5.0  # doubles with each ejection in a row
    eject_share: float = 0.5  # of any pool, at most
    slow_start: float = 10.0  # 0: none
