"""Who the peers are, and when one is known to be dead."""

import asyncio
import time

import pytest

from jiq_cli.cluster.ports import Ports
from jiq_common.control import sharing_end
from jiq_common.control.address_book import AddressBook
from jiq_common.control.peer_list import PeerList
from jiq_common.control.poller import LINGER
from jiq_common.control.sharing_end import SharingLinks
from jiq_common.core.messages import Goodbye, Heard
from jiq_common.net import discovery
from jiq_common.net.addresses import Address
from tests.support.links import StandInDispatcher, until


class StandInSharer(StandInDispatcher):
    def __init__(self, name, peers):
        super().__init__(name)
        self.expected, self.deaths, self.awaits = [], [], False
        self.links = SharingLinks(name, self, self.settle, peers=peers)

    def expect_peers(self, _now, names):
        self.expected = names

    def peer_died(self, _now, name):
        self.deaths.append(name)

    def awaits_peers(self):
        return self.awaits

    def leave(self):
        self.links.send_all((name, Goodbye([])) for name in self.peers)


@pytest.fixture
def address():
    ports = Ports()
    yield lambda: Address("127.0.0.1", ports.reserve())
    ports.close()


async def sharer(ends, name, at, peers):
    made = StandInSharer(name, peers)
    ends.push_async_callback(made.links.close)
    await made.links.start(at)
    return made


async def test_all_pairs_link_however_many_and_each_learns_every_name(ends, address):
    addresses = [address() for _ in range(20)]
    everyone = [await sharer(ends, f"d{n:02}", at, addresses) for n, at in enumerate(addresses)]
    names = [f"d{n:02}" for n in range(20)]
    await until(lambda: all(each.expected == names and len(each.peers) == 19 for each in everyone))


async def test_a_name_without_an_answer_counts_as_a_peer(ends, address, monkeypatch):
    answers = []

    async def resolve(_name):
        return answers

    monkeypatch.setattr(discovery, "resolve", resolve)
    own = address()
    only = await sharer(ends, "d", own, [Address("fleet.test", own.port)])
    assert only.expected == ["all of fleet.test"]
    answers.append("127.0.0.1")
    await until(lambda: only.expected == ["d"])


async def test_a_closed_port_at_which_nobody_was_linked_proves_nothing(ends, address):
    nobody = address()
    only = await sharer(ends, "d", address(), [nobody])
    [name] = only.expected
    await until(lambda: only.links.why_absent(name).startswith(f"{nobody} refuses connections"))
    assert not only.deaths


async def test_the_closed_port_of_a_peer_on_this_host_is_proof_again_and_again(ends, address):
    mortal = await sharer(ends, "mortal", at := address(), [])
    survivor = await sharer(ends, "survivor", address(), [at])
    await until(lambda: survivor.expected == ["mortal"])
    await mortal.links.close()
    await until(lambda: len(survivor.deaths) > 1)
    assert set(survivor.deaths) == {"mortal"}


@pytest.mark.parametrize("paused", [False, True])
async def test_a_goodbye_counts_unless_it_is_read_after_a_pause(ends, address, monkeypatch, paused):
    monkeypatch.setattr(sharing_end, "_PAUSE", 1.5 if paused else 60)
    stayer = await sharer(ends, "stayer", at := address(), [])
    leaver = await sharer(ends, "leaver", address(), [at])
    await until(lambda: stayer.peers and leaver.peers)
    time.sleep(1.6 * paused)
    await leaver.links.close()
    await until(lambda: not stayer.peers)
    assert len(stayer.received) == (not paused)


async def pair_that_only_polls(ends, address):
    """Their ticks, which poll too, are stopped."""
    hearer = await sharer(ends, "hearer", at := address(), [])
    teller = await sharer(ends, "teller", address(), [at])
    await until(lambda: hearer.peers and teller.peers)
    for each in (hearer, teller):
        each.links._timer.cancel()
    return hearer, teller


async def tell(teller, number):
    teller.links.send_all([("hearer", Heard(number))])
    await asyncio.sleep(0.05)  # the loop has many turns in which it could read


async def test_frames_wait_for_a_poll_unless_they_are_awaited(ends, address):
    hearer, teller = await pair_that_only_polls(ends, address)
    await tell(teller, 1)
    assert not hearer.received
    hearer.links.poller.poll()
    assert len(hearer.received) == 1

    hearer.awaits = True
    hearer.links.poller.listen()
    for number in (2, 3):
        await tell(teller, number)
        await until(lambda number=number: len(hearer.received) == number)

    hearer.awaits = False
    await asyncio.sleep(2 * LINGER)
    await tell(teller, 4)
    await until(lambda: not hearer.links.poller.is_listening)
    await tell(teller, 5)
    assert [message.number for _, message in hearer.received] == [1, 2, 3, 4]


async def test_an_unread_goodbye_is_heard_when_a_write_finds_the_link_gone(ends, address):
    hearer, teller = await pair_that_only_polls(ends, address)
    await teller.links.close()

    def is_gone():
        hearer.links.send_all([("teller", Heard(1))])
        return not hearer.peers

    await until(is_gone)
    assert [type(message) for _, message in hearer.received] == [Goodbye]


async def test_a_new_list_is_followed(ends, address):
    await sharer(ends, "other", at := address(), [])
    one = await sharer(ends, "one", address(), [address()])
    one.links.discovery.retarget([Address("localhost", at.port)])
    await until(lambda: one.expected == ["other"])
    one.links.discovery.retarget([])
    assert one.expected == []


def refuse(book, peers, address):
    book.unanswered(address, refused=True)
    return peers.dead_at(address)


def test_a_peer_is_dead_only_while_all_of_its_addresses_refuse():
    v4, v6, other = Address("10.0.0.1", 7), Address("fd00::1", 7), Address("10.0.1.1", 7)
    peers = PeerList(book := AddressBook())
    peers.update([(v4, v6), (other,)], [])
    assert refuse(book, peers, v6) == []
    book.answered(v4, "d", here=True)
    book.answered(other, "d", here=True)
    assert peers.names() == ["d"]
    assert refuse(book, peers, v4) == []
    assert refuse(book, peers, other) == ["d"]
    book.unanswered(v6, refused=False)
    assert refuse(book, peers, other) == []


def test_a_refusal_from_another_host_proves_nothing():
    at, peers = Address("192.0.2.1", 7070), PeerList(book := AddressBook())
    peers.update([(at,)], [])
    book.answered(at, "d", here=False)
    assert refuse(book, peers, at) == []


def test_a_peer_that_dialed_in_counts_once_and_its_listed_port_proves_nothing():
    alone, twins = Address("192.0.2.1", 7070), [Address("192.0.2.2", port) for port in (1, 2)]
    peers = PeerList(book := AddressBook())
    peers.update([(address,) for address in (alone, *twins)], [])
    peers.called(alone.host, "a")
    peers.called(twins[0].host, "b")
    assert peers.names() == ["a", *(f"the one at {twin}" for twin in twins)]
    assert refuse(book, peers, alone) == []


def test_each_way_of_being_absent_is_told_apart():
    at, peers = Address("192.0.2.1", 7070), PeerList(book := AddressBook())
    peers.update([(at,)], ["fleet.test"])
    assert peers.fault("all of fleet.test") == "fleet.test has no address in DNS"
    book.unanswered(at, refused=False)
    assert peers.fault(f"the one at {at}").startswith("192.0.2.1:7070 is silent")
    book.answered(at, "d", here=False)
    refuse(book, peers, at)
    assert peers.fault("d").startswith("d at 192.0.2.1:7070 refuses connections")
    assert "not in --peer" in peers.fault("other")
