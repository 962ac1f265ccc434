"""How a column is cut into bins: the SQL that gives each row its bin's key, and the axes that the keys stand for.

A key is a bigint. The SQL expects pg_catalog first in the search path, and the template's zone as TimeZone.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from nc_accel.errors import NcAccelError
from nc_accel.template.bins import Axis, Dimension
from nc_accel.template.source import Column, Kind, quote_name
from nc_accel.template.spec import DimensionSpec

MAX_BINS = 100_000

NULL_KEY = 2**63 - 1
NAN_KEY = NULL_KEY - 1
INFINITY_KEY = NULL_KEY - 2
MINUS_INFINITY_KEY = -NULL_KEY
_SPECIAL_KEYS = (MINUS_INFINITY_KEY, INFINITY_KEY, NAN_KEY, NULL_KEY)

# Types of no known kind whose values sort, and whose text reads back the same in every session.
_PLAIN_TYPES = ("uuid", "inet", "cidr", "macaddr", "time")

# A key of parts is a number in these bases, after half of the base is added to the year, which may be negative.
_PART_BASES = {"minute": 60, "hour": 24, "dow": 7, "isodow": 8, "day": 32, "doy": 367, "week": 54, "month": 13}
_PART_BASES |= {"quarter": 5, "year": 2**20}
# Below a day, a timestamptz key ends in the UTC offset in seconds, which tells the two repeated hours apart.
_OFFSET_BASE = 2**18
_GRAIN_SECONDS = {"minute": 60, "hour": 3600, "day": 86400}
_GRAIN_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def check_dimension(column: Column, spec: DimensionSpec) -> None:
    """Raises NcAccelError unless the spelling suits the column's type."""
    subject = f"dimension {quote_name(column.name)} has type {column.type}"
    if (spec.step is not None or spec.bins is not None) and not column.kind.is_number:
        cure = 'a grain, such as { grain = "day" }' if column.kind.is_time else "{} for a bin per value"
        raise NcAccelError(f"{subject}, but {'step' if spec.step else 'bins'} needs a number; use {cure}")
    if (spec.grain or spec.parts) and not column.kind.is_time:
        cure = "step or bins" if column.kind.is_number else "{} for a bin per value"
        raise NcAccelError(
            f"{subject}, but {'grain' if spec.grain else 'parts'} needs a date or a timestamp; use {cure}"
        )
    if column.kind is Kind.DATE and {"hour", "minute"} & {spec.grain, *(spec.parts or ())}:
        raise NcAccelError(f"{subject}, which has no hours or minutes; use a day or something coarser")
    if column.kind is Kind.OTHER and column.base not in _PLAIN_TYPES:
        raise NcAccelError(f"{subject}, which cannot be cut into bins; leave it out, or cast it to text in a view")


def too_many_bins(column: Column, spec: DimensionSpec) -> NcAccelError:
    if spec.grain or spec.parts:
        cure = "use a coarser grain or fewer parts"
    elif not spec.by_value:
        cure = "use wider bins, or a range that leaves the outliers out"
    elif column.kind.is_number:
        cure = "cut it with { step = ... } or { bins = ... }"
    elif column.kind.is_time:
        cure = 'cut it with a grain, such as { grain = "day" }'
    else:
        cure = "leave it out, or group its values in a view"
    return NcAccelError(
        f"dimension {quote_name(column.name)} has too many values: the limit is {MAX_BINS:,} bins; {cure}"
    )


def value_sql(column: Column) -> str:
    """The column, as its base type if it is a number or a time, so that no domain's own functions apply."""
    name = quote_name(column.name)
    return f"{name}::pg_catalog.{column.base}" if column.kind.is_number or column.kind.is_time else name


