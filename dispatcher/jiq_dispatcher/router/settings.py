"""What `jiq router` can be told."""

from dataclasses import dataclass

from jiq_common.net.addresses import Address
from jiq_common.net.http.settings import RelaySettings


@dataclass(frozen=True)
class RouterSettings:
    listen: Address
    dispatchers: tuple[Address, ...]
    admin: Address | None = None
    connect_timeout: float = RelaySettings.connect_timeout
    idle_timeout: float = RelaySettings.idle_timeout
    drain_timeout: float = 30.0
    max_connections: int = RelaySettings.max_connections
