"""`explore`."""

import signal
import threading
from typing import Annotated

import typer

from nc_accel.cli.options import CatalogDsn, Dsn
from nc_accel.cli.output import say


def explore(
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where browsers connect.")] = "127.0.0.1:8543",
    token: Annotated[
        str | None,
        typer.Option(envvar="NC_ACCEL_EXPLORER_TOKEN", help="A secret that users must give. Needed beyond loopback."),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A name by which browsers reach it. May be repeated.")
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="The time Postgres gets to answer.")] = 30.0,
) -> None:
    """Serve the web explorer: linked charts, recommendations and status."""
    from nc_accel.explorer.server import ExplorerConfig, running

    config = ExplorerConfig(dsn, catalog, listen, token, tuple(allow_host or ()), timeout)
    stopping = threading.Event()
    with running(config) as address:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        say(f"The explorer is at {address} until Ctrl-C.")
        stopping.wait()
