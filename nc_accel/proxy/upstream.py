"""The way to Postgres: its address and its TLS, from the DSN as libpq reads it."""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any, Self

import psycopg
from psycopg import pq
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from nc_accel.errors import NcAccelError
from nc_accel.proxy.config import join_address
from nc_accel.proxy.startup import SSL_REQUEST, Leg, Rejection, tune
from nc_accel.proxy.tls import upstream_context

_ATTEMPTS = {
    "disable": (False,),
    "allow": (False, True),
    "prefer": (True, False),
    "require": (True,),
    "verify-ca": (True,),
    "verify-full": (True,),
}
"""For each sslmode, whether to ask for TLS, in order."""


@dataclass(frozen=True)
class Upstream:
    host: str
    """The name on the certificate, or the folder of a Unix socket."""
    address: str
    """The same, or the DSN's `hostaddr`."""
    port: int
    user: str
    database: str
    attempts: tuple[bool, ...]
    context: ssl.SSLContext | None
    timeout: float

    @classmethod
    def from_dsn(cls, dsn: str) -> Self:
        options = _resolve(dsn)
        host, port = options["host"], options.get("port", "5432")
        address = options.get("hostaddr", host)
        if "," in host + address + port:
            raise NcAccelError("the DSN names several hosts; a proxy stands in front of one server, so keep one")
        if not (port.isdecimal() and 0 < int(port) < 2**16) or "@" in host[1:]:
            raise NcAccelError("the DSN's host or port is invalid; percent-encode any @ or / in a URL's password")
        if options["sslmode"] not in _ATTEMPTS:
            raise NcAccelError(f"sslmode must be one of {', '.join(_ATTEMPTS)}, not {options['sslmode']!r}")
        if options.get("gssencmode") == "require":
            raise NcAccelError("gssencmode=require is not supported; encrypt with sslmode instead")
        attempts = (False,) if address.startswith(("/", "@")) else _ATTEMPTS[options["sslmode"]]
        user, timeout = options.get("user", ""), options.get("connect_timeout", "")
        return cls(
            host=host,
            address=address,
            port=int(port),
            user=user,
            database=options.get("dbname", user),
            attempts=attempts,
            context=upstream_context(options) if any(attempts) else None,
            timeout=(int(timeout) if timeout.isdecimal() else 0) or 10,
        )

    def __str__(self) -> str:
        return self.path or join_address(self.address, self.port)

    @property
    def path(self) -> str | None:
        return f"{self.address}/.s.PGSQL.{self.port}" if self.address.startswith(("/", "@")) else None

    async def legs(self, activity: asyncio.Event) -> AsyncGenerator[Leg, None]:
        """A connection for each way that sslmode allows, best first. Raises OSError if there is none."""
        tried: set[bool] = set()
        for tls in self.attempts:
            if tls in tried:
                continue
            try:
                async with asyncio.timeout(self.timeout):
                    leg = await self._connect(tls, activity)
            except OSError as error:
                if tried:
                    return
                if isinstance(error, ssl.SSLError) and tls != self.attempts[-1]:
                    continue
                raise
            tried.add(leg.tls is not None)
            yield leg

    async def cancel(self, packet: bytes) -> None:
        """Clients hold their backend's own key, so any worker, or any proxy, can pass a cancel request on."""
        async with contextlib.aclosing(self.legs(asyncio.Event())) as legs:
            leg = await anext(legs)
        try:
            leg.write(packet)
            # Postgres hangs up once it has signalled the backend. A client that went on sooner could see its next
            # statement cancelled.
            while not leg.closed:
                await leg.wait()
        finally:
            leg.transport.abort()

    async def reachable(self) -> bool:
        try:
            async with asyncio.timeout(2):
                (await self._open()).close()
        except OSError:
            return False
        return True

    def unreachable(self, error: OSError) -> Rejection:
        if isinstance(error, ssl.SSLError | socket.gaierror) or not error.errno:
            reason = str(error) or ("timed out" if isinstance(error, TimeoutError) else "it closed the connection")
        else:
            reason = os.strerror(error.errno)
        return Rejection("08006", f"cannot reach Postgres at {self}: {reason}")

    async def _open(self) -> socket.socket:
        loop = asyncio.get_running_loop()
        targets: list[tuple[int, Any]]
        if self.path:
            targets = [(socket.AF_UNIX, "\0" + self.path[1:] if self.path.startswith("@") else self.path)]
        else:
            found = await loop.getaddrinfo(self.address, self.port, type=socket.SOCK_STREAM)
            targets = [(family, target) for family, _, _, _, target in found]
        failure = OSError("the host has no address")
        for family, target in targets:
            with contextlib.ExitStack() as unless_connected:
                try:
                    sock = unless_connected.enter_context(socket.socket(family))
                    tune(sock)
                    await loop.sock_connect(sock, target)
                except OSError as error:
                    failure = error
                else:
                    unless_connected.pop_all()
                    return sock
        raise failure

    async def _connect(self, tls: bool, activity: asyncio.Event) -> Leg:
        loop = asyncio.get_running_loop()
        sock = await self._open()
        try:
            if tls:
                await loop.sock_sendall(sock, SSL_REQUEST)
                # One byte only: anything behind it is unauthenticated, and must fail the handshake.
                answer = await loop.sock_recv(sock, 1)
                if answer not in (b"S", b"N"):
                    raise ConnectionError("it did not answer as Postgres does")
                tls = answer == b"S"
                if not tls and all(self.attempts):
                    raise ConnectionError("it offers no TLS, which the DSN's sslmode requires")
        except BaseException:
            sock.close()
            raise
        leg = Leg(activity)
        if self.path:
            await loop.create_unix_connection(lambda: leg, sock=sock)
        elif tls:
            await loop.create_connection(lambda: leg, sock=sock, ssl=self.context, server_hostname=self.host)
        else:
            await loop.create_connection(lambda: leg, sock=sock)
        return leg


def _resolve(dsn: str) -> dict[str, str]:
    """The DSN's options, completed from the service file, the environment and libpq's defaults."""
    try:
        conninfo_to_dict(dsn)
    except (psycopg.Error, UnicodeError):
        # libpq's own message quotes the string, password and all.
        raise NcAccelError(
            "the DSN is malformed; write postgresql://user@host:port/name or 'host=... dbname=...'"
        ) from None
    # libpq completes options only on its way to connect. An invalid one stops it just short of the network.
    attempt = pq.PGconn.connect_start(make_conninfo(dsn, target_session_attrs="unconnected").encode())
    try:
        options = {option.keyword.decode(): os.fsdecode(option.val) for option in attempt.info if option.val}
        if "sslmode" not in options:
            raise NcAccelError(f"the DSN is invalid: {attempt.error_message.decode(errors='replace').strip()}")
        options.setdefault("host", options.get("hostaddr") or os.fsdecode(attempt.host))
        return options
    finally:
        attempt.finish()
