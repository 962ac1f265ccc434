"""The index as a network: it picks the view that can answer a request with the least deviation."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.lvi.features import FeatureSet
from nc_accel.engines.lvi.view import Reading, View
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import ROWS, Op, Request, Stat, Unanswerable
from nc_accel.template.bins import Dimension, Measure


class LviNetwork:
    """`meta["views"]` lists each view's `name`, `select`, `by`, `summed` and `sets`, the feature sets' own `meta`.

    The tensors are `{view}.features` and, for each feature set, `{view}.{set}.{name}`; both are numbered from 0.
    A view has a set for ROWS, and for each of its measures the SUM and, if that is nullable, the COUNT.
    """

    kind: ClassVar[str] = "lvi"

    def __init__(
        self,
        meta: Json,
        tensors: Tensors,
        dimensions: Sequence[Dimension],
        measures: Sequence[Measure],
        device: str | None = None,
    ) -> None:
        self._meta, self._tensors, self._dimensions, self._measures = meta, tensors, dimensions, measures
        self.views = []
        for v, view in enumerate(meta["views"]):
            sets = [FeatureSet(own, _under(f"{v}.{s}.", tensors), device) for s, own in enumerate(view["sets"])]
            select, by, features = tuple(view["select"]), tuple(view["by"]), tensors[f"{v}.features"]
            self.views.append(View(view["name"], select, by, features, view["summed"], {x.stat: x for x in sets}))

    def predict(self, request: Request) -> Mapping[Stat, NDArray[np.floating[Any]]]:
        sources = self._sources(request)
        reading = self._read(request, set(sources.values()))
        values = {stat: reading.values(stat) for stat in set(sources.values())}
        return {stat: values[source] for stat, source in sources.items()}

    def deviations(self, request: Request) -> Mapping[Stat, NDArray[np.floating[Any]]]:
        """The most by which each value of `predict` can be wrong."""
        sources = self._sources(request)
        reading = self._read(request, set(sources.values()))
        return {stat: reading.deviations(source) for stat, source in sources.items()}

    def to(self, device: str) -> Self:
        return type(self)(self._meta, self._tensors, self._dimensions, self._measures, device)

    def dump(self) -> tuple[Json, Tensors]:
        return self._meta, self._tensors

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        return cls(meta, tensors, dimensions, measures)

    def _sources(self, request: Request) -> dict[Stat, Stat]:
        """Each stat to give, and that of the feature set which holds it."""
        sources, named = {ROWS: ROWS}, {stat.measure for stat in request.stats}
        for measure in self._measures:
            if (name := measure.column.name) in named:
                sources[Stat(Op.COUNT, name)] = Stat(Op.COUNT, name) if measure.nullable else ROWS
                if measure.finite:
                    sources[Stat(Op.SUM, name)] = Stat(Op.SUM, name)
        return sources

    def _read(self, request: Request, stats: set[Stat]) -> Reading:
        used = {*request.groupings, *(d for d, mask in request.masks.items() if mask.min() < 1)}
        readings, refusal = [], None
        for view in self.views:
            if used <= {*view.select, *view.by} and stats <= view.sets.keys():
                # A dimension outside the view passes whole, so its mask is never read.
                try:
                    readings.append(Reading(view, request))
                except Unanswerable as error:
                    refusal = error
        if not readings:
            names = [self._dimensions[d].name for d in sorted(used)] + sorted({s.measure for s in stats if s.measure})
            raise refusal or Unanswerable(f"no view has {', '.join(names)} together; declare one in the template")
        if len(readings) == 1:
            return readings[0]
        return min(readings, key=lambda reading: sorted(reading.deviations(stat).max() for stat in stats)[::-1])


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
