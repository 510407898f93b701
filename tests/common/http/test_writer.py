"""Small writes leave together at the end of the loop's turn, and large ones at once."""

import asyncio

from jiq_common.http.h1.writer import MAX_HELD, Writer


class Transport:
    def __init__(self):
        self.writes, self.closing = [], False

    def write(self, data):
        assert not self.closing  # uvloop may raise
        self.writes.append(data)

    def is_closing(self):
        return self.closing


async def test_what_one_turn_writes_leaves_at_its_end_in_one_write_for_each_connection():
    one, other = Transport(), Transport()
    to_one, to_other = Writer(one), Writer(other)
    for turn in (1, 2):
        to_one.write(b"head")
        to_other.write(b"other")
        to_one.write(b"body")
        assert len(one.writes) == len(other.writes) == turn - 1
        await asyncio.sleep(0)
        assert (one.writes, other.writes) == ([b"headbody"] * turn, [b"other"] * turn)


async def test_much_data_leaves_at_once_and_in_order():
    writer = Writer(transport := Transport())
    writer.write(b"head")
    writer.write(b"x" * MAX_HELD)
    assert transport.writes == [b"head", b"x" * MAX_HELD]
    writer.write(b"end")
    await asyncio.sleep(0)
    assert transport.writes[2:] == [b"end"]


async def test_a_connection_that_has_closed_meanwhile_does_not_hold_up_the_others():
    closed, other = Transport(), Transport()
    for transport in (closed, other):
        Writer(transport).write(b"data")
    closed.closing = True
    await asyncio.sleep(0)
    assert (closed.writes, other.writes) == ([], [b"data"])


async def test_a_write_that_raises_is_reported_and_does_not_hold_up_the_others():
    class Shut(Transport):
        def write(self, data):
            raise RuntimeError("Cannot call write() after write_eof()")

    loop, other, errors = asyncio.get_running_loop(), Transport(), []
    before = loop.get_exception_handler()
    loop.set_exception_handler(lambda _, context: errors.append(type(context["exception"])))
    for transport in (Shut(), other):
        Writer(transport).write(b"data")
    await asyncio.sleep(0)
    loop.set_exception_handler(before)
    assert (errors, other.writes) == ([RuntimeError], [b"data"])
