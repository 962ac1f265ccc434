"""The labels: a table's non-empty cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import ROWS, Stat
from nc_accel.template.bins import Dimension, Measure
from nc_accel.train.spill import release


@dataclass(frozen=True, eq=False)
class Cube:
    """One cell for each combination of bins that holds rows. Every label is a sum of cells.

    The arrays have the narrowest type that fits, and may be read-only maps of temporary files: widen before doing
    arithmetic, and read a large cube through `slices` or `take`, which keep few of its pages resident.
    """

    dimensions: tuple[Dimension, ...]
    measures: tuple[Measure, ...]
    bins: tuple[NDArray[np.integer[Any]], ...]
    """[dimensions][cells]"""
    values: Mapping[Stat, NDArray[Any]]
    """[cells] ROWS, and each measure's COUNT, SUM, SQUARES, MIN and MAX, in the units of exact `Cells`. A measure
    that is not finite has only its COUNT."""
    watermark: str | None = None
    """The greatest value of the template's `append_only` column."""

    def __len__(self) -> int:
        return len(self.values[ROWS])

    def take(self, cells: slice | NDArray[np.integer[Any]]) -> "Cube":
        """Those cells, in memory."""
        taken: dict[int, NDArray[Any]] = {}
        for column in (*self.bins, *self.values.values()):
            if id(column) not in taken:
                taken[id(column)] = np.array(column[cells])
                release(column)
        return replace(
            self,
            bins=tuple(taken[id(column)] for column in self.bins),
            values={stat: taken[id(column)] for stat, column in self.values.items()},
        )

    def slices(self, size: int = 2**20) -> Iterator["Cube"]:
        """All cells, `size` at a time."""
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))
