"""Registering, training and refreshing a template, from the database to the catalog."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from nc_accel.catalog.connect import Connection, connect
from nc_accel.catalog.embeddings import store_embeddings
from nc_accel.catalog.fingerprint import Change, Fingerprint, take_fingerprint
from nc_accel.catalog.freshness import Reading
from nc_accel.catalog.status import inspect
from nc_accel.catalog.store import Catalog, Entry
from nc_accel.catalog.survey import Survey, observe
from nc_accel.engines.model import Model
from nc_accel.engines.request import Request
from nc_accel.errors import NcAccelError
from nc_accel.template.check import check_columns, check_template
from nc_accel.template.describe import describe
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train.cube import Cube
from nc_accel.train.labels import read_cube

if TYPE_CHECKING:
    from nc_accel.train.cluster import Cluster

Json = dict[str, Any]
Progress = Callable[[str, float], None]

_LEAST_SHARE = 0.25
"""Of the time budget, what fitting gets even when labelling has used it up."""


@dataclass(frozen=True)
class Registration:
    template: Template
    """As stored: its table has its schema, so that no later search_path matters."""
    replaced: bool
    warnings: list[str]


@dataclass(frozen=True)
class _Settings:
    seconds: float | None
    device: str
    seed: int
    progress: Progress
    workload: Sequence[str] = ()
    cluster: "Cluster | None" = None


@dataclass(frozen=True)
class _Labels:
    source: Source
    cube: Cube
    taken_at: datetime
    fingerprint: Fingerprint
    warnings: list[str]


def register(dsn: str | None, catalog_dsn: str | None, template: Template) -> Registration:
    """Checks the template against its table and stores it, creating the catalog if there is none."""
    with connect(dsn) as conn:
        source = describe(conn, template.table)
        check_template(conn, template, source)
        warnings = _warnings(template, *observe(conn, (source.schema, source.name)))
        [(table,)] = conn.execute("SELECT format('%%I.%%I', %s::text, %s::text)", [source.schema, source.name])
    template = template.model_copy(update={"table": table})
    with Catalog.open(dsn, catalog_dsn, create=True) as catalog:
        replaced = any(entry.name == template.name for entry in catalog.entries())
        catalog.register(template)
    return Registration(template, replaced, warnings)


def train(
    dsn: str | None,
    catalog_dsn: str | None,
    name: str,
    *,
    seconds: float | None = None,
    device: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
    workload: Sequence[str] = (),
    ray: str | None = None,
) -> Json:
    """Labels, fits and publishes a version, and gives the closing report. Waits for any other training of it.

    `seconds` includes the labelling. `workload` holds SQL statements like those that the model will be asked.
    `ray` is the address of a Ray cluster to label and fit on.
    """
    settings = _Settings(seconds, device, seed, progress or _quiet, workload)
    with Catalog.open(dsn, catalog_dsn) as catalog, ExitStack() as stack:
        catalog.entry(name)
        if ray is not None:
            from nc_accel.train.cluster import joining

            settings = replace(settings, cluster=stack.enter_context(joining(ray)))
        catalog.reserve(name, waiting=lambda: settings.progress(f"waiting for another training of {name}", 0.0))
        return _train(dsn, catalog_dsn, catalog.entry(name), settings)


def refresh(
    dsn: str | None,
    catalog_dsn: str | None,
    name: str,
    *,
    seconds: float | None = None,
    device: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
) -> Json:
    """Brings a template up to date at the least cost. The result's `action` is `none`, `extended` or `trained`.

    Without `seconds`, the budget is that of the version that is serving.
    """
    settings = _Settings(seconds, device, seed, progress or _quiet)
    with Catalog.open(dsn, catalog_dsn) as catalog:
        if not catalog.reserve(name):
            return {"template": name, "action": "none", "reason": "another training is under way"}
        entry = catalog.entry(name)
        version, base = entry.serving, None
        if version is None or version.spec != entry.spec:
            reason = "the template has changed" if version else "it was not trained"
        else:
            try:
                recorded, model = Fingerprint.load(version.fingerprint), catalog.load_version(version)
            except NcAccelError as error:
                reason = str(error)
            else:
                with connect(dsn) as conn:
                    conn.execute("SET statement_timeout = 0")
                    status = inspect(conn, version)
                found, reason = status.fingerprint, status.reason or "it is fresh"
                if status.state == "refused":
                    return {"template": name, "action": "none", "reason": reason, "warnings": [reason]}
                if status.expiring:
                    reason = "it is nearing max_staleness"
                elif found and found.tail:
                    reason, base = f"{found.tail:,} rows were appended", model
                elif found:
                    if found != recorded:
                        catalog.confirm(version, found)
                    return {"template": name, "action": "none", "reason": reason}
        if seconds is None and version:
            settings = replace(settings, seconds=version.report.get("time_budget"))
        report = _train(dsn, catalog_dsn, entry, settings, base)
        return {**report, "action": "extended" if report["extended"] else "trained", "reason": reason}


def _quiet(stage: str, done: float) -> None:
    pass


def _train(
    dsn: str | None, catalog_dsn: str | None, entry: Entry, settings: _Settings, base: Model | None = None
) -> Json:
    """With `base`, the serving model, fits only the rows past its watermark if the others are unchanged."""
    started, template, cluster = time.monotonic(), entry.template, settings.cluster
    settings.progress("labelling", 0.0)
    # Here, so that registering, and a refresh with nothing to do, need not wait for torch.
    from nc_accel.train import pipeline

    device = pipeline.choose_device(settings.device)
    base = base if base and pipeline.can_extend(base) else None
    with connect(dsn) as conn:
        labels = _label(conn, template, base, Fingerprint.load(entry.trained().fingerprint)) if base else None
        if labels is None:
            base, labels = None, _label(conn, template, cluster=cluster)
        assert labels is not None
        requests: list[Request] = []
        if settings.workload:
            from nc_accel.train.workload import requests_in

            requests, refusal = requests_in(conn, template, labels.source, labels.cube, settings.workload)
            if not requests:
                cause = refusal or f"none reads {template.table}"
                labels.warnings.append(f"the template can answer no query of the workload: {cause}")
    labelled = time.monotonic() - started

    budget = settings.seconds
    if budget is not None:
        budget = max(budget - (time.monotonic() - started), budget * _LEAST_SHARE)
    options: Json = {"seconds": budget, "device": device, "seed": settings.seed, "progress": settings.progress}
    if cluster and template.model == "product":
        options["fitter"] = cluster.fit_product
    elif cluster:
        labels.warnings.append(f"a {template.model} network cannot be fitted in parts, so Ray only labelled")
    if base:
        model, report = pipeline.extend_model(base, labels.cube, labels.taken_at, **options)
    else:
        model, report = pipeline.fit_model(
            template, labels.source, labels.cube, labels.taken_at, workload=requests, **options
        )
    report |= {"extended": base is not None, "warnings": [*report.get("warnings", ()), *labels.warnings]}
    report |= {"label_seconds": round(labelled, 2), "seconds": round(time.monotonic() - started, 2)}
    report["time_budget"] = settings.seconds
    if cluster:
        report["ray_tasks"] = cluster.tasks
    if settings.workload:
        report["workload"] = {"statements": len(settings.workload), "requests": len(requests)}
    # On a new connection, since the one that holds the reservation has been idle for long enough to be cut.
    with Catalog.open(dsn, catalog_dsn) as catalog:
        version = catalog.publish(entry, model, labels.fingerprint, report)
        try:
            store_embeddings(catalog.conn, version, model)
        except NcAccelError as error:
            report["warnings"].append(str(error))
    return {
        **version.report,
        "warnings": report["warnings"],
        "template": entry.name,
        "version": version.number,
        "trained_at": version.trained_at.isoformat(),
        "rows": version.rows,
        "network_bytes": version.network_bytes,
        "rollup_bytes": version.rollup_bytes,
    }


def _label(
    conn: Connection,
    template: Template,
    base: Model | None = None,
    before: Fingerprint | None = None,
    cluster: "Cluster | None" = None,
) -> _Labels | None:
    """Reads the cube and the fingerprint in one snapshot. None if the rows that `base` holds have changed."""
    source = describe(conn, template.table)
    # Before the snapshot, so that every write that the snapshot misses moves the counters past this reading.
    found, reading = observe(conn, (source.schema, source.name))
    with conn.transaction():
        conn.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0")
        # Reading takes the lock that holds the columns still.
        [(epoch, _)] = conn.execute(
            f"SELECT extract(epoch FROM statement_timestamp())::float8, EXISTS (SELECT FROM {source.sql})".encode()
        )
        source = describe(conn, source.sql)
        check_columns(template, source)
        if base is None or before is None:
            cube = cluster.read_cube(conn, template, source) if cluster else read_cube(conn, template, source)
        elif isinstance(before.compare(conn, found, reading), Change):
            return None
        else:
            cube = read_cube(conn, template, source, after=base.watermark, like=base.dimensions)
        fingerprint = take_fingerprint(conn, template, source, cube.watermark, reading)
    if before and fingerprint.shape != before.shape:
        return None
    taken_at = datetime.fromtimestamp(epoch, UTC)
    return _Labels(source, cube, taken_at, fingerprint, _warnings(template, found, reading))


def _warnings(template: Template, found: Survey, reading: Reading) -> list[str]:
    if found.barred:
        return [f"queries will not be accelerated: {found.barred}"]
    if (blind := found.blind or reading.blind) and template.max_age is None:
        return [f"queries will not be accelerated until the template sets max_staleness, since {blind}"]
    return []
