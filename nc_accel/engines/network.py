"""The interface that every kind of network offers."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import Request, Stat
from nc_accel.template.bins import Dimension, Measure

Tensors = dict[str, NDArray[Any]]
Json = dict[str, Any]


class Network(Protocol):
    """A learned estimate of a table's cells, before rounding, vetoes and calibration.

    A network that guarantees its error also has `deviations(request)`: shaped like `predict`'s result, the most by
    which each value can be wrong, given whole masks. It is then not calibrated.
    """

    kind: ClassVar[str]
    """The template's `model`."""

    def predict(self, request: Request) -> Mapping[Stat, NDArray[np.floating[Any]]]:
        """ROWS, and the COUNT and SUM of each measure that the request names.

        Each is dense, [groups of the first grouped dimension, of the second, ...] in the order of the dimensions.
        Raises Unanswerable for a request outside what the network learned.
        """

    def to(self, device: str) -> Self:
        """The same network, evaluated by torch on that device."""

    def dump(self) -> tuple[Json, Tensors]:
        """All that `load` needs, as plain data."""

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        """The inverse of `dump`."""
