"""The labels: a table's non-empty cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import ROWS, Stat
from nc_accel.template.bins import Dimension, Measure


@dataclass(frozen=True, eq=False)
class Cube:
    """One cell for each combination of bins that holds rows. Every label is a sum of cells.

    The arrays have the narrowest type that fits, and may be read-only maps of temporary files: widen before doing
    arithmetic, and read a large cube in slices.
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
