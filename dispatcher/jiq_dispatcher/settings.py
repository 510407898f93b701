"""Everything that an operator can set on a dispatcher, and which combinations make sense."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from jiq_common.core.dispatcher import check_strict
from jiq_common.core.policies.registry import DEFAULT_POLICY, check_policy
from jiq_common.core.settings import DispatcherSettings
from jiq_common.errors import UsageError, unknown_name
from jiq_common.net.addresses import LOOPBACK, Address, Origin, parse_origin
from jiq_common.net.health import HealthSettings
from jiq_common.net.http.settings import RelaySettings
from jiq_common.plugins import load_policies
from jiq_dispatcher.routes import Route

DEFAULT_CONTROL = Address(LOOPBACK, 7070)
STATIC_POLICY = "least-conn"

_is_name = re.compile(r"[!-~]{1,255}").fullmatch
_is_path = re.compile(r"/[!\"$->@-~]*").fullmatch
_match_labels = re.compile(r"(?!unix:|\w+://)([^=]+)=(.*)", re.DOTALL).fullmatch


@dataclass(frozen=True)
class Backend:
    """A server that has no agent."""

    origin: Origin
    labels: tuple[str, ...] = ()


def parse_backend(text: str) -> Backend:
    """Read `URL` or `LABEL,...=URL`."""
    labelled = _match_labels(str(text).strip())
    if labelled is None:
        return Backend(parse_origin(str(text)))
    labels = tuple(label.strip() for label in labelled[1].split(","))
    if not all(label and label.isprintable() for label in labels):
        raise UsageError(f"{text[:80]!r} has an empty label; write it like gpu,big=http://host:80")
    return Backend(parse_origin(labelled[2]), labels)


@dataclass(frozen=True)
class Settings:
    """Times are in seconds and sizes in bytes. A plain field is the option of the same name."""

    listen: Address
    control: Address | None = None
    admin: Address | None = None
    name: str | None = None
    peers: tuple[Address, ...] = ()
    backends: tuple[Backend, ...] = ()
    backend_ca: Path | None = None
    policy: str = DEFAULT_POLICY
    policy_files: tuple[Path, ...] = ()
    routes: tuple[Route, ...] = ()
    websocket_slot: str = "hold"
    max_requests: int = 10_000
    drain_timeout: float = 30.0

    batch_path: str | None = None
    batch_window: float = 0.0
    max_batch_tasks: int = 1000
    max_batch_bytes: int = 16 * 1024 * 1024

    tls_cert: Path | None = None
    tls_key: Path | None = None
    secret_file: Path | None = None
    admin_token_file: Path | None = None
    cluster_cert: Path | None = None
    cluster_key: Path | None = None
    cluster_ca: Path | None = None

    access_log: str | None = None
    access_log_format: str = "common"
    server_timing: bool = False

    core: DispatcherSettings = field(default_factory=DispatcherSettings)
    relay: RelaySettings = field(default_factory=RelaySettings)
    health: HealthSettings = field(default_factory=HealthSettings)

    def __post_init__(self) -> None:
        if self.name is not None and not _is_name(self.name):
            raise UsageError("--name takes 1 to 255 ASCII characters, with no spaces")
        if self.tls_key and not self.tls_cert:
            raise UsageError("--tls-key has no certificate; add --tls-cert")
        if self.batch_path is not None and not _is_path(self.batch_path):
            raise UsageError(f"--batch-path {self.batch_path[:80]!r} is no path; try /batch")
        if self.backends:
            self._check_backends()
        self.check_policy(self.policy)

    def check_policy(self, spec: str) -> None:
        """Raise UsageError unless this dispatcher can run `spec`."""
        load_policies(self.policy_files, spec)
        policy = check_policy(spec)
        if self.backends and policy.needs_agents():
            raise UsageError(
                f"the policy {policy.name} needs workers, and --backend has none; use least-conn, "
                "p2c, round-robin or random, or put `jiq worker` in front of each backend"
            )
        check_strict(self.core.strict, policy.name, policy.waits)

    def _check_backends(self) -> None:
        for option, given in [
            ("--strict", self.core.strict),
            ("--control", self.control),
            ("--peer", self.peers),
        ]:
            if given:
                raise UsageError(
                    f"{option} needs workers, and --backend has none; leave it out, "
                    "or put `jiq worker` in front of each backend"
                )
        origins = [backend.origin for backend in self.backends]
        for origin in origins:
            if origins.count(origin) > 1:
                raise UsageError(f"--backend {origin} stands twice; give each once")
            if origin.address == self.listen:
                raise UsageError(f"--backend {origin} is this dispatcher; change it or --listen")
        labels = sorted({label for backend in self.backends for label in backend.labels})
        for route in self.routes:
            if route.pool and not labels:
                raise UsageError(
                    f"no backend is in the pool {route.pool!r}; write --backend {route.pool}=URL"
                )
            if route.pool and route.pool not in labels:
                raise unknown_name("pool", route.pool, labels)
