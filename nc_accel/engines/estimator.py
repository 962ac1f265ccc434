"""A network with its calibration: from a request to cells that carry margins and error bounds."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import splits
from nc_accel.engines.calibration import Calibration
from nc_accel.engines.difficulty import bin_ranges
from nc_accel.engines.estimate import Estimate, settle
from nc_accel.engines.network import Json, Network, Tensors
from nc_accel.engines.product import ProductNetwork
from nc_accel.engines.request import ROWS, Cells, Op, Request, Unanswerable
from nc_accel.engines.rollup import Rollups
from nc_accel.template.bins import Dimension, Measure

NETWORKS: dict[str, type[Network]] = {"product": ProductNetwork}

MAX_GROUPS = 2**20


class Estimator:
    """Thread-safe, and never changed."""

    def __init__(
        self, network: Network, calibration: Calibration, dimensions: Sequence[Dimension], measures: Sequence[Measure]
    ) -> None:
        self.network, self.calibration = network, calibration
        self._dimensions = dimensions
        self._measures = {measure.column.name: measure for measure in measures}
        self._ranges = {x.name: (d, bin_ranges(x)) for d, x in enumerate(dimensions) if x.name in self._measures}

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.dump()[1].values())

    def answer(self, request: Request, rollups: Rollups) -> Cells:
        """Raises Unanswerable."""
        grouped = sorted(request.groupings)
        shape = [request.groupings[d].size for d in grouped]
        self._check(request, math.prod(shape))
        possible = _possible(request, rollups)
        split = splits.split_dimensions(request)
        if split and (possible is None or possible.any()):
            estimate = settle(self.network.predict(request), possible, self._measures)
            inner, outer = splits.inner_and_outer(request)
            sides = self._estimate(inner, _possible(inner, rollups)), self._estimate(outer, possible)
            splits.widen(estimate, *sides, self._loose_spreads(request, split))
        else:
            estimate = self._estimate(request, possible)
        kept = estimate.shown[ROWS].nonzero()[0]
        return Cells(
            dict(zip(grouped, np.unravel_index(kept, shape) if len(shape) > 1 else [kept], strict=False)),
            {
                stat: values[kept].astype(np.int64) if stat.op in (Op.ROWS, Op.COUNT) else values[kept]
                for stat, values in estimate.shown.items()
            },
            {stat: estimate.margins[stat][kept] for stat in request.stats},
            {stat: estimate.bounds[stat] for stat in request.stats},
            exact=False,
        )

    def to(self, device: str) -> Self:
        return type(self)(self.network.to(device), self.calibration, self._dimensions, list(self._measures.values()))

    def dump(self) -> tuple[Json, Tensors]:
        meta, tensors = self.network.dump()
        return (
            {"kind": self.network.kind, "network": meta, "calibration": self.calibration.meta},
            {f"network.{k}": v for k, v in tensors.items()}
            | {f"calibration.{k}": v for k, v in self.calibration.tensors.items()},
        )

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        network = NETWORKS[meta["kind"]].load(meta["network"], _under("network.", tensors), dimensions, measures)
        calibration = Calibration(meta["calibration"], _under("calibration.", tensors), dimensions, measures)
        return cls(network, calibration, dimensions, measures)

    def _check(self, request: Request, groups: int) -> None:
        if groups > MAX_GROUPS:
            raise Unanswerable(f"it has {groups:,} possible groups, and the network answers at most {MAX_GROUPS:,}")
        for op, name in request.stats:
            if op not in (Op.ROWS, Op.COUNT, Op.SUM, Op.MEAN):
                raise Unanswerable("the network estimates only counts, sums and averages")
            if name is not None and op is not Op.COUNT and not self._measures[name].finite:
                raise Unanswerable(f"{name} holds NaN or infinity, so it can only be counted")

    def _estimate(self, request: Request, possible: NDArray[np.bool_] | None) -> Estimate:
        estimate = settle(self.network.predict(request), possible, self._measures)
        if possible is not None and not np.count_nonzero(possible):
            estimate.margins = {stat: np.zeros(len(possible)) for stat in request.stats}
            estimate.bounds = dict.fromkeys(request.stats, 0.0)
        else:
            self.calibration.apply(request, estimate, len(request.stats))
        return estimate

    def _loose_spreads(self, request: Request, split: list[int]) -> dict[str, float]:
        """Each measure's standard deviation among the rows of the split bins."""
        spreads = {}
        for op, name in request.stats:
            if name is not None and op is not Op.COUNT:
                own, ranges = self._ranges.get(name, (-1, np.empty(0)))
                within = splits.split_values(request.masks[own], ranges) if own in split else 0.0
                spreads[name] = (
                    within if split == [own] else max(within, self.calibration.profile.spread(name, request))
                )
        return spreads


def _possible(request: Request, rollups: Rollups) -> NDArray[np.bool_] | None:
    possible = rollups.possible(request)
    return None if possible is None else possible.ravel()


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
