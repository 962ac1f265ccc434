"""The paper's 14 features of a chart, the correlation of two columns, and the test for a trend."""

from dataclasses import dataclass

import numpy as np

from nc_accel.charts.fields import DataType, Floats
from nc_accel.charts.language import MARKS

FEATURES = (
    *(f"{axis}_{name}" for axis in "xy" for name in ("distinct", "tuples", "unique_ratio", "min", "max", "type")),
    "correlation",
    "mark",
)
TREND_FIT = 0.7
"""The least correlation with a curve that counts as following it: about half of the variance."""


@dataclass(frozen=True)
class Fit:
    kind: str = "linear"
    value: float = 0.0
    """From -1 to 1."""


@dataclass(frozen=True, eq=False)
class Node:
    """A chart's points, after any binning or grouping. Neither array holds NaN."""

    mark: str
    x_type: DataType
    x: Floats
    y: Floats
    rows: int
    """How many rows the points stand for."""
    averaged: bool = False
    y_type: DataType = DataType.NUMERICAL

    @property
    def correlation(self) -> Fit:
        if DataType.CATEGORICAL in (self.x_type, self.y_type):
            return Fit()
        return correlation(self.x, self.y)

    def features(self) -> list[float]:
        """In the order of FEATURES."""
        axes = [*_axis(self.x, self.x_type), *_axis(self.y, self.y_type)]
        return [*axes, self.correlation.value, MARKS.index(self.mark)]


def _axis(values: Floats, data_type: DataType) -> list[float]:
    distinct = len(np.unique(values))
    low, high = (values.min(), values.max()) if distinct and data_type == DataType.NUMERICAL else (0, 0)
    return [distinct, len(values), distinct / max(1, len(values)), low, high, list(DataType).index(data_type)]


def pearson(x: Floats, y: Floats) -> float:
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return 0.0
    x, y = (x - x.mean()) / np.ptp(x), (y - y.mean()) / np.ptp(y)
    return float(np.clip(x @ y / np.sqrt((x @ x) * (y @ y)), -1, 1))


def correlation(x: Floats, y: Floats) -> Fit:
    """The strongest of the linear, polynomial, power and log correlations. A near tie goes to the simplest."""
    fits = [Fit("linear", pearson(x, y)), *_log_fits(x, y)]
    # A parabola passes through any three points, and near any five.
    if len(np.unique(x)) > 5 and np.ptp(y) > 0:
        scaled = (x - x.mean()) / np.ptp(x)
        powers = np.vander(scaled, 3)
        curve = powers @ np.linalg.lstsq(powers, y, rcond=None)[0]
        fits.append(Fit("polynomial", float(np.copysign(pearson(curve, y), fits[0].value))))
    strongest = max(abs(fit.value) for fit in fits)
    return next(fit for fit in fits if abs(fit.value) >= strongest - 0.005)


def trend(x: Floats, y: Floats) -> Fit | None:
    """The linear, power, log or exponential curve that y follows in the order of x, if there is one."""
    if len(x) < 4:
        return None
    steps = np.unique(x, return_inverse=True)[1] + 1.0
    fits = [Fit("linear", pearson(steps, y)), *_log_fits(steps, y)]
    if y.min() > 0:
        fits.append(Fit("exponential", pearson(steps, np.log(y))))
    best = max(fits, key=lambda fit: abs(fit.value))
    return best if abs(best.value) >= TREND_FIT else None


def _log_fits(x: Floats, y: Floats) -> list[Fit]:
    if not len(x) or x.min() <= 0:
        return []
    fits = [Fit("log", pearson(np.log(x), y))]
    return [*fits, Fit("power", pearson(np.log(x), np.log(y)))] if y.min() > 0 else fits
