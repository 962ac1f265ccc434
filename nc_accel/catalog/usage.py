"""What proxies have counted: routes and refusals by template, and the shapes of the aggregates that they forwarded."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from nc_accel.catalog.migrate import LOCK_CLASS, applied
from nc_accel.catalog.store import Catalog

MAX_SHAPES = 1000
"""The shapes kept: those that took the most time, among those seen in the last 30 days."""

_MIGRATION = 2
"""It made these tables. A proxy never migrates, so it may find a catalog without them."""
_LOCK = -2
"""The second key of the advisory lock: migrations have 0, and trainings positive ones."""


class RouteCount(NamedTuple):
    template: str
    route: str
    refusal: str
    """Empty unless the route is `postgres`."""
    statements: int
    seconds: float


class Shape(NamedTuple):
    sql: str
    """With parameters in place of literals."""
    refusal: str
    statements: int
    seconds: float


def add_usage(catalog: Catalog, routes: Sequence[RouteCount], shapes: Sequence[Shape]) -> bool:
    """Adds to the stored totals, all or nothing. False if there is no catalog to hold them."""
    conn, source = catalog.conn, catalog.source
    if _MIGRATION not in applied(conn):
        return False
    with conn.transaction(), conn.cursor() as cursor:
        # Workers take turns, or their upserts could deadlock.
        cursor.execute("SELECT pg_catalog.pg_advisory_xact_lock(%s, %s)", [LOCK_CLASS, _LOCK])
        cursor.executemany(
            """INSERT INTO nc_accel.routes AS old (template_id, route, refusal, statements, seconds)
               SELECT id, %s, %s, %s, %s FROM nc_accel.templates WHERE source = %s AND name = %s
               ON CONFLICT (template_id, route, refusal) DO UPDATE SET last_seen = now(),
                   statements = old.statements + excluded.statements, seconds = old.seconds + excluded.seconds""",
            [(each.route, each.refusal, each.statements, each.seconds, source, each.template) for each in routes],
        )
        cursor.executemany(
            """INSERT INTO nc_accel.shapes AS old (source, digest, sql, refusal, statements, seconds)
               VALUES (%s, %s, %s, %s, %s, %s)
               ON CONFLICT (source, digest) DO UPDATE SET last_seen = now(), refusal = excluded.refusal,
                   statements = old.statements + excluded.statements, seconds = old.seconds + excluded.seconds""",
            [(source, hashlib.sha256(shape.sql.encode()).digest(), *shape) for shape in shapes],
        )
        if shapes:
            cursor.execute(
                """DELETE FROM nc_accel.shapes WHERE source = %(source)s AND digest NOT IN (
                       SELECT digest FROM nc_accel.shapes
                       WHERE source = %(source)s AND last_seen > now() - interval '30 days'
                       ORDER BY seconds DESC LIMIT %(most)s)""",
                {"source": source, "most": MAX_SHAPES},
            )
    return True


def route_counts(catalog: Catalog) -> list[RouteCount]:
    """Since each template was registered, over all proxies."""
    if _MIGRATION not in applied(catalog.conn):
        return []
    rows = catalog.conn.execute(
        """SELECT name, route, refusal, statements, seconds
           FROM nc_accel.routes JOIN nc_accel.templates ON id = template_id
           WHERE source = %s ORDER BY name, statements DESC, route, refusal""",
        [catalog.source],
    )
    return [RouteCount(*row) for row in rows]


def forwarded_shapes(catalog: Catalog) -> list[Shape]:
    """Those that took the most time first."""
    if _MIGRATION not in applied(catalog.conn):
        return []
    rows = catalog.conn.execute(
        "SELECT sql, refusal, statements, seconds FROM nc_accel.shapes WHERE source = %s ORDER BY seconds DESC, sql",
        [catalog.source],
    )
    return [Shape(*row) for row in rows]
