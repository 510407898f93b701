"""One agent and one dispatcher, on real sockets."""

import asyncio
import subprocess
import time

import pytest

from jiq_common.control import dialer, end, link
from jiq_common.control.frames import frame, pack
from jiq_common.control.security import Security, load_security
from jiq_common.core.messages import Forfeit, Holding, Idle
from jiq_common.errors import UsageError
from jiq_common.net.addresses import Address
from tests.support.links import hello, row_of, until
from tests.support.programs import need_program

SECRET = Security(b"0123456789abcdef")


@pytest.fixture
def fast_ticks(monkeypatch):
    monkeypatch.setattr(end, "TICK", 0.02)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


async def linked(ends, workers=("w",), **options):
    dispatcher = await ends.dispatcher(**options)
    agent = ends.agent(dispatcher, workers=workers, **options)
    await until(lambda: len(dispatcher.workers) == len(workers))
    return dispatcher, agent


def socket_of(agent):
    return agent.links.dispatchers["d"].transport


async def test_many_workers_share_a_link_and_a_turn_is_one_batch(ends):
    names = [f"w{i}" for i in range(100)]
    dispatcher, agent = await linked(ends, names, security=SECRET)
    assert agent.up == {"d": "127.0.0.1"}
    before = dispatcher.batches
    for serial, name in enumerate(names):
        agent.links.send("d", name, Idle(serial, 0))
    agent.links.send("unlinked", "w0", Idle(0, 0))
    await until(lambda: dispatcher.received)
    assert [(name, idle.serial) for name, idle in dispatcher.received] == [
        (name, serial) for serial, name in enumerate(names)
    ]
    assert dispatcher.batches == before + 1

    dispatcher.links.send_all([("nobody", Forfeit(1)), ("w7", Forfeit(2))])
    await until(lambda: agent.received)
    assert agent.received == [("d", "w7", Forfeit(2))]


async def test_closing_sends_the_last_words(ends):
    dispatcher, agent = await linked(ends, ("a", "b"))
    agent.links.send("d", "b", Idle(2, 0))
    await agent.links.close()
    await until(lambda: not dispatcher.workers)
    assert sorted(dispatcher.losses) == ["a", "b"]
    assert [name for name, _ in dispatcher.received] == ["b"]


async def test_an_agent_finds_a_dispatcher_that_comes_back(ends):
    first, agent = await linked(ends)
    await first.links.close()
    await until(lambda: not agent.up)
    second = await ends.dispatcher(address=first.address)
    await until(lambda: second.workers)
    assert list(agent.up) == ["d"]


async def test_refusals_are_reported_once_they_last(ends, caplog, monkeypatch):
    monkeypatch.setattr(dialer, "MAX_BACKOFF", 0.01)
    dispatcher, agent = await linked(ends)
    await dispatcher.links.close()
    await until(lambda: warnings(caplog))
    assert agent.links.dialer._dials[dispatcher.address].failures > dialer.QUIET_REFUSALS
    assert warnings(caplog) == [
        f"cannot link to {dispatcher.address}: connection refused; trying again"
    ]


async def test_a_restarted_worker_replaces_its_old_self_and_a_namesake_returns(ends, caplog):
    dispatcher, old = await linked(ends)
    new = ends.agent(dispatcher, incarnation=2)
    await until(lambda: dispatcher.workers["w"].incarnation == 2)
    old.links.send("d", "w", Idle(1, 0))
    new.links.send("d", "w", Idle(2, 0))
    await until(lambda: dispatcher.received)
    assert [idle.serial for _, idle in dispatcher.received] == [2]
    assert "its own --name" in warnings(caplog)[0]

    await new.links.close()
    await until(lambda: not dispatcher.workers)
    old.links.send("d", "w", Idle(3, 0))
    await until(lambda: dispatcher.workers)
    assert dispatcher.workers["w"].incarnation == 1


async def test_pings_keep_a_quiet_link_even_through_a_stall_and_silence_ends_it(ends, fast_ticks):
    dispatcher, agent = await linked(ends)
    time.sleep(2 * link.DEAD_AFTER_TICKS * end.TICK)
    ticks = dispatcher.links._ticks
    await until(lambda: dispatcher.links._ticks > ticks + 3 * link.DEAD_AFTER_TICKS)
    assert not dispatcher.losses

    agent.links._timer.cancel()
    await until(lambda: dispatcher.losses)