def text_sql(column: Column, value: str) -> str:
    """A value of the column as the text that models keep. It compares byte by byte."""
    if column.kind is Kind.TIMESTAMPTZ:
        text = f"regexp_replace(timezone('UTC', {value})::text, '([0-9])( BC)?$', E'\\\\1+00\\\\2')"
    elif column.base in ("text", "varchar") or column.kind.is_number or column.kind.is_time:
        text = f"({value})::text"
    else:
        # A cast is not always the printed form: it strips the padding of char(n), and spells out booleans.
        text = f"CASE WHEN {value} IS NOT NULL THEN concat({value}) END"
    return f'({text} COLLATE "C")'


def finite_sql(column: Column) -> str:
    """Whether a number is neither NaN nor infinite."""
    if column.kind is Kind.INTEGER:
        return "true"
    return f"abs({value_sql(column)})::{'float8' if column.kind is Kind.FLOAT else 'numeric'} < 'Infinity'"


def with_range(column: Column, spec: DimensionSpec, low: str | None, high: str | None) -> DimensionSpec:
    """`bins` over the least and greatest finite values seen."""
    start, end = _outwards(low or "0", -math.inf), _outwards(high or "0", math.inf)
    if not math.isfinite(2.0 * max(abs(start), abs(end))):
        raise NcAccelError(f"dimension {quote_name(column.name)} has values too large to cut evenly; give it a range")
    return DimensionSpec(bins=spec.bins, range=(start, end if end > start else start + max(1, abs(start))))


def _outwards(text: str, direction: float) -> int | float:
    exact = Decimal(text)
    if exact == exact.to_integral_value() and abs(exact) <= 2**63:
        return int(exact)
    near = float(exact)
    is_inside = Decimal(repr(near)) > exact if direction < 0 else Decimal(repr(near)) < exact
    return math.nextafter(near, direction) if is_inside else near


def is_closed(spec: DimensionSpec) -> bool:
    """Whether the range comes from the data, so that its top belongs to the last bin."""
    return spec.bins is not None and spec.range is None


def key_sql(column: Column, spec: DimensionSpec, *, closed: bool = False) -> str:
    """The key of a row's bin, never NULL. With `closed`, the top of the range belongs to the last bin."""
    value = value_sql(column)
    if spec.by_value:
        is_small = column.base in ("int2", "int4")
        key = f"{value}::int8" if is_small else f"hashtextextended({text_sql(column, value)}, 0)"
    elif column.kind is Kind.INTEGER:
        key = _step_sql(column, spec, closed)
    else:
        if column.kind.is_time:
            finite = f"isfinite({value})"
            key = _parts_sql(value, spec.parts) if spec.parts else _grain_sql(column, str(spec.grain))
        else:
            finite, key = finite_sql(column), _step_sql(column, spec, closed)
        key = (
            f"CASE WHEN {finite} THEN {key} WHEN {value} = 'infinity' THEN {INFINITY_KEY}"
            f" WHEN {value} = '-infinity' THEN {MINUS_INFINITY_KEY} WHEN {value} IS NOT NULL THEN {NAN_KEY} END"
        )
    return f"coalesce({key}, {NULL_KEY})"


def _step_sql(column: Column, spec: DimensionSpec, closed: bool) -> str:
    # Through their text, so that a step of 0.1 is one tenth.
    start, end = (Fraction(repr(edge)) for edge in spec.range or (0, 0))
    width = (end - start) / spec.bins if spec.bins else Fraction(repr(spec.step))
    value = value_sql(column)
    if column.kind is Kind.FLOAT:
        value = f"{value}::float8"
        first, last, step = (f"'{float(number)!r}'::float8" for number in (start, end, width))
        key = f"floor(({value} - {first}) / {step})::int8"
    else:
        # In whole numbers, since a numeric quotient is rounded and an integer one is truncated.
        unit = math.lcm(start.denominator, width.denominator)
        origin, divisor = int(start * unit), int(width * unit)
        first, last = (f"({edge!r})" for edge in spec.range or (0, 0))
        if column.base in ("int2", "int4") and max(unit, abs(origin), divisor) < 2**31:
            offset = f"({value}::int8 * {unit} - ({origin}))"
            key = f"({offset} / {divisor} - ({offset} % {divisor} < 0)::int4)"
        else:
            offset = f"({value}::numeric * {unit} - ({origin}))"
            key = f"(div({offset}, {divisor}) - (mod({offset}, {divisor}) < 0)::int4)::int8"
    if spec.range is None:
        # Doubling makes a key overflow before it can be mistaken for that of NULL or infinity.
        return f"({key} * 2 / 2)"
    count = math.ceil((end - start) / width)
    return (
        f"CASE WHEN {value} < {first} THEN -1 WHEN {value} {'>' if closed else '>='} {last} THEN {count}"
        f" WHEN {value} IS NOT NULL THEN least({key}, {count - 1}) END"
    )


