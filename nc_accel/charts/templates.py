"""Charts and templates: answering from a trained one, and making the one that covers a set of charts."""

import time
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import psycopg

from nc_accel.catalog.store import Catalog
from nc_accel.catalog.watch import Watcher
from nc_accel.charts.fetch import Result, Shortcut
from nc_accel.charts.fields import Field
from nc_accel.charts.language import Group, Step, TimeUnit, Transform, Visualization
from nc_accel.charts.table import Table
from nc_accel.errors import NcAccelError
from nc_accel.planner.refusal import Refusal
from nc_accel.template.binning import MAX_BINS, check_dimension
from nc_accel.template.describe import describe
from nc_accel.template.source import Kind, Source
from nc_accel.template.spec import DimensionSpec, Grain, Part, Template

if TYPE_CHECKING:
    from nc_accel.engines.model import Model

MAX_ERROR = 0.02
WAIT_SECONDS = 5.0
"""For models to load and be judged fresh. After that, Postgres answers."""

_GRAIN_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_600_000, "quarter": 7_800_000, "year": 3.1e7}


def catalog_name(conn: psycopg.Connection[Any], source: Source) -> str:
    """The table's name as registered templates spell it."""
    [(name,)] = conn.execute("SELECT format('%%I.%%I', %s::text, %s::text)", [source.schema, source.name])
    return name


def fresh_models(conn: psycopg.Connection[Any], dsn: str, catalog_dsn: str | None, table: str) -> list["Model"]:
    """The table's trained templates that the proxy would use now; none if the catalog cannot be read."""
    name = catalog_name(conn, describe(conn, table))
    try:
        with Catalog.open(dsn, catalog_dsn) as catalog:
            if not any(entry.serving and entry.serving.spec["table"] == name for entry in catalog.entries()):
                return []
    except (NcAccelError, psycopg.Error):
        return []
    with Watcher(dsn, catalog_dsn) as watcher:
        watcher.wait_ready(WAIT_SECONDS)
        now = time.monotonic()
        return [each.model for each in watcher.served if each.verdict.refusal is None and each.verdict.expires > now]


def shortcut(conn: psycopg.Connection[Any], table: Table, models: Sequence["Model"]) -> Shortcut:
    # The rows have just been counted, which shows an insert or a delete before the statistics do.
    usable = [
        model
        for model in models
        if model.source.sql == table.source.sql
        and (model.rows == table.rows or model.watermark is not None or model.template.max_age is not None)
    ]

    def answer(sql: str) -> Result | None:
        for model in usable:
            from nc_accel.planner import offline  # slow to import, and most tables have no model

            try:
                found = offline.answer(conn, model, sql, max_error=MAX_ERROR, engine="auto")
            except (Refusal, psycopg.DataError):  # psycopg cannot load an infinite date
                continue
            return Result([list(map(_as_json, row)) for row in found.rows], found.route, found.error_bound)
        return None

    return answer


def _as_json(value: Any) -> Any:
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    return value.isoformat() if isinstance(value, date) else value


def is_coverable(query: Visualization, table: Table) -> bool:
    """Whether a template can answer it: it aggregates stored numbers, by columns that can be cut into bins."""
    if not isinstance(query.transform, Group | Step | TimeUnit):
        return False
    try:
        for name in filter(None, (query.x, query.series)):
            check_dimension(table.fields[name].column, DimensionSpec())
    except NcAccelError:
        return False
    x = table.fields[query.x]
    fits = _is_cut(x, query.transform) or x.distinct < 0.5 * len(x.present) or table.rows <= MAX_BINS
    return fits and all(value.column is None or table.fields[value.column].is_plain for value in query.ys)


def covering_template(queries: Sequence[Visualization], table: Table, time_zone: str) -> Template:
    """The template that answers all the coverable charts, for sessions in that time zone."""
    cuts: dict[str, set[Transform]] = defaultdict(set)
    measures: dict[str, None] = {}
    for query in queries:
        if query.transform and is_coverable(query, table):
            cuts[query.x].add(query.transform)
            if query.series:
                cuts[query.series].add(Group())
            measures |= dict.fromkeys(value.column for value in query.ys if value.column)
    if not cuts:
        raise NcAccelError("no template can speed these charts up: they show single rows, or numbers kept as text")
    zoned = any(table.fields[column].column.kind == Kind.TIMESTAMPTZ for column in cuts)
    return Template(
        name=table.source.name,
        table=table.source.sql,
        dimensions={column: _dimension(table.fields[column], transforms) for column, transforms in cuts.items()},
        measures=tuple(measures),
        time_zone=time_zone if zoned else None,
    )


def _is_cut(field: Field, transform: Transform) -> bool:
    """Whether the template can bin the column as the chart does. Otherwise it needs a bin for each value."""
    return transform != Group() and (field.column.kind.is_number or field.column.kind.is_time)


def _dimension(field: Field, transforms: set[Transform]) -> DimensionSpec:
    if not all(_is_cut(field, transform) for transform in transforms):
        return DimensionSpec()
    if widths := [transform.width for transform in transforms if isinstance(transform, Step)]:
        return _steps(field, min(widths))
    units = [transform for transform in transforms if isinstance(transform, TimeUnit)]
    grain = min(
        ("day" if unit.field in ("isodow", "week") else unit.field for unit in units), key=_GRAIN_SECONDS.__getitem__
    )
    if np.ptp(field.present) / _GRAIN_SECONDS[grain] <= MAX_BINS / 2:
        return DimensionSpec(grain=cast(Grain, grain))
    # Over so long a span the time line is drawn by month at the finest.
    parts = {"year", "month", *(unit.field for unit in units if unit.cyclic)}
    return DimensionSpec(parts=cast(tuple[Part, ...], tuple(sorted(parts))))


def _steps(field: Field, width: float) -> DimensionSpec:
    if field.column.kind == Kind.FLOAT and not Step(width).is_binary:
        # A template divides floats as floats, which puts 0.3 below the third tenth. The chart does not.
        places = int(np.log10(MAX_BINS / 2 / np.ptp(field.present)))
        if np.array_equal(field.present, field.present.round(places)):
            return DimensionSpec()
    step = int(width) if width.is_integer() and width < 2**53 else width
    if np.ptp(field.present) / width <= MAX_BINS / 20:
        return DimensionSpec(step=step)
    return DimensionSpec(step=step, range=field.window(width))
