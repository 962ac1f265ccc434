"""Checks a sample of the network's answers against Postgres, and suspends a network that breaks its bounds.

The exact query is written from the engine's request. A client's own SQL never runs under the proxy's role.
"""

import contextlib
import logging
import math
import queue
import random
import threading
import time
from collections import deque
from collections.abc import MutableSet
from dataclasses import dataclass
from typing import Self

import numpy as np
import psycopg

from nc_accel.catalog.connect import Connection, connect, explain
from nc_accel.catalog.watch import Served, Watcher
from nc_accel.engines.estimate import error_by_group
from nc_accel.engines.model import Model
from nc_accel.engines.request import Cells, Op, Request
from nc_accel.errors import NcAccelError
from nc_accel.proxy.link import Outcome
from nc_accel.proxy.metrics import Metrics
from nc_accel.template import binning

log = logging.getLogger(__name__)

ALLOWED_BREACHES = 0.05
SIGNIFICANCE = 1e-5
"""Small, because the test is repeated after every audit."""
WINDOW = 500
"""The latest distinct requests that a network is judged on."""
MAX_WAITING = 8

_AGGREGATES = {Op.ROWS: "count(*)", Op.COUNT: "count({})", Op.SUM: "sum({})", Op.MEAN: "avg({})"}


@dataclass(frozen=True)
class _Sample:
    version: int
    model: Model
    request: Request
    cells: Cells


class Auditor:
    """A context manager. It runs one query at a time, and drops the samples that it cannot keep up with."""

    def __init__(
        self, dsn: str, share: float, watcher: Watcher, suspended: MutableSet[tuple[str, int]], metrics: Metrics
    ) -> None:
        self._dsn, self._share, self._watcher = dsn, share, watcher
        self._suspended = suspended
        self._metrics = metrics
        self._samples: queue.Queue[_Sample] = queue.Queue(MAX_WAITING)
        self._history: dict[str, tuple[int, deque[tuple[int, bool]]]] = {}
        """For each template: the version, and each audited request's hash with whether it broke its bound."""
        self._conn: Connection | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="nc_accel-audit", daemon=True)

    def __enter__(self) -> Self:
        if self._share:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        if conn := self._conn:
            with contextlib.suppress(psycopg.Error):
                conn.cancel_safe(timeout=1)
        if self._share:
            self._thread.join(2)

    def offer(self, outcome: Outcome) -> None:
        if random.random() < self._share and outcome.version is not None:
            with contextlib.suppress(queue.Full):
                self._samples.put_nowait(_Sample(outcome.version, *random.choice(outcome.estimates)))

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                sample = self._samples.get(timeout=0.2)
            except queue.Empty:
                continue
            name, result = sample.model.template.name, "failed"
            try:
                result = self._audit(sample)
            except (NcAccelError, psycopg.Error) as error:
                if not self._stop.is_set():
                    log.warning("an audit failed", extra={"template": name, "reason": explain(error)})
            except Exception:
                log.exception("an audit failed", extra={"template": name})
            self._metrics.count("audits", name, result)

    def _audit(self, sample: _Sample) -> str:
        name, request = sample.model.template.name, sample.request
        version, history = self._history.get(name, (None, deque()))
        if version != sample.version:
            history = deque(maxlen=WINDOW)
        # A dashboard repeats its queries, and one unlucky query is not many pieces of evidence.
        digest = _digest(request)
        # Of a bin that a range splits, a request knows the share that passes, not which rows.
        split = any(((mask > 0) & (mask < 1)).any() for mask in request.masks.values())
        if split or any(digest == seen for seen, _ in history) or not self._is_current(sample):
            return "skipped"
        with connect(self._dsn) as self._conn:
            error = true_error(self._conn, sample.model, request, sample.cells)
        if error is None or not self._is_current(sample):
            return "skipped"
        self._metrics.observe("audit_error", name, min(error, 1e3))
        broken = error > max(sample.cells.bounds.values(), default=0.0) + 1e-9
        history.append((digest, broken))
        self._history[name] = (sample.version, history)
        breaches = sum(broke for _, broke in history)
        if too_many(breaches, len(history)) and (name, sample.version) not in self._suspended:
            self._suspended.add((name, sample.version))
            about = {"template": name, "version": sample.version, "audits": len(history), "broken": breaches}
            log.error("a network breaks its error bounds and is suspended; train it again", extra=about)
        return "broken" if broken else "held"

    def _is_current(self, sample: _Sample) -> bool:
        return any(served.model is sample.model and _is_fresh(served) for served in self._watcher.served)


