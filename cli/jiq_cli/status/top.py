"""`jiq top` reads the cluster every second, and prints it once or keeps it on the screen."""

import asyncio
import shutil
import sys
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Any

import click

from jiq_cli.status import orders
from jiq_cli.status.fleet import discovered
from jiq_cli.status.picture import draw
from jiq_cli.status.view import Reader
from jiq_cli.status.watch import Watch
from jiq_cli.terminal.output import print_json
from jiq_common.net.addresses import Address
from jiq_common.net.loop import Signals

EVERY = 1.0
_LINES_OF_ONE_PICTURE = 200
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l"  # the second screen, no cursor
_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"


async def dismiss_dead(addresses: Sequence[Address], token: str) -> None:
    async with discovered(addresses, token) as fleet:
        watch = Watch(fleet)
        await watch.look()
        workers = (await Reader(fleet, watch).view())["workers"]
        dead = [row["name"] for row in workers if row["state"] == "dead"]
        orders.raise_if_all_refuse(await orders.dismiss(fleet, watch.events, dead))


async def show_once(addresses: Sequence[Address], as_json: bool) -> bool:
    """This returns whether every dispatcher answered."""
    async with aclosing(_views(addresses)) as views:
        view = await anext(views)
    if as_json:
        print_json(view)
    else:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 200
        click.echo("\n".join(draw(view, width, _LINES_OF_ONE_PICTURE)))
    return all(dispatcher["up"] for dispatcher in view["dispatchers"])


async def show_live(addresses: Sequence[Address]) -> None:
    async def keep_drawing() -> None:
        async for view in _views(addresses):
            width, height = shutil.get_terminal_size()
            lines = draw(view, width - 1, height)
            click.echo(_HOME + f"{_CLEAR_LINE}\n".join(lines) + _CLEAR_BELOW, nl=False)

    stopping = asyncio.create_task(Signals().stop.wait())
    click.echo(_ENTER, nl=False)
    drawing = asyncio.create_task(keep_drawing())
    try:
        for done in (await asyncio.wait([stopping, drawing], return_when="FIRST_COMPLETED"))[0]:
            done.result()
    finally:
        drawing.cancel()
        click.echo(_LEAVE, nl=False)


async def _views(addresses: Sequence[Address]) -> AsyncGenerator[dict[str, Any], None]:
    async with discovered(addresses, None) as fleet:
        watch = Watch(fleet)
        reader, watching = Reader(fleet, watch), asyncio.create_task(watch.keep_looking())
        try:
            while True:
                began = time.monotonic()
                yield await reader.view()
                await asyncio.sleep(max(began + EVERY - time.monotonic(), 0))
        finally:
            watching.cancel()
