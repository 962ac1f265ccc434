"""Starts a proxy: `serve` as the whole process, `running` in a thread."""

import asyncio
import logging
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass

import uvloop
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from nc_accel.catalog.watch import Watcher
from nc_accel.engines import native
from nc_accel.errors import NcAccelError
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.config import ProxyConfig, join_address, split_address
from nc_accel.proxy.listener import Seats, bind, is_exposed
from nc_accel.proxy.login import admits_without_password
from nc_accel.proxy.logs import LogStyle
from nc_accel.proxy.metrics import Report
from nc_accel.proxy.tls import load_identity
from nc_accel.proxy.upstream import Upstream
from nc_accel.proxy.worker import Worker, prepare_process

__all__ = ["ProxyConfig", "RunningProxy", "running", "serve"]

log = logging.getLogger(__name__)


def serve(config: ProxyConfig, logs: LogStyle | None = None) -> None:
    """Serves until SIGTERM or SIGINT, then drains; a second signal stops at once. Call it on the main thread."""
    logs = logs or LogStyle()
    logs.install()
    prepare_process()
    upstream = Upstream.from_dsn(config.dsn)
    with _listening(config, upstream) as sockets:
        host, port = sockets[0].getsockname()[:2]

        def announce() -> None:
            about = {"listen": join_address(host, port), "postgres": str(upstream), "workers": config.workers}
            if config.metrics and status_port:
                about["metrics"] = join_address(split_address(config.metrics)[0], status_port)
            log.info("serving", extra=about)
            if not native.kernels:
                log.warning("the kernels are not compiled, so estimates are slower; reinstall with a C compiler")

        if config.workers > 1:
            from nc_accel.proxy.supervisor import Supervisor

            supervisor = Supervisor(config, sockets, logs)
            with _reporting(config.metrics, upstream, supervisor.reports) as status_port:
                supervisor.run(announce)
        else:
            worker = Worker(config, sockets, Seats([0], 0))
            allowances = iter([config.drain_timeout])

            def on_signal() -> None:
                seconds = next(allowances, 0.0)
                log.info("draining", extra={"seconds": seconds})
                worker.stop(seconds)

            def on_ready() -> None:
                for number in (signal.SIGTERM, signal.SIGINT):
                    asyncio.get_running_loop().add_signal_handler(number, on_signal)
                announce()

            with _reporting(config.metrics, upstream, lambda: [worker.report()]) as status_port:
                worker.run(on_ready)
    log.info("stopped")


@dataclass(frozen=True)
class RunningProxy:
    host: str
    port: int
    metrics_port: int | None
    watcher: Watcher
    accelerator: Accelerator

    def dsn(self, dsn: str) -> str:
        """That DSN, pointed at the proxy. Its TLS options are dropped, since they describe Postgres."""
        kept = {key: value for key, value in conninfo_to_dict(dsn).items() if not key.startswith(("ssl", "host"))}
        return make_conninfo("", **{**kept, "host": self.host, "port": self.port})


@contextmanager
def running(config: ProxyConfig) -> Iterator[RunningProxy]:
    """One worker in a thread, with its models loaded. On exit, open connections are closed without draining.

    A client in the same process must cancel with psycopg's `cancel_safe`: `cancel` blocks every thread while it waits.
    """
    upstream = Upstream.from_dsn(config.dsn)
    started: Future[asyncio.AbstractEventLoop] = Future()

    def run() -> None:
        try:
            worker.run(lambda: started.set_result(asyncio.get_running_loop()))
        except BaseException as error:
            if started.done():
                raise
            started.set_exception(error)

    with _listening(config, upstream) as sockets:
        host, port = sockets[0].getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        worker = Worker(config, sockets, Seats([0], 0))
        with _reporting(config.metrics, upstream, lambda: [worker.report()]) as status_port:
            thread = threading.Thread(target=run, name="nc_accel-proxy", daemon=True)
            thread.start()
            loop = started.result()
            try:
                yield RunningProxy(host, port, status_port, worker.watcher, worker.accelerator)
            finally:
                loop.call_soon_threadsafe(worker.stop, 0.0)
                thread.join()


def _reporting(
    address: str | None, upstream: Upstream, reports: Callable[[], Sequence[Report]]
) -> AbstractContextManager[int | None]:
    """Gives the port of /metrics. A proxy without one does not spend memory on the HTTP server's modules."""
    if address is None:
        return nullcontext()
    from nc_accel.proxy.status import status_server

    return status_server(address, upstream, reports)


@contextmanager
def _listening(config: ProxyConfig, upstream: Upstream) -> Iterator[list[socket.socket]]:
    """Binds, and checks what can be checked before a client comes."""
    if config.tls_cert:
        load_identity(config.tls_cert, config.tls_key)
    with ExitStack() as stack:
        sockets = [stack.enter_context(sock) for sock in bind(*split_address(config.listen))]
        target = "127.0.0.1" if upstream.address == "localhost" else upstream.address
        own = {(target, upstream.port), *([("0.0.0.0", upstream.port)] if target == "127.0.0.1" else [])}
        if any(sock.getsockname()[:2] in own for sock in sockets):
            raise NcAccelError(f"the DSN points at the proxy's own address, {upstream}; point it at Postgres")
        if is_exposed(sockets):
            if not config.allow_passwordless and uvloop.run(admits_without_password(upstream)):
                raise NcAccelError(
                    f"refusing to listen on {config.listen}: Postgres asks no password of connections from this "
                    "machine (trust, peer or ident), so anyone who reaches the proxy could log in; require a "
                    "password in pg_hba.conf, or pass --allow-passwordless"
                )
            if not config.tls_cert:
                log.warning("listening beyond loopback without TLS; see --tls-cert")
        yield sockets
