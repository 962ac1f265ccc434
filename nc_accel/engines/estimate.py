"""A network's prediction made fit to show: vetoed, rounded and clipped."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import ROWS, Op, Stat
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
    rows = np.maximum(predicted, 0, dtype=np.float64)
    if possible is not None and np.count_nonzero(possible) < len(possible):
        # The rows of vetoed groups go to the others, so that the groups still add up to their total.
        total = rows.sum()
        rows *= possible
        rows *= total / max(rows.sum(), 1e-30)
    estimate = Estimate({ROWS: rows}, {ROWS: np.rint(rows)}, possible)
    for stat in prediction:
        if stat.op is not Op.COUNT or stat.measure is None:
            continue
        measure = measures[stat.measure]
        counted = np.maximum(prediction[stat].ravel(), 1e-30, dtype=np.float64)
        count = rows * np.minimum(counted / np.maximum(predicted, 1e-30), 1) if measure.nullable else rows
        estimate.expected[stat] = count
        estimate.shown[stat] = whole = np.rint(count)
        summed = prediction.get(Stat(Op.SUM, stat.measure))
        if summed is not None:
            mean = np.minimum(np.maximum(summed.ravel() / counted, measure.low), measure.high)
            estimate.expected[Stat(Op.MEAN, stat.measure)] = mean
            estimate.shown[Stat(Op.MEAN, stat.measure)] = np.where(whole > 0, mean, 0.0)
            estimate.shown[Stat(Op.SUM, stat.measure)] = mean * whole + 0.0  # Not -0.
    return estimate


def count_behind(stat: Stat) -> Stat:
    """The count of the rows that a stat summarises."""
    return ROWS if stat.measure is None else Stat(Op.COUNT, stat.measure)


def error_of(shown: Dense, truth: Dense) -> float:
    """The worst bar's error as a share of the tallest true bar."""
    worst, tallest = float(np.abs(shown - truth).max()), float(np.abs(truth).max())
    if worst == 0:
        return 0.0
    return worst / tallest if tallest else np.inf


def bound_from(worst: float, tallest: float) -> float:
    """The error bound, given the largest absolute error and the least that the tallest true bar can be."""
    if worst == 0:
        return 0.0
    return float(worst / tallest) if tallest > 0 else np.inf
