"""A network with its calibration: from a request to cells that carry margins and error bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import splits
from nc_accel.engines.calibration import Calibration
from nc_accel.engines.difficulty import bin_ranges
from nc_accel.engines.estimate import Estimate, settle
from nc_accel.engines.lvi.network import LviNetwork
from nc_accel.engines.network import Json, Network, Tensors
from nc_accel.engines.neuralcubes.network import NeuralCubesNetwork
from nc_accel.engines.period import Period, add_periods, nothing, some_bins
from nc_accel.engines.product import ProductNetwork
from nc_accel.engines.request import ROWS, Cells, Op, Request, Unanswerable
from nc_accel.engines.rollup import Rollups
from nc_accel.template.bins import Dimension, Measure

NETWORKS: dict[str, type[Network]] = {"product": ProductNetwork, "neuralcubes": NeuralCubesNetwork, "lvi": LviNetwork}

MAX_GROUPS = 2**20
_COUNTS = (Op.ROWS, Op.COUNT)


class Estimator:
    """Safe to share between threads."""

    def __init__(self, periods: Sequence[Period], dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> None:
        self.periods = tuple(periods)
        self._dimensions, self._measures = dimensions, _by_name(measures)
        self._ranges = {x.name: (d, bin_ranges(x)) for d, x in enumerate(dimensions) if x.name in self._measures}

    @classmethod
    def of(
        cls, network: Network, calibration: Calibration, dimensions: Sequence[Dimension], measures: Sequence[Measure]
    ) -> Self:
        """The estimator of one full training."""
        places = [np.arange(dimension.size, dtype=np.int32) for dimension in dimensions]
        return cls([Period(network, calibration, dimensions, _by_name(measures), places)], dimensions, measures)

    @property
    def network(self) -> Network:
        """The last full training's, over the bins that it saw. Later periods have their own."""
        return self.periods[0].network

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.dump()[1].values())

    def answer(self, request: Request, rollups: Rollups) -> Cells:
        """Raises Unanswerable."""
        grouped = sorted(request.groupings)
        shape = [request.groupings[d].size for d in grouped]
        self._check(request, math.prod(shape))
        possible = _possible(request, rollups)
        if split := splits.split_dimensions(request):
            inner, outer = splits.inner_and_outer(request)
            estimate = self._estimate(request, possible, bounded=False)
            sides = self._estimate(inner, _possible(inner, rollups)), self._estimate(outer, possible)
            splits.widen(estimate, *sides, request.stats, self._loose_spreads(request, split))
        else:
            estimate = self._estimate(request, possible)
        kept = estimate.shown[ROWS].nonzero()[0]
        return Cells(
            dict(zip(grouped, np.unravel_index(kept, shape) if len(shape) > 1 else [kept], strict=False)),
            {s: x[kept].astype(np.int64) if s.op in _COUNTS else x[kept] for s, x in estimate.shown.items()},
            {stat: estimate.margins[stat][kept] for stat in request.stats},
            {stat: estimate.bounds[stat] for stat in request.stats},
            exact=False,
        )

    def to(self, device: str) -> Self:
        periods = [replace(period, network=period.network.to(device)) for period in self.periods]
        return type(self)(periods, self._dimensions, list(self._measures.values()))

    def dump(self) -> tuple[Json, Tensors]:
        described = []
        tensors: Tensors = {}
        for p, period in enumerate(self.periods):
            meta, weights = period.network.dump()
            described.append(
                {
                    "kind": period.network.kind,
                    "network": meta,
                    "calibration": period.calibration.meta,
                    "measures": [[m.low, m.high, m.nullable, m.finite] for m in period.measures.values()],
                }
            )
            tensors |= {f"{p}.network.{name}": tensor for name, tensor in weights.items()}
            tensors |= {f"{p}.calibration.{name}": tensor for name, tensor in period.calibration.tensors.items()}
            for d, dimension in enumerate(period.dimensions if len(self.periods) > 1 else ()):
                tensors[f"{p}.bins.{d}"] = np.stack([period.places[d], *(axis.codes for axis in dimension.axes)])
        return {"periods": described}, tensors

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        periods = []
        for p, found in enumerate(meta["periods"]):
            bins = [tensors.get(f"{p}.bins.{d}") for d in range(len(dimensions))]
            own = [x if b is None else some_bins(x, b[0], b[1:]) for x, b in zip(dimensions, bins, strict=True)]
            places = [np.arange(x.size, dtype=np.int32) if b is None else b[0] for x, b in zip(own, bins, strict=True)]
            seen = [
                replace(measure, low=low, high=high, nullable=nullable, finite=finite)
                for measure, (low, high, nullable, finite) in zip(measures, found["measures"], strict=True)
            ]
            network = NETWORKS[found["kind"]].load(found["network"], _under(f"{p}.network.", tensors), own, seen)
            calibration = Calibration(found["calibration"], _under(f"{p}.calibration.", tensors), own, seen)
            periods.append(Period(network, calibration, own, _by_name(seen), places))
        return cls(periods, dimensions, measures)

    def _check(self, request: Request, groups: int) -> None:
        if groups > MAX_GROUPS:
            raise Unanswerable(f"it has {groups:,} possible groups, and the network answers at most {MAX_GROUPS:,}")
        for op, name in request.stats:
            if op in _COUNTS:
                continue
            if name is None or op not in (Op.SUM, Op.MEAN):
                raise Unanswerable("the network estimates only counts, sums and averages")
            if not self._measures[name].finite:
                raise Unanswerable(f"{name} holds NaN or infinity, so it can only be counted")

    def _estimate(self, request: Request, possible: NDArray[np.bool_] | None, bounded: bool = True) -> Estimate:
        if possible is not None and not np.count_nonzero(possible):
            return nothing(request)
        if len(self.periods) > 1:
            return add_periods(self.periods, request, possible)
        if not bounded:
            return settle(self.network.predict(request), possible, self._measures)
        return self.periods[0].estimate(request, possible, len(request.stats))

    def _loose_spreads(self, request: Request, split: list[int]) -> dict[str, float]:
        """Each measure's standard deviation among the rows of the split bins."""
        spreads = {}
        for op, name in request.stats:
            if name is None or op in _COUNTS:
                continue
            own, ranges = self._ranges.get(name, (-1, np.empty(0)))
            spreads[name] = splits.split_values(request.masks[own], ranges) if own in split else 0.0
            for period in self.periods if split != [own] else ():
                mask = request.masks[own][period.places[own]] if own in request.masks else None
                spreads[name] = max(spreads[name], period.calibration.profile.moments(name, mask)[1])
        return spreads


def _by_name(measures: Sequence[Measure]) -> Mapping[str, Measure]:
    return {measure.column.name: measure for measure in measures}


def _possible(request: Request, rollups: Rollups) -> NDArray[np.bool_] | None:
    possible = rollups.possible(request)
    return None if possible is None else possible.ravel()


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
