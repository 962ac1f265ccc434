"""What a column is for, judged from its declared type, its keys, its name and a sample of its values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nc_accel.charts.text import detect_format
from nc_accel.template.source import Column, Kind, quote_name, words

Floats = NDArray[np.floating[Any]]
Reading = Literal["number", "time", "text"]

_IDENTIFIER_WORDS = {"id", "uuid", "guid", "key", "pk", "code", "zip", "zipcode", "postcode", "fips", "phone", "sku"}
_CODE_WORDS = {"type", "kind", "class", "category", "group", "cluster", "status"}
_CALENDAR_WORDS = {"minute", "hour", "day", "weekday", "dow", "week", "month", "quarter"}
_YEAR_WORDS = {"year", "yr", "season"}


class Role(StrEnum):
    CATEGORY = "category"
    """Values that repeat and have no order, codes included."""
    LABEL = "label"
    """Text that names its row."""
    IDENTIFIER = "identifier"
    MEASURE = "measure"
    LEVEL = "level"
    """A number with few values, such as a rating: it groups rows, and can be averaged."""
    POSITION = "position"
    """A number that places a row and measures nothing: an hour, a row number, an age band."""
    LONGITUDE = "longitude"
    LATITUDE = "latitude"
    TIME = "time"
    YEAR = "year"
    CONSTANT = "constant"
    """One value, or none."""


class DataType(StrEnum):
    """The paper's three types."""

    CATEGORICAL = "categorical"
    NUMERICAL = "numerical"
    TEMPORAL = "temporal"


