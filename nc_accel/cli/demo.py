"""`demo`."""

import signal
import threading
import time
from contextlib import ExitStack
from types import FrameType
from typing import Annotated, Any

import typer

from nc_accel.cli.options import AsJson, Seconds
from nc_accel.cli.output import note, percent, print_json, print_table, progress_bar, say
from nc_accel.cli.train import report_rows

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def demo(
    once: Annotated[bool, typer.Option("--once", help="Exit after the queries, instead of serving.")] = False,
    seconds: Seconds = 40,
    as_json: AsJson = False,
) -> None:
    """Try it all: an embedded Postgres, real flights, a trained template, and queries answered both ways."""
    from nc_accel.demo import dashboard, flights
    from nc_accel.embedded import EmbeddedPostgres, free_port
    from nc_accel.explorer import server as explorer
    from nc_accel.proxy.server import ProxyConfig, running
    from nc_accel.train import job

    tell = note if as_json else say
    serving = threading.Event()

    def stop(number: int, _: FrameType | None) -> None:
        # A second signal, as when both make and the terminal send one, must not cut the cleaning short.
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(0 if serving.is_set() else 128 + number)

    for number in _SIGNALS:
        signal.signal(number, stop)
    with ExitStack() as stack:
        tell("Starting a temporary Postgres, and loading the flights that left New York in 2013.")
        postgres = stack.enter_context(EmbeddedPostgres())
        flights.load(postgres.dsn)
        job.register(postgres.dsn, None, flights.TEMPLATE)
        tell(f"Training the template for {seconds:g} s.")
        with progress_bar() as progress:
            report = job.train(postgres.dsn, None, flights.TEMPLATE.name, seconds=seconds, progress=progress)
        proxy = stack.enter_context(running(ProxyConfig(postgres.dsn, listen=f"127.0.0.1:{free_port(6543)}")))
        address = postgres.url(proxy.port)
        results = dashboard.compare(postgres.dsn, address)
        page = stack.enter_context(
            explorer.running(explorer.ExplorerConfig(postgres.dsn, listen=f"127.0.0.1:{free_port(8543)}"))
        )
        if as_json:
            addresses = {"dsn": address, "postgres_dsn": postgres.dsn, "explorer": page}
            print_json(addresses | {"training": report, "queries": results})
        else:
            print_table((), report_rows(report))
            _print(results)
        if once:
            tell(f"\nThe proxy was at {address}, and the explorer at {page}. Without --once they keep serving.")
            return
        serving.set()
        tell(f"\nThe proxy is serving until Ctrl-C. Connect with:\n\n    psql {address}\n")
        tell("and try:\n\n    EXPLAIN APPROX ANALYZE SELECT carrier, avg(arr_delay) FROM flights GROUP BY 1;")
        tell(f"\nThe explorer is at {page}")
        while True:
            time.sleep(3600)


def _print(results: list[dict[str, Any]]) -> None:
    say()
    for number, result in enumerate(results, 1):
        say(f"{number}. {result['sql']}")
    say()
    rows = []
    for number, result in enumerate(results, 1):
        direct, proxied = result["postgres_ms"], result["proxy_ms"]
        times = f"{direct:.1f} ms", f"{proxied:.1f} ms", f"{direct / proxied:.0f}x"
        errors = percent(result["error_bound"]), percent(result["true_error"])
        rows.append((f"{number}. {result['title']}", result["route"], *times, *errors))
    print_table(("query", "route", "Postgres", "proxy", "faster", "bound", "true error"), rows)
    say("\nErrors and bounds are shares of the tallest bar. A bound holds for 95% of answers, so one may miss.")
