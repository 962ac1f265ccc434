"""Which cuboids are worth their bytes: a greedy choice against the queries that dashboards send."""

import itertools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nc_accel.engines.exact import Array
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup_scan import scan_seconds
from nc_accel.train.rollup_encoding import SMALL
from nc_accel.train.rollup_lattice import Lattice, Shape, time_fields

SPREAD = (Op.SQUARES, Op.MIN, Op.MAX)
"""The stats that few queries need, and that take most of a cell's bytes."""

_QUERIES = 2000
"""How many are guessed, and the most that are taken from a workload."""
_MOST_SHAPES = 600
"""The most whose sizes are estimated, among pairs and among larger cuboids."""
# How often each field of a time dimension is asked for, and the share of rows that a filter on it passes.
_TIME_USES = {"day": (4, 0.15), "month": (3, 0.25), "hour": (3, 0.3), "dow": (2, 0.35), "week": (0.5, 0.2)}
# The time charged for a query that no rollup answers, and that which any query takes outside its scan.
_UNANSWERED, _OVERHEAD = 1.0, 100e-6


class Plan(NamedTuple):
    """A cuboid to build."""

    shape: Shape
    lead: int
    spread: bool


class Query(NamedTuple):
    """What a request needs of a cuboid."""

    levels: Mapping[int, int]
    """By dimension, the set of levels that would do: a bit for each, and -1 for all."""
    shares: Mapping[int, float]
    """By filtered dimension, the share of cells that pass."""
    spread: bool


