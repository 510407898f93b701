"""The shared table, with a kind of row that is all in this file."""

from collections import Counter

import pytest

from jiq_common.core.messages import Update
from jiq_common.core.peers.rows import AT_ONCE, Kind
from jiq_common.core.peers.table import BURST, LINGER, MAX_ROWS, MAX_UPDATES_HEARD
from tests.support.core_cluster import CoreCluster
from tests.support.shared_cluster import SharedCluster


class Spending(Kind):
    """What each dispatcher has spent on each thing, and the sum over the peers."""

    def __init__(self, table):
        self.own, self.theirs = Counter(), Counter()
        self.rows = table.add("spending", self, (1, 0, 0), lifetime=10)

    def spend(self, thing, amount, due=AT_ONCE):
        self.own[thing] += amount
        self.rows.touch(thing, due)

    def write(self, now, key):
        return ([self.own[key]], [], []) if self.own[key] else None

    def read(self, now, writer, key, old, new):
        self.theirs[key] += (new[0][0] if new else 0) - (old[0][0] if old else 0)


class Spenders(CoreCluster):
    def __init__(self, dispatchers=3):
        self.books = {}
        super().__init__(workers=0, dispatchers=dispatchers)
        self.sent.clear()

    def start_dispatcher(self, name):
        super().start_dispatcher(name)
        self.books[name] = Spending(self.dispatchers[name].table)

    def updates(self):
        return [message for message in self.sent if isinstance(message, Update)]


def test_changes_merge_while_they_wait_and_go_along_with_one_that_cannot():
    cluster = Spenders()
    for _ in range(100):
        cluster.books["d0"].spend("a", 1, due=5)
    cluster.books["d0"].spend("undone", 1, due=5)
    cluster.books["d0"].spend("undone", -1, due=5)
    cluster.advance(1)
    assert cluster.updates() == []
    cluster.books["d0"].spend("b", 2)
    cluster.advance(9)
    assert cluster.books["d2"].theirs == {"a": 100, "b": 2}
    assert [len(update.rows) for update in cluster.updates()] == [2, 2]


def test_changes_merge_while_the_driver_holds_the_table_and_are_due_once_it_lets_go():
    cluster = Spenders(2)
    due = cluster.dispatchers["d0"].table.due
    due.hold(True)
    for thing, amount in [("a", 1), ("undone", 1), ("a", 1), ("undone", -1)]:
        cluster.books["d0"].spend(thing, amount)
        cluster.advance(0.001)
    assert cluster.updates() == []
    due.hold(False)
    assert due.deadline <= cluster.now
    cluster.advance(0.001)
    assert [update.rows for update in cluster.updates()] == [[("spending", "a", ([2], [], []))]]


def test_what_a_dispatcher_hears_is_bounded_however_busy_its_peers_are():
    cluster = Spenders(5)
    for _ in range(2000):
        for books in cluster.books.values():
            books.spend("a", 1)
        cluster.advance(0.00005)
    assert len(cluster.updates()) / 5 <= MAX_UPDATES_HEARD * cluster.now + 4 * (BURST + 1)
    cluster.advance(0.01)
    assert all(books.theirs["a"] == 4 * 2000 for books in cluster.books.values())


def test_a_dispatcher_that_starts_gets_all_rows_in_frames_that_fit():
    cluster = Spenders(2)
    for number in range(20_000):
        cluster.books["d0"].spend(str(number), 1)
    cluster.advance(1)
    cluster.restart_dispatcher("d1")
    cluster.heal()
    cluster.settle()
    assert cluster.books["d1"].theirs.total() == 20_000 and cluster.tables_agree()


def test_a_lost_peers_rows_stand_for_their_lifetime_and_a_new_link_corrects_them():
    cluster = Spenders(2)
    writer, reader = cluster.books["d0"], cluster.books["d1"]
    writer.spend("kept", 1), writer.spend("dropped", 1)
    cluster.advance(1)
    cluster.cut("d0", "d1")
    writer.spend("dropped", -1)
    cluster.advance(5)
    assert +reader.theirs == {"kept": 1, "dropped": 1}
    cluster.heal()
    cluster.settle()
    assert +reader.theirs == {"kept": 1}
    cluster.cut("d0", "d1")
    cluster.advance(11)
    assert +reader.theirs == {}


def test_the_rows_of_an_earlier_start_linger_only_briefly():
    cluster = Spenders(2)
    cluster.books["d0"].spend("a", 1)
    cluster.advance(0.1)
    cluster.restart_dispatcher("d0")
    cluster.books["d0"].spend("a", 2)
    cluster.heal()
    cluster.settle()
    assert cluster.books["d1"].theirs["a"] == 3
    cluster.advance(LINGER + 0.5)
    assert cluster.books["d1"].theirs["a"] == 2


def test_rows_that_are_unknown_too_short_or_too_many_are_ignored():
    cluster = Spenders(2)
    rows = [("later", "a", ([1], [], [])), ("spending", "a", ([], [], []))]
    rows += [("spending", str(number), ([1], [], [])) for number in range(MAX_ROWS + 5)]
    cluster.dispatchers["d1"].receive(0.0, "d0", Update(rows, 0, 0))
    assert cluster.books["d1"].theirs.total() == MAX_ROWS


@pytest.mark.parametrize(("gap", "told_at_once"), [(0.0001, False), (0.1, True)])
def test_a_count_waits_only_where_another_change_is_likely_to_join_it(gap, told_at_once):
    cluster = SharedCluster(dispatchers=2, backends=1, slots=0, strict=False)
    first = cluster.ask("d0")
    cluster.advance(1)
    cluster.finish(first)  # so requests take a second, and a count may wait for 20 ms
    for _ in range(150):
        cluster.advance(gap)
        cluster.submit("d0")
        cluster.settle()
    assert (cluster.cores["d1"].workers["b0"].others == 150) == told_at_once
    cluster.advance(0.05)
    assert cluster.cores["d1"].workers["b0"].others == 150
