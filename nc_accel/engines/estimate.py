"""A network's prediction made fit to show: vetoed, rounded and clipped."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.request import ROWS, Cells, Op, Request, Stat
from nc_accel.template.bins import Measure

Dense = NDArray[np.float64]
"""[groups] Every combination of groups, flattened."""


@dataclass(eq=False, slots=True)
class Estimate:
    expected: dict[Stat, Dense]
    """ROWS, and each named measure's COUNT and MEAN, before rounding."""
    shown: dict[Stat, Dense]
    """ROWS, and each named measure's COUNT, SUM and MEAN, as the client gets them; 0 in a group that is left out."""
    possible: NDArray[np.bool_] | None
    """[groups] False where a rollup proves the group empty."""
    margins: dict[Stat, Dense] = field(default_factory=dict)
    bounds: dict[Stat, float] = field(default_factory=dict)


def settle(
    prediction: Mapping[Stat, NDArray[Any]], possible: NDArray[np.bool_] | None, measures: Mapping[str, Measure]
) -> Estimate:
    predicted = prediction[ROWS].ravel()
    rows = _share_out(predicted, possible)
    expected = {ROWS: rows}
    for stat, counts in prediction.items():
        if stat.op is not Op.COUNT or stat.measure is None:
            continue
        measure = measures[stat.measure]
        counts = np.maximum(counts.ravel(), 1e-30, dtype=np.float64)
        expected[stat] = rows * np.minimum(counts / np.maximum(predicted, 1e-30), 1) if measure.nullable else rows
        if (sums := prediction.get(Stat(Op.SUM, stat.measure))) is not None:
            means = np.minimum(np.maximum(sums.ravel() / counts, measure.low), measure.high)
            expected[Stat(Op.MEAN, stat.measure)] = means
    return Estimate(expected, round_off(expected), possible)


def _share_out(predicted: NDArray[Any], possible: NDArray[np.bool_] | None) -> Dense:
    """The rows of vetoed groups go to the others, so that the groups still add up to their total."""
    if native.kernels:
        return native.kernels.share_out(predicted, possible)
    rows = np.maximum(predicted, 0, dtype=np.float64)
    if possible is not None and not possible.all():
        total = float(rows.sum())
        rows *= possible
        rows *= total / max(float(rows.sum()), 1e-30)
    return rows


def round_off(expected: Mapping[Stat, Dense]) -> dict[Stat, Dense]:
    """Whole counts, and sums that give the means when divided by them."""
    shown: dict[Stat, Dense] = {}
    for stat, values in expected.items():
        if stat.op is Op.MEAN:
            counts = shown[Stat(Op.COUNT, stat.measure)]
            shown[stat] = means = np.where(counts, values, 0.0)
            shown[Stat(Op.SUM, stat.measure)] = means * counts
        else:
            shown[stat] = np.rint(values)
    return shown


def spread_out(cells: Cells, request: Request, stat: Stat) -> Dense:
    """A stat's values over every combination of groups, 0 where there is no cell."""
    places = np.zeros(len(cells), np.intp)
    for d in sorted(request.groupings):
        places = places * request.groupings[d].size + cells.groups[d]
    dense = np.zeros(math.prod(grouping.size for grouping in request.groupings.values()))
    dense[places] = cells.values[stat]
    return dense


def count_behind(stat: Stat) -> Stat:
    """The count of the rows that a stat summarises."""
    return ROWS if stat.measure is None else Stat(Op.COUNT, stat.measure)


def error_of(shown: Dense, truth: Dense) -> float:
    """The worst bar's error as a share of the tallest true bar."""
    worst, tallest = float(np.abs(shown - truth).max()), float(np.abs(truth).max())
    if worst == 0:
        return 0.0
    return worst / tallest if tallest else np.inf


def error_by_group(shown: Mapping[Any, float], truth: Mapping[Any, float]) -> float:
    """The same, where a missing or extra group counts as 0."""
    pairs = [(shown.get(group, 0.0), truth.get(group, 0.0)) for group in {*shown, *truth}]
    return error_of(*np.array(pairs, np.float64).T) if pairs else 0.0


def absolute_error(estimate: Estimate, stat: Stat) -> float:
    """The largest error of any group that the estimate's bound allows."""
    bound = estimate.bounds[stat]
    if bound >= 1:
        return np.inf
    # The bound is a share of the tallest true bar, which is at most 1 / (1 - bound) of the tallest shown.
    return bound / (1 - bound) * float(np.abs(estimate.shown[stat]).max())


def bound_from(worst: float, tallest: float) -> float:
    """The error bound, given the largest absolute error and the least that the tallest true bar can be."""
    if worst == 0:
        return 0.0
    return float(worst / tallest) if tallest > 0 else np.inf
