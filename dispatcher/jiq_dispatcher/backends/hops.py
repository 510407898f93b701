"""The way from this dispatcher to one worker."""

import re
import ssl
from collections.abc import Iterable

from jiq_common.api.guard import Guard
from jiq_common.api.labels import model_of
from jiq_common.api.silence import Silence
from jiq_common.control.security import Security
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.http import hop
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import lookup
from jiq_common.http.head import ResponseHead
from jiq_common.http.pool import Upstream
from jiq_common.http.relay.protocols import upstream_for
from jiq_common.net.addresses import Origin, parse_origin


class Hop:
    """A hop has the connections and the fields for every request. It is `Worker.context`."""

    __slots__ = (
        "upstream",
        "sender_fields",
        "timing",
        "is_new",
        "is_wsgi",
        "reads_chunks",
        "silence",
    )

    def __init__(self, upstream: Upstream, sender_fields: bytes = b"") -> None:
        self.upstream = upstream
        self.sender_fields = sender_fields
        name = re.sub(r'[^ -~]|["\\]', "_", upstream.name).encode()
        self.timing = b'worker;desc="%b"' % name
        self.silence: Silence | None = None  # of an inference server
        self.is_new = True  # its app has yet to answer
        self.is_wsgi = False
        self.reads_chunks = False

    def recognize(self, head: ResponseHead) -> None:
        """Learn from the app's first answer what kind of server it is."""
        if hop.CAUSE not in head.internal:  # else its sidecar has made the answer
            server = (lookup(head.fields, b"server") or b"").lower()
            self.is_new, self.is_wsgi = False, b"gunicorn" in server or b"wsgi" in server
            # uWSGI gives neither a name nor a date. Go and Node give a date.
            self.reads_chunks = (bool(server) or head.dated) and not self.is_wsgi

    def fields_for(self, request: Request, more: bytes) -> bytes:
        """Return what the worker is told of `request`. A plain backend is told nothing."""
        if not self.upstream.is_worker:
            return b""
        fields = self.sender_fields
        attempt = request.attempt
        if attempt.token and attempt.worker is not None:
            fields += hop.token_field(attempt.worker.hello.incarnation, attempt.token)
        elif request.slot_free:
            fields += hop.SLOT_FREE_FIELD
        return fields + more

    def forward_for_model(self, exchange: Exchange, pool: str, fields: bytes) -> None:
        """Whoever talks to the server, we or its sidecar, makes sure that it has the model."""
        upstream, model = self.upstream, model_of(pool)
        if isinstance(upstream, Guard):
            upstream = upstream.of(model)
        elif model and upstream.is_worker:
            fields += hop.model_field(model)
        exchange.forward(upstream, fields)


def open_hop(dispatcher: str, worker: Worker, security: Security) -> Hop:
    """Give `worker` its hop, for its first request."""
    if worker.plain:
        way = hop_to_backend(worker.name, parse_origin(worker.url), None)
    else:
        upstream = upstream_for(parse_origin(worker.url), True, security.client_tls, worker.name)
        way = Hop(upstream, hop.sender_fields(dispatcher, worker.name, security.secret))
    worker.context = way
    return way


def close_hop(worker: Worker) -> None:
    if isinstance(worker.context, Hop):
        worker.context.upstream.close()


def renew_proofs(dispatcher: str, workers: Iterable[Worker], security: Security) -> None:
    """The secret may have changed. The connections stay."""
    for worker in workers:
        if isinstance(worker.context, Hop) and not worker.plain:
            fields = hop.sender_fields(dispatcher, worker.name, security.secret)
            worker.context.sender_fields = fields


def hop_to_backend(name: str, origin: Origin, tls: ssl.SSLContext | None) -> Hop:
    return Hop(upstream_for(origin, False, tls, name))


def private_field(names: Iterable[bytes]) -> bytes:
    """This field tells a sidecar which query parameters to keep out of its access log."""
    listed = b",".join(sorted(names))
    return b"%b: %b\r\n" % (hop.PRIVATE, listed) if listed else b""


def client_field(exchange: Exchange) -> bytes:
    return b"%b: %b\r\n" % (hop.CLIENT, exchange.client_host.encode())
