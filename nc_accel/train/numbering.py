"""Numbers a dimension's bins as the cells stream in."""

import struct

import numpy as np
import psycopg
from psycopg import pq

from nc_accel.engines.exact import Array
from nc_accel.template import binning
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Column
from nc_accel.template.spec import DimensionSpec

# How Postgres sends the types of one width. Dates and times are integers that sort as they do.
_WIRE_TYPES = {"int2": ">i2", "int4": ">i4", "int8": ">i8", "float4": ">f4", "float8": ">f8"}
_WIRE_TYPES |= {"date": ">i4", "timestamp": ">i8", "timestamptz": ">i8"}

Field = tuple[str, str]
"""A field of a cell, as SQL and as a NumPy type."""


class Surveyed:
    """Bins that a pass of their own has found."""

    def __init__(self, dimension: Dimension) -> None:
        self.column, self.spec = dimension.column, dimension.spec
        self.fields: list[Field] = []
        self._dimension = dimension
        self._keys = np.array(dimension.keys, dtype=np.int64)

    def number(self, keys: Array, *edges: Array) -> Array:
        """[cells] Each key's bin; -1 where the survey did not see it."""
        return _find(keys, self._keys)

    def finish(self, conn: psycopg.Connection, zone: str) -> tuple[Dimension, Array | None]:
        return self._dimension, None


class Discovered:
    """Bins that are learned from the cells, each of which brings its least and greatest value. That saves a pass."""

    def __init__(self, column: Column, spec: DimensionSpec) -> None:
        self.column, self.spec = column, spec
        wire, value = _WIRE_TYPES[column.base], binning.value_sql(column)
        filler = "2000-01-01" if column.kind.is_time else "0"
        self.fields: list[Field] = [(f"coalesce({edge}({value}), '{filler}')", wire) for edge in ("min", "max")]
        self._keys = np.empty(0, np.int64)
        self._low, self._high = np.empty(0, wire[1:]), np.empty(0, wire[1:])

    @staticmethod
    def suits(column: Column, spec: DimensionSpec) -> bool:
        return not spec.by_value and column.base in _WIRE_TYPES

    def number(self, keys: Array, *edges: Array) -> Array:
        """[cells] Each key's bin, in the order in which the bins first came."""
        low, high = edges
        numbers = _find(keys, self._keys)
        if len(unseen := np.flatnonzero(numbers < 0)):
            firsts = unseen[np.unique(keys[unseen], return_index=True)[1]]
            self._keys = np.append(self._keys, keys[firsts])
            self._low, self._high = np.append(self._low, low[firsts]), np.append(self._high, high[firsts])
            if len(self._keys) > binning.MAX_BINS:
                raise binning.too_many_bins(self.column, self.spec)
            numbers = _find(keys, self._keys)
        with np.errstate(invalid="ignore"):  # NaN has a bin of its own.
            np.minimum.at(self._low, numbers, low)
            np.maximum.at(self._high, numbers, high)
        return numbers

    def finish(self, conn: psycopg.Connection, zone: str) -> tuple[Dimension, Array | None]:
        """The dimension, and where each number lies among its bins."""
        has_value = self._keys != binning.NULL_KEY
        # A grain is ordered by time, since its keys go back when the clocks do.
        order = np.lexsort((self._low, ~has_value)) if self.spec.grain else np.argsort(self._keys)
        known = order[has_value[order]]
        nulls = [None] * (len(order) - len(known))
        low, high = (_print(conn, self.column, edges[known]) + nulls for edges in (self._low, self._high))
        bins = list(zip(self._keys[order].tolist(), low, high, strict=True))
        return binning.make_dimension(self.column, self.spec, bins, zone), np.argsort(order)


def _find(keys: Array, known: Array) -> Array:
    if not len(known):
        return np.full(len(keys), -1)
    order = np.argsort(known)
    places = order[np.searchsorted(known[order], keys).clip(max=len(known) - 1)]
    return np.where(known[places] == keys, places, -1)


def _print(conn: psycopg.Connection, column: Column, values: Array) -> list[str | None]:
    """Has Postgres spell values that it sent in binary. They go back as they came, in a binary array."""
    items = np.empty(len(values), [("length", ">i4"), ("value", _WIRE_TYPES[column.base])])
    items["length"], items["value"] = values.itemsize, values
    info = psycopg.postgres.types[column.base]
    array = struct.pack(">5i", 1, 0, info.oid, len(values), 1) + items.tobytes()
    query = f"SELECT {binning.text_sql(column, 'v')} FROM unnest($1) WITH ORDINALITY found(v, n) ORDER BY n"
    result = conn.pgconn.exec_params(query.encode(), [array], [info.array_oid], [pq.Format.BINARY])
    if result.status != pq.ExecStatus.TUPLES_OK:
        raise psycopg.errors.error_from_result(result)
    return [(result.get_value(row, 0) or b"").decode() for row in range(result.ntuples)]
