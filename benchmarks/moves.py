"""A quarter of the emulated inference servers are killed under 500 streams."""

import asyncio
import json
import os
import signal
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from time import monotonic

import aiohttp

from benchmarks.report import QUICK, publish, table
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_environment
from jiq_cli.cluster.live_run import entrances
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.prompts.text import text_after, text_of

STREAMS, HOSTS, SERVERS_A_HOST, DISPATCHERS = (40 if QUICK else 500), 4, 2, 2
PROMPT, ANSWER = 500, 900  # tokens


@dataclass
class Stream:
    prompt: str
    body: bytearray = field(default_factory=bytearray)
    times: list = field(default_factory=list)

    async def read(self, session, url):
        call = {"model": "synthetic", "messages": [{"role": "user", "content": self.prompt}]}
        call |= {"max_tokens": ANSWER, "stream": True, "stream_options": {"include_usage": True}}
        async with session.post(f"{url}/v1/chat/completions", json=call) as response:
            async for data in response.content.iter_any():
                self.times.append(monotonic())
                self.body += data

    @property
    def ends(self):
        return self.body.count(b"data: [DONE]")

    def parsed(self):
        return [json.loads(line[6:]) for line in self.body.splitlines() if line[6:7] == b"{"]

    def is_lost(self):
        return not self.ends or any("error" in event for event in self.parsed())

    def is_right(self):
        """It has the text of an uncut answer, one id, one role, one end, and the true usage."""
        *chunks, last = events = self.parsed()
        choices = [chunk["choices"][0] for chunk in chunks]
        return (
            "".join(each["delta"].get("content", "") for each in choices)
            == text_after(self.prompt.encode(), ANSWER)
            and len({event["id"] for event in events}) == self.ends == 1
            and sum("role" in each["delta"] for each in choices) == 1
            and [each["finish_reason"] for each in choices if each["finish_reason"]] == ["length"]
            and (last["usage"]["prompt_tokens"], last["usage"]["completion_tokens"])
            == (PROMPT, ANSWER)
        )

    def has_moved(self):
        return len({event.get("system_fingerprint") for event in self.parsed()} - {None}) > 1

    def gap_after(self, moment):
        return max((b - a for a, b in pairwise(self.times) if b > moment), default=0.0)


async def load(urls, victim):
    """Return the streams, and when the servers were killed."""
    streams = [Stream(text_of(str(number), PROMPT)) for number in range(STREAMS)]
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        reading = []
        for stream, url in zip(streams, cycle(urls)):
            reading.append(asyncio.create_task(stream.read(session, url)))
            if len(reading) % 50 == 0:
                await asyncio.sleep(0.1)
        while not all(s.body or task.done() for s, task in zip(streams, reading, strict=True)):
            await asyncio.sleep(0.05)
        await asyncio.sleep(1)
        if any(stream.ends for stream in streams):
            raise RuntimeError("the streams did not all run at once")
        os.kill(victim, signal.SIGKILL)
        killed = monotonic()
        await asyncio.gather(*reading, return_exceptions=True)
    return streams, killed


def run(sidecars):
    """Each process stands for a host with two servers, and the first is killed."""
    with ExitStack() as stack:
        hosts, urls = [], []
        for host in range(HOSTS):
            ports = range(first := peers.free_ports(SERVERS_A_HOST), first + SERVERS_A_HOST)
            command = [sys.executable, "-m", "jiq_cli", "worker", "--api", "openai"]
            command += ["--listen", first, "--count", SERVERS_A_HOST, "--name", f"h{host}-{{1}}"]
            command += ["--max-running", 128, "--stream-interval", "200ms"]
            hosts.append(stack.enter_context(peers.serving(command, ports[-1])))
            urls += [f"http://127.0.0.1:{port}" for port in ports]
        options = {"backend": urls, "dispatchers": DISPATCHERS, "no_sidecars": not sidecars}
        with LocalCluster(api="openai", **options) as cluster:
            return asyncio.run(load(entrances(cluster), hosts[0].pid))


def row(sidecars):
    streams, killed = run(sidecars)
    whole = [stream for stream in streams if not stream.is_lost()]
    lost, garbled = len(streams) - len(whole), sum(not stream.is_right() for stream in whole)
    moved = sum(stream.has_moved() for stream in streams)
    gap = max(stream.gap_after(killed) for stream in streams)
    return ["With sidecars" if sidecars else "Without", moved, lost, garbled, f"{gap:.2f} s"]


def main():
    os.environ.update(compiled_environment())
    publish(
        "moves",
        f"""## Servers that die under streams

{STREAMS} chats stream at once through {DISPATCHERS} dispatchers, each with an event every 200 ms, \
when {SERVERS_A_HOST} of {HOSTS * SERVERS_A_HOST} emulated servers get SIGKILL. A stream is \
garbled unless it has the text of an uncut answer, one id, one end and the true usage.

{table(["Streams", "Moved", "Lost", "Garbled", "Longest pause"], [row(True), row(False)])}
""",
    )


if __name__ == "__main__":
    main()
