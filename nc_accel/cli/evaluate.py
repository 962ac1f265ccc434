"""`evaluate`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn, Name, Seed
from nc_accel.cli.output import note, percent, print_json, print_table, progress_bar, say


class Engine(StrEnum):
    AUTO = "auto"
    ROLLUP = "rollup"
    NETWORK = "network"


def evaluate(
    name: Name,
    queries: Annotated[int, typer.Option(min=1, metavar="N", help="How many. Each is a scan for Postgres.")] = 200,
    seed: Seed = 0,
    max_error: Annotated[float, typer.Option(min=0, metavar="SHARE", help="As nc_accel.max_error.")] = 0.02,
    engine: Annotated[Engine, typer.Option(help="As nc_accel.engine.")] = Engine.AUTO,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Measure the true error on fresh dashboard queries, against Postgres."""
    from nc_accel.catalog.status import inspect
    from nc_accel.catalog.store import Catalog
    from nc_accel.train import evaluate as evaluation

    with Catalog.open(dsn, catalog) as store:
        version = store.entry(name).trained()
        model = store.load_version(version)
    with connect(dsn) as conn:
        status = inspect(conn, version)
        if status.state != "fresh":
            note(f"warning: {status.reason}")
        with progress_bar() as progress:
            report = evaluation.evaluate(
                conn, model, queries=queries, seed=seed, max_error=max_error, engine=engine.value, progress=progress
            )
    if as_json:
        print_json({**report, "version": version.number, "freshness": status.state})
        return
    routes = ", ".join(f"{share:.0%} {route}" for route, share in report["routes"].items())
    say(f"{queries:,} fresh queries at max_error = {max_error:g}, engine = {engine}: {routes}.\n")
    _print(report)
    say("\nThe network alone, whatever its error bound:\n")
    _print(report["network"])


def _print(report: dict[str, Any]) -> None:
    rows = [
        [label, each["answers"], *(percent(each[key]) for key in ("median_error", "p95_error", "rae", "coverage"))]
        for label, each in (*report["aggregates"].items(), ("all", {**report, "rae": None}))
    ]
    print_table(("aggregate", "answers", "median error", "95th percentile", "RAE", "network bound held"), rows)
