"""The columns of the relation of cells that stands in for the table, and how their values are sent.

Cells travel as array parameters, never as SQL text, so a category's value stays data whatever it holds.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Context, Decimal

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.model import Model
from nc_accel.engines.request import ROWS, Cells, Op, Stat
from nc_accel.planner.probes import Partition, typed
from nc_accel.planner.values import Oid, write_array
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import quote_name

_WIDE = Context(prec=80)
_INT8 = np.dtype([("size", ">i4"), ("value", ">i8")])
_FLOAT8 = np.dtype([("size", ">i4"), ("value", ">f8")])


def _fixed_width(oid: int, numbers: NDArray[np.generic]) -> bytes:
    elements = np.empty(len(numbers), _INT8 if oid == Oid.int8 else _FLOAT8)
    elements["size"] = 8
    elements["value"] = numbers
    return write_array(oid, len(numbers), elements.tobytes())


@dataclass(frozen=True)
class DimensionField:
    at: int
    dimension: Dimension
    type = Oid._text
    format = 1

    def of_row(self) -> str:
        """The field for one row of the real table."""
        return quote_name(self.dimension.name)

    def encode(self, cells: Cells, partitions: Mapping[int, Partition]) -> bytes:
        examples = partitions[self.at].examples
        return write_array(
            Oid.text, len(cells), b"".join([examples[group] for group in cells.groups[self.at].tolist()])
        )


@dataclass(frozen=True)
class CountField:
    stat: Stat
    type = Oid._int8
    format = 1

    def of_row(self) -> str:
        return "1" if self.stat.measure is None else f"({quote_name(self.stat.measure)} IS NOT NULL)::integer"

    def encode(self, cells: Cells, partitions: Mapping[int, Partition]) -> bytes:
        return _fixed_width(Oid.int8, cells.values[self.stat])


@dataclass(frozen=True)
class MeasureField:
    """A numeric, NULL where the cell has no value of the measure. MEAN is sent as the total behind the mean."""

    stat: Stat
    measure: Measure
    type = Oid._numeric
    format = 0

    def of_row(self) -> str:
        value = f"{quote_name(self.measure.column.name)}::numeric"
        if self.measure.scale is None:  # A direct cast would keep only 15 digits.
            value = f"{quote_name(self.measure.column.name)}::double precision::pg_catalog.text::numeric"
        return f"{value} * {value}" if self.stat.op == Op.SQUARES else value

    def encode(self, cells: Cells, partitions: Mapping[int, Partition]) -> bytes:
        return f"{{{','.join([text or 'NULL' for text in self.numerals(cells)])}}}".encode()

    def counts(self, cells: Cells) -> NDArray[np.int64]:
        return cells.values[Stat(Op.COUNT, self.stat.measure)]

    def numerals(self, cells: Cells) -> list[str | None]:
        op, name, scale = self.stat.op, self.stat.measure, self.measure.scale
        counts = self.counts(cells)
        texts: list[str | None]
        if op != Op.MEAN:
            numbers = cells.values[self.stat]
        else:
            numbers = cells.values[Stat(Op.SUM, name)] if cells.exact else cells.values[self.stat] * counts
        if scale is None and op == Op.SQUARES:
            totals = cells.values[Stat(Op.SUM, name)].tolist()
            texts = list(map(_squares, numbers.tolist(), totals, counts.tolist()))
        elif scale is None:
            texts = list(map(repr, numbers.tolist()))
        elif not cells.exact:
            texts = list(map(f"%.{scale + 6 * (op == Op.MEAN)}f".__mod__, numbers.tolist()))
        else:
            suffix = f"e{-scale * (1 + (op == Op.SQUARES))}"
            texts = [f"{number}{suffix}" for number in numbers.tolist()] if scale else list(map(str, numbers.tolist()))
        if not counts.all():
            for at in np.flatnonzero(counts == 0).tolist():
                texts[at] = None
        return texts


def _squares(deviations: float, total: float, count: int) -> str:
    """A float's sum of squares, with enough digits that subtracting the squared mean loses nothing."""
    exact = Decimal(repr(total))
    return str(_WIDE.add(Decimal(repr(deviations)), _WIDE.divide(_WIDE.multiply(exact, exact), max(count, 1))))


@dataclass(frozen=True)
class MarginField:
    stat: Stat | None
    """None for a value whose margin is not known unless the cells are exact."""
    type = Oid._float8
    format = 1

    def of_row(self) -> str:
        return "0"

    def encode(self, cells: Cells, partitions: Mapping[int, Partition]) -> bytes:
        margins = cells.margins.get(self.stat) if self.stat else None
        return _fixed_width(
            Oid.float8, np.full(len(cells), 0 if cells.exact else math.inf) if margins is None else margins
        )


Field = DimensionField | CountField | MeasureField | MarginField


def unnested(field: Field, array: str) -> str:
    """SQL that reads a field from its array parameter."""
    value = f"pg_catalog.unnest({array})"
    return typed(value, field.dimension.column) if isinstance(field, DimensionField) else value


class Fields:
    """Hands out references to fields, for SQL in the SELECT that reads the cells."""

    def __init__(self, model: Model, alias: str) -> None:
        self._model = model
        self._alias = quote_name(alias)
        self.named: dict[str, Field] = {}

    def measure(self, name: str | None) -> Measure | None:
        return next((measure for measure in self._model.measures if measure.column.name == name), None)

    def dimension(self, name: str) -> str:
        at = [dimension.name for dimension in self._model.dimensions].index(name)
        return self._refer(f"d{at}", DimensionField(at, self._model.dimensions[at]))

    def stat(self, stat: Stat) -> str:
        measure = self.measure(stat.measure)
        if stat == ROWS or stat.op == Op.COUNT or measure is None:
            return self._refer(self._name(stat), CountField(stat))
        return self._refer(self._name(stat), MeasureField(stat, measure))

    def margin(self, stat: Stat | None) -> str:
        return self._refer(f"margin_{self._name(stat) if stat else ''}", MarginField(stat))

    def _name(self, stat: Stat) -> str:
        measure = self.measure(stat.measure)
        return f"{stat.op}{self._model.measures.index(measure) if measure else ''}"

    def _refer(self, name: str, field: Field) -> str:
        self.named[f'"nc${name}"'] = field
        return f'{self._alias}."nc${name}"'
