"""Random states: the selections and groupings that a dashboard might send."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import ROWS, Grouping, Request, Stat
from nc_accel.template.bins import Axis, Dimension

Selection = NDArray[np.bool_]

MOST_GROUPS = 100_000
"""Larger answers are slow to label and seldom asked for."""


class Ranges(StrEnum):
    """The NeuralCubes paper's two ways to draw a range."""

    START_FIRST = "start-first"
    """A start, then an end: more short ranges."""
    LENGTH_FIRST = "length-first"
    """A length, then a place: more long ranges."""


def draw_range(rng: random.Random, size: int, strategy: Ranges) -> slice:
    if strategy is Ranges.START_FIRST:
        start = rng.randrange(size)
        return slice(start, rng.randint(start + 1, size))
    length = rng.randint(1, size)
    start = rng.randint(0, size - length)
    return slice(start, start + length)


@dataclass(frozen=True, eq=False)
class Scale:
    """One way to read a dimension or an axis, such as its days, months or weekdays. Filters select its groups."""

    grouping: Grouping
    ordered: bool
    cumulative: list[float]
    """[groups] The rows up to each."""

    @classmethod
    def of(cls, keys: NDArray[Any], rows: NDArray[Any], ordered: bool) -> "Scale":
        distinct, ids = np.unique(keys, return_inverse=True)
        return cls(Grouping(ids.astype(np.int32), len(distinct)), ordered, list(accumulate(np.bincount(ids, rows))))

    def brush(self, rng: random.Random, strategy: Ranges) -> Selection:
        """A range, as in the paper."""
        chosen = np.zeros(self.grouping.size, bool)
        chosen[draw_range(rng, len(chosen), strategy)] = True
        return chosen[self.grouping.ids]

    def select(self, rng: random.Random) -> Selection:
        """A filter of any kind that dashboards send."""
        size = self.grouping.size
        chosen = np.zeros(size, bool)
        kinds = ("equal", "list", "all but", "any set", "range", "narrow", "open")
        (kind,) = rng.choices(kinds, (12, 7, 3, 3, 37, 18, 20) if self.ordered else (40, 40, 8, 6, 4, 1, 1))
        if kind in ("equal", "list", "all but"):
            count = 1 if kind == "equal" else rng.choice((2, 2, 3, 3, 4, 5, 6, 8, 12, 20)) - (kind == "all but")
            chosen[self._pick(rng, min(count, size))] = True
            if kind == "all but" and not chosen.all():
                chosen = ~chosen
        elif kind == "any set":
            chosen[rng.sample(range(size), rng.randint(1, size))] = True
        elif kind == "range":
            chosen[draw_range(rng, size, rng.choice((Ranges.LENGTH_FIRST, Ranges.START_FIRST)))] = True
        elif kind == "narrow":
            length, (middle,) = round(max(2, size / 3) ** rng.random()), self._pick(rng, 1)
            start = max(0, middle - rng.randrange(length))
            chosen[start : start + length] = True
        else:
            (edge,) = self._pick(rng, 1)
            chosen[slice(edge, None) if rng.random() < 0.5 else slice(edge + 1)] = True
        return chosen[self.grouping.ids]

    def _pick(self, rng: random.Random, count: int) -> list[int]:
        """Common groups, or groups that are as likely to be rare."""
        groups = range(self.grouping.size)
        return rng.choices(groups, cum_weights=self.cumulative if rng.random() < 0.65 else None, k=count)


def is_ordered(dimension: Dimension) -> bool:
    return dimension.column.kind.is_number or dimension.column.kind.is_time


def axis_scales(dimension: Dimension, axis: Axis, rows: NDArray[Any]) -> list[Scale]:
    """The scales over an axis's positions, given the rows at each. The first is the positions themselves."""
    keys = [np.arange(len(axis.keys)), *_calendar(dimension, axis)]
    return [Scale.of(key, rows, is_ordered(dimension)) for key in keys]


