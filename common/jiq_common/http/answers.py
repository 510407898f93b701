"""This module says what a client is told for each cause of a failure: a status, a text and
`Proxy-Status`. It also reads the cause back from a worker's answer.
"""

import re
from typing import Final

from jiq_common import causes
from jiq_common.http import hop
from jiq_common.http.head import ResponseHead

_ANSWERS: Final = {
    causes.UNREACHABLE: (502, b"the backend cannot be reached\n"),
    causes.REFUSED: (503, b"the worker refused the request\n"),
    causes.TIMED_OUT: (504, b"the backend did not answer in time\n"),
    causes.BROKEN: (502, b"the backend broke off its answer\n"),
    causes.CANNOT_CONTINUE: (502, b"the backend broke off its answer, and no other can go on\n"),
    causes.NO_WORKER: (503, b"no worker can take the request; those for it are down or drained\n"),
    causes.QUEUE_FULL: (503, b"too many requests wait for a slot\n"),
    causes.QUEUE_TIMEOUT: (503, b"no slot came free in time\n"),
    causes.OVER_SHARE: (429, b"too many of your requests wait for a slot\n"),
    causes.NO_KEY: (401, b"a key is needed; send it as Authorization: Bearer KEY or x-api-key\n"),
    causes.FORBIDDEN: (403, b"a key opens only the metered endpoints, and this is none of them\n"),
    causes.REQUEST_BUDGET: (429, b"your budget of requests is used up; see Retry-After\n"),
    causes.TOKEN_BUDGET: (429, b"your budget of tokens has no room for this; see Retry-After\n"),
    causes.MAX_SLOTS: (429, b"you have as many requests running as you may\n"),
    causes.OVERLOADED: (503, b"the dispatcher holds too many requests\n"),
    causes.AMBIGUOUS_PATH: (
        400,
        b"the path can be read as belonging to two pools, or in too many ways\n",
    ),
    causes.BODY_TOO_LARGE: (413, b"the body is larger than this server allows\n"),
    causes.BUFFER_FULL: (503, b"the dispatcher has no room to hold the body\n"),
    causes.UNKNOWN_MODEL: (
        404,
        b"this model is unknown or not open to you; GET /v1/models lists those that you can use\n",
    ),
    causes.NO_MODEL: (400, b'the body must be valid JSON, and an object that names a "model"\n'),
    causes.POLICY_FAILED: (500, b"the dispatcher's policy failed\n"),
    causes.SESSION_LOST: (404, b"no server holds this session; start a new one\n"),
}
_NO_ANSWER: Final = (502, b"the backend gave no valid answer\n")

# RFC 9209's error types. Any other cause is typed by its status.
_ERRORS: Final = {
    causes.NO_WORKER: b"destination_unavailable",
    causes.QUEUE_FULL: b"connection_limit_reached",
    causes.QUEUE_TIMEOUT: b"connection_limit_reached",
    causes.UNREACHABLE: b"destination_unavailable",
    causes.REFUSED: b"connection_limit_reached",
    causes.DROPPED: b"http_response_incomplete",
    causes.BROKEN: b"http_response_incomplete",
    causes.INVALID_RESPONSE: b"http_protocol_error",
    causes.TIMED_OUT: b"connection_read_timeout",
    causes.DEADLINE: b"http_response_timeout",
}
_is_cause: Final = re.compile(rb"[a-z_]{1,40}").fullmatch
_BY_STATUS: Final = {
    401: b"http_request_denied",
    403: b"http_request_denied",
    500: b"proxy_internal_error",
}


def answer_for(cause: str) -> tuple[int, bytes]:
    return _ANSWERS.get(cause, _NO_ANSWER)


def proxy_status(cause: str, status: int, to_dispatcher: bool = False) -> bytes:
    """This returns the field for an error that is made here.

    It names no host, since any client sees it.
    """
    usual = b"http_request_error" if status < 500 else b"proxy_internal_response"
    error = _ERRORS.get(cause) or _BY_STATUS.get(status, usual)
    field = b'Proxy-Status: jiq; error=%b; details="%b"\r\n' % (error, cause.encode())
    # An app may pass on another jiq's Proxy-Status, but it cannot write a field of the hop.
    return field + b"%b: %b\r\n" % (hop.CAUSE, cause.encode()) if to_dispatcher else field


def worker_failure(head: ResponseHead) -> tuple[str, str]:
    """This returns the ending and the reason if a worker has refused a request or dropped it."""
    if head.status == 503 and (reason := head.internal.get(hop.REFUSED)) is not None:
        return causes.REFUSED, reason.decode("latin-1")
    if head.status == 502 and (reason := head.internal.get(hop.DROPPED)) is not None:
        return causes.DROPPED, reason.decode("latin-1")
    return "", ""


def sidecar_cause(head: ResponseHead) -> str:
    """This returns the cause of an error that a worker's sidecar has made, if it has."""
    told = head.internal.get(hop.CAUSE, b"")
    return told.decode() if _is_cause(told) else ""
