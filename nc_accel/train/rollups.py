"""Builds a cube's rollups within a number of bytes, and adds new rows to them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.request import Request
from nc_accel.engines.rollup import Rollups
from nc_accel.engines.rollup_cuboid import Cuboid
from nc_accel.engines.rollup_levels import Level
from nc_accel.engines.rollup_merge import Table, concatenate, merge_cells
from nc_accel.template.align import align, merge_measures
from nc_accel.train.cube import Cube
from nc_accel.train.merge import convert, merge_cubes, stats_of
from nc_accel.train.rollup_choice import SPREAD, Chooser, Plan
from nc_accel.train.rollup_encoding import SMALL, encode
from nc_accel.train.rollup_lattice import Lattice, Shape, make_level

# The share of the room that pairs may take before larger cuboids are considered.
_PAIRS_SHARE = 1 / 16
# Sizes are estimates until a cuboid is built, so what is left over is offered again.
_ROUNDS = 3
_LEAST_BYTES_A_CELL = 3
_LARGEST_STEP = 2**21
_KEPT_CELLS = 2**23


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
        builder.add(chooser.by_benefit(list(builder.built), builder.room))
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
        self._tables: dict[Plan, Table] = {}
        """Recent tables, from which coarser ones are made sooner than from the cube."""

    def add(self, plans: Sequence[Plan], *, shed: bool = False) -> None:
        """Builds the plans, and keeps them in their order while they fit. `shed` drops the spread to make one fit."""
        order = sorted(plans, key=lambda plan: (self.lattice.cells(plan.shape), plan.spread), reverse=True)
        cuboids = {}
        for position, plan in enumerate(order):
            if (table := self._table(plan, order[position + 1 :])) is None:
                self.chooser.sizes[plan] = self.room + 1
            else:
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

    def _table(self, plan: Plan, coming: Sequence[Plan]) -> Table | None:
        """The plan's cells, unless they turn out to be far too many."""
        lattice = self.lattice
        if plan.shape == lattice.top:
            whole = self._cube.take(slice(None))
            return self._trim(Table(whole.bins, whole.values), plan)
        if not self._parents(plan):
            # A pass over the cube is dear: make it for a shape from which several of those to come can be made too.
            step, largest = plan, min(_LARGEST_STEP, len(self._cube) // 8)
            for other in coming:
                if (
                    not self._parents(other)
                    and lattice.cells(joined := lattice.join(step.shape, other.shape)) <= largest
                ):
                    step = Plan(joined, plan.lead, step.spread or other.spread)
            if step != plan:
                self._make(step, 2 * largest)
        return self._make(plan, max(self.room // 2, SMALL))

    def _parents(self, plan: Plan) -> list[Plan]:
        return [
            each for each in self._tables if each.spread >= plan.spread and self.lattice.covers(each.shape, plan.shape)
        ]

    def _make(self, plan: Plan, most: int) -> Table | None:
        parent = min(self._parents(plan), key=lambda each: self._tables[each].cells, default=None)
        pieces: Iterable[Table]
        if parent is None:
            shape, pieces = self.lattice.top, (Table(piece.bins, piece.values) for piece in self._cube.slices(2**21))
        else:
            shape, pieces = parent.shape, [self._tables[parent]]
        table = _roll_up((self._trim(piece, plan) for piece in pieces), shape, plan.shape, most)
        if table is not None:
            self.lattice.known[plan.shape] = table.cells
            self._tables[plan] = table
            while sum(each.cells for each in self._tables.values()) > _KEPT_CELLS:
                del self._tables[max(self._tables, key=lambda each: self._tables[each].cells)]
        return table

    def _trim(self, table: Table, plan: Plan) -> Table:
        stats = [stat for stat in stats_of(self._cube.measures) if plan.spread or stat.op not in SPREAD]
        return Table(table.keys, {stat: table.values[stat] for stat in stats})


def _roll_up(pieces: Iterable[Table], fine: Shape, coarse: Shape, most: int) -> Table | None:
    """Tables of a fine shape as one of a coarse shape; None if that has more than `most` cells."""
    sources = {level.dimension: (position, level) for position, level in enumerate(fine)}
    moves = [(sources[level.dimension][0], narrow(sources[level.dimension][1].pick(level.ids))) for level in coarse]
    sizes = [level.size for level in coarse]
    tables: list[Table] = []
    for piece in pieces:
        tables.append(_merged([Table([move.take(piece.keys[each]) for each, move in moves], piece.values)], sizes))
        if sum(table.cells for table in tables[1:]) > max(2 * tables[0].cells, _LARGEST_STEP):
            tables = [_merged(tables, sizes)]
        if tables[0].cells > most:
            return None
    table = tables[0] if len(tables) == 1 else _merged(tables, sizes)
    return table if table.cells <= most else None


def _merged(tables: Sequence[Table], sizes: Sequence[int]) -> Table:
    table = merge_cells(tables[0] if len(tables) == 1 else concatenate(tables), sizes)
    # A COUNT that is the ROWS stays so, and is not merged twice.
    narrowed: dict[int, Array] = {id(column): narrow(column) for column in table.values.values()}
    return Table([narrow(key) for key in table.keys], {stat: narrowed[id(each)] for stat, each in table.values.items()})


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
            table = _merged([table, added], [level.size for level in shape])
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
