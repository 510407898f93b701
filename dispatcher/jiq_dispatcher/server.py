"""A dispatcher's life: starting, reloading and draining."""

import asyncio
import contextlib
import gc
import logging
import os
import secrets
import socket
import ssl
import time
from collections.abc import Callable
from functools import partial
from random import Random
from time import monotonic

from jiq_common.control.dispatcher_end import DispatcherLinks, retired_name
from jiq_common.control.messages import Limits
from jiq_common.control.security import load_security
from jiq_common.control.sharing_end import SharingLinks
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.messages import TokenRule
from jiq_common.core.structures.subsets import DEFAULT_PEERS
from jiq_common.errors import UsageError
from jiq_common.http.access_log import renewed
from jiq_common.http.relay.server import Relay
from jiq_common.net import handover
from jiq_common.net.addresses import LOOPBACK, Address
from jiq_common.net.listen import bind, bound_address
from jiq_common.net.loop import Signals
from jiq_dispatcher.acceptor import TIME_TO_DIAL, Acceptor
from jiq_dispatcher.backends.hops import renew_proofs
from jiq_dispatcher.backends.plain import Backends
from jiq_dispatcher.backends.succession import Succession
from jiq_dispatcher.batches.endpoint import Batches
from jiq_dispatcher.config.changes import check_switch, reloadable_part
from jiq_dispatcher.config.files import read_files
from jiq_dispatcher.config.settings import DEFAULT_CONTROL, Settings
from jiq_dispatcher.events.monitor import EventMonitor
from jiq_dispatcher.links.inbox import Inbox
from jiq_dispatcher.links.sharing import log_troubles, why_no_majority
from jiq_dispatcher.pipeline.driver import Driver
from jiq_dispatcher.routes.route import private_parameters
from jiq_dispatcher.tracing.switch import tracing

log = logging.getLogger(__name__)

WAIT_FOR_WORKERS = 2.0  # at most, before connections are accepted all the same


async def serve(settings: Settings, reread: Callable[[], Settings]) -> None:
    """Run a dispatcher until SIGTERM or SIGINT. SIGHUP takes its settings from `reread`."""
    await handover.take_over(_ports(settings))
    dispatcher = Dispatcher(settings)
    hung_up = asyncio.Event()
    signals = Signals(hung_up.set)
    async with dispatcher, contextlib.AsyncExitStack() as exits:
        exits.callback(asyncio.create_task(_keep_reloading(dispatcher, reread, hung_up)).cancel)
        gc.freeze()  # what was imported lives for good, so collections need not walk it
        await signals.stop.wait()
        await signals.unless_hurried(dispatcher.drain())


async def _keep_reloading(
    dispatcher: "Dispatcher", reread: Callable[[], Settings], hung_up: asyncio.Event
) -> None:
    """A thread reads the file, since thousands of tenants would stall the requests for a second."""
    loop = asyncio.get_running_loop()
    while await hung_up.wait():
        hung_up.clear()
        reading = loop.run_in_executor(None, reread)
        await asyncio.wait([reading])
        loop.call_soon(dispatcher.reload, reading.result)  # so that a fault does not end this task


