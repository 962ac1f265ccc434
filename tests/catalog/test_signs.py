"""The signature, the checksum and the survey, without a model."""

import psycopg
import pytest

from nc_accel.catalog.fingerprint import Change, Fingerprint, take_fingerprint
from nc_accel.catalog.freshness import CHANGES_SQL, SIGNATURE_SQL
from nc_accel.catalog.survey import observe, survey
from nc_accel.template.files import parse_template
from tests.catalog.support import write

SCHEMA = """
CREATE TYPE mood AS ENUM ('low', 'high');
CREATE TYPE hue AS ENUM ('red', 'blue');
CREATE DOMAIN tint AS hue;
CREATE TABLE t (i int8, n numeric, f float8, s varchar(9), m mood, h tint, d date, z timestamptz, b bool);
INSERT INTO t VALUES (1, 1.5, 0.5, 'a', 'low', 'red', '2024-01-01', '2024-01-01 10:00Z', true),
                     (2, 2.5, 1.5, 'b', 'high', 'blue', '2024-01-02', '2024-01-02 10:00Z', false),
                     (0, 0, 0, '', NULL, NULL, NULL, NULL, NULL);
CREATE TABLE p (i int) PARTITION BY LIST (i);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
CREATE TABLE loose (i int);
CREATE VIEW inside AS SELECT * FROM t;
CREATE VIEW v AS SELECT inside.* FROM inside, p;
"""


@pytest.fixture(scope="module")
def shared(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as conn:
        write(conn, SCHEMA)
        yield conn


@pytest.fixture
def conn(shared):
    with shared.transaction(force_rollback=True):
        yield shared


def signature(conn, oids):
    return conn.execute("SELECT " + SIGNATURE_SQL.format(oids="%s"), [list(oids)]).fetchone()[0]


@pytest.mark.parametrize(
    "change",
    [
        "TRUNCATE t",
        "TRUNCATE p1",
        "ALTER TABLE t ADD extra int",
        "ALTER TABLE p ADD extra int",
        "ALTER TABLE t RENAME s TO r",
        "ALTER TABLE t ALTER i SET NOT NULL",
        "ALTER TABLE t RENAME TO u",
        "ALTER SCHEMA public RENAME TO private",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
        "ALTER VIEW v SET (security_invoker)",
        "CREATE OR REPLACE VIEW inside AS SELECT * FROM t WHERE i > 1",
        "ALTER TYPE mood RENAME VALUE 'low' TO 'down'",
        "ALTER TYPE hue RENAME VALUE 'red' TO 'pink'",
        "ALTER TYPE mood RENAME TO temper",
        "ALTER TABLE p ATTACH PARTITION loose FOR VALUES IN (2)",
        "ALTER TABLE p DETACH PARTITION p1",
        "CREATE TABLE child () INHERITS (t)",
        "DROP VIEW v",
    ],
)
def test_signature_changes(conn, change):
    oids = survey(conn, ("public", "v")).relations
    before = signature(conn, oids)
    conn.execute(change)
    assert signature(conn, oids) != before


def test_signature_ignores_housekeeping(shared):
    oids = survey(shared, ("public", "v")).relations
    before = signature(shared, oids)
    for command in ("GRANT SELECT ON t, v TO PUBLIC", "GRANT UPDATE (i) ON t TO PUBLIC", "VACUUM FREEZE", "ANALYZE t"):
        shared.execute(command)
    assert signature(shared, oids) == before


def test_signs_are_the_same_in_any_session(conn):
    oids = f"'{{{','.join(map(str, survey(conn, ('public', 'v')).relations))}}}'"
    query = f"SELECT {SIGNATURE_SQL.format(oids=oids)}, {CHANGES_SQL.format(oids=oids)}"
    before = conn.execute(query).fetchone()
    assert before[1] == 3
    conn.execute("""
        CREATE FUNCTION never(oid, oid) RETURNS bool LANGUAGE sql AS 'SELECT false';
        CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = oid, FUNCTION = never);
        CREATE FUNCTION pg_stat_get_tuples_inserted(oid) RETURNS int8 LANGUAGE sql AS 'SELECT 0';
        CREATE TEMP TABLE pg_class (); CREATE ROLE nc_signs_nobody; SET LOCAL ROLE nc_signs_nobody;
        SET LOCAL search_path = public, pg_catalog; SET LOCAL quote_all_identifiers = on""")
    assert conn.execute(query).fetchone() == before


def fingerprint(conn):
    found, reading = observe(conn, ("public", "t"))
    template = parse_template({"name": "t", "table": "t", "dimensions": {name: {} for name in "infsmhdzb"}})
    return take_fingerprint(conn, template, found.source, None, reading)


@pytest.mark.parametrize(
    "change",
    [
        "n = -n",
        "i = i + 4294967297",
        "i = NULLIF(i, 0)",
        "f = NULLIF(f, 0)",
        "s = NULLIF(s, '')",
        "s = upper(s)",
        "f = f * (1 + 1e-15)",
        "d = d + 1",
        "z = z + '1 microsecond'",
        "m = 'low'",
        "b = NOT b",
        "i = 3 - i WHERE i > 0",
    ],
)
def test_checksum_notices(conn, change):
    before = fingerprint(conn)
    conn.execute(f"UPDATE t SET {change}")
    assert before.compare(conn, *observe(conn, before.table)) is Change.ROWS


def test_checksum_ignores_order_and_settings(conn):
    before = fingerprint(conn)
    conn.execute("UPDATE t SET i = i WHERE i = 1; SET LOCAL TimeZone = 'Asia/Kolkata'; SET LOCAL DateStyle = German")
    assert isinstance(before.compare(conn, *observe(conn, before.table)), Fingerprint)


@pytest.mark.parametrize(
    ("condition", "named"),
    [
        ("s = current_user", "current_user"),
        ("d < current_date", "current_date"),
        ("s = current_setting('app.tenant', true)", "current_setting()"),
        ("z < now()", "now()"),
        ("f < random()", "random()"),
        ("z > d", "timestamptz_gt_date()"),
        ("z::text > s", "timestamptz_out()"),
        ("s::date > d", "date_in()"),
        ("EXISTS (SELECT FROM p WHERE tenant() = p.i)", "tenant()"),
        ("EXISTS (SELECT FROM p TABLESAMPLE SYSTEM (5))", "TABLESAMPLE"),
        ("EXISTS (SELECT FROM pg_class)", "system catalog"),
        ("EXISTS (SELECT FROM loose)", "row security"),
    ],
)
def test_views_that_depend_on_the_session_are_barred(conn, condition, named):
    conn.execute("CREATE FUNCTION tenant() RETURNS int STABLE LANGUAGE sql AS 'SELECT 1'")
    conn.execute("ALTER TABLE loose ENABLE ROW LEVEL SECURITY")
    conn.execute(f"CREATE OR REPLACE VIEW inside AS SELECT * FROM t WHERE {condition}")
    assert named in survey(conn, ("public", "v")).barred


def test_ordinary_views_are_not_barred(conn):
    conn.execute("""CREATE VIEW fine AS SELECT t.i::text AS "} :funcid 1299 {", m::text, lower(s), sum(n), 'now()' AS w
                    FROM t JOIN p USING (i) WHERE d > '2020-01-01' AND s IN ('a', 'b') GROUP BY 1, 2, 3""")
    found = survey(conn, ("public", "fine"))
    names = conn.execute("SELECT unnest(%s::oid[])::regclass::text", [list(found.relations)]).fetchall()
    assert found.barred is None
    assert names == [("fine",), ("t",), ("p",), ("p1",)]
