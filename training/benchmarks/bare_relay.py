"""A relay that copies bytes and reads none: the least that a proxy on uvloop can cost.

python -m training.benchmarks.bare_relay PORT POSTGRES_HOST POSTGRES_PORT
"""

import asyncio
import socket
import sys
from typing import Any

import uvloop


class End(asyncio.Protocol):
    """One of a connection's two sockets."""

    transport: Any
    other: "End"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.other.transport.write(data)

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.other.transport.close()


async def serve(port: int, postgres_host: str, postgres_port: int) -> None:
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", port)) as listening:
        listening.setblocking(False)
        while True:
            accepted, _ = await loop.sock_accept(listening)
            client, server = End(), End()
            client.other, server.other = server, client
            await loop.create_connection(lambda end=server: end, postgres_host, postgres_port)
            await loop.connect_accepted_socket(lambda end=client: end, accepted)


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), sys.argv[2], int(sys.argv[3])))