class Chooser:
    def __init__(self, lattice: Lattice, workload: Sequence[Request]) -> None:
        self._lattice = lattice
        self._rows = sum(int(piece.values[ROWS].sum(dtype=np.int64)) for piece in lattice.cube.slices())
        asked = [query for request in workload[-_QUERIES:] if (query := self._query(request))]
        self._queries = [*asked, *self._dashboard_queries()]
        # A workload, however short, outweighs the guessed queries.
        self._weights = np.array([4 * _QUERIES / max(len(asked), 1)] * len(asked) + [1] * _QUERIES, dtype=np.float32)
        dimensions = range(len(lattice.ladders))
        # [dimensions, queries]
        self._levels = np.array([[query.levels.get(each, -1) for query in self._queries] for each in dimensions])
        self._shares = np.array([[query.shares.get(each, 1.0) for query in self._queries] for each in dimensions])
        self._spread = np.array([query.spread for query in self._queries])
        self._passing = self._shares.prod(axis=0)
        self.sizes: dict[Plan, int] = {}
        """The true bytes of the plans that have been built."""

    def _query(self, request: Request) -> Query | None:
        ladders = self._lattice.ladders
        levels = {dimension: ladders[dimension].grouping(each) for dimension, each in request.groupings.items()}
        shares = {}
        for dimension, mask in request.masks.items():
            if ((mask > 0) & (mask < 1)).any():
                return None
            if not mask.all():
                levels[dimension] = ladders[dimension].holding(mask > 0, levels.get(dimension, -1))
                shares[dimension] = float(mask.mean())
        return Query(levels, shares, any(stat.op in SPREAD for stat in request.stats))

    def _dashboard_queries(self) -> Iterator[Query]:
        """One to four filters, and up to two groupings."""
        uses, weights = [], []
        for position, (dimension, ladder) in enumerate(
            zip(self._lattice.cube.dimensions, self._lattice.ladders, strict=True)
        ):
            is_category = dimension.spec.by_value and not dimension.column.kind.is_time
            found = [(1.0, 1, min(0.5, 2 / dimension.size + 0.03) if is_category else 0.3)]
            for name, field in time_fields(dimension).items():
                weight, share = _TIME_USES.get(name, (0.5, 0.3))
                found.append((weight, ladder.holding(field), share))
            # Time is asked about twice as often as any other dimension.
            scale = (2 if len(found) > 1 else 1) / sum(weight for weight, _, _ in found)
            uses += [(position, levels, share) for _, levels, share in found]
            weights += [weight * scale for weight, _, _ in found]
        chance = random.Random(0)
        for _ in range(_QUERIES):
            filters = chance.choices(uses, weights, k=chance.randint(1, 4))
            levels: dict[int, int] = {}
            for position, usable, _ in filters + chance.choices(uses, weights, k=chance.choice((0, 1, 1, 1, 2))):
                levels[position] = levels.get(position, -1) & usable
            yield Query(levels, {position: share for position, _, share in filters}, chance.random() < 0.1)

    def singles(self) -> list[Plan]:
        """Each dimension by itself, and then its coarser levels."""
        levels = [level for ladder in self._lattice.ladders for level in ladder.levels]
        levels.sort(key=lambda level: (not level.is_bins, level.size))
        return [Plan((level,), level.dimension, True) for level in levels]

    def pairs(self, room: float) -> list[Plan]:
        """The pairs of levels that fit, smallest first."""
        ladders = self._lattice.ladders
        shapes = [
            shape
            for first, second in itertools.combinations(ladders, 2)
            for shape in itertools.product(first.levels, second.levels)
        ]
        shapes.sort(key=lambda shape: shape[0].size * shape[1].size)
        plans = sorted((self.plain(shape) for shape in shapes[:_MOST_SHAPES]), key=self.size)
        totals = itertools.accumulate(map(self.size, plans))
        return [plan for plan, total in zip(plans, totals, strict=True) if total <= room]

    def plain(self, shape: Shape) -> Plan:
        """All stats, led by the level with the most members."""
        return Plan(shape, max(shape, key=lambda level: level.size).dimension, True)

    def by_benefit(self, built: Sequence[Plan], room: float, can_build: Callable[[Plan], bool]) -> list[Plan]:
        """Plans for that many more bytes. Halving the time of any query counts the same."""
        best = np.full(len(self._queries), math.log(_UNANSWERED), dtype=np.float32)
        for plan in built:
            best = np.minimum(best, self._log_times(plan))
        plans = [
            plan
            for plan in self._candidates()
            if plan not in self.sizes and self.size(plan) <= room and can_build(plan)
        ]
        # A cuboid also costs time to build and to load, however small it is.
        sizes = np.array([self.size(plan) + 4096 for plan in plans])
        times = np.array([self._log_times(plan) for plan in plans])
        worth = np.full(len(plans), np.inf)
        chosen = []
        while len(plans) and worth[top := int(worth.argmax())] > 0:
            # Benefits only fall as the choice grows, so only the leader's needs to be brought up to date.
            gain = np.maximum(best - times[top], 0) @ self._weights
            worth[top] = gain / sizes[top] if sizes[top] <= room and gain > 1 else 0
            if worth[top] > 0 and worth[top] >= worth.max():
                chosen.append(plans[top])
                best, room = np.minimum(best, times[top]), room - sizes[top]
        return chosen

    def _candidates(self) -> Iterator[Plan]:
        """The shapes that queries need most often, and those shapes widened by a dimension that adds few cells."""
        lattice = self._lattice
        wanted: Counter[Shape] = Counter()
        for query, weight in zip(self._queries, self._weights.tolist(), strict=True):
            needs = sorted(query.levels.items())
            wanted[tuple(lattice.ladders[each].levels[levels.bit_length() - 1] for each, levels in needs)] += weight
        shapes = [shape for shape, _ in wanted.most_common(_MOST_SHAPES) if shape]
        ties = [
            (first, second)
            for first, second in itertools.permutations(lattice.top, 2)
            if lattice.cells(lattice.join((first,), (second,))) <= 2 * first.size
        ]
        widened = [lattice.join(shape, tuple(second for first, second in ties if first in shape)) for shape in shapes]
        for shape in dict.fromkeys([*shapes, *widened, lattice.top]):
            is_small = lattice.cells(shape) <= 4 * SMALL
            for lead in [self.plain(shape).lead] if is_small else [level.dimension for level in shape]:
                yield Plan(shape, lead, True)
                if lattice.cube.measures:
                    yield Plan(shape, lead, False)

    def _log_times(self, plan: Plan) -> Array:
        """[queries] The logarithm of the time that each takes with this cuboid."""
        ladders = self._lattice.ladders
        # A cuboid without a dimension will do only for queries that accept every level there: all bits are set.
        bits = np.full((len(ladders), 1), 1 << 62)
        for level in plan.shape:
            bits[level.dimension] = ladders[level.dimension].bits[level]
        answers = (self._levels & bits).all(axis=0) & (plan.spread | ~self._spread)
        cells = self._lattice.cells(plan.shape)
        seconds = _OVERHEAD + scan_seconds(cells * self._shares[plan.lead], cells * self._passing, 4)
        return np.log(np.where(answers, seconds, _UNANSWERED)).astype(np.float32)

    def size(self, plan: Plan) -> float:
        """Its bytes, roughly."""
        if plan in self.sizes:
            return self.sizes[plan]
        cube, cells = self._lattice.cube, self._lattice.cells(plan.shape)
        rows = self._rows / cells
        # The share of cells that differ from their guess, having several rows.
        several = 1.0 if cells <= SMALL else min(1.0, rows - 1)
        growth = math.log(rows, 256)
        width = sum(1 + (level.size > 256) for level in plan.shape if level.dimension != plan.lead) + several + growth
        for measure in cube.measures:
            width += measure.nullable * (0.3 + several)
            if measure.finite:
                digits = math.log(1 + (measure.high - measure.low) * 10 ** (measure.scale or 0), 256)
                value = (
                    cube.values[Stat(Op.SUM, measure.column.name)].dtype.itemsize if measure.scale is None else digits
                )
                width += value + 1.5 * growth + plan.spread * several * (4 * value + 1 + growth)
        return cells * max(width, 1)
