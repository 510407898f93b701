"""A router, dispatchers and sidecars as separate processes with no supervisor, to kill at will."""

import asyncio
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp

from jiq_cli.cluster.ports import Ports
from jiq_cli.cluster.process import Parent, kill_group
from jiq_cli.config.writing import write_config
from jiq_common.net.secret import create_secret

PATIENCE = 60.0


async def until(condition, what):
    """Wait for a function, or a coroutine function, to give a true value."""
    try:
        async with asyncio.timeout(PATIENCE):
            while not (await met if asyncio.iscoroutine(met := condition()) else met):
                await asyncio.sleep(0.02)
    except TimeoutError:
        raise TimeoutError(f"waited {PATIENCE:g} s for {what}") from None


class Role:
    def __init__(self, cluster, command, file, **options):
        self.command, self.options, self.process = command, options, None
        self._cluster, self._config = cluster, cluster.directory / f"{file}.toml"

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def start(self):
        self._write_config()
        with (self._cluster.directory / "log").open("ab") as log:
            self.process = self._cluster.parent.start(self.command, self._config, log, log)

    async def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        await until(lambda: not self.running, f"{self.command} to exit")
        return self.process.returncode

    def reload(self, **options):
        self.options |= options
        self._write_config()
        self.process.send_signal(signal.SIGHUP)

    def _write_config(self):
        options = {key.replace("_", "-"): value for key, value in self.options.items()}
        write_config(self._config, self.command, options)

    def close(self):
        if self.running:
            kill_group(self.process)
            self.process.wait()


class Processes(AsyncExitStack):
    """They share a folder, a secret and a log. A subclass gives `_roles` and `until_whole`."""

    def __init__(self):
        super().__init__()
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="jiq-")))
        self.parent, self._ports = Parent(), Ports()
        self.callback(self.parent.close)
        self.callback(self._ports.close)
        self.secret = self.directory / "secret"
        self._token = create_secret(self.secret).decode()

    async def __aenter__(self):
        try:
            self._session = await self.enter_async_context(aiohttp.ClientSession())
            for role in await self._roles():
                self.callback(role.close)
                role.start()
            await self.until_whole()
        except BaseException:
            await self.aclose()
            raise
        return self

    def address(self):
        return f"127.0.0.1:{self._ports.reserve()}"

    def log(self):
        return (self.directory / "log").read_text()

    async def get(self, role, path):
        """The text at an admin path, or nothing while the role is down."""
        try:
            async with self._session.get(f"http://{role.options['admin']}{path}") as response:
                return await (response.json() if path == "/state" else response.text())
        except aiohttp.ClientError:
            return None


class Cluster(Processes):
    """One sidecar for each of `backends`. `dispatcher` and `worker` hold further options.

    Without `sidecars`, the dispatchers share the backends, and take `worker`'s options too.
    """

    def __init__(self, backends, dispatchers, dispatcher=None, worker=None, sidecars=True):
        super().__init__()
        self.dispatchers = [
            Role(
                self,
                "dispatcher",
                f"d{index}",
                **{key: self.address() for key in ("listen", "control", "admin")},
                secret_file=self.secret,
                admin_token_file=self.secret,
                request_id=True,
                **dispatcher or {},
            )
            for index in range(dispatchers)
        ]
        self.workers = [
            Role(
                self,
                "worker",
                f"w{index}",
                listen=self.address(),
                backend=[backend],
                dispatcher=[each.options["control"] for each in self.dispatchers],
                secret_file=self.secret,
                **worker or {},
            )
            for index, backend in enumerate(backends if sidecars else [])
        ]
        self._shared = {} if sidecars else dict.fromkeys(backends, (worker or {}).get("slots", 1))
        if not sidecars:
            controls = [each.options["control"] for each in self.dispatchers]
            for role in self.dispatchers:
                role.options |= {"backend": list(backends), "peer": controls, **(worker or {})}
        for index, role in enumerate(self.workers):
            role.options["name"] = f"w{index}"
        targets = [each.options["listen"] for each in self.dispatchers]
        self.router = Role(
            self,
            "router",
            "router",
            listen=self.address(),
            admin=self.address(),
            dispatcher=targets,
        )

    async def _roles(self):
        return [*self.dispatchers, *self.workers, self.router]

    @property
    def slots(self):
        own = {role.options["name"]: role.options.get("slots", 1) for role in self.workers}
        return own | self._shared

    async def views(self):
        """For each running dispatcher, its workers by name."""
        running = [role for role in self.dispatchers if role.running]
        states = await asyncio.gather(*(self.get(role, "/state") for role in running))
        return [{w["name"]: w for w in state["workers"]} if state else {} for state in states]

    async def count(self, *fields):
        """These fields of each worker, summed over the dispatchers."""
        total = Counter()
        for view in await self.views():
            for name, worker in view.items():
                total[name] += sum(worker[field] for field in fields)
        return +total

    async def switch(self, policy):
        headers = {"Authorization": f"Bearer {self._token}"}
        for role in self.dispatchers:
            url = f"http://{role.options['admin']}/policy"
            async with self._session.put(url, json={"policy": policy}, headers=headers) as response:
                response.raise_for_status()

    async def operate(self, *words):
        """Run a command such as `jiq drain`, as an operator does."""
        options = [f"--dispatcher={role.options['admin']}" for role in self.dispatchers]
        options.append(f"--admin-token-file={self.secret}")
        command = [sys.executable, "-m", "jiq_cli", *words, *options]
        await asyncio.to_thread(subprocess.run, command, stdout=subprocess.DEVNULL, check=True)

    async def until_whole(self):
        """Wait until every dispatcher has every worker, and the router every dispatcher."""

        async def whole():
            for view in await self.views():
                if not all(name in view and view[name]["available"] for name in self.slots):
                    return False
            lines = (await self.get(self.router, "/metrics") or "").splitlines()
            ready = [n for n in lines if n.startswith("jiq_router_dispatcher_ready")]
            return sum(line.endswith(" 1.0") for line in ready) == len(self.dispatchers)

        try:
            await until(whole, "the cluster to be whole")
        except TimeoutError as error:
            error.add_note(self.log()[-4000:])
            raise

    async def until_tokens_equal_slots(self):
        async def equal():
            return await self.count("tokens") == self.slots

        await until(equal, "every slot to have one token")
