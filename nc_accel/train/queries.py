"""Seeded dashboard queries in SQL, for evaluation and benchmarks. Training never sees them.

Each has 1 to 4 filters that fall on the edges of bins, up to two grouping keys, and one COUNT, SUM or AVG. Call
`use_time_zone` on the connection that runs them.
"""

import contextlib
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from psycopg.sql import quote

from nc_accel.catalog.connect import Connection
from nc_accel.engines.model import Model
from nc_accel.engines.request import ROWS, Grouping, Request
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Kind, quote_name
from nc_accel.template.spec import Grain

_MOST_GROUPS = (400, 2000)
"""For one key, and for two."""
_SPECIAL = {None, "NaN", "Infinity", "-Infinity", "infinity", "-infinity"}
_GRAINS: tuple[str, ...] = get_args(Grain)
_PARTS = {"hour": range(24), "dow": range(7), "month": range(1, 13)}


@dataclass(frozen=True)
class Query:
    table: str
    filters: tuple[str, ...]
    keys: tuple[str, ...]
    function: str
    """`count`, `sum` or `avg`."""
    argument: str
    """`*` or a measure, as SQL."""

    @property
    def sql(self) -> str:
        """Its columns are the keys, then the aggregate."""
        return self.selecting(f"{self.function}({self.argument})")

    def selecting(self, *aggregates: str) -> str:
        """The same query with other aggregates."""
        text = f"SELECT {', '.join((*self.keys, *aggregates))} FROM {self.table} WHERE {' AND '.join(self.filters)}"
        positions = ", ".join(str(position + 1) for position in range(len(self.keys)))
        return f"{text} GROUP BY {positions}" if positions else text


@dataclass
class _Control:
    """What a dashboard shows of one column, or of one part of a time."""

    filters: list[Callable[[random.Random], str]] = field(default_factory=list)
    keys: list[tuple[str, float]] = field(default_factory=list)
    """Each with about how many groups it makes."""


def use_time_zone(conn: Connection, model: Model) -> None:
    """Gives the session the zone in which the model's times were cut."""
    for zone in {dimension.time_zone for dimension in model.dimensions if dimension.time_zone}:
        conn.execute("SELECT pg_catalog.set_config('TimeZone', %s, false)", [zone])


def dashboard_queries(model: Model, count: int, seed: int = 0) -> list[Query]:
    rng = random.Random(seed)
    controls = [control for position in range(len(model.dimensions)) for control in _controls(model, position)]
    measures = [quote_name(measure.column.name) for measure in model.measures if measure.finite]
    queries = []
    for _ in range(count):
        filtered = rng.sample(controls, min(rng.randint(1, 4), len(controls)))
        filters = tuple(rng.choice(control.filters)(rng) for control in filtered)
        keys: list[str] = []
        groups = 1.0
        for control in rng.sample(controls, min(rng.choice((0, 1, 1, 1, 2)), len(controls))):
            if fitting := [key for key in control.keys if groups * key[1] <= _MOST_GROUPS[len(keys)]]:
                key, size = rng.choice(fitting)
                keys.append(key)
                groups *= size
        function = rng.choice(("count", "sum", "avg")) if measures else "count"
        argument = "*" if function == "count" else rng.choice(measures)
        queries.append(Query(model.source.sql, filters, tuple(keys), function, argument))
    return queries


def _controls(model: Model, position: int) -> Iterator[_Control]:
    dimension = model.dimensions[position]
    name, spec, kind = quote_name(dimension.name), dimension.spec, dimension.column.kind
    special = _SPECIAL if kind.is_number or kind.is_time else {None}
    bins = [number for number, low in enumerate(dimension.low) if low not in special]
    rows = _rows_by_bin(model, position)[bins]
    if not bins:
        yield _Control([lambda _: f"{name} IS NULL"], [(name, dimension.size)] if spec.by_value else [])
    elif spec.by_value:
        texts = [str(dimension.low[number]) for number in bins]
        plain = kind in (Kind.INTEGER, Kind.NUMERIC) or (kind is Kind.FLOAT and dimension.column.base == "float8")
        values = texts if plain else [quote(text).strip() for text in texts]
        yield _listed(name, values, rows, ordered=kind.is_number or kind.is_time)
    elif spec.parts:
        for axis in dimension.axes:
            numbers = [str(key) for key in axis.keys if key is not None]
            yield _listed(f"extract({axis.name} FROM {name})", numbers, np.ones(len(numbers)), ordered=True)
    elif spec.grain:
        yield from _time_line(dimension, bins)
    else:
        closed = model.template.dimensions[dimension.name].range is None
        yield _histogram(dimension, bins, rows, closed)


def _rows_by_bin(model: Model, position: int) -> np.ndarray:
    size = model.dimensions[position].size
    rows = np.ones(size)
    if scan := model.rollups.find(Request({}, {position: Grouping(np.arange(size, dtype=np.int32), size)}, (ROWS,))):
        cells = scan.run()
        rows[cells.groups[position]] = cells.values[ROWS]
    return rows


def _pick(rng: random.Random, rows: np.ndarray) -> int:
    """People choose where the rows are as often as they choose anywhere."""
    return rng.choices(range(len(rows)), rows.tolist())[0] if rng.random() < 0.5 else rng.randrange(len(rows))


