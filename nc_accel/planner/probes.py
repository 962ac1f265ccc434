"""Has Postgres evaluate keys on a dimension's bins, and constants, on the client's own connection.

So collations, time zones and integer division are Postgres's, and nothing here knows what a function does.
"""

import re
from bisect import bisect_left
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from nc_accel.engines.request import Grouping
from nc_accel.planner import values
from nc_accel.planner.asks import Asking, Compute, Context, Fetch, Row
from nc_accel.planner.keys import Expression, Key
from nc_accel.planner.monotone import VALUE
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.values import Arguments, Oid, Parameters
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Column, Kind

_EVERY_VALUE_UP_TO = 10_000
"""An integer dimension that spans no more than this is probed at every value, which needs no checks."""

_CACHED_BINS = 250_000
_INLINE_POINTS = 2_000
RELATIVE_TIME = re.compile(r"(?i)\b(?:now|today|tomorrow|yesterday)\b")


def typed(text: str, column: Column) -> str:
    """SQL that reads a text value as the column's type, with its collation."""
    # A cast keeps the text's collation, which is not that of the type name.
    collation = column.collation or ('pg_catalog."C"' if column.base == "name" else None)
    return f"CAST({text} AS {column.type})" + (f" COLLATE {collation}" if collation else "")


class Points:
    """The values at which a dimension is probed: each bin's ends, or all its values, in order."""

    def __init__(self, dimension: Dimension) -> None:
        self.dimension = dimension
        self.complete = dimension.low == dimension.high
        """Whether every value that a row can have is among them."""
        if dimension.column.kind == Kind.INTEGER and not self.complete:
            self.complete = (
                sum(int(high) - int(low) for low, high in self._ends() if low and high) <= _EVERY_VALUE_UP_TO
            )
        sizes = np.array([len(self._of_bin(low, high)) for low, high in self._ends()])
        self.starts = np.cumsum(sizes) - sizes
        self.count = int(sizes.sum())
        self._arrays: dict[str, bytes] = {}

    def _ends(self) -> Iterator[tuple[str | None, str | None]]:
        return zip(self.dimension.low, self.dimension.high, strict=True)

    def _of_bin(self, low: str | None, high: str | None) -> list[str | None]:
        if low is None or high is None or low == high:
            return [low]
        return list(map(str, range(int(low), int(high) + 1))) if self.complete else [low, high]

    def array(self, encoding: str) -> bytes:
        if encoding not in self._arrays:
            elements = [values.array_element(text, encoding) for ends in self._ends() for text in self._of_bin(*ends)]
            self._arrays[encoding] = values.write_array(Oid.text, self.count, b"".join(elements))
        return self._arrays[encoding]

    def agree(self, ranks: NDArray[Any]) -> NDArray[np.bool_]:
        """[points] -> [bins] Whether all the points of a bin have one rank."""
        return np.minimum.reduceat(ranks, self.starts) == np.maximum.reduceat(ranks, self.starts)


class Scale:
    """What a key is worth in each bin."""

    def __init__(self, row: Row, points: Points, encoding: str) -> None:
        found = row.values[0] or b""
        # The values of a key that is itself an array come with more than one axis.
        self.type, elements = values.read_array(found) if int.from_bytes(found[:4]) == 1 else (0, [])
        ranks = [np.frombuffer(array or b"", ">i4", offset=20)[1::2] for array in row.values[1:]]
        self.classes: NDArray[np.int32] = ranks[0][points.starts].astype(np.int32)
        """[bins] Equal where the key's value, at the bin's least value, is the same to the letter."""
        monotone = np.ones(len(self.classes), bool)
        for check in ranks[1:]:
            monotone &= points.agree(check)
        self.unsteady = np.flatnonzero(~(monotone & points.agree(ranks[0])))
        """The bins within which the key may take several values."""
        self.bounded = bool(monotone.all()) and self.type in values.COMPARABLE
        """Whether every bin's values lie between `low` and `high`."""
        if self.type in values.COMPARABLE:
            self._order(elements, points, encoding)

    def _order(self, elements: list[bytes | None], points: Points, encoding: str) -> None:
        decoded = {data: values.from_binary(self.type, data, encoding) for data in set(elements) if data is not None}
        self.values = sorted({value for value in decoded.values() if value == value})
        """The key's distinct values. NaN ranks one past the last, and NULL is -1."""
        rank = {value: rank for rank, value in enumerate(self.values)}
        ranks = np.array(
            [-1 if data is None else rank.get(decoded[data], len(self.values)) for data in elements], np.int32
        )
        self.low = np.minimum.reduceat(ranks, points.starts)
        self.high = np.maximum.reduceat(ranks, points.starts)
        self.present = (self.low >= 0).astype(np.float32)
        self.single = bool((self.low == self.high).all())
        self.bounded &= bool(((self.low < 0) == (self.high < 0)).all())

    def ranks_of(self, operands: list[Any]) -> list[int]:
        """Of those that are among the values."""
        places = [(bisect_left(self.values, value), value) for value in operands]
        return [at for at, value in places if self.values[at : at + 1] == [value]]

    def span(self, start: int, stop: int) -> tuple[NDArray[np.float32], list[int]]:
        """For the ranks from `start` to before `stop`: a mask of the bins inside, and the bins that are split."""
        inside = (self.low >= start) & (self.high < stop)
        split = [] if self.single else (((self.high >= start) & (self.low < stop)) ^ inside).nonzero()[0].tolist()
        return inside.astype(np.float32), split

    @cached_property
    def true(self) -> NDArray[np.float32]:
        """[bins] For a condition, 1 where it holds."""
        return np.isin(self.low, self.ranks_of([1])).astype(np.float32)