async def test_an_end_that_stops_reading_is_dropped_not_buffered(ends, caplog, monkeypatch):
    monkeypatch.setattr(link, "DEAD_AFTER_TICKS", 1000)
    caplog.set_level("INFO")
    dispatcher, agent = await linked(ends)
    socket_of(agent).pause_reading()
    large = Holding([2**60] * 10_000, [])
    for _ in range(1000):
        if not dispatcher.losses:
            dispatcher.links.send_all([("w", large)])
            await asyncio.sleep(0)
    assert dispatcher.losses == ["w"]
    assert "8 MiB unread" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(*row_of("w", Idle(1, 0))[:2], "one", 0)], "Idle.serial must be a whole number"),
        ([row_of("w", Idle(1, 0))[:-2]], "Idle has"),
        ([row_of("w", Forfeit(1))], "no meaning on this link"),
        ([row_of("w", hello("another"))], "names another worker"),
        ([7], "does not start with"),
    ],
)
async def test_a_malformed_frame_costs_one_line_and_its_link(ends, caplog, rows, cause):
    dispatcher, agent = await linked(ends)
    socket_of(agent).write(frame(pack(rows)) * 2)
    await until(lambda: dispatcher.losses and dispatcher.workers)
    [line] = warnings(caplog)
    assert line.startswith("malformed control frame from agent agent at 127.0.0.1: ")
    assert cause in line
    assert dispatcher.links.traffic.malformed == 1
    assert not dispatcher.received


async def test_strangers_are_hung_up_on(ends, caplog, monkeypatch):
    monkeypatch.setattr(end, "MAX_HANDSHAKES", 2)
    monkeypatch.setattr(link, "HANDSHAKE_TICKS", 10_000)
    dispatcher = await ends.dispatcher(security=SECRET)

    async def connect(data=b""):
        reader, writer = await asyncio.open_connection("127.0.0.1", dispatcher.address.port)
        ends.callback(writer.close)
        writer.write(data)
        return reader

    for data in (b"GET / HTTP/1.1\r\n\r\n", frame(pack([row_of("w", hello("w"))]))):
        assert await (await connect(data)).read() == b""
    assert not dispatcher.workers
    assert ["HTTP" in line for line in warnings(caplog)] == [True, False]

    oldest, *_ = [await connect() for _ in range(2)]
    ends.agent(dispatcher, security=SECRET)
    await until(lambda: dispatcher.workers)
    assert await oldest.read() == b""

    silent = await connect()
    monkeypatch.setattr(link, "HANDSHAKE_TICKS", 1)
    assert await silent.read() == b""


async def test_a_wrong_secret_is_logged_once_by_each_end(ends, caplog):
    dispatcher = await ends.dispatcher(security=SECRET)
    agent = ends.agent(dispatcher, security=Security(b"another secret, as long"))
    await until(lambda: dispatcher.links.traffic.refused >= 3)
    assert not dispatcher.workers and not agent.up
    assert ["the secrets differ" in line for line in warnings(caplog)] == [True, True]


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "host.invalid"])
async def test_no_control_port_beyond_loopback_without_a_secret(ends, host):
    with pytest.raises(UsageError, match="--secret-file"):
        await ends.dispatcher(address=Address(host, 0))


@pytest.mark.parametrize("peer", [Address(path="/run/jiq.sock"), Address("127.0.0.1", 0)])
async def test_a_peer_needs_a_tcp_port(ends, peer):
    with pytest.raises(UsageError, match="no control port"):
        await ends.dispatcher(peers=[peer])


async def test_a_port_in_use_is_one_line(ends):
    first = await ends.dispatcher()
    with pytest.raises(UsageError, match=r"already in use.*--control"):
        await ends.dispatcher(address=first.address)


def certificate(path):
    subprocess.run(
        [
            *(need_program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes"),
            *("-subj", f"/CN={path.name}", "-keyout", f"{path}.key", "-out", path),
        ],
        check=True,
        capture_output=True,
    )
    return load_security(cert=path, key=f"{path}.key")


async def test_tls_links_only_to_the_clusters_own_certificate(ends, caplog, tmp_path):
    ours, theirs = certificate(tmp_path / "ours"), certificate(tmp_path / "theirs")
    dispatcher, agent = await linked(ends, security=ours)
    assert socket_of(agent).get_extra_info("cipher")

    ends.agent(dispatcher, workers=("x",), security=theirs)
    await until(lambda: "not vouched for" in caplog.text)
    ends.agent(dispatcher, workers=("y",))
    await until(lambda: "both ends use TLS or neither" in caplog.text)
    ends.agent(await ends.dispatcher("plain"), security=ours)
    await until(lambda: "it is TLS" in caplog.text and "TLS handshake failed" in caplog.text)
    assert list(dispatcher.workers) == ["w"]


@pytest.mark.parametrize("closes", [False, True])
async def test_what_was_held_back_for_a_write_goes_in_that_write(ends, closes):
    dispatcher, agent = await linked(ends)
    told = []

    def on_queued(queued):
        told.append(queued)
        if not queued:
            agent.links.send("d", "w", Idle(3, 0))

    agent.links.on_queued = on_queued
    agent.links.send("d", "w", Idle(1, 0))
    agent.links.send("d", "w", Idle(2, 0))
    assert told == [True]
    if closes:
        await agent.links.close()
    await until(lambda: dispatcher.received)
    assert [idle.serial for _, idle in dispatcher.received][:3] == [1, 2, 3]
    assert told[:2] == [True, False]
