"""Margins and error bounds: a small model foresees an answer's error, and conformal quantiles correct it."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.difficulty import Profile
from nc_accel.engines.estimate import Estimate
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import ROWS, Op, Request
from nc_accel.template.bins import Dimension, Measure

LEAST_ERROR = 1e-5
GREATEST_ERROR = 100.0
"""Errors are learned between these two. A bound that reaches the greatest is infinite."""
UNKNOWN = 1e9
"""Stands for an infinite logarithm, which JSON cannot hold."""
_ZERO = np.zeros((), np.float32)


def _rectify(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.maximum(values, _ZERO, out=values)


def foresee(layers: Sequence[tuple[Any, Any]], features: Any, rectify: Callable[[Any], Any] = _rectify) -> Any:
    """[..., 2] The logarithms of the error over the first feature's, and of the margin over the noise.

    For torch tensors, pass `torch.relu`.
    """
    for weights, biases in layers[:-1]:
        features = rectify(features @ weights + biases)
    weights, biases = layers[-1]
    return features @ weights + biases


class Calibration:
    """The tensors are the profile's, `layer.{i}` and `bias.{i}`, and `low` and `high`: the features' known range.

    `meta["corrections"]` is [stats][bound, margin], each the `edges` that sort foreseen logarithms into classes and the
    `shifts` to add in each class. `meta["joint"]` is [claims - 1][bound, margin]: the further shift with which that
    many claims hold at once.
    """

    def __init__(
        self, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]
    ) -> None:
        self.meta, self.tensors = meta, tensors
        self.profile = Profile(tensors, dimensions, measures)
        self._layers = tuple((tensors[f"layer.{i}"], tensors[f"bias.{i}"]) for i in range(meta["layers"]))
        self._corrections = dict(zip(self.profile.stats, meta["corrections"], strict=True))

    def apply(self, request: Request, estimate: Estimate, claims: int) -> None:
        """Gives the estimate a margin and a bound for each stat, such that `claims` of them hold together."""
        described = self.profile.describe(request)
        joint = self.meta["joint"][min(claims, len(self.meta["joint"])) - 1]
        for stat in request.stats:
            known = ROWS if stat.op is Op.COUNT and stat not in self._corrections else stat
            difficulty = self.profile.assess(request, described, estimate, known)
            bound = multiple = math.inf
            if foreseen := self._layers and self._foresee(difficulty.features):
                of_bound, of_margin = self._corrections[known]
                bound = _corrected(foreseen[0] + difficulty.features[0], of_bound, joint[0])
                multiple = _corrected(foreseen[1], of_margin, joint[1])
            if bound >= GREATEST_ERROR or not np.count_nonzero(estimate.shown[stat]):
                bound = math.inf
            estimate.bounds[stat] = max(bound, LEAST_ERROR)
            noise = difficulty.noise
            estimate.margins[stat] = noise * multiple if multiple < math.inf else np.where(noise > 0, math.inf, 0)

    def _foresee(self, features: list[float]) -> list[float] | None:
        """None for a request unlike any that calibration saw."""
        low, high = self.tensors["low"], self.tensors["high"]
        if native.kernels:
            return native.kernels.foresee(self._layers, low, high, features)
        values = np.array(features, np.float32)
        return foresee(self._layers, values).tolist() if ((low <= values) & (values <= high)).all() else None


def _corrected(foreseen: float, correction: Json, joint: float) -> float:
    logarithm = foreseen + correction["shifts"][bisect(correction["edges"], foreseen)] + joint
    return math.exp(logarithm) if logarithm < 50 else math.inf