def _calendar(dimension: Dimension, axis: Axis) -> list[NDArray[np.int64]]:
    """[scales][positions] The coarser grains and parts of an axis of the time line."""
    numbers = np.array([key or 0 for key in axis.keys], np.int64)
    if dimension.spec.by_value and dimension.column.kind.is_time:
        # NULL, infinity and years beyond four digits may fall anywhere.
        dates = [text[:10] if text and text[4:5] == "-" and text[-2:] != "BC" else "1970" for text in dimension.low]
        numbers[axis.codes] = np.array(dates, "datetime64[D]").astype(np.int64)
    elif dimension.spec.grain and axis.name == "month":
        return [numbers // 3, numbers // 12, numbers % 12]
    elif not dimension.spec.grain or axis.name != "day":
        return []
    months = numbers.astype("datetime64[D]").astype("datetime64[M]")
    days, month = numbers - months.astype("datetime64[D]").astype(np.int64), months.astype(np.int64)
    # 1970 began on a Thursday.
    common = [month, (numbers + 4) % 7]
    # Months and weekdays are listed twice, to be drawn twice as often.
    scales = [*common, *common, (numbers + 3) // 7, month // 3, month // 12, month % 12, days]
    return [scale for scale in scales if np.ptp(scale)]


class StateSampler:
    """Draws requests over a model's dimensions. `rows` is [dimensions][bins]. The same seed gives the same requests."""

    def __init__(self, dimensions: Sequence[Dimension], rows: Sequence[NDArray[Any]], seed: int) -> None:
        self._dimensions, self._rows = dimensions, rows
        self._rng = random.Random(seed)
        self._bins = [Scale.of(np.arange(x.size), n, is_ordered(x)) for x, n in zip(dimensions, rows, strict=True)]
        self._axes: list[list[list[Scale]]] = []  # [dimensions][axes][scales], over the bins
        for dimension, counts in zip(dimensions, rows, strict=True):
            self._axes.append([])
            for axis in dimension.axes:
                scales = axis_scales(dimension, axis, np.bincount(axis.codes, counts, len(axis.keys)))
                self._axes[-1].append([Scale.of(s.grouping.ids[axis.codes], counts, s.ordered) for s in scales])

    def paper(self, stats: tuple[Stat, ...] = (ROWS,), strategy: Ranges = Ranges.LENGTH_FIRST) -> list[Request]:
        """One state of the paper, a range on every axis, as its views. A view ignores its own ranges.

        The views are each axis's histogram, and a map of each two neighbouring dimensions cut by `bins`.
        """
        scales = {(d, a): axis[0] for d, axes in enumerate(self._axes) for a, axis in enumerate(axes)}
        brushes = {key: scale.brush(self._rng, strategy) for key, scale in scales.items()}
        cut = [dimension.spec.bins is not None for dimension in self._dimensions]
        maps = [[(d, 0), (d + 1, 0)] for d in range(len(cut) - 1) if cut[d] and cut[d + 1]]
        views = []
        for view in [[key] for key in scales] + maps:
            masks: dict[int, NDArray[np.float32]] = {}
            for (d, a), brush in brushes.items():
                if (d, a) not in view:
                    masks[d] = masks.get(d, np.float32(1)) * brush
            views.append(Request(masks, {d: scales[d, a].grouping for d, a in view}, stats))
        return views

    def dashboard(self, stats: tuple[Stat, ...] = (ROWS,), filters: int | None = None) -> Request:
        """A query with filters of every kind, mostly one to four, and up to three groupings."""
        rng, count = self._rng, len(self._dimensions)
        if filters is None:
            (filters,) = rng.choices((0, 1, 2, 3, 4, rng.randint(1, count)), (1, 20, 27, 25, 20, 7))
        masks = {d: self._filter(d).astype(np.float32) for d in rng.sample(range(count), min(filters, count))}
        (ways,) = rng.choices((0, 1, 2, 3), (20, 58, 19, 3))
        room = MOST_GROUPS if rng.random() < 0.1 else 6000
        groupings = {}
        for d in rng.sample(range(count), min(ways, count)):
            grouping = self._grouping(d)
            if grouping.size > room:
                grouping = self._tiers(d)
            groupings[d] = grouping
            room //= grouping.size
        return Request(masks, dict(sorted(groupings.items())), stats)

    def _filter(self, d: int) -> Selection:
        rng, axes = self._rng, self._axes[d]
        if len(axes) > 1 and rng.random() < 0.12:
            return self._bins[d].select(rng)
        # The first axis of a time line is the date, which is filtered most.
        chances = (0.75, 0.4, 0.1) if self._dimensions[d].spec.grain else (0.45,) * len(axes)
        while True:
            chosen = [axis for axis, chance in zip(axes, chances, strict=False) if rng.random() < chance]
            if chosen:
                break
        scales = [axis[0] if rng.random() < 0.55 else rng.choice(axis) for axis in chosen]
        if len(chosen[0]) > 1 and rng.random() < 0.15:
            scales.append(rng.choice(chosen[0]))
        return np.logical_and.reduce([scale.select(rng) for scale in scales])

    def _grouping(self, d: int) -> Grouping:
        rng, axes, chance = self._rng, self._axes[d], self._rng.random()
        if chance < 0.08:
            return self._tiers(d)
        if len(axes) > 1 and chance < 0.14:
            return self._bins[d].grouping
        grouping = rng.choice(rng.choice(axes) if chance < 0.6 else axes[0] + axes[-1][:1]).grouping
        if len(axes) > 1 and chance < 0.24:
            other = rng.choice(rng.choice(axes)).grouping
            return Scale.of(grouping.ids.astype(np.int64) * other.size + other.ids, self._rows[d], True).grouping
        if len(axes[0]) == len(axes) == 1 and self._bins[d].ordered and chance < 0.4:
            width = rng.choice((2, 2, 3, 4, 5, 10))
            ids = (grouping.ids + rng.randrange(width)) // width
            return Grouping(ids, int(ids.max()) + 1)
        return grouping

    def _tiers(self, d: int) -> Grouping:
        """A few arbitrary groups, as CASE makes."""
        rng = self._rng
        scale = rng.choice(self._axes[d])[0]
        size, tiers = scale.grouping.size, rng.randint(2, 6)
        if scale.ordered:
            tier = np.searchsorted(sorted(rng.sample(range(size), min(tiers - 1, size))), np.arange(size))
        else:
            tier = np.array(rng.choices(range(tiers), [math.exp(3 * rng.random()) for _ in range(tiers)], k=size))
        return Scale.of(tier[scale.grouping.ids], self._rows[d], scale.ordered).grouping
