"""What an engine is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

_REMEMBERED_BYTES = 2**19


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

    def within(self, bins: NDArray[np.int32]) -> tuple["Grouping", NDArray[np.int32]]:
        """The grouping of only those bins, without empty groups; and which of this one's groups it has."""
        groups, ids = np.unique(self.ids[bins], return_inverse=True)
        return Grouping(ids.astype(np.int32), len(groups)), groups


@dataclass(eq=False)
class Request:
    """Filters and groupings, keyed by the position of their dimension in the model."""

    masks: Mapping[int, NDArray[np.float32]]
    """[bins] The share of each bin that passes: 1, 0, or between them where a range splits it. Absent: all pass."""
    groupings: Mapping[int, Grouping]
    stats: tuple[Stat, ...]
    """What the query shows. A bound covers these together."""

    @cached_property
    def packed(self) -> Mapping[int, bytes]:
        """The masks as bytes, for the functions that `remembering` makes."""
        return {d: np.asarray(mask, np.float32).tobytes() for d, mask in self.masks.items()}


def remembering(derive: Callable[[NDArray[np.float32]], T], bins: int, nbytes: int) -> Callable[[bytes], T]:
    """A function of a mask, given packed, that keeps its latest results, which take about `nbytes` each.

    A dashboard sends each of its filters with every chart.
    """
    size = max(_REMEMBERED_BYTES // (4 * bins + nbytes + 200), 1)
    return lru_cache(size)(lambda packed: derive(np.frombuffer(packed, np.float32)))


@dataclass(eq=False, slots=True)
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