def _is_fresh(served: Served) -> bool:
    verdict = served.verdict
    return verdict.refusal is None and not verdict.stale and time.monotonic() < verdict.expires


def _digest(request: Request) -> int:
    masks = frozenset((position, mask.tobytes()) for position, mask in request.masks.items())
    groupings = frozenset((position, grouping.ids.tobytes()) for position, grouping in request.groupings.items())
    return hash((masks, groupings, request.stats))


def too_many(breaches: int, audits: int) -> bool:
    """Whether a network that keeps its promise would hardly ever break this many bounds.

    >>> too_many(10, 100), too_many(20, 100)
    (False, True)
    """
    tail = sum(
        math.comb(audits, count) * ALLOWED_BREACHES**count * (1 - ALLOWED_BREACHES) ** (audits - count)
        for count in range(breaches, audits + 1)
    )
    return tail < SIGNIFICANCE


def true_error(conn: Connection, model: Model, request: Request, cells: Cells) -> float | None:
    """The error of an estimate. None if the table has rows that the model has not, as past its watermark."""
    zone = next((dimension.time_zone for dimension in model.dimensions if dimension.time_zone), "UTC")
    with conn.transaction():
        conn.execute(
            """SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL search_path = pg_catalog;
               SET LOCAL row_security = off; SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL extra_float_digits = 3;
               SET LOCAL jit = off; SET LOCAL lock_timeout = '1s'; SET LOCAL statement_timeout = '10min'"""
        )
        conn.execute("SELECT set_config('TimeZone', %s, true)", [zone])
        if conn.execute(f"SELECT count(*) FROM {model.source.sql}".encode()).fetchone() != (model.rows,):
            return None
        rows = conn.execute(_exact_sql(model, request).encode()).fetchall()
    width = len(request.groupings)
    truths = {tuple(row[:width]): row[width:] for row in rows}
    groups = [tuple(int(cells.groups[position][cell]) for position in request.groupings) for cell in range(len(cells))]
    worst = 0.0
    for column, stat in enumerate(request.stats):
        truth = {group: float(values[column] or 0) for group, values in truths.items()}
        worst = max(worst, error_by_group(dict(zip(groups, cells.values[stat].tolist(), strict=True)), truth))
    return worst


def _exact_sql(model: Model, request: Request) -> str:
    """Joins each row, by the keys of its bins, to the bins that pass and their groups."""
    columns, joins = [], []
    for position in sorted({*request.masks, *request.groupings}):
        dimension = model.dimensions[position]
        written = model.template.dimensions[dimension.name]
        key = binning.key_sql(dimension.column, dimension.spec, closed=binning.is_closed(written))
        passing = np.flatnonzero(request.masks.get(position, np.ones(dimension.size)))
        grouping = request.groupings.get(position)
        keys = ",".join(str(dimension.keys[index]) for index in passing)
        groups = ",".join(map(str, grouping.ids[passing])) if grouping else ""
        columns.append(f"{key} AS k{position}")
        joins.append(
            f"JOIN unnest('{{{keys}}}'::int8[], '{{{groups}}}'::int4[]) AS d{position}(k{position}, g{position})"
            f" USING (k{position})"
        )
    measures = {measure.column.name: f"m{index}" for index, measure in enumerate(model.measures)}
    for measure in model.measures:
        columns.append(f"{binning.value_sql(measure.column)}::float8 AS {measures[measure.column.name]}")
    grouped = [f"g{position}" for position in request.groupings]
    aggregates = [_AGGREGATES[stat.op].format(measures.get(stat.measure or "")) for stat in request.stats]
    return (
        f"SELECT {', '.join(grouped + aggregates)} FROM (SELECT {', '.join(columns)} FROM {model.source.sql}) AS keyed"
        f" {' '.join(joins)} GROUP BY {', '.join(grouped) or '()'}"
    )
