"""Counts routes and forwarded shapes, and adds them to the catalog from a thread of its own."""

import heapq
import logging
import re
import threading
import time
from collections import deque
from typing import Self

import psycopg

from nc_accel.catalog.connect import connect, explain
from nc_accel.catalog.store import Catalog, identity
from nc_accel.catalog.usage import MAX_SHAPES, RouteCount, Shape, add_usage
from nc_accel.errors import NcAccelError
from nc_accel.planner.lexer import redact
from nc_accel.planner.refusal import Why
from nc_accel.proxy.link import Outcome

log = logging.getLogger(__name__)

MAX_SHAPE_LENGTH = 16 * 1024
MAX_WAITING = 256
"""Statements redacted each second at most. Slow ones, which are the ones that matter, cannot come that fast."""

_NO_CURE = (Why.EXACT, Why.NOT_AGGREGATE)
_PARAMETER = re.compile(r'("[^"]*")|(?<![\w$])\$\d+')
_LIST = re.compile(r"(?i)\b(IN\s*\(|ARRAY\s*\[)\s*(-?\$\d+)(?:\s*,\s*-?\$\d+)+")


def shape_of(sql: str) -> str:
    """The statement without its literals, the same however long its lists are.

    >>> shape_of("SELECT count(*) FROM t WHERE a IN ('x', 'y') AND b > 5")
    'SELECT count(*) FROM t WHERE a IN ($1) AND b > $2'
    """
    numbers = iter(range(1, len(sql) + 1))
    shape = _PARAMETER.sub(lambda match: match[1] or f"${next(numbers)}", _LIST.sub(r"\1\2", redact(sql)))
    return shape.encode(errors="replace").decode().replace("\0", "")


class Usage:
    """A context manager. What cannot be written is kept, within bounds, for the next attempt."""

    def __init__(self, dsn: str, catalog_dsn: str | None, interval: float) -> None:
        self._dsn, self._catalog_dsn, self._interval = dsn, catalog_dsn, interval
        self._source: str | None = None
        # The event loop only ever adds to the totals, and the thread only reads them: no lock is needed.
        self._totals: dict[tuple[str, str, str], tuple[int, float]] = {}
        self._written: dict[tuple[str, str, str], tuple[int, float]] = {}
        self._waiting: deque[Outcome] = deque(maxlen=MAX_WAITING)
        self._shapes: dict[str, Shape] = {}
        self._complaint: str | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="nc_accel-usage", daemon=True)

    def __enter__(self) -> Self:
        if self._interval:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        if self._interval:
            self._thread.join(5)

    def record(self, outcome: Outcome) -> None:
        if outcome.template is not None:
            key = (outcome.template, outcome.route, outcome.refusal or "")
            statements, seconds = self._totals.get(key, (0, 0.0))
            self._totals[key] = (statements + 1, seconds + outcome.seconds)
        if outcome.route == "postgres" and outcome.refusal not in _NO_CURE and len(outcome.sql) <= MAX_SHAPE_LENGTH:
            self._waiting.append(outcome)

    def _run(self) -> None:
        due = time.monotonic() + self._interval
        stopping = False
        while not stopping:
            stopping = self._stop.wait(min(1.0, self._interval))
            try:
                self._gather()
                if stopping or time.monotonic() >= due:
                    due = time.monotonic() + self._interval
                    self._write()
            except (NcAccelError, psycopg.Error) as error:
                if (complaint := explain(error)) != self._complaint:
                    self._complaint = complaint
                    log.info("usage counts are not being stored", extra={"reason": complaint})
            except Exception:
                log.exception("usage counts failed")

    def _gather(self) -> None:
        for _ in range(len(self._waiting)):
            outcome = self._waiting.popleft()
            sql = shape_of(outcome.sql)
            _, _, statements, seconds = self._shapes.get(sql, (sql, "", 0, 0.0))
            self._shapes[sql] = Shape(sql, str(outcome.refusal or ""), statements + 1, seconds + outcome.seconds)
        if len(self._shapes) > MAX_SHAPES:
            kept = heapq.nlargest(MAX_SHAPES * 3 // 4, self._shapes.values(), key=lambda shape: shape.seconds)
            self._shapes = {shape.sql: shape for shape in kept}

    def _write(self) -> None:
        totals = self._totals.copy()
        routes = []
        for key, (statements, seconds) in totals.items():
            before = self._written.get(key, (0, 0.0))
            if statements > before[0]:
                routes.append(RouteCount(key[0], key[1], str(key[2]), statements - before[0], seconds - before[1]))
        if not routes and not self._shapes:
            return
        if self._catalog_dsn and self._source is None:
            with connect(self._dsn) as source:
                self._source = identity(source)
        with connect(self._catalog_dsn or self._dsn, "catalog") as conn:
            conn.execute("SET statement_timeout = '3s'")
            if add_usage(Catalog.attach(conn, self._source), routes, list(self._shapes.values())):
                self._written, self._shapes, self._complaint = totals, {}, None
