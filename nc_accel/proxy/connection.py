"""The relay between a client that has logged in and its backend.

A socket is read only while the opposite one takes what it is given, and the two directions stall independently, so
a connection holds a bounded number of bytes and a client that writes before it reads cannot deadlock.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, Protocol

from nc_accel.proxy.link import Link
from nc_accel.proxy.polling import Poller
from nc_accel.proxy.startup import Leg, Rejection
from nc_accel.proxy.wire import ProtocolError

log = logging.getLogger(__name__)

WRITE_BUFFER_BYTES = 256 * 1024
BACKLOG_BYTES = 4 * 1024 * 1024
"""Above the longest message that a session holds whole: it must be able to receive the rest."""
LINGER_SECONDS = 30.0
"""How long the last bytes of a closing connection may take to leave."""
_STREAM_BYTES = 8192
"""Postgres and libpq write in pieces of this size. Polling between those would only take time from their writer."""


class Conversation(Protocol):
    """What the relay needs of a session."""

    @property
    def idle(self) -> bool: ...

    @property
    def backlog(self) -> int: ...

    def from_client(self, data: bytes) -> None: ...

    def from_server(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class Untouched:
    """In place of a session, for replication."""

    idle = False
    backlog = 0

    def __init__(self, link: Link) -> None:
        self._link = link

    def from_client(self, data: bytes) -> None:
        self._link.to_server(data)

    def from_server(self, data: bytes) -> None:
        self._link.to_client(data)

    def close(self) -> None:
        pass


class Connection:
    """A session's `Link`."""

    def __init__(
        self, client: Leg, server: Leg, pool: Executor, poller: Poller, converse: Callable[[Link], Conversation]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._pool = pool
        self.poller = poller
        self.client, self.server = client.transport, server.transport
        # The transports' own methods, so that relaying a chunk costs no call in between.
        self.to_client: Any = self.client.write
        self.to_server: Any = self.server.write
        self.session = converse(self)
        self.closed = asyncio.Event()
        self.failure: str | None = None
        """`protocol` or `internal`, if that is why it closed."""
        self.server_full = False
        self.client_paused = False
        self.client_gone = False

    def start(self, client: Leg, server: Leg) -> None:
        """Takes over from the login, with whatever it had read ahead."""
        for leg, end in ((server, _ServerEnd(self)), (client, _ClientEnd(self))):
            if not leg.transport.is_closing():
                leg.transport.set_protocol(end)
                leg.transport.set_write_buffer_limits(WRITE_BUFFER_BYTES)
                leg.transport.resume_reading()
        for leg, receive in ((server, self.session.from_server), (client, self.session.from_client)):
            if leg.buffer:
                self._step(receive, bytes(leg.buffer))
                leg.buffer.clear()
        if self.client.is_closing() or self.server.is_closing():
            self.close()

    def offload(self, work: Callable[[], Any], done: Callable[[Future[Any]], None]) -> None:
        def finished(future: Future[Any]) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has ended.
                self._loop.call_soon_threadsafe(self._step, done, future)

        self._pool.submit(work).add_done_callback(finished)

    def _step(self, call: Callable[[Any], None], argument: Any) -> None:
        if self.closed.is_set():
            return
        try:
            call(argument)
        except Exception as error:
            self.fail(error)
        self.throttle()

    def throttle(self) -> None:
        """Reads from the client only while both the session and the backend keep up."""
        if self.closed.is_set():
            return
        backlog = self.session.backlog
        if self.client_gone:
            if not backlog:
                self.close()
        elif (pause := self.server_full or backlog > BACKLOG_BYTES) != self.client_paused:
            self.client_paused = pause
            _set_reading(self.client, not pause)

    def client_left(self) -> None:
        """Statements sent just before hanging up still reach Postgres, as they would without the proxy."""
        self.client_gone = self.client_paused = True
        self._loop.call_later(LINGER_SECONDS, self.close)

    def fail(self, error: Exception) -> None:
        if isinstance(error, ProtocolError):
            self.failure = "protocol"
            self.close(Rejection("08P01", str(error)))
        elif self.client.is_closing() or self.server.is_closing():
            self.close()  # A write found the socket dead before the loop could say so.
        else:
            self.failure = "internal"
            log.error("a session failed; its connection is closed", exc_info=error)
            self.close(Rejection("XX000", "internal error; the proxy's log has the details"))

    def close(self, farewell: Rejection | None = None) -> None:
        if self.closed.is_set():
            return
        self.closed.set()
        if farewell is not None and not self.client.is_closing():
            self.client.write(bytes(farewell))
        for transport in (self.client, self.server):
            if not transport.is_closing():
                if transport.get_write_buffer_size():
                    self._loop.call_later(LINGER_SECONDS, transport.abort)
                elif transport is self.server and transport.get_extra_info("ssl_object"):
                    # A polite TLS shutdown would read and discard all the rest of an abandoned result.
                    self._loop.call_later(0.5, transport.abort)
                transport.close()
        try:
            self.session.close()
        except Exception:
            log.exception("a session failed while closing")


def _set_reading(transport: asyncio.Transport, reading: bool) -> None:
    if transport.is_closing():
        return
    if reading:
        transport.resume_reading()
    else:
        transport.pause_reading()


class _ClientEnd(asyncio.Protocol):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._session = connection.session
        self._poller = connection.poller

    def data_received(self, data: bytes) -> None:
        if len(data) < _STREAM_BYTES:
            self._poller.arrived(self._poller.after_client)
        try:
            self._session.from_client(data)
        except Exception as error:
            self._connection.fail(error)
        if self._session.backlog:
            self._connection.throttle()

    def pause_writing(self) -> None:
        _set_reading(self._connection.server, False)

    def resume_writing(self) -> None:
        _set_reading(self._connection.server, True)

    def eof_received(self) -> bool:
        if not self._session.backlog or self._connection.client.get_extra_info("ssl_object"):
            return False
        self._connection.client_left()
        return True  # Keeps the socket open, for the replies to what the session still holds.

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.close()


class _ServerEnd(asyncio.Protocol):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._session = connection.session
        self._poller = connection.poller

    def data_received(self, data: bytes) -> None:
        if len(data) < _STREAM_BYTES:
            self._poller.arrived(self._poller.after_server)
        try:
            self._session.from_server(data)
        except Exception as error:
            self._connection.fail(error)
        if self._connection.client_paused:
            self._connection.throttle()

    def pause_writing(self) -> None:
        self._connection.server_full = True
        self._connection.throttle()

    def resume_writing(self) -> None:
        self._connection.server_full = False
        self._connection.throttle()

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.close()