class Labels(NamedTuple):
    """[groups] A key's value in each group of a partition. Both are None for NULL."""

    texts: list[bytes | None]
    """As Postgres would send it."""
    ranks: list[int | None]
    """As Postgres would sort it."""


@dataclass(eq=False)
class Partition:
    """A dimension's bins, grouped so that the bins of a group agree on some keys."""

    grouping: Grouping
    examples: list[bytes]
    """[groups] One real value of each group, as an array element. It stands for the group in the rewritten SQL."""
    labels: Mapping[tuple[int, str], Labels] | None = None
    """Once `Probes.labels` has been asked."""


class Probes:
    """A model's probes, remembered by context and text."""

    def __init__(self, dimensions: tuple[Dimension, ...]) -> None:
        self.dimensions = dimensions
        self._points: dict[int, Points] = {}
        self._scales: LRUCache[Hashable, Scale] = LRUCache(_CACHED_BINS, lambda scale: len(scale.classes) + 200)
        self._partitions: LRUCache[Hashable, Partition] = LRUCache(
            _CACHED_BINS, lambda partition: len(partition.grouping.ids) + 100
        )
        self._constants: LRUCache[Hashable, tuple[int, Any]] = LRUCache(1024)

    def scale(self, key: Key, arguments: Arguments, context: Context) -> Asking[Scale]:
        sql = key.sql.fill(arguments.literals)
        identity = (context.key, key.dimension, sql, key.parameters and arguments.typed(key.parameters))
        if (scale := self._scales.get(identity)) is not None:
            return scale
        dimension = self.dimensions[key.dimension]
        if key.uses_parts and dimension.time_zone not in (None, context.time_zone):
            raise Refusal(
                Why.TIME_ZONE,
                f"the parts of {dimension.name} were taken in time zone {dimension.time_zone}, and this session is in "
                f"{context.time_zone}; SET TimeZone, or set time_zone in the template",
            )
        if key.may_hold_times:
            _refuse_relative_time(key, sql, arguments)
        if key.dimension not in self._points:
            self._points[key.dimension] = Points(dimension)
        points = self._points[key.dimension]
        checks = [] if points.complete else [check.fill(arguments.literals) for check in key.checks]
        parameters = arguments.parameters + Parameters((Oid._text,), (1,), (points.array(arguments.encoding),))
        row = yield Fetch(_probe(sql, checks, dimension.column, len(parameters.types)), parameters, key.fallible)
        if points.count > _INLINE_POINTS:
            scale = yield Compute(lambda: Scale(row, points, arguments.encoding))
        else:
            scale = Scale(row, points, arguments.encoding)
        if not key.reads_clock and dimension.size < _CACHED_BINS // 2:
            self._scales[identity] = scale
        return scale

    def constant(self, constant: Expression, cast: int | None, arguments: Arguments, context: Context) -> Asking[Any]:
        """The type and value of an expression without columns. The value is None if Python cannot compare it."""
        sql = constant.sql.fill(arguments.literals)
        sql = sql if cast is None else f"CAST({sql} AS pg_catalog.{Oid(cast).name})"
        identity = (context.key, sql, arguments.typed(constant.parameters))
        if (found := self._constants.get(identity)) is not None:
            return found
        _refuse_relative_time(constant, sql, arguments)
        (oid,), (data,) = yield Fetch(f"SELECT {sql}", arguments.parameters)
        known = data is not None and oid in values.COMPARABLE
        found = oid, values.from_binary(oid, data, arguments.encoding) if known else None
        if not constant.reads_clock:
            self._constants[identity] = found
        return found

    def partition(self, at: int, scales: tuple[Scale, ...], encoding: str) -> Partition:
        if (partition := self._partitions.get((scales, encoding))) is not None:
            return partition
        ids = np.zeros(self.dimensions[at].size, np.int64)
        for scale in scales:
            combined = ids * (int(scale.classes.max()) + 1) + scale.classes
            _, first, ids = np.unique(combined, return_index=True, return_inverse=True)
        examples = [values.array_element(self.dimensions[at].low[index], encoding) for index in first.tolist()]
        partition = Partition(Grouping(ids.astype(np.int32), len(first)), examples)
        if len(ids) < _CACHED_BINS // 2:
            self._partitions[scales, encoding] = partition
        return partition

    def labels(
        self, partition: Partition, keys: Sequence[Key], arguments: Arguments
    ) -> Asking[Mapping[tuple[int, str], Labels]]:
        """Of the keys that made the partition, by their dimension and SQL.

        Empty if GROUP BY would join groups that the partition keeps apart, such as those of 1.0 and 1.00.
        """
        if partition.labels is None:
            at, size = keys[0].dimension, partition.grouping.size
            filled = [key.sql.fill(arguments.literals) for key in keys]
            sql = _label_probe(filled, self.dimensions[at].column)
            examples = values.write_array(Oid.text, size, b"".join(partition.examples))
            row = yield Fetch(sql, Parameters((Oid._text,), (1,), (examples,)))
            arrays = [values.read_array(array)[1] for array in row.values]
            ranks = [[int.from_bytes(rank) if rank else None for rank in array] for array in arrays[1::2]]
            found = zip(filled, arrays[::2], ranks, strict=True)
            labels = {(at, key): Labels(texts, order) for key, texts, order in found}
            partition.labels = labels if len(set(zip(*ranks, strict=True))) == size else {}
        return partition.labels


