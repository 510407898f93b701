import asyncio
import socket

from jiq_common.net.addresses import Address
from jiq_common.net.discovery import Discovery


async def follow(targets, answers):
    """The changes reported while a resolver gives `answers`, one after the other."""
    changes, exhausted = [], asyncio.Event()

    async def resolver(_name):
        if not answers:
            exhausted.set()
            await asyncio.Event().wait()
        if isinstance(answer := answers.pop(0), Exception):
            raise answer
        return answer

    discovery = Discovery(targets, changes.append, interval=0, resolver=resolver)
    discovery.start()
    await exhausted.wait()
    discovery.close()
    return [sorted(map(str, change)) for change in changes]


async def test_answers_are_followed_and_only_changes_reported():
    answers = [["10.0.0.1", "fd00::1"], ["fd00::1", "10.0.0.1", "10.0.0.1"], ["10.0.0.2"]]
    assert await follow([Address("fleet", 7), Address("10.9.9.9", 8)], answers) == [
        ["10.9.9.9:8"],
        ["10.0.0.1:7", "10.9.9.9:8", "[fd00::1]:7"],
        ["10.0.0.2:7", "10.9.9.9:8"],
    ]


async def test_an_outage_keeps_the_last_answer_and_is_logged_once(caplog):
    outage = socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
    answers = [["10.0.0.1"], outage, outage, ["10.0.0.2"]]
    assert await follow([Address("fleet", 7)], answers) == [["10.0.0.1:7"], ["10.0.0.2:7"]]
    assert caplog.messages == [
        "cannot resolve fleet: Temporary failure in name resolution; trying again"
    ]
