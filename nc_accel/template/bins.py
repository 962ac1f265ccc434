"""A template's dimensions and measures, as training found them in the table.

Values are kept as the text that Postgres prints under `DateStyle = ISO`, `TimeZone = UTC` and
`extra_float_digits = 3`, which every session reads back as the same value.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nc_accel.template.source import Column
from nc_accel.template.spec import DimensionSpec


@dataclass(frozen=True, eq=False)
class Axis:
    """One coordinate of a dimension's bins. Networks embed axes, not bins.

    Most dimensions have one axis, a position for each bin. `parts` has an axis for each part, and a grain finer
    than a day has `day` and `hour` (and `minute`), so that 8,760 hours cost 365 + 24 embeddings.
    """

    name: str
    """`value`, `step`, or the name of a time grain or part."""
    keys: tuple[int | None, ...]
    """What each position stands for, ascending: a part's number, a count of grains since 1970, a step's number
    counted from the origin (underflow is -1; overflow follows the last), or a value's rank. None, at the end,
    stands for NULL and for values that have no such number (NaN, infinity); each of those has its own position."""
    codes: NDArray[np.int32]
    """[bins] The position of each bin."""


@dataclass(frozen=True, eq=False)
class Dimension:
    """The bins of one column that hold rows, in ascending order, NULL last.

    By value, a bin is one exact text, so `a` and `A` of a citext column are two bins. NaN and each infinity have
    bins of their own. With `parts`, a bin is one combination of the parts.
    """

    column: Column
    spec: DimensionSpec
    """With `range` filled in where the template gave only `bins`."""
    low: tuple[str | None, ...]
    """[bins] The least value seen in each bin; None for the NULL bin."""
    high: tuple[str | None, ...]
    """[bins] The greatest."""
    axes: tuple[Axis, ...]
    time_zone: str | None = None
    """The zone in which a timestamptz column was cut."""
    keys: tuple[int, ...] = ()
    """[bins] What identifies each bin from one reading of the table to the next; see `binning.key_sql`."""

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def size(self) -> int:
        return len(self.low)


@dataclass(frozen=True)
class Measure:
    column: Column
    scale: int | None
    """Integer and numeric values are held exactly, as whole multiples of 10 ** -scale. None for floats."""
    low: float
    """The least finite value seen; 0 when there is none."""
    high: float
    nullable: bool
    """Whether a NULL was seen."""
    finite: bool = True
    """False when NaN or infinity was seen. Such a measure can only be counted."""
