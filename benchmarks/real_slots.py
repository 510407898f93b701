"""`--slots auto` before a real llama.cpp server and a real Ollama."""

import asyncio
import tempfile
from pathlib import Path

import aiohttp

from benchmarks.report import publish, table
from benchmarks.support.live_flood import COLUMNS, Fleet, chat, side_by_side
from tests.support.dispatching import Rig
from tests.support.engines import LlamaServer, Ollama


async def measure(directory):
    async with Rig(directory) as rig:
        (llama := LlamaServer(rig, "llama")).start("smol")
        await (ollama := Ollama(rig, "ollama")).start("smol")
        await llama.until_up()
        async with aiohttp.ClientSession(ollama.url) as session:
            await chat(session, "smol", 1)  # which loads the model
        return await side_by_side(
            [
                Fleet("llama.cpp", [llama.url], "smol", 2, 8, 4, 0.8, llama.cpu_seconds),
                Fleet("Ollama", [ollama.url], "smol", 1, 8, 4, 0.8, ollama.cpu_seconds),
            ]
        )


def main():
    with tempfile.TemporaryDirectory() as directory:
        rows = asyncio.run(measure(Path(directory)))
    publish(
        "real_slots",
        "### Learned slots, before llama.cpp and Ollama\n\n"
        "This is the run of [the live section](#learned-slots-live) before one real server of each "
        "kind, with SmolLM2-135M on one thread, and four clients for each slot. llama.cpp states "
        "its slots, and Ollama's are learned from its answers. Each figure rests on about 20 "
        "urgent chats, so it is rough. Throughput follows the machine's speed, which drifts by far "
        "more than 3% between runs, so its target cannot be checked here. The last column shows "
        "whether the server idled.\n\n" + table([*COLUMNS, "server's CPU ÷ no limit's"], rows),
    )


if __name__ == "__main__":
    main()