class Dispatcher:
    """Make it inside the event loop. It serves inside `async with`."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.started = time.time()
        self.admin_token: bytes | None = None
        self.admin_address: Address | None = None
        self.control_address: Address | None = None
        self.links: DispatcherLinks | None = None
        self._security = load_security(
            settings.secret_file, settings.cluster_cert, settings.cluster_key, settings.cluster_ca
        )
        self._security.ensure_secret(shared=settings.shares_backends or not settings.backends)
        self._listener = bind(settings.listen)
        self.address = bound_address(self._listener)
        name = settings.name or _default_name(self.address)
        plain, incarnation = bool(settings.backends), 1 + secrets.randbits(52)
        self.core = DispatcherCore(
            name, settings.policy, settings.for_core(), Random(), plain, incarnation
        )
        self.driver = Driver(self.core, settings, self._security)
        self.relay = Relay(self.driver, settings.relay)
        self._acceptor = Acceptor(self.core, self.relay, self._listener)
        self.relay.routers.security = self._security
        self.relay.routers.can_serve = self._acceptor.has_workers
        self.relay.endless.has_generations = bool(settings.inference.api)
        self._batches = Batches(self.driver, self.relay)
        self._backends = Backends(self.core, self.driver.settle)
        self._succession = Succession(self.core, self.driver.settle, settings, self._security)
        self.monitor = EventMonitor(self.driver, self.relay, self._backends.fault)
        self._backend_tls: ssl.SSLContext | None = None
        self._authorities = b""
        self._private: frozenset[bytes] = frozenset()  # what no log or span may show
        self._admin = contextlib.AsyncExitStack()
        self._exits = contextlib.AsyncExitStack()

    async def __aenter__(self) -> "Dispatcher":
        async with contextlib.AsyncExitStack() as exits:
            exits.enter_context(tracing(self.relay, self.core.name, lambda: self._private))
            exits.push_async_callback(self._close)
            self._apply(self.settings)
            exits.callback(asyncio.create_task(self.monitor.keep_polling()).cancel)
            if self.settings.admin:
                from jiq_dispatcher.admin.api import serve_admin  # aiohttp is slow to import

                await exits.enter_async_context(self._admin)
                listener = self._admin.enter_context(bind(self.settings.admin, "--admin"))
                self.admin_address = bound_address(listener)
                await self._admin.enter_async_context(serve_admin(self, listener))
            if self.settings.backends:
                await self._backends.until_configured()
                exits.enter_context(await self._succession.count_predecessors())
                if self.settings.shares_backends:
                    await self._open_links()
                    exits.callback(asyncio.create_task(log_troubles(self.core, self.links)).cancel)
                if self.settings.shares_backends and self.settings.core.strict:
                    # Those that drain are on no list of peers, and must first tell of their slots.
                    await asyncio.sleep(TIME_TO_DIAL)
                self._acceptor.accept()
            else:
                await self._open_links()
                self._acceptor.accept_after(WAIT_FOR_WORKERS)
            self._exits = exits.pop_all()
        log.info("dispatcher %s: %s", self.core.name, self._describe())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exits.aclose()

    async def drain(self) -> None:
        """Finish the requests at hand. The links stay up, since those that wait need tokens."""
        self.monitor.on_stop()
        self._acceptor.accept()
        if self.driver.open_requests:
            log.info(
                "draining %d requests; a second signal cuts them off", self.driver.open_requests
            )
        if not self.core.policy.waits and self.links:
            # Such a policy lends no tokens, so in a long drain all of them would gather here.
            self.links.send_all((name, TokenRule()) for name in self.core.workers)
        async with (
            self._succession.telling(lambda: self.driver.open_requests),
            handover.making_way(_ports(self.settings), self._make_way),
        ):
            await self.relay.drain(self.settings.drain_timeout)

    async def _make_way(self) -> None:
        await handover.until_closed([self._listener])
        self.relay.routers.hang_up()
        if self.links:
            name = retired_name(self.core.name)
            log.info("making way for a successor; the cluster now knows this one as %r", name)
            self.core.peers.own_name = name
            self.links.retire(name)
        await self._admin.aclose()

    def why_not_ready(self) -> str | None:
        if self.relay.draining:
            return "draining"
        if not (self._acceptor.has_workers() or self.settings.core.wait_for_worker):
            return "no worker"
        if not self.core.slots.can_acquire(monotonic()):
            return why_no_majority(self.core, self.links)
        return None if self._acceptor.accepting else "starting"

    def switch_policy(self, spec: str) -> None:
        """The switch outlasts reloads that leave --policy as it was. It may raise UsageError."""
        check_switch(self.core, self.settings, spec)
        if spec != self.core.policy.spec:
            self.core.set_policy(monotonic(), spec)
            log.info("the policy is now %r", spec)
            self.monitor.log.add("policy_switched", spec)
        self.driver.configure(self.settings)
        self.driver.settle()

    def drain_worker(self, name: str, drained: bool) -> list[str]:
        found = self._backends.drain(name, drained)
        if found:
            log.info("%s worker %s", "draining" if drained else "restoring", name)
            self.driver.settle()
            self.monitor.poll()
        return found

    def reload(self, reread: Callable[[], Settings]) -> None:
        """Take new settings, or keep all of the old ones."""
        policy = self.core.policy.spec
        try:
            with self._security.reloading():
                self._apply(reloadable_part(self.settings, reread()))
        except UsageError as error:
            self.driver.counters.reloads["failed"] += 1
            log.error("keeping the old configuration: %s", error)
            # Anyone may read the events, and the error may quote a secret from the file.
            self.monitor.log.add("reload_refused", reason="the dispatcher's log says why")
            if self.relay.access_log:
                self.relay.access_log.reopen()  # a log rotation must not depend on the file
        else:
            renew_proofs(self.core.name, self.core.workers.values(), self._security)
            self.driver.counters.reloads["ok"] += 1
            log.info("reloaded the configuration")
            self.monitor.log.add("reloaded")
            if self.core.policy.spec != policy:
                self.monitor.log.add("policy_switched", self.core.policy.spec)

    def _apply(self, new: Settings) -> None:
        """All that can fail comes first."""
        old, relay = self.settings, self.relay
        policy = self.core.policy.spec if new.policy == old.policy else new.policy
        check_switch(self.core, new, policy)
        files = read_files(new)
        backend_tls = files.backend_tls
        if files.authorities == self._authorities:
            backend_tls = self._backend_tls  # with which the backends keep their connections
        access_log = renewed(
            relay.access_log, new.access_log, new.access_log_format, self.core.name
        )

        self._private = private_parameters(new.routes)
        if access_log is not None:
            access_log.private = self._private
        self._security.for_sessions = files.session_secrets
        relay.settings, relay.tls, relay.access_log = new.relay, files.tls, access_log
        self.settings, self.admin_token, self._backend_tls = new, files.admin_token, backend_tls
        self._authorities = files.authorities
        self.core.configure(monotonic(), policy, new.for_core())
        self.driver.configure(new)
        self._acceptor.configure(new)
        self.driver.endpoints = {new.batch_path.encode(): self._batches} if new.batch_path else {}
        self._backends.configure(new, backend_tls)
        if self.links:
            self.links.tell_limits(_limits(new))
            self.links.review_peers()
            if new.peers != old.peers:
                self.links.discovery.retarget(new.peers)
        self.driver.settle()

    async def _open_links(self) -> None:
        # Only a dispatcher itself tells of the prompts that it has placed, so all must hear it.
        with_workers = partial(
            DispatcherLinks,
            peer_limit=0 if self.settings.inference.api else DEFAULT_PEERS,
            needs_every_worker=self._acceptor.needs_every_worker,
        )
        inbox = Inbox(
            self.core,
            self.driver.counters,
            self.monitor.workers,
            self._acceptor.on_worker_joined,
            self.driver.inference,
        )
        links = (SharingLinks if self.settings.shares_backends else with_workers)(
            self.core.name,
            inbox,
            self.driver.settle,
            security=self._security,
            peers=self.settings.peers,
        )
        links.watch_peers_for(self.core.budgets)
        links.is_busy = inbox.is_busy
        links.on_queued = self.driver.hold_table
        links.on_loss = self.monitor.worker_lost
        links.tell_limits(_limits(self.settings))
        self.driver.send_all = links.send_all
        self.driver.poller = links.poller if isinstance(links, SharingLinks) else None
        self.control_address = await links.start(self.settings.control or DEFAULT_CONTROL)
        self.links = links

    def _describe(self) -> str:
        scheme = "" if self.address.path else "https://" if self.relay.tls else "http://"
        parts = [f"serving {scheme}{self.address} with {self.core.policy.name}"]
        if self.control_address:
            dialers = "peers" if self.settings.shares_backends else "workers"
            parts.append(f"{dialers} dial {self.control_address}")
        if self.admin_address:
            parts.append(f"admin API at http://{self.admin_address}")
        return ", ".join(parts)

    async def _close(self) -> None:
        self._acceptor.close()
        self.relay.close()
        self._listener.close()
        self._backends.close()
        if self.links:
            await self.links.close()
        self.driver.close()
        if self.relay.access_log:
            self.relay.access_log.close()


def _ports(settings: Settings) -> list[str]:
    has_links = settings.shares_backends or not settings.backends
    control = settings.control or DEFAULT_CONTROL if has_links else None
    return handover.ports(settings.listen, settings.admin, control)


def _limits(settings: Settings) -> Limits:
    relay = settings.relay
    return Limits(relay.idle_timeout, relay.response_timeout, relay.max_header_size)


def _default_name(address: Address) -> str:
    """The name is unique in a cluster, and the same after a restart."""
    machine = socket.gethostname()
    if address.path:
        return f"{machine}:{os.path.abspath(address.path)}"[:255]
    usual = address.is_wildcard or address.host == LOOPBACK
    return f"{machine}:{address.port if usual else address}"
