"""`python -m benchmarks.support.grpc_servers FIRST_PORT COUNT`: grpcio servers of plain bytes.

Each does one call of Work at a time, for the seconds that the call names. The others only echo.
"""

import asyncio
import sys
from contextlib import contextmanager

import grpc

from benchmarks.support import peers

ANY_SIZE = ("grpc.max_receive_message_length", -1)


class Service:
    def __init__(self):
        self._free_at = 0.0

    async def work(self, message, _):
        now = asyncio.get_running_loop().time()
        self._free_at = max(self._free_at, now) + float(message)
        await asyncio.sleep(self._free_at - now)
        return b"done"

    async def echo(self, message, _):
        return message

    async def chat(self, messages, _):
        async for message in messages:
            yield message


async def serve(first, count):
    servers = []
    for port in range(first, first + count):
        service = Service()
        methods = {
            "Work": grpc.unary_unary_rpc_method_handler(service.work),
            "Echo": grpc.unary_unary_rpc_method_handler(service.echo),
            "Chat": grpc.stream_stream_rpc_method_handler(service.chat),
        }
        handlers = [grpc.method_handlers_generic_handler("b.B", methods)]
        server = grpc.aio.server(handlers=handlers, options=[ANY_SIZE])
        server.add_insecure_port(f"127.0.0.1:{port}")
        await server.start()
        servers.append(server)
    await asyncio.get_running_loop().create_future()


@contextmanager
def grpc_servers(count, core=None):
    """Their URLs."""
    first = peers.free_ports(count)
    command = [sys.executable, "-m", "benchmarks.support.grpc_servers", first, count]
    with peers.serving(command, first + count - 1, core):
        yield [f"h2c://127.0.0.1:{first + offset}" for offset in range(count)]


def channel_to(url):
    return grpc.aio.insecure_channel(
        url.partition("://")[2], [("grpc.enable_http_proxy", 0), ANY_SIZE]
    )


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), int(sys.argv[2])))
