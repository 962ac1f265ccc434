"""Registering, training and refreshing a template, from the database to the catalog."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from nc_accel.catalog.connect import Connection, connect
from nc_accel.catalog.embeddings import store_embeddings
from nc_accel.catalog.fingerprint import Fingerprint
from nc_accel.catalog.freshness import Reading
from nc_accel.catalog.status import inspect
from nc_accel.catalog.store import Catalog, Entry
from nc_accel.catalog.survey import Survey, observe
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.engines.request import Request
from nc_accel.errors import NcAccelError
from nc_accel.template.align import align
from nc_accel.template.check import check_template
from nc_accel.template.describe import describe
from nc_accel.template.spec import Template
from nc_accel.train.budget import Progress
from nc_accel.train.snapshot import Snapshot, read_appended, read_table

if TYPE_CHECKING:
    from nc_accel.train.cluster import Cluster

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
class _Need:
    """What a refresh has to do."""

    reason: str
    training: bool = True
    base: Model | None = None
    """The serving model, if the rows that it holds are unchanged."""
    refused: bool = False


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

    `seconds` includes the labelling. `workload` holds SQL statements like those that the model will be asked; the
    version keeps those that it can answer, for `refresh`. `ray` is the address of a Ray cluster to label and fit on.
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

    Without `seconds`, the budget is that of the version that is serving. So is the workload.
    """
    settings = _Settings(seconds, device, seed, progress or _quiet)
    with Catalog.open(dsn, catalog_dsn) as catalog:
        if not catalog.reserve(name):
            return {"template": name, "action": "none", "reason": "another training is under way"}
        entry = catalog.entry(name)
        need = _examine(dsn, catalog, entry)
        if not need.training:
            warnings = {"warnings": [need.reason]} if need.refused else {}
            return {"template": name, "action": "none", "reason": need.reason, **warnings}
        if version := entry.serving:
            budget = version.report.get("time_budget") if seconds is None else seconds
            settings = replace(settings, seconds=budget, workload=catalog.workload(version))
        report = _train(dsn, catalog_dsn, entry, settings, need.base)
        return {**report, "action": "extended" if report["extended"] else "trained", "reason": need.reason}


def _quiet(stage: str, done: float) -> None:
    pass


def _examine(dsn: str | None, catalog: Catalog, entry: Entry) -> _Need:
    """Compares the serving version with its table. If nothing differs, the catalog records that."""
    version = entry.serving
    if version is None:
        return _Need("it was not trained")
    if version.spec != entry.spec:
        return _Need("the template has changed")
    try:
        recorded, model = Fingerprint.load(version.fingerprint), catalog.load_version(version)
    except NcAccelError as error:
        return _Need(str(error))
    with connect(dsn) as conn:
        conn.execute("SET statement_timeout = 0")
        status = inspect(conn, version)
    found, reason = status.fingerprint, status.reason or "it is fresh"
    if status.state == "refused":
        return _Need(reason, training=False, refused=True)
    if status.expiring:
        return _Need("it is nearing max_staleness")
    if found is None:
        return _Need(reason)
    if found.tail:
        return _Need(f"{found.tail:,} rows were appended", base=model)
    if found != recorded:
        catalog.confirm(version, found)
    return _Need(reason, training=False)


def _train(
    dsn: str | None, catalog_dsn: str | None, entry: Entry, settings: _Settings, base: Model | None = None
) -> Json:
    """With `base`, the serving model, fits only the rows past its watermark if the others are unchanged."""
    started, template, cluster = time.monotonic(), entry.template, settings.cluster
    settings.progress("labelling", 0.0)
    # Here, so that registering, and a refresh with nothing to do, need not wait for torch.
    from nc_accel.train import pipeline

    device = pipeline.choose_device(settings.device)
    with connect(dsn) as conn:
        snapshot = None
        if base and pipeline.can_extend(base):
            snapshot = read_appended(conn, template, base, Fingerprint.load(entry.trained().fingerprint))
        if snapshot is None:
            base, snapshot = None, read_table(conn, template, cluster)
        warnings = _warnings(template, snapshot.survey, snapshot.fingerprint.reading)
        statements, requests = _plan(conn, template, snapshot, base, settings.workload, warnings)
    labelled = time.monotonic() - started

    if settings.seconds is None:
        seconds = pipeline.default_seconds(len(snapshot.cube), labelled - snapshot.scan_seconds)
    else:
        seconds = max(settings.seconds - labelled, settings.seconds * _LEAST_SHARE)
    options: Json = {"seconds": seconds, "device": device, "seed": settings.seed}
    options |= {"progress": settings.progress, "workload": requests}
    if cluster and template.model == "product":
        options["fitter"] = cluster.fit_product
    elif cluster:
        warnings.append(f"a {template.model} network cannot be fitted in parts, so Ray only labelled")
    if base:
        model, report = pipeline.extend_model(base, snapshot.cube, snapshot.taken_at, **options)
    else:
        model, report = pipeline.fit_model(template, snapshot.source, snapshot.cube, snapshot.taken_at, **options)

    report |= {"extended": base is not None, "warnings": warnings, "time_budget": settings.seconds}
    report |= {"label_seconds": round(labelled, 2), "seconds": round(time.monotonic() - started, 2)}
    if cluster:
        report["ray_tasks"] = cluster.tasks
    if settings.workload:
        report["workload"] = {"statements": len(settings.workload), "requests": len(requests)}
    # On a new connection, since the one that holds the reservation has been idle for long enough to be cut.
    with Catalog.open(dsn, catalog_dsn) as catalog:
        return _publish(catalog, entry, model, snapshot.fingerprint, report, statements)


def _plan(
    conn: Connection,
    template: Template,
    snapshot: Snapshot,
    base: Model | None,
    statements: Sequence[str],
    warnings: list[str],
) -> tuple[list[str], list[Request]]:
    """The statements that the new model can answer, and their requests. Warns if there are none."""
    if not statements:
        return [], []
    # Here, since the planner is slow to import.
    from nc_accel.train.workload import plan_workload

    cube = snapshot.cube
    dimensions = tuple(each.merged for each in align(base.dimensions, cube.dimensions)) if base else cube.dimensions
    workload = plan_workload(conn, template, snapshot.source, dimensions, cube.measures, statements)
    if not workload.requests:
        cause = workload.refusal or f"none reads {template.table}"
        warnings.append(f"the template can answer no query of the workload: {cause}")
    return workload.statements, workload.requests


def _publish(
    catalog: Catalog, entry: Entry, model: Model, fingerprint: Fingerprint, report: Json, workload: Sequence[str]
) -> Json:
    version = catalog.publish(entry, model, fingerprint, report, workload)
    warnings = list(report["warnings"])
    try:
        store_embeddings(catalog.conn, version, model)
    except NcAccelError as error:
        warnings.append(str(error))
    return {
        **version.report,
        "warnings": warnings,
        "template": entry.name,
        "version": version.number,
        "trained_at": version.trained_at.isoformat(),
        "rows": version.rows,
        "network_bytes": version.network_bytes,
        "rollup_bytes": version.rollup_bytes,
    }


def _warnings(template: Template, found: Survey, reading: Reading) -> list[str]:
    if found.barred:
        return [f"queries will not be accelerated: {found.barred}"]
    if (blind := found.blind or reading.blind) and template.max_age is None:
        return [f"queries will not be accelerated until the template sets max_staleness, since {blind}"]
    return []
