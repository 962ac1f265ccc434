"""Builds a cube's rollups within a number of bytes, and adds new rows to them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from nc_accel.engines.request import Request
from nc_accel.engines.rollup import Rollups
from nc_accel.engines.rollup_cuboid import Cuboid
from nc_accel.engines.rollup_levels import Level
from nc_accel.engines.rollup_merge import Table
from nc_accel.template.align import align, merge_measures
from nc_accel.train.cube import Cube
from nc_accel.train.merge import convert, merge_cubes, stats_of
from nc_accel.train.rollup_choice import SPREAD, Chooser, Plan
from nc_accel.train.rollup_encoding import SMALL, encode
from nc_accel.train.rollup_lattice import Lattice, make_level
from nc_accel.train.rollup_stream import merged, roll_up

_PAIRS_SHARE = 1 / 16
"""The share of the room that pairs may take before larger cuboids are considered."""
_ROUNDS = 3
"""Sizes are estimates until a cuboid is built, so what is left over is offered again."""
_LEAST_BYTES_A_CELL = 3
"""With less room than this, the cuboid of all dimensions is not even tried."""
_LARGEST_STEP = 2**21
"""The cells of a step: a table made in one pass over the cube, from which several cuboids are rolled up."""
_LEAST_PASSES, _MOST_CELLS_READ = 5, 200_000_000
"""Passes over a large cube take most of the time, so they are limited."""
_PIECE = 2**21
"""The cells read at a time."""
_KEPT_CELLS = 2**23
"""In all the tables that are kept to roll others up from."""


def build_rollups(cube: Cube, max_bytes: int, workload: Sequence[Request] = ()) -> Rollups:
    """Single dimensions, small pairs, all dimensions if that fits, and then whatever speeds queries up most."""
    if max_bytes <= 0 or not len(cube):
        return Rollups(cube.dimensions, cube.measures, ())
    builder = _Builder(cube, max_bytes, workload)
    chooser = builder.chooser
    builder.add([*chooser.singles(), *chooser.pairs(max_bytes * _PAIRS_SHARE)])
    top = chooser.plain(builder.lattice.top)
    if len(cube) * _LEAST_BYTES_A_CELL <= builder.room and top not in builder.built:
        builder.add([top], shed=True)
    for _ in range(_ROUNDS):
        builder.add(chooser.by_benefit(list(builder.built), builder.room, builder.can_build))
        if builder.room < max_bytes / 16:
            break
    return Rollups(cube.dimensions, cube.measures, list(builder.built.values()))


class _Builder:
    def __init__(self, cube: Cube, max_bytes: int, workload: Sequence[Request]) -> None:
        self.lattice = Lattice(cube)
        self.chooser = Chooser(self.lattice, workload)
        self.room = max_bytes
        self.built: dict[Plan, Cuboid] = {}
        self._cube = cube
        self._passes = max(_LEAST_PASSES, _MOST_CELLS_READ // len(cube))
        self._tables: dict[Plan, Table] = {}
        """Recent tables, from which coarser ones are made sooner than from the cube."""

    def add(self, plans: Sequence[Plan], *, shed: bool = False) -> None:
        """Builds the plans, and keeps them in their order while they fit. `shed` drops the spread to make one fit."""
        # A plan that is not built below counts as too large, and is not offered again.
        self.chooser.sizes |= dict.fromkeys(plans, self.room + 1)
        cuboids = {}
        for step, batch in self._batches(plans):
            if step is not None and step not in batch and self._make(step, 2 * _LARGEST_STEP) is None:
                continue
            for plan in sorted(batch, key=lambda plan: (self.lattice.cells(plan.shape), plan.spread), reverse=True):
                if (table := self._make(plan, max(self.room // 2, SMALL))) is not None:
                    cuboids[plan] = encode(plan.shape, table, plan.lead)
                    self.chooser.sizes[plan] = cuboids[plan].nbytes
        for plan in plans:
            cuboid = cuboids.get(plan)
            if cuboid is not None and shed and cuboid.nbytes > self.room:
                plan, cuboid = plan._replace(spread=False), _shed(cuboid)
                self.chooser.sizes[plan] = cuboid.nbytes
            if cuboid is not None and cuboid.nbytes <= self.room:
                self.built[plan] = cuboid
                self.room -= cuboid.nbytes

    def can_build(self, plan: Plan) -> bool:
        return self._passes > 0 or bool(self._parents(plan))

    def _batches(self, plans: Sequence[Plan]) -> list[tuple[Plan | None, list[Plan]]]:
        """Plans by the step that they are rolled up from: one pass over the cube, or None where they need none.

        Once the passes are used up, the later plans that would need another are left out.
        """
        lattice, largest = self.lattice, min(_LARGEST_STEP, len(self._cube) // 8)
        free: list[Plan] = []
        steps: list[tuple[Plan, list[Plan]]] = []
        for plan in plans:
            if plan.shape == lattice.top or self._parents(plan):
                free.append(plan)
                continue
            for position, (step, batch) in enumerate(steps):
                joined = lattice.join(step.shape, plan.shape)
                if joined == step.shape or lattice.cells(joined) <= largest:
                    steps[position] = Plan(joined, step.lead, step.spread or plan.spread), [*batch, plan]
                    break
            else:
                if self._passes > 0 or len(plan.shape) == 1:
                    self._passes -= 1
                    steps.append((plan, [plan]))
        return [(None, free), *steps]

    def _parents(self, plan: Plan) -> list[Plan]:
        return [
            each for each in self._tables if each.spread >= plan.spread and self.lattice.covers(each.shape, plan.shape)
        ]

    def _make(self, plan: Plan, most: int) -> Table | None:
        """The plan's cells, unless they turn out to be more than `most`."""
        if plan.shape == self.lattice.top:
            whole = self._cube.take(slice(None))
            return self._trim(Table(whole.bins, whole.values), plan)
        parent = min(self._parents(plan), key=lambda each: self._tables[each].cells, default=None)
        pieces: Iterable[Table]
        if parent is None:
            shape, pieces = self.lattice.top, (Table(piece.bins, piece.values) for piece in self._cube.slices(_PIECE))
        else:
            shape, pieces = parent.shape, [self._tables[parent]]
        table = roll_up(self.lattice, (self._trim(piece, plan) for piece in pieces), shape, plan.shape, most)
        if table is not None:
            self.lattice.known[plan.shape] = table.cells
            self._tables[plan] = table
            while sum(each.cells for each in self._tables.values()) > _KEPT_CELLS:
                del self._tables[max(self._tables, key=lambda each: self._tables[each].cells)]
        return table

    def _trim(self, table: Table, plan: Plan) -> Table:
        stats = [stat for stat in stats_of(self._cube.measures) if plan.spread or stat.op not in SPREAD]
        return Table(table.keys, {stat: table.values[stat] for stat in stats})


