"""Inference servers and web apps behind dispatchers that have tenants, all of which can be hurt."""

import asyncio
import hashlib
import signal
from dataclasses import dataclass
from time import monotonic
from uuid import uuid4

import tomli_w
from aiohttp import web

from benchmarks.support.roles import Processes, Role, until

DISPATCHERS, SERVERS, APPS = 3, 4, 3
REQUESTS_A_MINUTE, TOKENS_A_MINUTE = 60, 20_000
TENANTS = {
    "chat": {"weight": 4, "priority": 10, "requests": "100000/min", "tokens": "100M/min"},
    "few-requests": {"requests": f"{REQUESTS_A_MINUTE}/min", "max-slots": 6},
    "few-tokens": {"tokens": f"{TOKENS_A_MINUTE}/min"},
}
PAUSE = 6.0  # longer than it takes to find a process dead
SIGNALS = {
    "dispatcher": (signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP, signal.SIGHUP),
    "server": (signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP),
    "sidecar": (signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP),
}


def key_of(tenant):
    return f"the-key-of-{tenant}"


@dataclass
class Fault:
    kind: str
    victim: Role
    how: signal.Signals
    began: float
    ended: float = float("inf")  # when the cluster was whole again


class SoakCluster(Processes):
    def __init__(self, has_sidecars):
        super().__init__()
        self.has_sidecars, self.faults = has_sidecars, []

    async def _roles(self):
        self._plan([await self._start_app(f"app{index}") for index in range(APPS)])
        return [*self.servers, *self.dispatchers, *self.sidecars.values()]

    async def _start_app(self, name):
        """The app issues a cookie, and says whether it knows the one that it is shown."""
        issued = set()

        async def visit(request):
            await asyncio.sleep(0.1)
            known = request.cookies.get("sid") in issued
            response = web.json_response({"app": name, "known": known})
            if not known:
                issued.add(session := uuid4().hex)
                response.set_cookie("sid", session)
            return response

        app = web.Application()
        app.router.add_post("/visit", visit)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        self.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return name, f"http://127.0.0.1:{runner.addresses[0][1]}"

    def _plan(self, apps):
        emulated = {"api": "openai", "max_running": 4, "stream_interval": "100ms"}
        self.servers = [
            Role(self, "worker", f"s{index}", listen=self.address(), name=f"s{index}", **emulated)
            for index in range(SERVERS)
        ]
        servers = [(s.options["name"], f"http://{s.options['listen']}") for s in self.servers]
        controls = [self.address() for _ in range(DISPATCHERS)]
        shared = {"api": "openai", "secret_file": self.secret, "tenants": self._write_tenants()}
        shared["route"] = ["path=/visit,public,pool=web,stick=cookie:sid"]
        self.sidecars = {}
        if self.has_sidecars:
            for name, url in servers:
                self._add_sidecar(name, url, controls, api="openai")
            for name, url in apps:
                self._add_sidecar(name, url, controls, label=["web"], slots=4)
        else:
            shared["backend"] = [url for _, url in servers] + [f"web={url}" for _, url in apps]
            shared["peer"] = controls
        self.dispatchers = [
            Role(
                self,
                "dispatcher",
                f"d{index}",
                listen=self.address(),
                admin=self.address(),
                control=control,
                **shared,
            )
            for index, control in enumerate(controls)
        ]

    def _add_sidecar(self, name, url, controls, **options):
        options |= {"listen": self.address(), "name": name, "secret_file": self.secret}
        self.sidecars[name] = Role(
            self, "worker", f"beside-{name}", backend=[url], dispatcher=controls, **options
        )

    def _write_tenants(self):
        tables = {
            name: {"keys": [f"sha256:{hashlib.sha256(key_of(name).encode()).hexdigest()}"], **table}
            for name, table in TENANTS.items()
        }
        path = self.directory / "tenants.toml"
        path.write_text(tomli_w.dumps({"tenants": tables}), encoding="utf-8")
        return path

    async def states(self):
        """A dispatcher that does not answer has an empty state."""
        return [await self.get(role, "/state") or {} for role in self.dispatchers]

    async def until_whole(self):
        async def whole():
            await asyncio.sleep(0.25)
            return all(
                sum(worker["available"] for worker in state.get("workers", ())) == SERVERS + APPS
                for state in await self.states()
            )

        try:
            await until(whole, "the cluster to be whole")
        except TimeoutError as error:
            error.add_note(self.log()[-4000:])
            raise

    def possible_faults(self):
        """The first dispatcher is spared, so that its memory can be followed."""
        victims = {
            "dispatcher": self.dispatchers[1:],
            "server": self.servers,
            "sidecar": list(self.sidecars.values()),
        }
        return [
            (kind, how, victims[kind]) for kind in SIGNALS for how in SIGNALS[kind] if victims[kind]
        ]

    async def hurt(self, kind, victim, how, downtime):
        self.faults.append(fault := Fault(kind, victim, how, monotonic()))
        if how == signal.SIGHUP:
            victim.reload()
        elif how == signal.SIGSTOP:
            victim.process.send_signal(how)
            try:
                await asyncio.sleep(PAUSE)
            finally:
                victim.process.send_signal(signal.SIGCONT)
        else:
            await victim.stop(how)
            await asyncio.sleep(downtime)
            victim.start()
        await self.until_whole()
        fault.ended = monotonic()
