"""Margins and bounds for ranges that split bins. They hold wherever in those bins the rows lie.

The rows that pass are all those of the inner request, which leaves the split bins out, and any subset of the
loose rows that the outer request adds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.estimate import Dense, Estimate, absolute_error, bound_from, count_behind
from nc_accel.engines.request import Op, Request, Stat


def split_dimensions(request: Request) -> list[int]:
    if native.kernels:
        return native.kernels.split_dimensions(dict(request.masks))
    return [d for d, mask in request.masks.items() if np.count_nonzero(mask != np.rint(mask))]


def inner_and_outer(request: Request) -> tuple[Request, Request]:
    inner = {d: np.floor(mask) for d, mask in request.masks.items()}
    outer = {d: np.ceil(mask) for d, mask in request.masks.items()}
    return replace(request, masks=inner), replace(request, masks=outer)


def split_values(mask: NDArray[np.float32], ranges: NDArray[np.float64]) -> float:
    """The most that the standard deviation of the values in a dimension's split bins can be."""
    ends = ranges[:, mask != np.rint(mask)]
    return float(np.ptp(np.nan_to_num(ends))) / 2


def widen(
    estimate: Estimate, inner: Estimate, outer: Estimate, stats: Sequence[Stat], spreads: Mapping[str, float]
) -> None:
    """Gives the estimate its margins and bounds. `spreads` has each measure's standard deviation among loose rows."""
    for stat in stats:
        low, high = _extremes(stat, inner, outer, spreads)
        shown = estimate.shown[stat]
        slack = np.maximum(high - shown, shown - low)
        # The network's own error comes on top, on whichever side it is greater.
        margins = np.maximum(inner.margins[stat], outer.margins[stat])
        worst = max(min(absolute_error(side, stat), float(side.margins[stat].max())) for side in (inner, outer))
        estimate.margins[stat] = slack + margins
        tallest = float(np.maximum(low, -high).max()) - worst
        estimate.bounds[stat] = bound_from(float(slack.max()) + worst, tallest)


def _extremes(stat: Stat, inner: Estimate, outer: Estimate, spreads: Mapping[str, float]) -> tuple[Dense, Dense]:
    """The least and the most that each group can show, if the inner and outer estimates are right."""
    if stat.measure is None or stat.op is Op.COUNT:
        return inner.shown[stat], outer.shown[stat]
    count, mean = count_behind(stat), Stat(Op.MEAN, stat.measure)
    firm = inner.expected[count]
    loose = np.maximum(outer.expected[count] - firm, 0)
    loose_sum = outer.expected[count] * outer.expected[mean] - firm * inner.expected[mean]
    # By Cauchy-Schwarz, any subset of n values with sum s and deviation sd sums to within (s +- hypot(s, n * sd)) / 2.
    if stat.op is Op.SUM:
        reach = np.hypot(loose_sum, loose * spreads[stat.measure])
        return inner.shown[stat] + (loose_sum - reach) / 2, inner.shown[stat] + (loose_sum + reach) / 2
    excess = loose_sum - loose * inner.expected[mean]
    reach = np.hypot(excess, loose * spreads[stat.measure])
    low, high = (inner.expected[mean] + (excess + sign * reach) / (2 * np.maximum(firm, 1)) for sign in (-1, 1))
    # Without firm rows the group may vanish, and then it counts as 0.
    unsure, absent = inner.shown[count] == 0, outer.shown[count] == 0
    low, high = np.where(unsure, np.minimum(low, 0), low), np.where(unsure, np.maximum(high, 0), high)
    return np.where(absent, 0, low), np.where(absent, 0, high)
