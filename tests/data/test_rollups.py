"""Rollups of generated tables answer as Postgres does."""

import itertools
import random

import numpy as np
import psycopg
import pytest

from nc_accel.engines import rollup_scan
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.engines.rollup import Rollups, needed_stats
from nc_accel.engines.rollup_merge import Table, merge_cells
from nc_accel.errors import NcAccelError
from nc_accel.template.align import align
from nc_accel.train import merge, rollup_stream
from nc_accel.train import rollups as building
from nc_accel.train.rollup_lattice import time_fields
from nc_accel.train.rollups import build_rollups, extend_rollups
from tests.data.oracle import assert_cells, assert_cube, cube_of, number_rows, true_cells

# Each column's values, its spelling and the SQL of its bins. `n` counts rows; `r` is random, and ties columns together.
DIMENSIONS = {
    "at": (
        "timestamptz '2020-10-20' + (n + 900 * random()) * interval '7 min'",
        {"grain": "hour"},
        "date_trunc('hour', at)",
    ),
    "seen": (
        "timestamp '2020-01-01' + random() * interval '80 days'",
        {"parts": ["dow", "hour"]},
        "extract(dow FROM seen), extract(hour FROM seen)",
    ),
    "day": ("date '1969-11-01' + (n / 50)", {}, None),
    "place": ("chr(65 + (r * r * 25)::int + n / 7000 * 32)", {}, None),
    "miles": ("(r * r * 25)::int * 37 - 200", {"step": 100}, "floor(miles / 100.0)"),
    "flag": ("random() < 0.2", {}, None),
    "late": ("(random() * random() * 300 - 40)::int", {"step": 15}, "floor(late / 15.0)"),
    "lon": ("random() * 3", {"bins": 6, "range": [0, 3]}, "floor(lon / 0.5)"),
}
MEASURES = {
    "price": "round((random() * 500 - 100)::numeric, 1 + n / 7000)",
    "big": "(random() * 9e18)::int8 - n",
    "long": "round(((random() - 0.5) * 1e30)::numeric) + n",
    "offset1e6": "1e6 + random()",
    "single": "((r * r * 25)::int / 3.0)::float4",
    "broken": "CASE WHEN n = 7500 THEN 'NaN' ELSE n::float8 END",
}
ALL_ROWS, OLD_ROWS = 9000, 6000


