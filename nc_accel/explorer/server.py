"""Runs the explorer."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import uvicorn

from nc_accel.catalog.store import Catalog
from nc_accel.catalog.watch import Watcher
from nc_accel.errors import NcAccelError
from nc_accel.explorer.app import create_app
from nc_accel.explorer.guard import is_loopback
from nc_accel.explorer.site import Site
from nc_accel.proxy.config import join_address, split_address

_SHORTEST_TOKEN = 16
_LONGEST_TIMEOUT = 86_400


@dataclass(frozen=True)
class ExplorerConfig:
    dsn: str = field(default="", repr=False)
    catalog_dsn: str | None = field(default=None, repr=False)
    listen: str = "127.0.0.1:8543"
    token: str | None = field(default=None, repr=False)
    hosts: tuple[str, ...] = ()
    """Further names by which browsers reach it."""
    timeout: float = 30.0
    """Seconds that Postgres gets for an exact answer."""

    def __post_init__(self) -> None:
        host, _ = split_address(self.listen)
        outside = [name for name in (host, *self.hosts) if not is_loopback(name)]
        if outside and not self.token:
            raise NcAccelError(
                f"{outside[0]} is not loopback, and the explorer shows the tables' data to whoever reaches it; "
                "set NC_ACCEL_EXPLORER_TOKEN or --token"
            )
        if self.token and not (len(self.token) >= _SHORTEST_TOKEN and all("!" <= c <= "~" for c in self.token)):
            raise NcAccelError(
                f"the token must be at least {_SHORTEST_TOKEN} ASCII characters, without spaces; "
                "openssl rand -hex 16 makes one"
            )
        if not 0 < self.timeout <= _LONGEST_TIMEOUT:
            raise NcAccelError(f"--timeout must be a number of seconds above 0 and at most {_LONGEST_TIMEOUT}")


@contextmanager
def running(config: ExplorerConfig) -> Iterator[str]:
    """Serves in a thread, and gives the page's address."""
    host, port = split_address(config.listen)
    with Catalog.open(config.dsn, config.catalog_dsn):
        pass  # A wrong connection string is better told now than on the page.
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise NcAccelError(f"cannot listen on {config.listen}: {error.strerror}; choose another --listen") from None
    with listener, Watcher(config.dsn, config.catalog_dsn) as watcher:
        site = Site(config.dsn, config.catalog_dsn, watcher, config.timeout)
        app = create_app(site, config.token, (host, *config.hosts))
        options = uvicorn.Config(
            app, log_config=None, lifespan="off", ws="none", server_header=False, timeout_graceful_shutdown=2
        )
        server = uvicorn.Server(options)
        thread = threading.Thread(target=server.run, args=[[listener]], name="nc_accel-explorer", daemon=True)
        address = f"http://{join_address(host, listener.getsockname()[1])}/"
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join(5)
