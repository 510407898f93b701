"""Real llama.cpp and Ollama servers on loopback, with one thread each."""

import asyncio
import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import aiohttp
import psutil

from tests.support.llama import model_file
from tests.support.programs import need_program


class Engine:
    def __init__(self, rig, name):
        self.address = f"127.0.0.1:{rig.ports.reserve()}"
        self.url = f"http://{self.address}"
        self.directory = rig.directory / name
        self.directory.mkdir()
        self._process = None
        rig.callback(self.kill)

    def cpu_seconds(self):
        server = psutil.Process(self._process.pid)
        return sum(sum(each.cpu_times()[:2]) for each in [server, *server.children(recursive=True)])

    def kill(self):
        if self._process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None

    @contextmanager
    def paused(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    async def until_up(self):
        while True:
            assert self._process.poll() is None, (self.directory / "log").read_text()[-2000:]
            with suppress(aiohttp.ClientError):
                async with aiohttp.request("GET", f"{self.url}/v1/models") as response:
                    if response.status == 200:
                        return
            await asyncio.sleep(0.05)

    def _run(self, command, env=None):
        self.kill()
        with (self.directory / "log").open("ab") as log:
            self._process = subprocess.Popen(
                command, env=env, stdout=log, stderr=log, start_new_session=True
            )


class LlamaServer(Engine):
    def start(self, alias, *options):
        """In place of the one that runs, if one does. It loads its model after this returns."""
        host, port = self.address.split(":")
        command = [need_program("llama-server"), "--model", model_file(), "--alias", alias]
        command += ["--host", host, "--port", port, "--no-warmup", "--threads", "1"]
        self._run([*command, "--parallel", "2", "--ctx-size", "2048", *options])


class Ollama(Engine):
    async def start(self, *models):
        """It has these models, and holds one at a time."""
        program = Path(need_program("ollama")).resolve()
        env = {"PATH": os.environ["PATH"], "HOME": self.directory, "OLLAMA_HOST": self.address}
        env |= {"OLLAMA_MODELS": self.directory / "models", "OLLAMA_NO_CLOUD": "1"}
        env |= {"OLLAMA_MAX_LOADED_MODELS": "1"}
        # Installed beside llama.cpp, conda-forge's build would load that one's ggml, and crash.
        env |= {"LD_PRELOAD": ":".join(map(str, program.parents[1].glob("lib/ollama/*base.so.0")))}
        self._run([program, "serve"], env)
        await self.until_up()
        for number, model in enumerate(models):
            lines = [f"FROM {model_file()}", "PARAMETER num_thread 1"]
            lines.append(f"PARAMETER num_ctx {512 + 256 * number}")  # or they would share a runner
            (self.directory / "Modelfile").write_text("\n".join(lines))
            await asyncio.to_thread(
                subprocess.run,
                [program, "create", model],
                cwd=self.directory,
                env=env,
                check=True,
                capture_output=True,
            )