def _refuse_relative_time(expression: Expression, sql: str, arguments: Arguments) -> None:
    texts = [*re.findall("'[^']*'", sql), *(arguments.string(slot) or "" for slot in expression.parameters)]
    if found := RELATIVE_TIME.search(" ".join(texts)):
        raise Refusal(Why.SYNTAX, f"'{found[0]}' is fixed when a statement is parsed; write now() or current_date")


def _probe(key: str, checks: list[str], column: Column, parameter: int) -> str:
    """One row: the key's value at each point, then its rank at each point, then each check's."""
    expressions = [f"COALESCE({key}, NULL)", *checks]  # COALESCE sheds a domain.
    computed = ", ".join(f"{text} AS e{at}" for at, text in enumerate(expressions))
    # Values that compare equal can still differ, as 'a' and 'A' do in citext.
    orders = ['e0, e0::pg_catalog.text COLLATE pg_catalog."C"', *(f"e{at}" for at in range(1, len(expressions)))]
    ranks = [f"pg_catalog.dense_rank() OVER (ORDER BY {order})::integer AS r{at}" for at, order in enumerate(orders)]
    arrays = [f"pg_catalog.array_agg({name} ORDER BY n)" for name in ("e0", *(f"r{at}" for at in range(len(ranks))))]
    return (
        f"SELECT {', '.join(arrays)} FROM (SELECT n, e0, {', '.join(ranks)} "
        f"FROM (SELECT n, {computed} FROM {_points(column, parameter)}) computed) ranked"
    )


def _label_probe(keys: list[str], column: Column) -> str:
    """One row: for each key, its text at each point, and its rank."""
    computed = ", ".join(f"{text} AS e{at}" for at, text in enumerate(keys))
    forms = ("pg_catalog.format('%s', e{})", "pg_catalog.dense_rank() OVER (ORDER BY e{})")
    parts = [f"CASE WHEN e{at} IS NOT NULL THEN {form.format(at)} END" for at in range(len(keys)) for form in forms]
    named = ", ".join(f"{part} AS p{at}" for at, part in enumerate(parts))
    arrays = ", ".join(f"pg_catalog.array_agg(p{at} ORDER BY n)" for at in range(len(parts)))
    return f"SELECT {arrays} FROM (SELECT n, {named} FROM (SELECT n, {computed} FROM {_points(column, 1)}) keys) parts"


def _points(column: Column, parameter: int) -> str:
    """The elements of an array parameter, numbered `n`, as values of the column."""
    elements = f"pg_catalog.unnest(${parameter}) WITH ORDINALITY u(p, n)"
    return f"(SELECT n, {typed('p', column)} AS {VALUE} FROM {elements}) points"
