"""A peer that has no link keeps its part of the budgets, until there is proof that it is dead."""

import pytest

from jiq_common.control.absences import Absences
from jiq_common.control.address_book import AddressBook
from jiq_common.core.model.tenant import Rate, Tenant
from jiq_common.net.addresses import Address
from tests.support.spending_cluster import SpendingCluster

OWN, PEER, OTHER = (Address(f"10.0.0.{host}", 7000) for host in (1, 2, 3))


class View:
    """Of d0, which was linked to d1 at PEER."""

    def __init__(self, listed=(), heard_of=()):
        self.cluster = SpendingCluster(2, Tenant("a", requests=Rate(100, 60.0)))
        self.listed, self.heard_of = list(listed), list(heard_of)
        self.book = AddressBook()
        self.absences = Absences(self.book)
        self.absences.budgets = self.cluster.cores[0].budgets
        self.book.answered(OWN, "d0")
        self.book.answered(PEER, "d1")

    def lose(self, hung_up, here=False):
        self.part()
        self.cluster.cut(0, 1)
        self.absences.lost(self.cluster.now, "d1", hung_up=hung_up, here=here)

    def part(self):
        core, listed = self.cluster.cores[0], [(address,) for address in self.listed]
        self.absences.hear_of(self.cluster.now, [self.heard_of], is_alone=False)
        self.absences.review(self.cluster.now, "d0", core.peers.names, listed)
        return core.budgets.spenders.side / core.budgets.spenders.everyone


@pytest.mark.parametrize(
    ("hung_up", "here", "refused", "part"),
    [
        (True, False, True, 1),
        (False, True, True, 1),
        (False, False, True, 0.5),  # a firewall may refuse
        (True, True, False, 0.5),
    ],
)
def test_only_a_refusal_that_no_firewall_explains_is_proof(hung_up, here, refused, part):
    view = View(listed=[OWN, PEER])
    view.lose(hung_up, here)
    assert view.part() == 0.5
    view.book.unanswered(PEER, refused=refused)
    assert view.part() == part


def test_a_firewall_that_refused_while_the_peer_was_linked_proves_nothing_later():
    view = View(listed=[OWN, PEER])
    view.book.unanswered(PEER, refused=True)
    view.lose(hung_up=False)
    assert view.part() == 0.5


def test_a_silent_peer_gives_up_its_part_when_it_is_taken_off_the_list():
    view = View(listed=[OWN, PEER])
    view.lose(hung_up=False)
    view.listed.remove(PEER)
    assert view.part() == 1


def test_a_peer_that_the_workers_have_lost_too_keeps_its_part_and_is_still_dialed():
    view = View(heard_of=[PEER])
    view.lose(hung_up=False)
    view.heard_of.clear()
    assert (view.part(), view.absences.missed) == (0.5, {PEER})


@pytest.mark.parametrize("source", ["listed", "heard_of"])
def test_a_peer_that_was_never_met_counts_unless_its_address_refuses(source):
    view = View(**{source: [PEER, OTHER]})
    assert view.part() == 2 / 3
    view.book.unanswered(OTHER, refused=True)
    assert view.part() == 1
