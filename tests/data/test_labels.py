import numpy as np
import psycopg
import pytest

from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template import binning
from nc_accel.template.describe import describe
from nc_accel.template.spec import Template
from nc_accel.train import labels, spill
from tests.data.oracle import assert_cube, cube_of, number_rows

TEMPLATE = Template(name="t", table="t", dimensions={"n": {}}, time_zone="Asia/Tokyo")


@pytest.fixture(scope="module")
def table(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute(
            """CREATE TABLE t AS SELECT n, n::text AS s, current_date AS d, '{}'::json AS j, 1e308::float8 AS huge,
                      9223372036854775807 AS top FROM generate_series(1, 50) n;
               CREATE TABLE empty (n int);
               CREATE VIEW fickle AS SELECT (random() * 1e9)::int AS n FROM t LIMIT 5"""
        )
        yield db


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dimensions": {"n": {}}, "table": "empty"}, "table empty is empty"),
        ({"dimensions": {"nope": {}}}, 'no column "nope"'),
        ({"dimensions": {"s": {"step": 1}}}, "type text, but step needs a number"),
        ({"dimensions": {"d": {"bins": 3}}}, "bins needs a number; use a grain"),
        ({"dimensions": {"n": {"grain": "day"}}}, "grain needs a date or a timestamp"),
        ({"dimensions": {"d": {"parts": ["hour"]}}}, "no hours or minutes"),
        ({"dimensions": {"j": {}}}, "type json, which cannot be cut"),
        ({"dimensions": {"d": {}}, "measures": ["s"]}, "a measure must be a number"),
        ({"dimensions": {"n": {}}}, "too many values: the limit is 20 bins; cut it with"),
        ({"dimensions": {"n": {"step": 2}}}, "the limit is 20 bins; use wider bins"),
        ({"dimensions": {"top": {"step": 1}}}, "give a range"),
        ({"dimensions": {"huge": {"bins": 2}}}, "give it a range"),
        ({"dimensions": {"d": {}}, "keys": {"time_zone": "Mars/Base"}}, "Mars/Base"),
        ({"dimensions": {"d": {}}, "keys": {"append_only": "s"}}, "must be a number or a time"),
        ({"dimensions": {"d": {}}, "after": "1"}, "no append_only column"),
        ({"dimensions": {"n": {}}, "table": "fickle"}, "volatile"),
    ],
)
def test_bad_input_names_its_cause(table, monkeypatch, arguments, message):
    monkeypatch.setattr(binning, "MAX_BINS", 20)
    with pytest.raises(NcAccelError, match=message):
        cube_of(table, **arguments)
    assert table.execute("SELECT 1").fetchone() == (1,)


def test_an_error_while_streaming_is_reported(table):
    with pytest.raises(psycopg.errors.DivisionByZero), table.transaction():
        list(labels._copy(table, "SELECT 1 / (n - 30) FROM t", np.dtype("V10")))
    assert table.execute("SELECT 1").fetchone() == (1,)


def test_an_interrupted_stream_leaves_the_connection_usable(db, monkeypatch):
    def interrupt(self, values):
        raise KeyboardInterrupt

    monkeypatch.setattr(labels, "_BLOCK_ROWS", 64)
    monkeypatch.setattr(spill.Spill, "append", interrupt)
    db.execute("CREATE TABLE t AS SELECT generate_series(1, 5000) AS n")
    with pytest.raises(KeyboardInterrupt):
        cube_of(db, {"n": {}})
    assert db.execute("SELECT 1").fetchone() == (1,)


def test_the_callers_snapshot_is_read_and_its_settings_stay(dsn, db):
    db.execute("CREATE TABLE t AS SELECT 1 AS n")
    settings = "SELECT name, setting FROM pg_settings"
    with psycopg.connect(dsn) as reader:
        reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        before = reader.execute(settings).fetchall()
        db.execute("INSERT INTO t VALUES (2)")
        assert read(reader).dimensions[0].low == ("1",)
        assert reader.execute(settings).fetchall() == before


