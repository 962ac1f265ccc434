"""What the API answers, from the catalog and the database. Nothing here knows HTTP."""

import json
import math
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import psycopg

from nc_accel import charts
from nc_accel.catalog.connect import Connection, connect
from nc_accel.catalog.store import Catalog, Entry
from nc_accel.catalog.usage import RouteCount, route_counts
from nc_accel.catalog.watch import Served, Watcher
from nc_accel.charts import render
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.errors import NcAccelError
from nc_accel.explorer.bundle import make_bundle
from nc_accel.explorer.exact import aggregates, exact_answers
from nc_accel.explorer.views import Selection, resolve, views_of
from nc_accel.template.describe import did_you_mean

_MOST_AT_ONCE = 2
"""Scans of the database, over all users."""
_READY_SECONDS = 10


class Unknown(NcAccelError):
    """There is no such template."""


class Invalid(NcAccelError):
    """The request names something that the model does not have."""


class Replaced(NcAccelError):
    """The page has another version of the model than the one that is serving."""


class TimedOut(NcAccelError):
    """Postgres took too long."""


@dataclass
class _Prepared:
    model: Model
    version: int

    def __post_init__(self) -> None:
        self.views = views_of(self.model)

    @cached_property
    def bundle(self) -> bytes:
        bundle = make_bundle(self.model, self.version, self.views)
        return json.dumps(bundle, separators=(",", ":"), allow_nan=False).encode()


class Site:
    """Safe to share between threads."""

    def __init__(self, dsn: str, catalog_dsn: str | None, watcher: Watcher, timeout: float) -> None:
        self._dsn, self._catalog_dsn, self._watcher, self._timeout = dsn, catalog_dsn, watcher, timeout
        self._prepared: WeakKeyDictionary[Served, _Prepared] = WeakKeyDictionary()
        self._scans = threading.Semaphore(_MOST_AT_ONCE)

    def templates(self) -> list[Json]:
        return [
            {"name": each.model.template.name, "table": each.model.template.table, "version": each.version}
            | _freshness(each)
            for each in sorted(self._all_served(), key=lambda each: each.model.template.name)
        ]

    def bundle(self, name: str) -> bytes:
        return self._prepare(self._served(name)).bundle

    def exact(self, name: str, version: int | None, aggregate: str, selection: Selection) -> Json:
        served = self._served(name)
        if version not in (None, served.version):
            raise Replaced(f"version {served.version} of {name} has replaced version {version}; reload the page")
        views, stats = self._prepare(served).views, aggregates(served.model)
        if aggregate not in stats:
            raise Invalid(f"{name} has no aggregate {aggregate!r}; it has {', '.join(stats)}")
        try:
            chosen = resolve(views, selection)
        except NcAccelError as error:
            raise Invalid(str(error)) from None
        with self._scanning() as conn:
            answers = exact_answers(conn, served.model, views, chosen, stats[aggregate], self._timeout)
        return answers | _freshness(served)

    def recommendations(self, name: str, k: int) -> list[Json]:
        table = self._served(name).model.source.sql
        render.renderer()  # Without the extra, this fails before the table is read.
        fresh = [each.model for each in self._watcher.served if _freshness(each)["freshness"] == "fresh"]
        with self._scanning() as conn:
            best = charts.recommend(conn, table, k, models=fresh)
        return [_recommendation(chart) for chart in best]

    def status(self) -> list[Json]:
        self._watcher.wait_ready(_READY_SECONDS)
        with Catalog.open(self._dsn, self._catalog_dsn) as catalog:
            entries, counts = catalog.entries(), route_counts(catalog)
        served = {each.model.template.name: each for each in self._watcher.served}
        return [
            _status(entry, served.get(entry.name), [count for count in counts if count.template == entry.name])
            for entry in entries
        ]

    def _all_served(self) -> tuple[Served, ...]:
        ready = self._watcher.wait_ready(_READY_SECONDS)
        if not ready and not self._watcher.served:
            raise NcAccelError(self._watcher.error or "the models are still being loaded; try again shortly")
        return self._watcher.served

    def _served(self, name: str) -> Served:
        by_name = {each.model.template.name: each for each in self._all_served()}
        if name not in by_name:
            raise Unknown(f"there is no trained template named {name}{did_you_mean(name, by_name)}")
        return by_name[name]

    def _prepare(self, served: Served) -> _Prepared:
        if served not in self._prepared:
            self._prepared[served] = _Prepared(served.model, served.version)
        return self._prepared[served]

    @contextmanager
    def _scanning(self) -> Iterator[Connection]:
        if not self._scans.acquire(timeout=self._timeout):
            raise TimedOut("Postgres is still answering earlier requests; try again shortly")
        try:
            with connect(self._dsn) as conn:
                conn.execute(f"SET statement_timeout = {max(round(1000 * self._timeout), 1)}")
                yield conn
        except psycopg.errors.QueryCanceled:
            raise TimedOut(f"Postgres did not answer within {self._timeout:g} s; raise --timeout") from None
        finally:
            self._scans.release()


def _recommendation(chart: charts.Chart) -> Json:
    described = chart.to_json()
    shown = ("title", "why", "score", "query", "sql", "route", "error_bound")
    return {key: described[key] for key in shown} | {"svg": render.svg([chart])}


def _freshness(served: Served) -> Json:
    verdict = served.verdict
    if verdict.expires <= time.monotonic():
        return {"freshness": "unknown", "reason": verdict.refusal or "the table cannot be checked just now"}
    if verdict.refusal:
        # Only a change to the table is final.
        return {"freshness": "stale" if verdict.expires == math.inf else "refused", "reason": verdict.refusal}
    if verdict.stale:
        return {"freshness": "stale", "reason": "the table may have changed; the model is within max_staleness"}
    return {"freshness": "fresh", "reason": None}


def _status(entry: Entry, served: Served | None, counts: list[RouteCount]) -> Json:
    routes: Counter[str] = Counter({"rollup": 0, "network": 0, "postgres": 0})
    refusals: Counter[str] = Counter()
    for count in counts:
        routes[count.route] += count.statements
        if count.refusal:
            refusals[count.refusal] += count.statements
    found = {"name": entry.name, "table": entry.spec.get("table"), "routes": dict(routes)}
    found["refusals"] = [{"refusal": name, "statements": n} for name, n in refusals.most_common()]
    version = entry.serving
    if version is None:
        return found | {"freshness": "untrained", "reason": None, "version": None}
    found |= _freshness(served) if served else {"freshness": "unknown", "reason": "the model is not loaded"}
    found |= {"version": version.number, "trained_at": version.trained_at.isoformat(), "rows": version.rows}
    found |= {"network_bytes": version.network_bytes, "rollup_bytes": version.rollup_bytes}
    return found | {key: version.report.get(key) for key in ("model", "rae", "coverage", "within_2_percent")}
