"""`train` and `refresh`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import psycopg
import typer

from nc_accel.catalog.connect import explain
from nc_accel.cli.options import AsJson, CatalogDsn, Device, Dsn, Name, Seconds, Seed, TrainingDevice
from nc_accel.cli.output import note, percent, print_json, print_table, progress_bar, say, size
from nc_accel.errors import NcAccelError


def train(
    name: Name,
    seconds: Seconds = None,
    device: TrainingDevice = Device.AUTO,
    seed: Seed = 0,
    workload: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Real queries to train for: a .sql file or a Postgres log.")
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Label and fit on a Ray cluster: HOST:PORT, or auto.")
    ] = None,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Label from Postgres, fit, calibrate, and publish a new version."""
    from nc_accel.train import job
    from nc_accel.train.statements import read_statements

    statements = read_statements(workload) if workload else []
    with progress_bar() as progress:
        report = job.train(
            dsn,
            catalog,
            name,
            seconds=seconds,
            device=device.value,
            seed=seed,
            progress=progress,
            workload=statements,
            ray=ray,
        )
    for warning in report["warnings"]:
        note(f"warning: {warning}")
    if as_json:
        print_json(report)
    else:
        say(f"Published version {report['version']} of {name} in {report['seconds']:.0f} s.")
        print_table((), report_rows(report))


def refresh(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One template. Default: all of them.")] = None,
    seconds: Seconds = None,
    device: TrainingDevice = Device.AUTO,
    seed: Seed = 0,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Retrain what is stale. Without a terminal, as under cron, it prints only what it changed or failed at."""
    from nc_accel.catalog.store import Catalog
    from nc_accel.train import job

    with Catalog.open(dsn, catalog) as store:
        names = [entry.name for entry in (store.entries() if name is None else [store.entry(name)])]
    results = []
    for each in names:
        try:
            with progress_bar() if sys.stderr.isatty() else nullcontext() as progress:
                done = job.refresh(
                    dsn, catalog, each, seconds=seconds, device=device.value, seed=seed, progress=progress
                )
        except (NcAccelError, psycopg.Error) as error:
            done = {"template": each, "action": "failed", "reason": explain(error)}
            note(f"nc-accel: cannot refresh {each}: {done['reason']}")
        results.append(done)
        for warning in done.get("warnings", ()):
            note(f"warning: {each}: {warning}")
        if not as_json and "version" in done:
            say(f"{each}: {done['action']}, now at version {done['version']} ({done['reason']})")
        elif not as_json and done["action"] == "none" and sys.stdout.isatty():
            say(f"{each}: nothing to do ({done['reason']})")
    if as_json:
        print_json(results if name is None else results[0])
    if any(done["action"] == "failed" for done in results):
        raise typer.Exit(1)


def report_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    """A training's closing report, as labelled lines."""
    rows = [
        ("rows", f"{report['rows']:,}"),
        ("network", size(report["network_bytes"])),
        ("rollups", size(report["rollup_bytes"])),
    ]
    if errors := ", ".join(f"{name} {percent(rae)}" for name, rae in report.get("rae", {}).items() if rae is not None):
        rows.append(("held-out RAE", errors))
    if report.get("coverage") is not None:
        held, answered = report["coverage"], report["answered_at_2_percent"]
        rows.append(("error bound", f"held for {held:.0%} of held-out answers; within 2% for {answered:.0%} of them"))
    if used := report.get("workload"):
        rows.append(("workload", f"{used['requests']:,} aggregates, from {used['statements']:,} statements"))
    if tasks := report.get("ray_tasks"):
        rows.append(("Ray tasks", f"{tasks['labelling']:,} labelled, {tasks['fitting']:,} fitted"))
    return rows
