"""What an operator can set. Times are in seconds, and each field is the option of that name."""

import re
import socket
from dataclasses import dataclass, field
from pathlib import Path

from jiq_common.core.power import PowerSettings
from jiq_common.core.subsets import DEFAULT_LINKS
from jiq_common.core.worker import MAX_SLOTS, WorkerSettings
from jiq_common.errors import UsageError
from jiq_common.net.addresses import LOOPBACK, Address, Origin, parse_tcp_address
from jiq_common.net.control.security import Security, load_security
from jiq_common.net.health import HealthSettings
from jiq_common.net.http.settings import RelaySettings

MAX_LABELS = 256
_is_name = re.compile(r"[!-~]{1,200}").fullmatch


def parse_name(text: str) -> str:
    if not _is_name(str(text)):
        raise UsageError(
            f"{str(text)[:80]!r} will not do; use up to 200 ASCII characters and no space"
        )
    return str(text)


def parse_advertised(text: str) -> Address:
    """`HOST` or `HOST:PORT`. Port 0 stands for the one that the worker listens on."""
    address = parse_tcp_address(text, default_port=0)
    if address.is_wildcard:
        raise UsageError(f"nobody can connect to {address.host}; give this host's own address")
    return address


@dataclass(frozen=True)
class AgentSettings:
    """What synthetic workers, sidecars and middleware have in common."""

    listen: Address = field(default=Address(LOOPBACK, 0))
    dispatchers: tuple[Address, ...] = ()
    advertise: Address | None = None
    name: str | None = None
    labels: tuple[str, ...] = ()
    slots: int = 1
    strict: bool = False
    links: int = DEFAULT_LINKS
    secret_file: Path | None = None
    cluster_cert: Path | None = None
    cluster_key: Path | None = None
    cluster_ca: Path | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.slots <= MAX_SLOTS:
            raise UsageError(f"a worker cannot have {self.slots} slots; give 1 to {MAX_SLOTS}")
        if len(self.labels) > MAX_LABELS:
            raise UsageError(f"a worker cannot have {len(self.labels)} labels; give fewer")
        if self.dispatchers and not (self.listen.is_loopback or self.secret_file):
            raise UsageError(
                f"anyone could send requests to {self.listen} and walk around the dispatchers; "
                "give the cluster's secret with --secret-file"
            )

    def security(self) -> Security:
        return load_security(self.secret_file, self.cluster_cert, self.cluster_key, self.cluster_ca)

    def worker(self, port: int, power: PowerSettings, index: int | None = None) -> WorkerSettings:
        """The worker that listens on `port`: the process's only one, or the one at `index`."""
        name = self.name or f"{socket.gethostname()}:{port}"
        if numbered := re.fullmatch(r"(.*)\{(\d+)}", name):
            stem, first = numbered.groups()
            name = f"{stem}{int(first) + (index or 0):0{len(first)}}"
        elif self.name and index is not None:
            name = f"{name}-{index}"
        return WorkerSettings(name, "", self.labels, self.slots, self.strict, power)

    def origin(self, port: int, tls: bool, index: int = 0) -> Origin:
        """Where dispatchers reach the worker that listens on `port`. The host may be a wildcard."""
        if self.advertise and self.advertise.port:
            port = self.advertise.port + index
        return Origin(Address((self.advertise or self.listen).host, port), tls)


@dataclass(frozen=True)
class SyntheticSettings:
    discipline: str = "ps"
    quantum: float = 0.01
    speed: float = 1.0
    guard: bool = False
    max_work: float = 600.0


@dataclass(frozen=True)
class AppSettings:
    """The apps that sidecars stand in front of."""

    backends: tuple[Origin, ...] = ()
    command: tuple[str, ...] = ()
    backend_ca: Path | None = None
    health: HealthSettings = field(default_factory=HealthSettings)
    relay: RelaySettings = field(default_factory=RelaySettings)
    hold_after_leave: float = 300.0
    suspend_command: str | None = None
    wake_command: str | None = None
    suspend_timeout: float = 30.0
    wake_timeout: float = 300.0


@dataclass(frozen=True)
class ProcessSettings:
    """One `jiq worker`."""

    agent: AgentSettings = field(default_factory=AgentSettings)
    kind: SyntheticSettings | AppSettings = field(default_factory=SyntheticSettings)
    power: PowerSettings = field(default_factory=PowerSettings)
    count: int = 1
    admin: Address | None = None
    drain_timeout: float = 30.0

    def __post_init__(self) -> None:
        for address in (self.agent.listen, self.agent.advertise):
            if address and address.port + self.count > 65536:
                raise UsageError(
                    f"{self.count} workers from port {address.port} run past 65535; start lower"
                )
        if isinstance(self.kind, AppSettings):
            self._check_apps(self.kind)

    def _check_apps(self, apps: AppSettings) -> None:
        if apps.backends and len(apps.backends) != self.count:
            raise UsageError("each --backend gets one worker, so leave --count out")
        if len(set(apps.backends)) < len(apps.backends):
            raise UsageError("a --backend stands twice; give it once, with more --slots")
        if bool(apps.suspend_command) != bool(apps.wake_command):
            raise UsageError("--suspend-command and --wake-command go together; give both")
        if apps.wake_command and not self.power.sleep_after:
            raise UsageError("--suspend-command would never run; add --sleep-after")
        if self.power.sleep_after and not (apps.wake_command or apps.command):
            raise UsageError(
                "--sleep-after needs a way to stop the app; give --suspend-command and "
                "--wake-command, or let the worker start it: jiq worker -- COMMAND"
            )
