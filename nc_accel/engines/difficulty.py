"""What makes an answer hard for a network: the features from which its error is foreseen."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.estimate import Dense, Estimate, count_behind
from nc_accel.engines.network import Tensors
from nc_accel.engines.request import ROWS, Op, Request, Stat, remembering
from nc_accel.template.bins import Dimension, Measure

_NO_FILTER = (0.0, 0.0, 0.0, 0.0)


class Difficulty(NamedTuple):
    features: list[float]
    """The first is the logarithm of the error that chance alone would give."""
    noise: Dense
    """Each group's error if its rows were drawn by chance. Margins are multiples of it."""


class Profile:
    """A table's marginals, which put a request in proportion. The tensors are:

    - `rows.{dimension}` [bins];
    - `moments.{measure}` [3, bins]: the count, sum and sum of squares of the values scaled to run from 0 to 1, by the
      bins of the measure's own dimension, or in one bin where it is no dimension.
    """

    def __init__(self, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> None:
        self.tensors = tensors
        self.rows = float(tensors["rows.0"].sum())
        self.stats = [ROWS]
        """The stats that have an error of their own."""
        shares = [(tensors[f"rows.{d}"] / self.rows).astype(np.float32) for d in range(len(dimensions))]
        self._filters = [remembering(partial(_describe_filter, each), len(each), 4000) for each in shares]
        self._owns, self._moments = {}, {}
        names = [dimension.name for dimension in dimensions]
        for m, measure in enumerate(measures):
            name = measure.column.name
            if measure.nullable:
                self.stats.append(Stat(Op.COUNT, name))
            if measure.finite:
                self.stats += [Stat(Op.SUM, name), Stat(Op.MEAN, name)]
                own = names.index(name) if name in names else -1
                moments = tensors[f"moments.{m}"]
                self._owns[name], self._moments[name] = own, (measure, moments, moments.sum(1).tolist())
        self._codes = {stat: [float(stat == other) for other in self.stats] for stat in self.stats}

    def moments(self, name: str, mask: NDArray[np.float32] | None = None) -> tuple[float, float]:
        """A measure's mean and its standard deviation, which is never 0, under a mask of its own dimension."""
        measure, moments, overall = self._moments[name]
        count, total, squares = overall if mask is None else moments.dot(mask).tolist()
        mean, width = total / max(count, 1e-9), measure.high - measure.low
        spread = width * math.sqrt(max(squares / max(count, 1e-9) - mean * mean, 0))
        return measure.low + width * mean, max(spread, 1e-6 * max(-measure.low, measure.high)) or 1.0

    def describe(self, request: Request) -> list[float]:
        """The features that a request's stats share. Its masks are whole."""
        features: list[float] = []
        packed, groupings = request.packed, request.groupings
        filtered = grouped = involved = 0
        for d, describe in enumerate(self._filters):
            own = describe(packed[d]) if d in packed else None
            groups = groupings[d].size if d in groupings else 1
            features += own or _NO_FILTER
            features += (1.0, math.log(groups)) if groups > 1 else (0.0, 0.0)
            filtered += own is not None
            grouped += groups > 1
            involved += groups > 1 or own is not None
        return [*features, filtered, grouped, involved, min(involved, 2), min(involved, 3)]

    def assess(self, request: Request, described: list[float], estimate: Estimate, stat: Stat) -> Difficulty:
        behind, means, spread = count_behind(stat), None, 1.0
        if stat.measure is not None and stat.op is not Op.COUNT:
            means = estimate.expected[Stat(Op.MEAN, stat.measure)]
            spread = self.moments(stat.measure, request.masks.get(self._owns[stat.measure]))[1]
        counts = estimate.expected[behind], estimate.shown[behind]
        features, noise = _assess(*counts, estimate.possible, estimate.shown[stat], means, spread, stat.op is Op.SUM)
        return Difficulty(features + self._codes[stat] + described, noise)


def _assess(
    counts: Dense,
    shown_counts: Dense,
    possible: NDArray[np.bool_] | None,
    shown: Dense,
    means: Dense | None,
    spread: float,
    is_sum: bool,
) -> tuple[list[float], Dense]:
    """One stat's own features, and its noise. Without `means`, the stat is a count."""
    if native.kernels:
        return native.kernels.assess(counts, shown_counts, possible, shown, means, spread, is_sum)
    if means is None:
        noise = np.sqrt(counts + 1)
    elif is_sum:
        noise = np.sqrt(counts + 1) * np.hypot(means, spread)
    else:
        # A group of a few rows may not exist at all, and is then wrong by its whole mean.
        noise = spread / np.sqrt(counts + 0.5) + np.abs(means) * np.exp(-0.25 * np.minimum(counts, 200))
    candidates = len(counts)
    if possible is not None:
        candidates = int(np.count_nonzero(possible))
        noise *= possible
    total, kept = float(counts.sum()), shown_counts.nonzero()[0]
    hidden = float(counts[shown_counts == 0].sum()) if len(kept) < candidates else 0.0
    if not len(kept):
        least = middle = most = 0.25
        worst = typical = tallest = spread
        hidden = total
    elif means is None:
        least, middle, most = _order_statistics(counts[kept])
        typical, worst, tallest = math.sqrt(middle + 1), math.sqrt(most + 1), float(round(most))
    else:
        least, middle, most = _order_statistics(counts[kept])
        _, typical, worst = _order_statistics(noise[kept])
        tallest = max(float(np.abs(shown).max()), 1e-3 * worst)
    log = math.log
    features = [
        log(worst / tallest),
        log(worst / typical),
        log(tallest / spread),
        log(least),
        log(middle),
        log(most),
        log(total + 0.01),
        log(len(kept) + 1),
        log(candidates - len(kept) + 1),
        log(hidden + 1e-3),
        float(candidates > len(kept)),
        float(means is not None and not is_sum),
        float(is_sum),
    ]
    return features, noise


def _describe_filter(shares: NDArray[np.float32], mask: NDArray[np.float32]) -> tuple[float, ...] | None:
    """None if it passes everything."""
    if native.kernels:
        return native.kernels.describe_filter(shares, mask)
    passes = mask != 0
    passing, edges = np.count_nonzero(passes), np.count_nonzero(passes[1:] != passes[:-1])
    if passing == len(mask):
        return None
    return 1.0, math.log(float(mask.dot(shares)) + 1e-6), math.log((passing + 1) / len(mask)), math.log1p(edges)


def _order_statistics(values: Dense) -> tuple[float, float, float]:
    """The least, the median and the greatest. Sorts the values in place."""
    values.sort()
    return values.item(0), values.item(len(values) // 2), values.item(-1)


def bin_ranges(dimension: Dimension) -> NDArray[np.float64]:
    """[2, bins] The least and greatest value in each bin of a column of numbers; NaN for NULL."""
    return np.array([[math.nan if v is None else float(v) for v in ends] for ends in (dimension.low, dimension.high)])
