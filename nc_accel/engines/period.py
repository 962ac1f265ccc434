"""One training's network, and how the estimates of several add up.

A model has one period, and one more for each time that appended rows were fitted alone.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.calibration import Calibration
from nc_accel.engines.estimate import Dense, Estimate, absolute_error, bound_from, count_behind, round_off, settle
from nc_accel.engines.network import Network
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.template.bins import Axis, Dimension, Measure


@dataclass(frozen=True, eq=False)
class Period:
    network: Network
    calibration: Calibration
    dimensions: Sequence[Dimension]
    """Only the bins that hold this period's rows."""
    measures: Mapping[str, Measure]
    places: Sequence[NDArray[np.int32]]
    """[dimensions][bins] Where those lie among the model's bins."""
    _groupings: WeakKeyDictionary[Grouping, dict[int, tuple[Grouping, NDArray[np.int32]]]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def estimate(self, request: Request, possible: NDArray[np.bool_] | None, claims: int) -> Estimate:
        """For a request over this period's own bins."""
        prediction = self.network.predict(request)
        estimate = settle(prediction, possible, self.measures)
        if deviations := getattr(self.network, "deviations", None):
            _guarantee(estimate, request.stats, prediction, deviations(request))
        else:
            self.calibration.apply(request, estimate, claims)
        return estimate

    def contribute(self, request: Request, possible: NDArray[np.bool_] | None, claims: int) -> Estimate | None:
        """For a request over the model's bins, with finite margins. None if none of this period's rows can pass."""
        masks = {d: mask[self.places[d]] for d, mask in request.masks.items()}
        profile = self.calibration.profile
        most = min((float(mask @ profile.tensors[f"rows.{d}"]) for d, mask in masks.items()), default=profile.rows)
        groupings, places, size = {}, np.zeros(1, np.intp), 1
        for d, grouping in sorted(request.groupings.items()):
            groupings[d], groups = self._regroup(d, grouping)
            places, size = (places[:, None] * grouping.size + groups).ravel(), size * grouping.size
        possible = None if possible is None else possible[places]
        if most == 0 or (possible is not None and not possible.any()):
            return None
        own = self.estimate(Request(masks, groupings, request.stats), possible, claims)
        for stat, margins in own.margins.items():
            # However hard the request, this period has only so many rows.
            limit = 1.0 if stat.op is Op.MEAN else most
            if stat.measure is not None and stat.op is not Op.COUNT:
                limit *= max(abs(self.measures[stat.measure].low), abs(self.measures[stat.measure].high))
            own.margins[stat] = np.minimum(margins, np.abs(own.shown[stat]) + limit)

        def scatter(values: dict[Stat, Dense]) -> dict[Stat, Dense]:
            return {stat: np.bincount(places, dense, size).astype(np.float64) for stat, dense in values.items()}

        return Estimate(scatter(own.expected), scatter(own.shown), None, scatter(own.margins), own.bounds)

    def _regroup(self, d: int, grouping: Grouping) -> tuple[Grouping, NDArray[np.int32]]:
        """A grouping of this period's bins without empty groups, and which of the model's groups those are."""
        known = self._groupings.setdefault(grouping, {})
        if d not in known:
            known[d] = grouping.within(self.places[d])
        return known[d]


def some_bins(dimension: Dimension, places: NDArray[Any], codes: Iterable[NDArray[np.int32]]) -> Dimension:
    """The dimension of only those bins. `codes` is [axes][those bins], their new positions."""
    axes = []
    for axis, own in zip(dimension.axes, codes, strict=True):
        keys = dict(zip(own.tolist(), (axis.keys[code] for code in axis.codes[places]), strict=True))
        axes.append(Axis(axis.name, tuple(keys[position] for position in range(len(keys))), own))

    def pick(values: tuple[Any, ...]) -> tuple[Any, ...]:
        return values and tuple(values[place] for place in places.tolist())

    return replace(
        dimension, low=pick(dimension.low), high=pick(dimension.high), axes=tuple(axes), keys=pick(dimension.keys)
    )


def add_periods(periods: Sequence[Period], request: Request, possible: NDArray[np.bool_] | None) -> Estimate:
    """The periods' sum. Their margins add, as if all erred the same way."""
    # The margin of a mean of means depends on those of their weights.
    stats = dict.fromkeys((*request.stats, *(count_behind(stat) for stat in request.stats if stat.op is Op.MEAN)))
    asked = replace(request, stats=tuple(stats))
    parts = [part for period in periods if (part := period.contribute(asked, possible, len(request.stats)))]
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return nothing(request)
    expected = {}
    for stat in parts[0].expected:
        if stat.op is not Op.MEAN:
            expected[stat] = _total([part.expected[stat] for part in parts])
        elif all(stat in part.expected for part in parts):
            count = count_behind(stat)
            sums = [part.expected[stat] * part.expected[count] for part in parts]
            expected[stat] = _total(sums) / np.maximum(expected[count], 1e-30)
    estimate = Estimate(expected, round_off(expected), possible)
    for stat in request.stats:
        shown = estimate.shown[stat]
        if stat.op is Op.MEAN:
            margins = _margins_of_mean(shown, parts, stat)
            worst = float(margins.max())
        else:
            rounding = np.abs(shown - _total([part.shown[stat] for part in parts]))
            margins = rounding + _total([part.margins[stat] for part in parts])
            errors = [min(absolute_error(part, stat), part.margins[stat].max()) for part in parts]
            worst = float(min(margins.max(), rounding.max() + sum(errors)))
        estimate.margins[stat] = margins
        tallest = max((np.abs(shown) - margins).max(), np.abs(shown).max() - worst)
        estimate.bounds[stat] = bound_from(worst, tallest)
    return estimate


def nothing(request: Request) -> Estimate:
    """The answer where it is certain that no row passes."""
    zeros = np.zeros(math.prod(grouping.size for grouping in request.groupings.values()))
    names = {stat.measure for stat in request.stats} - {None}
    expected = dict.fromkeys([ROWS, *(Stat(op, name) for name in names for op in (Op.COUNT, Op.MEAN))], zeros)
    margins, bounds = dict.fromkeys(request.stats, zeros), dict.fromkeys(request.stats, 0.0)
    return Estimate(expected, round_off(expected), None, margins, bounds)


def _margins_of_mean(shown: Dense, parts: Sequence[Estimate], stat: Stat) -> Dense:
    count = count_behind(stat)
    fewest = _total([np.maximum(part.shown[count] - part.margins[count], 0) for part in parts])
    # The error of the periods' own means, that of their weights, and what rounding the weights did.
    own = _total([(part.shown[count] + part.margins[count]) * part.margins[stat] for part in parts])
    weights = _total([part.margins[count] * np.abs(part.shown[stat] - shown) for part in parts])
    rounding = np.abs(_total([part.shown[count] * (part.shown[stat] - shown) for part in parts]))
    # The true mean also lies between the periods' true means, or is 0 if the group does not exist.
    reaches = [(np.abs(part.shown[stat] - shown) + part.margins[stat]) * (part.margins[count] > 0) for part in parts]
    between = np.max(reaches, axis=0)
    weighted = (own + weights + rounding) / np.maximum(fewest, 1e-9)
    return np.where(fewest > 0, np.minimum(weighted, between), np.maximum(between, np.abs(shown)))


def _guarantee(
    estimate: Estimate,
    stats: Sequence[Stat],
    prediction: Mapping[Stat, NDArray[Any]],
    deviations: Mapping[Stat, NDArray[Any]],
) -> None:
    """Margins and bounds from a network's own guarantee."""

    def margins_of(stat: Stat) -> Dense:
        margins = deviations[stat].ravel() + np.abs(estimate.shown[stat] - prediction[stat].ravel())
        return margins if estimate.possible is None else np.where(estimate.possible, margins, 0.0)

    for stat in stats:
        shown = estimate.shown[stat]
        if stat.op is Op.MEAN:
            counts = margins_of(count_behind(stat))
            fewest = estimate.shown[count_behind(stat)] - counts
            excess = margins_of(Stat(Op.SUM, stat.measure)) + np.abs(shown) * counts
            # A group that may be empty counts as 0; one that is not has a row at least.
            margins = np.maximum(excess / np.maximum(fewest, 1), np.abs(shown) * (fewest <= 0))
        else:
            margins = margins_of(stat)
        estimate.margins[stat] = margins
        estimate.bounds[stat] = bound_from(float(margins.max()), float((np.abs(shown) - margins).max()))


def _total(values: Sequence[Dense]) -> Dense:
    return sum(values[1:], values[0])
