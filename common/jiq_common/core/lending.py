"""Moving a token from one dispatcher to another."""

from jiq_common.core.desk import Desk
from jiq_common.core.iqueue import Token
from jiq_common.core.messages import Grant


def grant_of(token: Token, unwanted: bool = False) -> Grant:
    hello = token.worker.hello
    return Grant([], hello.name, hello.incarnation, hello.url, hello.labels, token.serial, unwanted)


def send_grant(desk: Desk, path: list[str], grant: Grant) -> bool:
    """Send it toward `path[0]`, by the peer nearest to it on the path; False if none is a peer."""
    for index, hop in enumerate(path):
        if hop in desk.peers:
            onward = Grant(
                path[:index],
                grant.worker,
                grant.incarnation,
                grant.url,
                grant.labels,
                grant.serial,
                grant.unwanted,
            )
            desk.outbox.append((hop, onward))
            return True
    return False
