"""Fuzz the parsers of calls, streams, ids, cookies, engines' pages, tables and logs.

    pip install atheris && python -m fuzz.parsers -max_total_time=120

A finding is an exception that is not the parser's own refusal.
"""

import asyncio
import sys

import atheris

with atheris.instrument_imports(include=["jiq_cli", "jiq_common", "jiq_dispatcher", "jiq_lab"]):
    from tests.support.damaged_input import PARSERS


class Source:
    def __init__(self, data):
        provider = atheris.FuzzedDataProvider(data)
        self.randint = provider.ConsumeIntInRange
        self.choice = provider.PickValueInList
        self.randbytes = provider.ConsumeBytes


def one_input(data):
    source = Source(data)
    source.choice(PARSERS)(source)


async def main():
    """An exchange asks for the running loop, though nothing here waits."""
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    asyncio.run(main())
