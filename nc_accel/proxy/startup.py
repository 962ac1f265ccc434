"""A client's first packets: the choice of encryption, then a start-up or a cancel request.

Negotiation reads the bare socket, and never a byte too many: whatever follows belongs to the TLS handshake.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import Mapping
from typing import cast

from nc_accel.proxy.tls import ALPN
from nc_accel.proxy.wire import message

SSL_REQUEST = struct.pack("!II", 8, 80877103)
GSSENC_REQUEST = struct.pack("!II", 8, 80877104)
CANCEL_CODE = struct.pack("!I", 80877102)
MAX_STARTUP_BYTES = 10_004
MAX_LOGIN_MESSAGE_BYTES = 65_539
"""Both are Postgres's own limits, with the length word."""

_TLS_HANDSHAKE = b"\x16"


class Rejection(Exception):
    """Ends a connection with a FATAL error. The text goes to the client and to the log."""

    def __init__(self, code: str, text: str, hint: str | None = None) -> None:
        super().__init__(text)
        self.code = code
        self.hint = hint

    def __bytes__(self) -> bytes:
        fields = {"S": "FATAL", "V": "FATAL", "C": self.code, "M": f"nc_accel: {self}", "H": self.hint}
        text = "".join(f"{key}{value.replace(chr(0), '')}\0" for key, value in fields.items() if value)
        return message(b"E", text.encode(errors="replace") + b"\0")


class Leg(asyncio.Protocol):
    """One socket during login, read a message at a time. Afterwards a `Connection` takes its transport over."""

    transport: asyncio.Transport

    def __init__(self, activity: asyncio.Event) -> None:
        self.activity = activity
        """Set when anything happens on either leg."""
        self.buffer = bytearray()
        self.closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        if len(self.buffer) > 2 * MAX_LOGIN_MESSAGE_BYTES:
            self.transport.pause_reading()
        self.activity.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self.activity.set()

    @property
    def tls(self) -> ssl.SSLObject | None:
        return self.transport.get_extra_info("ssl_object")

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    async def wait(self) -> None:
        self.activity.clear()
        await self.activity.wait()

    async def read(self, count: int) -> bytes:
        """Raises EOFError if the peer hangs up first."""
        while len(self.buffer) < count:
            if self.closed:
                raise EOFError
            self.transport.resume_reading()
            await self.wait()
        data = bytes(self.buffer[:count])
        del self.buffer[:count]
        return data

    async def read_message(self) -> tuple[bytes, bytes]:
        kind, length = struct.unpack("!cI", await self.read(5))
        if not 4 <= length <= MAX_LOGIN_MESSAGE_BYTES:
            raise Rejection("08P01", "invalid message length during login")
        return kind, await self.read(length - 4)


def tune(sock: socket.socket) -> None:
    """Keepalives free the backend of a peer that vanished without a word, after about two minutes."""
    sock.setblocking(False)
    if sock.family == socket.AF_UNIX:
        return
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 6)):
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def negotiate(sock: socket.socket, context: ssl.SSLContext | None) -> Leg:
    """Takes the socket over, and gives a leg whose next bytes are the start-up packet."""
    loop = asyncio.get_running_loop()
    leg = Leg(asyncio.Event())
    try:
        tune(sock)
        direct = await _peek(sock) == _TLS_HANDSHAKE
        if direct and context is None:
            raise EOFError  # The client would not understand an error.
        encrypted = direct or await _answer_requests(sock, context is not None, leg.buffer)
    except BaseException as error:
        if isinstance(error, Rejection):
            with contextlib.suppress(OSError):
                sock.send(bytes(error))
                sock.recv(MAX_STARTUP_BYTES)  # Closing over unread bytes would reset the connection, error and all.
        sock.close()
        raise
    await loop.connect_accepted_socket(lambda: leg, sock, ssl=context if encrypted else None)
    if direct and leg.tls and leg.tls.selected_alpn_protocol() != ALPN:
        leg.transport.abort()
        raise Rejection("08P01", f'direct TLS needs the ALPN protocol "{ALPN}"')
    return leg


async def _answer_requests(sock: socket.socket, has_tls: bool, head: bytearray) -> bool:
    """Whether TLS was agreed. If not, `head` is left holding the first bytes of the start-up packet."""
    loop = asyncio.get_running_loop()
    unasked = {SSL_REQUEST, GSSENC_REQUEST}
    while True:
        head.clear()
        for size in (4, 8):
            while len(head) < size:
                if not (data := await loop.sock_recv(sock, size - len(head))):
                    raise EOFError
                head += data
            _packet_length(bytes(head[:4]))
        if (request := bytes(head)) not in unasked:
            return False
        unasked.remove(request)
        if request == SSL_REQUEST and has_tls:
            with contextlib.suppress(BlockingIOError):
                if sock.recv(1, socket.MSG_PEEK):
                    raise Rejection("08P01", "received unencrypted data after an SSL request")
            head.clear()
            await loop.sock_sendall(sock, b"S")
            return True
        await loop.sock_sendall(sock, b"N")


async def _peek(sock: socket.socket) -> bytes:
    loop = asyncio.get_running_loop()
    readable = asyncio.Event()
    while True:
        with contextlib.suppress(BlockingIOError):
            return sock.recv(1, socket.MSG_PEEK)
        readable.clear()
        loop.add_reader(sock.fileno(), readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(sock.fileno())


def _packet_length(head: bytes) -> int:
    length = int.from_bytes(head)
    if not 8 <= length <= MAX_STARTUP_BYTES:
        raise Rejection("08P01", "invalid length of start-up packet")
    return length


async def read_packet(client: Leg) -> bytes:
    head = await client.read(4)
    return head + await client.read(_packet_length(head) - 4)


def parse_packet(packet: bytes) -> dict[str, str]:
    """The parameters of a start-up packet. Postgres negotiates the minor version, and judges the values."""
    major, minor = struct.unpack("!HH", packet[4:8])
    if major != 3:
        raise Rejection("0A000", f"unsupported frontend protocol {major}.{minor}")
    fields = packet[8:].decode(errors="replace").split("\0")
    names, values = fields[:-2:2], fields[1:-2:2]
    if fields[-2:] != ["", ""] or len(names) != len(values) or not all(names):
        raise Rejection("08P01", "invalid layout of start-up packet")
    parameters = dict(zip(names, values, strict=True))
    if not parameters.get("user"):
        raise Rejection("28000", "no user name in the start-up packet")
    parameters["database"] = parameters.get("database") or parameters["user"]
    return parameters


def build_packet(parameters: Mapping[str, str]) -> bytes:
    body = "".join(f"{name}\0{value}\0" for name, value in parameters.items()).encode() + b"\0"
    return struct.pack("!IHH", len(body) + 8, 3, 0) + body


def is_replication(parameters: Mapping[str, str]) -> bool:
    """Postgres takes any unambiguous prefix of a boolean."""
    value = parameters.get("replication", "0").lower()
    return not (value in ("0", "of", "off") or "false".startswith(value) or "no".startswith(value))
