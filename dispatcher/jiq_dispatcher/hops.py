"""The way from this dispatcher to one worker."""

import re
import ssl

from jiq_common.core.worker_view import Worker
from jiq_common.net import hop
from jiq_common.net.addresses import parse_origin
from jiq_common.net.control.security import Security
from jiq_common.net.http.upstream import Upstream


class Hop:
    """Its connections, and the fields that go with every request. It is `Worker.context`."""

    __slots__ = ("upstream", "fields", "slot_free_fields", "timing")

    def __init__(self, upstream: Upstream, fields: bytes = b"") -> None:
        self.upstream = upstream
        self.fields = fields
        self.slot_free_fields = fields + hop.SLOT_FREE_FIELD if upstream.is_worker else b""
        name = re.sub(r'[^ -~]|["\\]', "_", upstream.name).encode()
        self.timing = b'worker;desc="%b"' % name


def hop_to_worker(dispatcher: str, worker: Worker, security: Security) -> Hop:
    upstream = Upstream(parse_origin(worker.url), True, security.client_tls, worker.name)
    return Hop(upstream, hop.sender_fields(dispatcher, worker.name, security.secret))


def hop_to_backend(worker: Worker, tls: ssl.SSLContext | None) -> Hop:
    return Hop(Upstream(parse_origin(worker.url), False, tls, worker.name))
