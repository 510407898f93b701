"""A worker finds out here who sent a request, what it bears, and how to turn it away."""

from dataclasses import dataclass
from hmac import compare_digest

from jiq_common.control.security import Security
from jiq_common.core.worker.job import Job
from jiq_common.http import hop

Fields = dict[bytes, bytes]  # a request's jiq-* fields, by lower-case name


@dataclass(frozen=True)
class Refusal:
    """A refusal is the answer to a request that the app has not seen.

    With a reason, it is tried elsewhere.
    """

    status: int
    body: bytes
    reason: bytes = b""

    @property
    def fields(self) -> list[tuple[bytes, bytes]]:
        return [(hop.REFUSED, self.reason), (b"retry-after", b"1")] if self.reason else []


FULL = Refusal(503, b"this worker has no free slot\n", hop.FULL)
UNREACHABLE = Refusal(503, b"this worker's app is not up\n", hop.UNREACHABLE)
UNAUTHENTICATED = Refusal(
    403, b"this worker serves only its dispatchers; send the request to one\n"
)
# Most likely meant for the worker that had this address before.
MISDIRECTED = Refusal(503, b"this is not the worker that was meant\n", hop.UNREACHABLE)


class Authenticator:
    """This tells dispatchers from unauthenticated clients. Without a secret, everyone is let in."""

    def __init__(self, security: Security, worker: str) -> None:
        self.turned_away = 0
        self._security = security
        self._worker = worker
        self._secrets: tuple[bytes, ...] = ()
        self._proofs: list[bytes] = []

    def check(self, fields: Fields) -> Refusal | None:
        if not (secrets := self._security.accepted):
            return None
        if secrets is not self._secrets:
            self._proofs = [hop.proof(secret, self._worker) for secret in secrets]
            self._secrets = secrets
        shown = fields.get(hop.AUTH, b"")
        for proof in self._proofs:
            if compare_digest(shown, proof):
                return None
        self.turned_away += 1
        return MISDIRECTED if hop.AUTH in fields and hop.FROM in fields else UNAUTHENTICATED


def read_job(fields: Fields, context: object = None) -> Job:
    job = Job(0.0, context)
    describe(job, fields)
    return job


def describe(job: Job, fields: Fields) -> None:
    """Note on `job` who sent it, and what it bears."""
    if token := fields.get(hop.TOKEN):
        job.incarnation, job.token = hop.parse_token(token)
    job.origin = fields.get(hop.FROM, b"").decode(errors="replace")
    job.slot_free = hop.SLOT_FREE in fields
