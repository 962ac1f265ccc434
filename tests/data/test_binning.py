"""Each spelling on each type gives the bins that Postgres's own functions give."""

import psycopg
import pytest

from nc_accel.engines.request import ROWS
from tests.data.oracle import cube_of


@pytest.fixture(scope="module")
def connection(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute("CREATE TYPE mood AS ENUM ('sad', 'ok', 'Glad'); CREATE DOMAIN feeling AS mood")
        db.execute("CREATE DOMAIN money2 AS numeric(8,2); CREATE DOMAIN moment AS timestamptz")
        yield db


@pytest.fixture
def db(connection):
    connection.execute("DROP TABLE IF EXISTS t; RESET ALL; SET TimeZone = 'UTC'")
    return connection


def fill(db, type, values):
    db.execute(f"CREATE TABLE t (x {type})")
    db.execute(f"INSERT INTO t SELECT v::{type.split(' COLLATE')[0]} FROM unnest(%s::text[]) v", [values])


def bins_of(cube):
    """Each bin's least value, greatest value and rows."""
    [dimension] = cube.dimensions
    rows = dict(zip(cube.bins[0].tolist(), cube.values[ROWS].tolist(), strict=True))
    return [(dimension.low[each], dimension.high[each], rows[each]) for each in range(dimension.size)]


def true_bins(db, expression, zone="UTC"):
    db.execute(f"SET TimeZone = '{zone}'")
    db.execute(f"CREATE TEMP TABLE bins AS SELECT min(x) low, max(x) high, count(*) FROM t GROUP BY {expression}")
    db.execute("SET TimeZone = 'UTC'")
    found = db.execute("SELECT low::text, high::text, count FROM bins ORDER BY bins.low").fetchall()
    db.execute("DROP TABLE bins")
    return found


ODD_TEXT = ["", " ", '"', "%s", "'", "NULL", "a,b", "back\\slash", "line\nbreak", "{}", "é", "😀"]
BY_VALUE = {
    'text COLLATE "C"': sorted(ODD_TEXT),
    'varchar(9) COLLATE "C"': ["a", "a ", "b"],
    "char(3)": ["a  ", "ab "],
    "bpchar": ["a", "a "],
    "name": ["a", "b"],
    "mood": ["sad", "ok", "Glad"],
    "feeling": ["sad", "Glad"],
    "boolean": ["f", "t"],
    "int2": ["-32768", "2", "10"],
    "int8": ["-9223372036854775808", "0", "9223372036854775807"],
    "numeric": ["-Infinity", "-1.5", "1.0", "1.00", "Infinity", "NaN"],
    "money2": ["-0.10", "3.00"],
    "float4": ["-Infinity", "-0", "0", "0.1", "NaN"],
    "float8": ["0.30000000000000004", "1e+300", "Infinity"],
    "date": ["-infinity", "0044-03-15 BC", "2020-02-29", "12020-01-01", "infinity"],
    "timestamp": ["0001-12-31 23:59:59.5 BC", "2020-01-01 00:00:00.000001"],
    "moment": ["-infinity", "0001-12-31 23:59:59.5+00 BC", "2020-01-01 00:00:00+00", "infinity"],
    "uuid": ["00000000-0000-0000-0000-000000000001"],
}


@pytest.mark.parametrize("type", BY_VALUE)
def test_each_value_is_a_bin(db, type):
    values = [*BY_VALUE[type], None]
    fill(db, type, values[::-1] * 2)
    db.execute("SET DateStyle = German; SET TimeZone = 'Asia/Kolkata'; SET extra_float_digits = -3")
    cube = cube_of(db, {"x": {}})
    assert bins_of(cube) == [(value, value, 2) for value in values]
    assert cube.dimensions[0].axes[0].keys == (*range(len(values) - 1), None)
    assert cube_of(db, {"x": {}}, like=cube.dimensions, within="false").dimensions[0].low == tuple(values)


@pytest.mark.parametrize(
    ("setup", "type"),
    [
        ("CREATE EXTENSION citext", "citext"),
        ("CREATE COLLATION ci (provider=icu, locale='und-u-ks-level2', deterministic=false)", "text COLLATE ci"),
    ],
)
def test_equal_texts_that_differ_are_two_bins(db, setup, type):
    try:
        db.execute(setup)
    except psycopg.errors.FeatureNotSupported:
        pytest.skip(f"this Postgres has no {type}")
    fill(db, type, ["B", "a", "A", "a"])
    cube = cube_of(db, {"x": {}})
    assert bins_of(cube) == [("A", "A", 1), ("a", "a", 2), ("B", "B", 1)]
    assert cube_of(db, {"x": {}}, like=cube.dimensions, within="x = 'b'").dimensions[0].low == ("A", "a", "B")


@pytest.mark.parametrize("type", ["int2", "int8", "numeric", "money2", "float4", "float8"])
@pytest.mark.parametrize(
    ("spec", "expression"),
    [
        ({"step": 15}, "floor(x / 15.0)"),
        ({"step": 0.1}, "floor(x / 0.1)"),
        ({"step": 2.5}, "floor(x / 2.5)"),
        (
            {"step": 7, "range": [-10, 20]},
            "CASE WHEN x < -10 THEN -1 WHEN x >= 20 THEN 5 ELSE floor((x + 10) / 7.0) END",
        ),
        (
            {"bins": 3, "range": [0, 0.3]},
            "CASE WHEN x < 0 THEN -1 WHEN x >= 0.3 THEN 3 ELSE floor((x - 0) / 0.1) END",
        ),
        ({"bins": 8}, "CASE WHEN x = 40 THEN 7 ELSE floor((x + 40) / 10.0) END"),
    ],
)
def test_steps_agree_with_floor(db, type, spec, expression):
    db.execute(f"CREATE TABLE t AS SELECT (n / 20.0)::{type} x FROM generate_series(-800, 800) n UNION ALL SELECT NULL")
    cube = cube_of(db, {"x": spec})
    assert bins_of(cube) == true_bins(db, expression)
    steps = db.execute(f"SELECT DISTINCT ({expression})::int FROM t ORDER BY 1").fetchall()
    assert cube.dimensions[0].axes[0].keys == tuple(step for (step,) in steps)


@pytest.mark.parametrize("type", ["numeric", "float4", "float8"])
@pytest.mark.parametrize("spec", [{"step": 5}, {"bins": 1}, {"step": 5, "range": [0, 5]}])
def test_values_that_are_no_numbers_have_their_own_bins(db, type, spec):
    fill(db, type, ["NaN", "2", None, "Infinity", "1", "-Infinity"])
    [dimension] = cube_of(db, {"x": spec}).dimensions
    assert dimension.low == ("-Infinity", "1", "Infinity", "NaN", None)
    assert dimension.high[1] == "2"
    assert dimension.axes[0].keys == (0, None, None, None, None)
    assert dimension.axes[0].codes.tolist() == [1, 0, 2, 3, 4]


@pytest.mark.parametrize(
    ("values", "count"), [(["7", "7"], 1), ([None], 1), (["0.12345678901234567890123", "0.99999999999999999999"], 2)]
)
def test_a_range_from_the_data_holds_all_of_it(db, values, count):
    fill(db, "numeric", values)
    [dimension] = cube_of(db, {"x": {"bins": 4}}).dimensions
    assert dimension.size == count
    assert set(dimension.axes[0].keys) <= {0, 3, None}


def fill_times(db, type):
    db.execute(
        f"""CREATE TABLE t AS SELECT x::{type} FROM (
            SELECT start + n * step FROM generate_series(0, 150) n, (VALUES
                (timestamptz '2020-03-07 12:00', interval '17 min'), ('2020-10-31 12:00', '17 min'),
                ('2020-04-04 03:00', '10 min'), ('1969-10-01', '37 hours'), ('0002-06-01 BC', '111 hours')
            ) spans(start, step)
            UNION ALL VALUES (timestamptz 'infinity'), ('-infinity'), (NULL), ('2020-03-07 12:59:59.999999')
        ) times(x)"""
    )


ZONES = ["America/New_York", "Asia/Kolkata", "Australia/Lord_Howe"]


@pytest.mark.parametrize("grain", ["minute", "hour", "day", "week", "month", "quarter", "year"])
@pytest.mark.parametrize(("type", "zone"), [("timestamp", "Asia/Kolkata"), *(("moment", zone) for zone in ZONES)])
def test_grains_agree_with_date_trunc(db, type, zone, grain):
    fill_times(db, type)
    cube = cube_of(db, {"x": {"grain": grain}}, keys={"time_zone": zone})
    assert bins_of(cube) == true_bins(db, f"date_trunc('{grain}', x)", zone)
    assert cube.dimensions[0].time_zone == (zone if type == "moment" else None)


@pytest.mark.parametrize("grain", ["day", "week", "month", "quarter", "year"])
def test_grains_of_dates_count_from_1970(db, grain):
    fill_times(db, "date")
    cube = cube_of(db, {"x": {"grain": grain}})
    assert bins_of(cube) == true_bins(db, f"date_trunc('{grain}', x)")
    [dimension] = cube.dimensions
    [axis] = dimension.axes
    first = next(each for each, high in enumerate(dimension.high) if high.startswith("1970"))
    assert axis.keys[axis.codes[first]] in ((0, 1) if grain == "day" else (0,))


def test_only_the_repeated_hour_shares_its_codes(db):
    fill_times(db, "timestamptz")
    db.execute("SET TimeZone = 'America/New_York'")
    [dimension] = cube_of(db, {"x": {"grain": "hour"}}).dimensions
    assert dimension.time_zone == "America/New_York"
    day, hour = dimension.axes
    codes = list(zip(day.codes.tolist(), hour.codes.tolist(), strict=True))
    shared = [each for each, code in enumerate(codes) if codes.count(code) > 1]
    assert [dimension.low[each][:13] for each in shared] == ["2020-11-01 05", "2020-11-01 06"]
    assert (day.keys[day.codes[shared[0]]], hour.keys[hour.codes[shared[0]]]) == (18567, 1)


@pytest.mark.parametrize(
    "parts",
    [["month", "dow", "hour"], ["year", "minute", "hour", "dow", "isodow", "day", "doy", "week", "month", "quarter"]],
)
@pytest.mark.parametrize("type", ["timestamp", "timestamptz"])
def test_parts_agree_with_extract(db, type, parts):
    fill_times(db, type)
    cube = cube_of(db, {"x": {"parts": parts}}, keys={"time_zone": "Asia/Kolkata"})
    extracts = ", ".join(f"extract({part} FROM x)" for part in parts)
    expected = true_bins(db, f"{extracts}, CASE WHEN NOT isfinite(x) THEN x END", "Asia/Kolkata")
    assert sorted(bins_of(cube), key=str) == sorted(expected, key=str)
    [dimension] = cube.dimensions
    db.execute("SET TimeZone = 'Asia/Kolkata'")
    truth = db.execute(f"SELECT {extracts} FROM unnest(%s::{type}[]) x", [list(dimension.low[1:-2])]).fetchall()
    assert [
        tuple(axis.keys[axis.codes[each]] for axis in dimension.axes) for each in range(1, dimension.size - 2)
    ] == truth