@pytest.fixture(scope="module")
def db(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute("SET TimeZone = 'America/New_York'; SET jit = off")
        yield db


def generate(db, seed):
    """Makes a table, and returns a function that reads its cube."""
    chance = random.Random(seed)
    db.execute("DROP TABLE IF EXISTS t")
    db.execute("SELECT setseed(%s)", [seed / 100])
    columns = {name: sql for name, (sql, _, _) in DIMENSIONS.items()} | MEASURES
    fields = [
        f"CASE WHEN random() >= {chance.choice([0, 0, 0.01, 0.4])} THEN {sql} END AS {name}"
        for name, sql in columns.items()
    ]
    db.execute(
        f"CREATE TABLE t AS SELECT n, {', '.join(fields)} "
        f"FROM (SELECT n, random() r FROM generate_series(1, {ALL_ROWS}) n) s"
    )
    names = [["at", "seen", "day"][seed % 3], "place", *chance.sample(list(DIMENSIONS)[4:], chance.randint(1, 3))]
    chance.shuffle(names)
    measures = [list(MEASURES)[(2 * seed + each) % len(MEASURES)] for each in (0, 1)] + [
        chance.choice(["miles", "late"])
    ]
    dimensions = {name: DIMENSIONS[name][1] for name in names}
    return lambda **options: cube_of(db, dimensions, measures, keys={"append_only": "n"}, **options)


def number(db, dimensions):
    number_rows(db, dimensions, {name: sql for name, (_, _, sql) in DIMENSIONS.items()})


def requests(rollups, seed, count):
    chance = np.random.default_rng(seed)
    dimensions = rollups.dimensions

    def partition(d):
        fields = [np.arange(dimensions[d].size), *time_fields(dimensions[d]).values()]
        ids = np.unique(fields[chance.integers(len(fields))], return_inverse=True)[1]
        return Grouping(ids.astype(np.int32), int(ids.max()) + 1)

    def mask(d):
        groups = partition(d)
        low, high = np.sort(chance.integers(groups.size + 1, size=2))
        ranks = np.arange(groups.size) if chance.random() < 0.5 else chance.permutation(groups.size)
        return ((ranks >= low) & (ranks <= high))[groups.ids].astype(np.float32)

    stats = [ROWS, *(Stat(op, m.column.name) for m in rollups.measures if m.finite for op in list(Op)[1:])]
    stats += [Stat(Op.COUNT, m.column.name) for m in rollups.measures]
    for _ in range(count):
        filtered, grouped = (chance.permutation(len(dimensions))[: chance.integers(most)].tolist() for most in (4, 3))
        asked = tuple(stats[each] for each in chance.integers(len(stats), size=chance.integers(1, 4)))
        yield Request({d: mask(d) for d in filtered}, {d: partition(d) for d in grouped}, asked)


def check(db, rollups, seed, count=25):
    """The share of random requests that are answered, each of them correctly."""
    answered = 0
    for request in requests(rollups, seed, count):
        truth = true_cells(db, rollups.measures, request)
        possible = rollups.possible(request)
        assert possible.shape == tuple(each.size for _, each in sorted(request.groupings.items()))
        assert all(possible[groups] for groups in truth)
        if (scan := rollups.find(request)) is not None:
            cells = scan.run()
            assert set(cells.values) == set(needed_stats(request.stats))
            assert {str(each.dtype) for each in cells.values.values()} <= {"int64", "float64", "object"}
            assert_cells(list(cells.groups.values()), cells.values, truth)
            answered += 1
    return answered / count


@pytest.mark.parametrize("seed", range(6))
def test_cubes_and_rollups_equal_postgres(db, monkeypatch, seed):
    monkeypatch.setattr(rollup_scan, "_PIECE", [500, 2**17][seed % 2])
    monkeypatch.setattr(rollup_scan, "_LONG", [500, 2**17][seed // 3])
    monkeypatch.setattr(building, "_PIECE", 3000)
    monkeypatch.setattr(rollup_stream, "_LARGEST_DIRECTORY", 10_000)
    cube = generate(db, seed)()
    number(db, cube.dimensions)
    assert_cube(db, cube)
    roomy = build_rollups(cube, 2**20)
    assert roomy.nbytes <= 2**20
    assert check(db, Rollups.load(*roomy.dump(), cube.dimensions, cube.measures), seed) == 1
    # Alone, the largest cuboid has to answer everything, through its lead, guesses and patches.
    [top] = [each for each in roomy.cuboids if each.cells == len(cube) and len(each.levels) == len(cube.dimensions)][:1]
    assert check(db, Rollups(cube.dimensions, cube.measures, [top]), seed + 100) == 1
    tight = build_rollups(cube, 40_000)
    assert tight.nbytes <= 40_000
    assert check(db, tight, seed) > 0


@pytest.mark.parametrize(("seed", "max_bytes"), [(6, 2**20), (7, 60_000), (8, 2**20), (9, 60_000), (11, 60_000)])
def test_extended_rollups_equal_postgres(db, seed, max_bytes):
    read = generate(db, seed)
    old = read(within=f"n <= {OLD_ROWS}")
    new = read(after=old.watermark, like=old.dimensions)
    extended = extend_rollups(build_rollups(old, max_bytes), new, max_bytes)
    whole = read()
    assert extended.nbytes <= max_bytes
    assert extended.measures == whole.measures
    for found, expected in zip(extended.dimensions, whole.dimensions, strict=True):
        assert (found.low, found.high, found.keys) == (expected.low, expected.high, expected.keys)
    number(db, extended.dimensions)
    assert check(db, extended, seed) > (0.99 if max_bytes == 2**20 else 0)


def test_partitions_merge_into_the_whole_cube(db, monkeypatch):
    monkeypatch.setattr(merge, "_CELLS_A_PASS", 3000)
    read = generate(db, 0)
    first = read(within="n < 2000")
    others = [read(within=each, like=first.dimensions) for each in ("n >= 2000 AND n < 7000", "false", "n >= 7000")]
    merged = merge.merge_cubes([first, *others])
    assert merged.watermark == str(ALL_ROWS)
    number(db, merged.dimensions)
    assert_cube(db, merged)


def test_alignment_places_bins_and_axes(db):
    db.execute(
        """DROP TABLE IF EXISTS t; CREATE TYPE size AS ENUM ('small', 'medium', 'large');
           CREATE TABLE t (n int, size size, at timestamp, x numeric);
           INSERT INTO t VALUES (1, 'small', '2020-01-02 05:30', 0), (2, 'large', NULL, 10), (3, 'large', NULL, 9),
               (4, 'medium', '0001-01-01 07:00 BC', 10), (5, NULL, '2020-01-02 05:10', 11), (6, NULL, 'infinity', -1)"""
    )
    dimensions = {"size": {}, "at": {"grain": "hour"}, "x": {"bins": 2}}
    old = cube_of(db, dimensions, within="n <= 3").dimensions
    size, at, x = align(old, cube_of(db, dimensions, within="n > 3", like=old).dimensions)
    assert (size.merged.low, size.old.bins.tolist()) == (("small", "medium", "large", None), [0, 2])
    assert at.merged.low == ("0001-01-01 07:00:00 BC", "2020-01-02 05:10:00", "infinity", None)
    assert at.merged.high[1] == "2020-01-02 05:30:00"
    assert [each.tolist() for each in at.old.axes] == [[1, 3], [0, 3]]
    assert (x.merged.low, x.merged.high) == (("-1", "0", "9", "11"), ("-1", "0", "10", "11"))
    with pytest.raises(NcAccelError, match='"x" has changed'):
        align(old, cube_of(db, dimensions, within="n > 3").dimensions)


@pytest.fixture(scope="module")
def routes(db):
    """Each of 20 origins has 3 of 60 destinations; distance follows from the route, and nearly every row is a cell."""
    db.execute(
        """CREATE TABLE routes AS SELECT timestamp '2021-01-01' + n * interval '3 min' AS at, r % 20 AS origin,
                  r AS dest, 100 + r * 31 AS distance, (random() * 200)::int AS delay
           FROM (SELECT n, (random() * 59)::int r FROM generate_series(1, 40000) n) s"""
    )
    dimensions = {"at": {"grain": "hour"}, "origin": {}, "dest": {}, "distance": {"step": 100}, "delay": {"step": 15}}
    return cube_of(db, dimensions, ["delay", "distance"], "routes")


@pytest.fixture(scope="module")
def rollups(routes):
    return build_rollups(routes, 2**20)


def by_bin(cube, d):
    return Grouping(np.arange(cube.dimensions[d].size, dtype=np.int32), cube.dimensions[d].size)


def only(cube, d, *bins):
    return np.isin(np.arange(cube.dimensions[d].size), bins).astype(np.float32)


def test_all_dimensions_take_few_bytes_a_cell(routes, rollups):
    top = max(rollups.cuboids, key=lambda each: each.cells)
    assert (top.cells, len(top.values)) == (len(routes), 11)
    assert top.nbytes < 5 * top.cells


def test_no_room_means_no_rollups(routes):
    none, request = build_rollups(routes, 0), Request({}, {}, (ROWS,))
    assert (none.nbytes, none.find(request), none.possible(request)) == (0, None, None)


def test_coarse_time_is_used_only_where_it_is_exact(routes, rollups):
    days = (time_fields(routes.dimensions[0])["day"] % 7 == 0).astype(np.float32)
    assert rollups.find(Request({0: days}, {}, (ROWS,))).visited <= 7
    days[np.flatnonzero(days)[0]] = 0
    [rows] = rollups.find(Request({0: days}, {}, (ROWS,))).run().values[ROWS]
    assert rows == routes.values[ROWS][days[routes.bins[0]] > 0].sum()


def test_a_split_bin_is_not_answered_but_is_possible(routes, rollups):
    request = Request({1: only(routes, 1, 4) / 2}, {2: by_bin(routes, 2)}, (ROWS,))
    assert rollups.find(request) is None
    assert np.flatnonzero(rollups.possible(request)).tolist() == [4, 24, 44]


def test_filters_that_exclude_each_other_give_no_cells(routes, rollups):
    request = Request({1: only(routes, 1, 4), 2: only(routes, 2, 5)}, {}, (Stat(Op.MIN, "delay"),))
    assert len(rollups.find(request).run()) == 0
    assert not rollups.possible(request)


def test_a_workload_decides_what_is_kept(routes):
    hours = time_fields(routes.dimensions[0])["hour"].astype(np.int32)
    request = Request({4: only(routes, 4, 1)}, {0: Grouping(hours, 24), 1: by_bin(routes, 1)}, (ROWS,))
    assert build_rollups(routes, 130_000).find(request) is None
    assert build_rollups(routes, 130_000, [request]).find(request) is not None


def test_a_vast_number_of_groups_needs_no_vast_array(routes, rollups):
    groupings = {d: Grouping(by_bin(routes, d).ids * 1000, 2**30) for d in range(5)}
    cells = rollups.find(Request({}, groupings, (ROWS,))).run()
    found = zip(*((each // 1000).tolist() for each in cells.groups.values()), cells.values[ROWS].tolist(), strict=True)
    assert list(found) == sorted(zip(*(each.tolist() for each in (*routes.bins, routes.values[ROWS])), strict=True))


def test_float_squares_survive_a_large_offset():
    values = np.array([1e9 + each for each in itertools.islice(itertools.cycle([0.25, 0.75]), 1000)])
    ones, squares = np.ones(1000, np.uint8), Stat(Op.SQUARES, "x")
    stats = {ROWS: ones, Stat(Op.COUNT, "x"): ones, Stat(Op.SUM, "x"): values, squares: np.zeros(1000)}
    assert merge_cells(Table((), stats), ()).values[squares].tolist() == [62.5]