def _shed(cuboid: Cuboid) -> Cuboid:
    return replace(cuboid, values={stat: values for stat, values in cuboid.values.items() if stat.op not in SPREAD})


def extend_rollups(rollups: Rollups, cube: Cube, max_bytes: int, workload: Sequence[Request] = ()) -> Rollups:
    """Exact rollups of the old rows and a cube of new ones, which was read with `like=rollups.dimensions`.

    The result's `dimensions` are those that `align(rollups.dimensions, cube.dimensions)` merges, and its `measures`
    those of `merge_measures`. Where the old rollups hold the whole cube, they are chosen afresh. Otherwise each
    grows, and the least useful are dropped to stay within `max_bytes`.
    """
    alignments = align(rollups.dimensions, cube.dimensions)
    dimensions = [each.merged for each in alignments]
    measures = merge_measures(rollups.measures, cube.measures) if len(cube) else rollups.measures
    for cuboid in rollups.cuboids:
        has_all_bins = sum(level.is_bins for level in cuboid.levels.values()) == len(dimensions)
        if has_all_bins and list(cuboid.values) == stats_of(rollups.measures):
            table = cuboid.table()
            old = Cube(rollups.dimensions, rollups.measures, tuple(table.keys), table.values)
            return build_rollups(merge_cubes([old, cube]), max_bytes, workload)

    names = dict.fromkeys((each.dimension, each.name) for cuboid in rollups.cuboids for each in cuboid.levels.values())
    levels = {(position, name): make_level(position, dimensions[position], name) for position, name in names}
    cuboids, room = [], max_bytes
    for cuboid in rollups.cuboids:
        shape = tuple(levels[level.dimension, level.name] for level in cuboid.levels.values())
        table = cuboid.table()
        keys = [
            level.ids[alignments[level.dimension].old.bins[before.first]][key]
            for level, before, key in zip(shape, cuboid.levels.values(), table.keys, strict=True)
        ]
        table = Table(keys, convert(table.values, rollups.measures, measures))
        for piece in cube.slices():
            keys = [level.ids[alignments[level.dimension].new.bins][piece.bins[level.dimension]] for level in shape]
            added = Table(keys, convert({stat: piece.values[stat] for stat in table.values}, cube.measures, measures))
            table = merged([table, added], [level.size for level in shape])
            if table.cells > max(room, SMALL):
                break
        else:
            grown = encode(shape, table, _lead(cuboid, shape))
            grown = grown if grown.nbytes <= room else _shed(grown)
            if grown.nbytes <= room:
                cuboids.append(grown)
                room -= grown.nbytes
    return Rollups(dimensions, measures, cuboids)


def _lead(cuboid: Cuboid, shape: Sequence[Level]) -> int:
    if cuboid.offsets is None:
        return max(shape, key=lambda level: level.size).dimension
    return cuboid.keys[0].levels[0].dimension