def _span(rng: random.Random, rows: np.ndarray) -> tuple[int, int]:
    """The first and last position of a range: a few bins wide, or of any width."""
    width = rng.randint(1, min(3, len(rows)) if rng.random() < 0.3 else len(rows))
    first = min(max(_pick(rng, rows) - rng.randrange(width), 0), len(rows) - width)
    return first, first + width - 1


def _listed(expression: str, values: list[str], rows: np.ndarray, *, ordered: bool) -> _Control:
    def one(rng: random.Random) -> str:
        return f"{expression} = {values[_pick(rng, rows)]}"

    def several(rng: random.Random) -> str:
        chosen = sorted({_pick(rng, rows) for _ in range(rng.randint(2, 6))})
        return f"{expression} IN ({', '.join(values[position] for position in chosen)})"

    def between(rng: random.Random) -> str:
        first, last = _span(rng, rows)
        return f"{expression} BETWEEN {values[first]} AND {values[last]}"

    return _Control([one, several, between, between] if ordered else [one, several], [(expression, len(values))])


def _ranges(name: str, starts: list[str], rows: np.ndarray) -> Callable[[random.Random], str]:
    def between(rng: random.Random) -> str:
        first, last = _span(rng, rows)
        upper = f" AND {name} < {starts[last + 1]}" if last + 1 < len(starts) else ""
        return f"{name} >= {starts[first]}{upper}"

    return between


def _histogram(dimension: Dimension, bins: list[int], rows: np.ndarray, closed: bool) -> _Control:
    name, spec = quote_name(dimension.name), dimension.spec
    start, end = (Decimal(repr(edge)) for edge in spec.range or (0, 0))
    width = (end - start) / spec.bins if spec.bins else Decimal(repr(spec.step))
    starts, below = [], Decimal("-Infinity")
    for number in bins:
        low = Decimal(str(dimension.low[number]))
        edge = start + width * math.floor((low - start) / width)
        # The edge that a person would write, unless rounding has put it among the bins' values.
        starts.append(f"{edge if below < edge <= low and len(f'{edge:f}') < 16 else low:f}")
        below = Decimal(str(dimension.high[number]))
    if spec.range is None:
        keys = [(f"floor({name} / {float(width * factor)!r})", len(bins) / factor) for factor in (1, 2, 5)]
    else:
        count = spec.bins or math.ceil((end - start) / width)
        whole = not closed and (spec.bins or count * width == end - start)
        if whole and _buckets_agree(dimension, bins, float(start), float(end), count):
            key = f"width_bucket({name}, {start:f}, {end:f}, {count})"
        else:
            key = f"least(greatest(floor(({name} - ({start:f})) / {float(width)!r}), -1), {count - 1})"
        keys = [(key, len(bins))]
    return _Control([_ranges(name, starts, rows)], keys)


def _buckets_agree(dimension: Dimension, bins: list[int], start: float, end: float, count: int) -> bool:
    """On floats, `width_bucket` can round a value that lies on an edge the other way than the bins did."""
    ends = np.array([(dimension.low[number], dimension.high[number]) for number in bins], dtype=float)
    buckets = np.floor(count * ((ends - start) / (end - start))).clip(-1, count)
    return dimension.column.kind is not Kind.FLOAT or bool((buckets[:, 0] == buckets[:, 1]).all())


def _time_line(dimension: Dimension, bins: list[int]) -> Iterator[_Control]:
    name, grain = quote_name(dimension.name), str(dimension.spec.grain)
    moments = []
    for number in bins:
        # Python has no dates before the year 1 or after 9999.
        with contextlib.suppress(ValueError, OverflowError, ZoneInfoNotFoundError):
            moment = datetime.fromisoformat(str(dimension.low[number]))
            moments.append(moment.astimezone(ZoneInfo(dimension.time_zone)) if dimension.time_zone else moment)
    units = ("week",) if grain == "week" else _GRAINS[_GRAINS.index(grain) :]
    line = _Control([] if moments else [lambda _: f"{name} IS NOT NULL"])
    for unit in units:
        starts = [f"'{start}'" for start in dict.fromkeys(_truncate(moment, unit) for moment in moments)]
        if starts and (unit == grain or len(starts) > 1):
            line.keys.append((f"date_trunc('{unit}', {name})", len(starts)))
            if unit in (grain, "day", "month"):
                line.filters.append(_ranges(name, starts, np.ones(len(starts))))
    yield line
    for part, numbers in _PARTS.items():
        if ("day" if part == "dow" else part) in units:
            seen = {moment.isoweekday() % 7 if part == "dow" else getattr(moment, part) for moment in moments}
            if len(values := [str(number) for number in numbers if number in seen]) > 1:
                yield _listed(f"extract({part} FROM {name})", values, np.ones(len(values)), ordered=True)


def _truncate(moment: datetime, unit: str) -> datetime:
    moment = moment.replace(second=0, microsecond=0)
    if unit in ("minute", "hour"):
        return moment if unit == "minute" else moment.replace(minute=0)
    day = moment.replace(hour=0, minute=0)
    if unit in ("day", "week"):
        return day - timedelta(days=day.weekday() if unit == "week" else 0)
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    return day.replace(day=1, month=(day.month - 1) // months * months + 1)