@dataclass(frozen=True, eq=False)
class Field:
    column: Column
    role: Role
    reading: Reading
    sql: str
    """The column's value as that reading."""
    values: Floats
    """[sampled rows] Numbers, seconds since 1970 or a number for each text. NaN stands for NULL."""

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_plain(self) -> bool:
        """Whether the column is used as it is stored."""
        return self.sql == quote_name(self.name)

    @property
    def type(self) -> DataType:
        if self.role in (Role.TIME, Role.YEAR):
            return DataType.TEMPORAL
        if self.reading == "text" or self.role in (Role.CATEGORY, Role.IDENTIFIER):
            return DataType.CATEGORICAL
        return DataType.NUMERICAL

    @cached_property
    def present(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """How often each distinct value occurs."""
        return np.unique(self.present, return_counts=True)[1]

    @property
    def distinct(self) -> int:
        return len(self.counts)

    @property
    def is_unique(self) -> bool:
        return self.distinct == len(self.present)

    @property
    def is_balanced(self) -> bool:
        """Whether all values occur equally often, as they do when a table has one row for each by design."""
        return bool(self.counts.std() <= 0.03 * self.counts.mean())

    @cached_property
    def skew(self) -> float:
        centred = self.present - self.present.mean()
        return float(np.mean((centred / centred.std()) ** 3)) if centred.std() > 0 else 0.0

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The range of the values, without a thin tail that would squeeze the rest into a corner."""
        least, low, lower, upper, high, most = np.quantile(self.present, [0, 0.01, 0.05, 0.95, 0.99, 1]).tolist()
        if len(self.present) < 100 or lower == upper:
            return least, most
        reach = 2 * (upper - lower)
        low, high = max(low, lower - reach), min(high, upper + reach)
        inside = self.present[(self.present >= low - (high - low) / 2) & (self.present <= high + (high - low) / 2)]
        if np.ptp(inside) > 0.6 * (most - least):
            return least, most
        return float(inside.min()), float(inside.max())

    def window(self, step: float) -> tuple[float, float]:
        """The bulk as a half-open range, widened to whole steps."""
        # In floats, 0.3 / 0.1 is just under 3, and 3 * 0.1 is just over 0.3.
        low, high = (math.floor(edge / step + 1e-9) for edge in self.bulk)
        return float(f"{low * step:.15g}"), float(f"{(high + 1) * step:.15g}")

    @property
    def has_outliers(self) -> bool:
        return self.bulk != (self.present.min(), self.present.max())

    @cached_property
    def spans_magnitudes(self) -> bool:
        """Whether the values read better on a log scale."""
        if self.role != Role.MEASURE or self.present.min() <= 0:
            return False
        low, middle, high = np.quantile(self.present, [0.02, 0.5, 0.98])
        return bool(high > 50 * low and high > 6 * middle)


def detect_field(column: Column, sample: Sequence[Any], is_key: bool = False) -> Field:
    """`sample` is as `sample_sql` selects it. `is_key`: the column alone is the primary key, or a foreign key."""
    read = _read_typed if column.kind.is_number or column.kind.is_time else _read_text
    reading, sql, values = read(column, sample)
    field = Field(column, Role.CONSTANT, reading, sql, values)
    if field.distinct < 2:
        return field
    if reading == "text":
        role = _text_role(field, [text for text in sample if text is not None])
    else:
        role = Role.TIME if reading == "time" else _number_role(field, is_key)
    return replace(field, role=role)


def _read_typed(column: Column, sample: Sequence[Any]) -> tuple[Reading, str, Floats]:
    reading: Reading = "number" if column.kind.is_number else "time"
    name = quote_name(column.name)
    values = np.array([math.nan if value is None else float(value) for value in sample])
    usable = np.abs(values) < 1e100
    if usable.sum() == sum(value is not None for value in sample):
        return reading, name, values
    # One NaN or infinity would spoil every sum that it is part of.
    test = f"isfinite({name})" if reading == "time" else f"abs({name}) < 1e100"
    return reading, f"CASE WHEN {test} THEN {name} END", np.where(usable, values, math.nan)


def _read_text(column: Column, sample: Sequence[str | None]) -> tuple[Reading, str, Floats]:
    """As numbers or times if the text holds them."""
    name, distinct = quote_name(column.name), dict.fromkeys(sample)
    text_format = detect_format(sample) if column.kind in (Kind.TEXT, Kind.OTHER) else None
    if text_format:
        reading: Reading = "time" if text_format.is_time else "number"
        sql = text_format.sql(f"{name}::text")
        meaning = {text: text_format.read(text) for text in distinct}
    else:
        reading = "text"
        sql = f"{name}::text" if column.kind == Kind.OTHER else name
        meaning = {text: math.nan if text is None else index for index, text in enumerate(distinct)}
    return reading, sql, np.array([meaning[text] for text in sample], dtype=float)


def _text_role(field: Field, texts: list[str]) -> Role:
    if field.column.base in ("json", "jsonb", "bytea") or np.mean([len(text) for text in texts]) > 80:
        return Role.IDENTIFIER
    if field.distinct <= 0.9 * len(texts):
        return Role.CATEGORY
    is_key = field.column.base == "uuid" or words(field.name)[-1:] in (["id"], ["uuid"], ["guid"])
    return Role.IDENTIFIER if is_key else Role.LABEL


def _number_role(field: Field, is_key: bool) -> Role:
    values, name = field.present, words(field.name)
    last = name[-1] if name else ""
    low, high = values.min(), values.max()
    if {"lon", "lng", "longitude"} & set(name) or (last == "long" and np.abs(field.bulk).max() <= 360):
        return Role.LONGITUDE
    if {"lat", "latitude"} & set(name):
        return Role.LATITUDE
    whole = bool(np.all(values == np.round(values)))
    gaps = np.diff(np.unique(values))
    regular = bool(np.allclose(gaps, gaps[0], atol=0))
    if whole and last not in _IDENTIFIER_WORDS:
        named = bool(_YEAR_WORDS & set(name)) and low >= 1000 and high <= 2200
        if named or (low >= 1900 and high <= 2050 and regular and field.distinct > 2):
            return Role.YEAR
    numbered = len(name) > 1 and (last in ("no", "number") or field.name.endswith("#"))
    if whole and (is_key or numbered or last in _IDENTIFIER_WORDS):
        return Role.IDENTIFIER if field.distinct > 0.9 * len(values) else Role.CATEGORY
    if whole and last in _CODE_WORDS and field.distinct <= min(50, len(values) / 2):
        return Role.CATEGORY
    if whole and last in _CALENDAR_WORDS and "per" not in name and low >= 0 and high <= 60:
        return Role.POSITION
    if field.is_unique and regular and len(values) >= 10 and np.all(np.diff(values) > 0):
        return Role.POSITION  # a row number
    repeats = len(values) / field.distinct
    if (whole and field.distinct <= 12 and repeats >= 4) or (field.distinct <= 30 and repeats >= 20):
        return Role.POSITION if field.is_balanced else Role.LEVEL
    return Role.MEASURE
