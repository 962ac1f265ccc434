"""Accepts clients, sees each through login to its relay, and drains them at the end."""

import asyncio
import errno
import logging
import socket
from collections.abc import MutableSequence, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import ip_address

from nc_accel.errors import NcAccelError
from nc_accel.proxy import startup
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.config import ProxyConfig, join_address
from nc_accel.proxy.connection import Connection, Conversation, Untouched
from nc_accel.proxy.link import Link
from nc_accel.proxy.login import Denied, Policy, log_in
from nc_accel.proxy.metrics import Metrics
from nc_accel.proxy.polling import Poller
from nc_accel.proxy.session import Session
from nc_accel.proxy.startup import Leg, Rejection
from nc_accel.proxy.tls import load_identity
from nc_accel.proxy.upstream import Upstream

log = logging.getLogger(__name__)

MAX_UNINTRODUCED = 512
"""Sockets of one worker that have yet to send a start-up packet. One more evicts the oldest."""
OFFLOAD_THREADS = 2


@dataclass(frozen=True)
class Seats:
    """The number of clients at each worker, in memory that all of them share. A worker writes only its own."""

    taken: MutableSequence[int]
    worker: int


class Listener:
    def __init__(
        self,
        config: ProxyConfig,
        sockets: Sequence[socket.socket],
        seats: Seats,
        accelerator: Accelerator,
        metrics: Metrics,
    ) -> None:
        self._config = config
        self._sockets = sockets
        self._seats = seats
        self._accelerator = accelerator
        self._metrics = metrics
        self._upstream = Upstream.from_dsn(config.dsn)
        self._identity = load_identity(config.tls_cert, config.tls_key) if config.tls_cert else None
        self._policy = Policy(
            certificate=self._identity.certificate if self._identity else None,
            strict_scram=config.strict_scram,
            require_password=is_exposed(sockets) and not config.allow_passwordless,
        )
        self._pool = ThreadPoolExecutor(OFFLOAD_THREADS, thread_name_prefix="nc_accel-offload")
        self._tasks: set[asyncio.Task[None]] = set()
        self._unintroduced: dict[asyncio.Task[None], None] = {}
        self.connections: set[Connection] = set()
        self.draining = False
        self._deadline = float("inf")

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._poller = Poller(self._config.busy_poll / 1e6)
        for sock in self._sockets:
            sock.setblocking(False)
            self._watch(sock)

    def drain(self, seconds: float) -> None:
        """Stops accepting, and gives transactions this long to end. A second call can shorten the wait."""
        self._deadline = min(self._deadline, self._loop.time() + seconds)
        if not self.draining:
            self.draining = True
            for sock in self._sockets:
                self._loop.remove_reader(sock.fileno())
                sock.close()

    async def drained(self) -> None:
        farewell = Rejection("57P01", "the proxy is shutting down")
        for task in list(self._unintroduced):
            task.cancel()
        while self._tasks:
            for connection in list(self.connections):
                if isinstance(connection.session, Untouched):
                    connection.close()
                elif connection.session.idle and not connection.client.get_write_buffer_size():
                    connection.close(farewell)
            if self._loop.time() >= self._deadline:
                for task in self._tasks:
                    task.cancel()
            await asyncio.wait(self._tasks, timeout=0.02)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _watch(self, sock: socket.socket) -> None:
        if not self.draining:
            self._loop.add_reader(sock.fileno(), self._accept, sock)

    def _accept(self, listening: socket.socket) -> None:
        """One client a turn, which leaves the next to whichever worker is least busy."""
        try:
            sock, peer = listening.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        except OSError as error:
            log.error("cannot accept a client", extra={"reason": error.strerror})
            self._loop.remove_reader(listening.fileno())
            self._loop.call_later(1, self._watch, listening)
            return
        if len(self._unintroduced) >= MAX_UNINTRODUCED:
            oldest = next(iter(self._unintroduced))
            del self._unintroduced[oldest]
            oldest.cancel()
        task = self._loop.create_task(self._attend(sock, join_address(*peer[:2])))
        self._tasks.add(task)
        self._unintroduced[task] = None
        task.add_done_callback(self._forget)

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._unintroduced.pop(task, None)

    async def _attend(self, sock: socket.socket, peer: str) -> None:
        client: Leg | None = None
        about = {"client": peer}
        seated = False
        try:
            async with asyncio.timeout(self._config.login_timeout):
                client = await startup.negotiate(sock, self._identity.context if self._identity else None)
                packet = await startup.read_packet(client)
                # Before any limit: a full proxy must still cancel, and older clients cancel without TLS.
                if packet[4:8] == startup.CANCEL_CODE:
                    self._metrics.count("cancels")
                    await self._upstream.cancel(packet)
                    return
                parameters = startup.parse_packet(packet)
                about |= {"user": parameters["user"], "database": parameters["database"]}
                self._admit(client)
                seated = True
                server = await log_in(client, packet, self._upstream, self._policy)
            self._metrics.count("logins", "ok")
            log.debug("client logged in", extra=about)
            await self._relay(client, server, parameters, about)
        except Denied as denial:
            self._turn_away(client, denial.response, denial.code, "Postgres refused the login", about)
        except Rejection as rejection:
            self._turn_away(client, bytes(rejection), rejection.code, str(rejection), about)
        except TimeoutError:
            late = Rejection("57014", f"the login took more than {self._config.login_timeout:g} s")
            self._turn_away(client, bytes(late), late.code, str(late), about)
        except (EOFError, OSError) as error:
            log.debug("client left before logging in", extra={**about, "reason": str(error)})
        except Exception:
            self._metrics.count("connection_errors", "internal")
            log.exception("a connection failed", extra=about)
        finally:
            if seated:
                self._seats.taken[self._seats.worker] -= 1
            if client is not None and not client.transport.is_closing():
                client.transport.close()

    def _admit(self, client: Leg) -> None:
        if self._config.require_tls and not client.tls:
            raise Rejection("28000", "this proxy accepts only TLS connections", "Connect with sslmode=require.")
        if sum(self._seats.taken) >= self._config.max_connections:
            raise Rejection("53300", f"too many clients; the proxy's limit is {self._config.max_connections}")
        self._seats.taken[self._seats.worker] += 1
        self._unintroduced.pop(asyncio.current_task(), None)  # type: ignore[arg-type]

    def _turn_away(self, client: Leg | None, response: bytes, code: str, reason: str, about: dict[str, str]) -> None:
        self._metrics.count("logins", code)
        log.warning("login refused", extra={**about, "sqlstate": code, "reason": reason})
        if client is not None:
            client.write(response)

    async def _relay(self, client: Leg, server: Leg, parameters: dict[str, str], about: dict[str, str]) -> None:
        def converse(link: Link) -> Conversation:
            if startup.is_replication(parameters):
                return Untouched(link)
            return Session(self._accelerator, link, parameters)

        try:
            connection = Connection(client, server, self._pool, self._poller, converse)
        except BaseException:
            server.transport.abort()
            raise
        self.connections.add(connection)
        try:
            connection.start(client, server)
            await connection.closed.wait()
        finally:
            connection.close()
            self.connections.discard(connection)
        if connection.failure:
            self._metrics.count("connection_errors", connection.failure)
            log.warning("connection closed on an error", extra={**about, "kind": connection.failure})


def bind(host: str, port: int) -> list[socket.socket]:
    """A listening socket for each of the host's addresses, all on one port."""
    sockets: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        addresses = sorted({(family, target[0]) for family, _, _, _, target in found})
        for family, address in addresses:
            try:
                sockets.append(socket.create_server((address, port), family=family, backlog=1024))
            except OSError as error:
                # `localhost` names ::1 even where IPv6 is switched off.
                if not sockets or error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise
            port = sockets[0].getsockname()[1]
    except (OSError, UnicodeError) as error:
        for sock in sockets:
            sock.close()
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise NcAccelError(f"cannot listen on {join_address(host, port)}: {reason}") from None
    return sockets


def is_exposed(sockets: Sequence[socket.socket]) -> bool:
    """Whether other machines can reach them."""
    return not all(ip_address(sock.getsockname()[0]).is_loopback for sock in sockets)
