"""What an operator can set on a relay, and the limits that are fixed."""

from dataclasses import dataclass

from jiq_common.net.addresses import Network, parse_networks

MAX_FIELDS = 256
MAX_RESPONSE_HEAD = 256 * 1024
MAX_TRAILERS = 16 * 1024
# A body up to this size is kept, so that the request can be sent again.
REPLAY_LIMIT = 128 * 1024


@dataclass(frozen=True)
class RelaySettings:
    """Times are in seconds and sizes in bytes. Each field is the option of the same name."""

    connect_timeout: float = 5.0
    # For a whole request head, from its first byte.
    header_timeout: float = 30.0
    # For a client that sends nothing between requests or in a body, or reads nothing.
    idle_timeout: float = 120.0
    # For a backend that is silent, before its response or within it, and for a silent WebSocket.
    response_timeout: float = 900.0
    max_header_size: int = 64 * 1024
    max_connections: int = 20_000
    # Whose PROXY protocol header, and whose X-Forwarded-* fields, are believed.
    proxy_protocol_from: tuple[Network, ...] = parse_networks(["127.0.0.0/8", "::1"])
    forwarded_from: tuple[Network, ...] = ()
    # Give each request an X-Request-Id unless it has one, and repeat it in the response.
    request_id: bool = False
