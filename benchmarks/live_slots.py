"""`--slots auto`, live before emulated inference servers."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

from benchmarks.report import QUICK, publish, table
from benchmarks.support.live_flood import (
    COLUMNS,
    MEASURED,
    TO_LEARN,
    Fleet,
    chat,
    serving,
    side_by_side,
)
from jiq_cli.cluster.ports import Ports
from tests.support.cluster import fetch, wait_until

BURST = 100 if QUICK else 3000


@contextmanager
def emulated(running, *options):
    with closing(Ports()) as ports, ExitStack() as exits:
        urls = [f"http://127.0.0.1:{ports.reserve()}" for _ in range(3)]
        for url in urls:
            command = ["worker", "--api", "openai", "--listen", url.removeprefix("http://")]
            command += ["--max-running", str(running), "--log-level", "error", *options]
            process = subprocess.Popen([sys.executable, "-m", "jiq_cli", *command])
            exits.enter_context(process)
            exits.callback(process.terminate)
        for url in urls:
            wait_until(lambda url=url: fetch(f"{url}/health").status == 200)
        yield urls


async def burst(urls):
    """It returns how many were answered."""
    async with serving(urls) as (_, session):
        calls = [chat(session, "synthetic", 5) for _ in range(BURST)]
        ends = await asyncio.gather(*calls, return_exceptions=True)
    return sum(not isinstance(each, Exception) for each in ends)


def main():
    with emulated(4, "--no-gauges") as small, emulated(16) as large:
        fleets = [
            Fleet("3, no gauges", small, "synthetic", 4, 100, 3, 0.15),
            Fleet("3, with gauges", large, "synthetic", 16, 100, 3, 0.15),
        ]
        rows = asyncio.run(side_by_side(fleets))
        answered = asyncio.run(burst(large))
    publish(
        "live_slots",
        "### Learned slots, live\n\n"
        "Three dispatchers, with no option but a route's priority, stand before emulated servers. "
        "Three clients for each slot send one chat after another, and urgent chats of one token "
        f"come beside them. Those are measured for {MEASURED} s, from {TO_LEARN} s after the "
        "start. *Strict* has the true slots. The targets are 1.5 and 97%.\n\n"
        f"{table(COLUMNS, rows)}\n\n"
        f"Of a burst of {BURST:,} requests at the larger servers, {answered:,} were answered.",
    )


if __name__ == "__main__":
    main()