def read(conn):
    return labels.read_cube(conn, TEMPLATE, describe(conn, "t"))


def test_row_security_is_an_error_and_not_a_filter(db):
    db.execute(
        """CREATE TABLE t AS SELECT 1 AS n; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
           CREATE POLICY few ON t USING (n > 1); SET ROLE pg_read_all_data"""
    )
    with pytest.raises(NcAccelError, match="row-level security"):
        read(db)


def test_odd_names_and_a_users_functions(db):
    db.execute(
        """CREATE SCHEMA "S s"; CREATE TABLE "S s"."T""%s" ("a""%b" text, "low" float8, "found" int, "é{}" int);
           INSERT INTO "S s"."T""%s" VALUES ('x', -1.5, 1, 2), ('x', -1.2, 1, 3);
           CREATE FUNCTION public.floor(float8) RETURNS float8 LANGUAGE sql AS 'SELECT 99::float8';
           SET search_path = public, pg_catalog; SET client_encoding = LATIN1"""
    )
    cube = cube_of(db, {'a"%b': {}, "low": {"step": 1}, "found": {}}, ["é{}"], '"S s"."T""%s"')
    assert cube.dimensions[1].axes[0].keys == (-2,)
    assert cube.values[Stat(Op.SUM, "é{}")].tolist() == [5]


def test_measures_describe_their_values(db):
    db.execute(
        """CREATE TABLE t (n int, exact numeric, odd float8, none int, wild numeric);
           INSERT INTO t VALUES (1, -1.5, 'NaN', NULL, 'Infinity'), (1, 2.125, 3, NULL, 1), (2, NULL, 4, NULL, NULL)"""
    )
    cube = cube_of(db, {"n": {}}, ["exact", "odd", "none", "wild"])
    assert [(m.scale, m.low, m.high, m.nullable, m.finite) for m in cube.measures] == [
        (3, -1.5, 2.125, True, True),
        (None, 3, 4, False, False),
        (0, 0, 0, True, True),
        (0, 1, 1, True, False),
    ]
    assert Stat(Op.SUM, "odd") not in cube.values
    number_rows(db, cube.dimensions, {})
    assert_cube(db, cube)


def test_only_rows_past_the_watermark_are_read(db):
    db.execute("CREATE TABLE t (n int, at timestamptz); SET TimeZone = 'Asia/Tokyo'")
    db.execute("INSERT INTO t VALUES (1, '2020-01-01 09:00:00.5'), (2, NULL)")
    options = {"dimensions": {"n": {}}, "measures": ["n"], "keys": {"append_only": "at"}}
    first = cube_of(db, **options)
    assert (first.watermark, len(first)) == ("2020-01-01 00:00:00.5+00", 2)
    nothing = cube_of(db, **options, after=first.watermark)
    assert (nothing.watermark, len(nothing)) == (first.watermark, 0)
    db.execute("INSERT INTO t VALUES (3, '2020-01-01 09:00:00.500001')")
    later = cube_of(db, **options, after=first.watermark)
    assert (later.watermark, later.dimensions[0].low) == ("2020-01-01 00:00:00.500001+00", ("3",))


def test_a_large_cube_is_mapped_from_files(db, monkeypatch):
    monkeypatch.setattr(spill, "IN_MEMORY", 100)
    monkeypatch.setattr(labels, "_BLOCK_ROWS", 64)
    db.execute(
        """CREATE TABLE t AS SELECT n, (n - 500)::int8 ^ 3 AS f, (n - 500)::numeric ^ 9 AS long
           FROM generate_series(1, 1000) n"""
    )
    cube = cube_of(db, {"n": {}}, ["f", "long"])
    assert not cube.values[ROWS].flags.writeable
    number_rows(db, cube.dimensions, {})
    assert_cube(db, cube)
    sums = [piece.values[Stat(Op.SUM, "long")].sum() for piece in cube.slices(300)]
    assert sum(sums) == 500**9 * 10 ** cube.measures[1].scale
