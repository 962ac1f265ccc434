"""What an engine is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Op(StrEnum):
    """The summaries of a cell's rows from which aggregates are put together."""

    ROWS = "rows"
    COUNT = "count"
    """Rows where the measure is not NULL."""
    SUM = "sum"
    MEAN = "mean"
    """SUM over COUNT. Asked of networks only, so that it gets a margin and a bound of its own."""
    SQUARES = "squares"
    """The sum of squares of an exact measure; for a float, of its deviations from the cell's own mean."""
    MIN = "min"
    MAX = "max"


class Stat(NamedTuple):
    op: Op
    measure: str | None = None


ROWS = Stat(Op.ROWS)


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of a dimension's bins. Never changed, and reused between requests: engines may cache by identity."""

    ids: NDArray[np.int32]
    """[bins] Each bin's group, below `size`."""
    size: int


@dataclass(frozen=True, eq=False)
class Request:
    """Filters and groupings, keyed by the position of their dimension in the model."""

    masks: Mapping[int, NDArray[np.float32]]
    """[bins] The share of each bin that passes: 1, 0, or between them where a range splits it. Absent: all pass."""
    groupings: Mapping[int, Grouping]
    stats: tuple[Stat, ...]
    """What the query shows. A bound covers these together."""


@dataclass(frozen=True, eq=False)
class Cells:
    """One cell for each combination of groups that holds rows; none at all when no row passes."""

    groups: Mapping[int, NDArray[np.integer[Any]]]
    """[cells] Each cell's group, for each grouped dimension."""
    values: Mapping[Stat, NDArray[Any]]
    """[cells] The requested stats, and always ROWS, the COUNT of each measure named, and the SUM behind a MEAN or
    SQUARES. ROWS and COUNT are int64. In exact cells, an integer or numeric measure is int64 (Python ints where
    that would overflow) in units of 10 ** -scale, squared for SQUARES. Floats and all estimates are float64 in the
    column's own unit. Where COUNT is 0, the measure's other stats are 0."""
    margins: Mapping[Stat, NDArray[np.float64]] = field(default_factory=dict)
    """[cells] For estimates, and each requested stat: in 95% of answers, every value is within its margin."""
    bounds: Mapping[Stat, float] = field(default_factory=dict)
    """For estimates, and each requested stat: in 95% of answers, no error exceeds this share of the largest true
    value, where a missing or extra cell counts as 0. May be infinite."""
    exact: bool = True

    def __len__(self) -> int:
        return len(self.values[ROWS])


class Unanswerable(Exception):
    """An engine cannot answer this request. The message is a clause that says why."""
