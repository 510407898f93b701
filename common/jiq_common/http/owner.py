"""An exchange tells its owner, who has taken charge of it, what happens.

Each hook is a call on the event loop.
"""

from typing import Final

from mypy_extensions import mypyc_attr, trait

from jiq_common.http.head import ResponseHead


@mypyc_attr(allow_interpreted_subclasses=True)
@trait
class Owner:
    """An owner is a role's own record of one request.

    It is `exchange.owner` until the exchange is done.
    """

    __slots__ = ()

    def on_body(self) -> None:
        """More of the request's body has come, or its end, while the exchange is held."""

    def on_response(self, head: ResponseHead) -> None:
        """The final head, or a 101, is about to be relayed.

        `exchange.status` is set. The head's `fields` and `exchange.response_fields` can still be
        changed.
        """

    def on_trailers(self, fields: bytes) -> bytes:
        """The response's trailers are about to be relayed. Return them as they are to go."""
        return fields

    def on_first_data(self) -> None:
        """The response's body has begun to be relayed, and more of it is to come."""

    def on_first_content(self) -> None:
        """The exchange's `editor` has found the first of what the client waits for."""

    def on_end(self, ending: str) -> None:
        """This is called exactly once for each `forward`, and never from inside it.

        `ending` is one of `causes`: complete, unreachable, refused, dropped, invalid_response,
        timed_out, broken or abandoned; or whatever its `editor` has found.

        If `exchange.unanswered`, it is held again: now or later, `respond`, `fail`, or (if
        `exchange.replayable`) `forward` it again.
        """

    def on_client_gone(self) -> None:
        """The client left while the exchange was held, or was being answered here.

        While it is forwarded, `on_end` is called instead.
        """


@mypyc_attr(allow_interpreted_subclasses=True)
class BaseOwner(Owner):
    """Owners in modules that are not compiled use this base, since they cannot inherit from a
    trait.
    """

    __slots__ = ()


NOBODY: Final[Owner] = BaseOwner()