def _parts_sql(value: str, parts: Sequence[str]) -> str:
    key = "0"
    for part in parts:
        shift = f" + {_PART_BASES[part] // 2}" if part == "year" else ""
        key = f"({key} * {_PART_BASES[part]} + date_part('{part}', {value}::timestamp)::int8{shift})"
    return key


def _grain_sql(column: Column, grain: str) -> str:
    value = value_sql(column)
    local = f"{value}::timestamp"
    if grain in _GRAIN_MONTHS:
        # There is no year 0: 1 BC is -1.
        year = f"(date_part('year', {local}) + ({local} < '0001-01-01')::int4)"
        return f"floor((({year} - 1970) * 12 + date_part('month', {local}) - 1) / {_GRAIN_MONTHS[grain]})::int8"
    days = f"({value}::date - date '1970-01-01')"
    if grain == "week":
        return f"floor(({days} + 3)::float8 / 7)::int8"
    if grain == "day":
        return f"{days}::int8"
    key = f"(date_part('epoch', date_trunc('{grain}', {local})) / {_GRAIN_SECONDS[grain]})::int8"
    if column.kind is Kind.TIMESTAMPTZ:
        return f"({key} * {_OFFSET_BASE} + date_part('timezone', {value})::int8 + {_OFFSET_BASE // 2})"
    return key


def make_dimension(
    column: Column, spec: DimensionSpec, bins: Sequence[tuple[int, str | None, str | None]], time_zone: str | None
) -> Dimension:
    """A dimension from the key, least value and greatest value of each bin, in order."""
    keys, low, high = (tuple(field) for field in zip(*bins, strict=True)) if bins else ((), (), ())
    if spec.by_value:
        ranks = tuple(None if text is None else rank for rank, text in enumerate(low))
        axes = [Axis("value", ranks, np.arange(len(keys), dtype=np.int32))]
    else:
        raw = np.array(keys, dtype=np.int64)
        special = np.isin(raw, _SPECIAL_KEYS)
        axes = []
        for name, numbers in _coordinates(column, spec, raw[~special]).items():
            distinct, positions = np.unique(numbers, return_inverse=True)
            codes = np.empty(len(keys), dtype=np.int32)
            codes[~special] = positions
            codes[special] = len(distinct) + np.arange(special.sum())
            axes.append(Axis(name, (*distinct.tolist(), *[None] * int(special.sum())), codes))
    return Dimension(column, spec, low, high, tuple(axes), time_zone if column.kind is Kind.TIMESTAMPTZ else None, keys)


def _coordinates(column: Column, spec: DimensionSpec, keys: np.ndarray) -> dict[str, np.ndarray]:
    if spec.parts:
        found = {}
        for part in reversed(spec.parts):
            keys, digit = np.divmod(keys, _PART_BASES[part])
            found[part] = digit - _PART_BASES[part] // 2 if part == "year" else digit
        return {part: found[part] for part in spec.parts}
    if spec.grain in ("hour", "minute") and column.kind is Kind.TIMESTAMPTZ:
        keys = keys // _OFFSET_BASE
    if spec.grain == "hour":
        return {"day": keys // 24, "hour": keys % 24}
    if spec.grain == "minute":
        return {"day": keys // 1440, "hour": keys // 60 % 24, "minute": keys % 60}
    return {spec.grain or "step": keys}
