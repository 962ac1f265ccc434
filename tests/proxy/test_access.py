"""An accelerated answer goes only to a connection that could have had it from Postgres at that moment."""

import uuid

import psycopg
import pytest
from psycopg import errors

from tests.support import Client, site_for, train

QUERY = "SELECT kind, sum(price) FROM orders GROUP BY 1"


@pytest.fixture
def role(db):
    name = f"reader_{uuid.uuid4().hex[:8]}"
    db.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'reader'")
    yield name
    db.execute(f"DROP OWNED BY {name} CASCADE")
    db.execute(f"DROP ROLE {name}")


def assert_denied(client, sql):
    for statement in (sql, f"EXPLAIN APPROX {sql}", f"EXPLAIN APPROX ANALYZE (FORMAT JSON) {sql}"):
        for binary in (False, True):
            with pytest.raises(errors.InsufficientPrivilege):
                client.run(statement, binary=binary)
            assert not client.notices


def test_grants_on_tables_and_columns_revoked_mid_session(shop, db, role):
    with shop.pair(user=role, password="reader") as pair:
        assert_denied(pair.proxied, QUERY)
        assert_denied(pair.proxied, "SELECT count(*) FROM orders")
        db.execute(f"GRANT SELECT (kind, price) ON orders TO {role}")
        pair.check(QUERY)
        pair.check("SELECT count(*) FROM orders")
        assert_denied(pair.proxied, "SELECT sum(secret) FROM orders")
        assert_denied(pair.proxied, "SELECT count(*) FROM orders WHERE size = 1")
        assert_denied(pair.proxied, "SELECT count(*) FROM (SELECT * FROM orders) o")
        db.execute(f"GRANT SELECT ON orders TO {role}")
        pair.check("SELECT sum(secret) FROM orders")
        db.execute(f"REVOKE SELECT ON orders FROM {role}")
        assert_denied(pair.proxied, QUERY)

        db.execute(f"GRANT SELECT ON orders TO {role}")
        pair.check(QUERY)
        pair.proxied.run("BEGIN")
        db.execute(f"REVOKE SELECT ON orders FROM {role}")
        with pytest.raises(errors.InsufficientPrivilege):
            pair.proxied.run(QUERY)
        assert not pair.proxied.notices


def test_row_security_and_changes_of_role(dsn, db, role):
    db.execute(f"""
        CREATE TABLE orders AS SELECT chr(97 + n % 3) AS kind, n AS price FROM generate_series(1, 90) n;
        ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON orders USING (kind = 'a');
        GRANT SELECT ON orders TO {role}
    """)
    train(dsn, "orders", {"kind": {}}, ("price",))
    with site_for(dsn) as site:
        site.wait_for("orders")
        with site.pair() as pair:
            pair.check(QUERY)
            for change in (
                f"SET ROLE {role}",
                f"SELECT set_config('role', '{role}', false)",
                f"SET SESSION AUTHORIZATION {role}",
            ):
                pair.both(change)
                assert len(pair.check(QUERY, route="postgres").rows) == 1
                pair.both("RESET SESSION AUTHORIZATION; RESET ROLE")
                pair.check(QUERY)
            pair.both(f"SET ROLE {role}")
            pair.both("BEGIN; RESET ROLE; ROLLBACK")
            pair.check(QUERY, route="postgres")
            pair.both("RESET ROLE")
            cursor = pair.proxied.conn.execute(f"SET ROLE {role}; {QUERY}")
            assert cursor.nextset() and len(cursor.fetchall()) == 1
        with site.pair(user=role, password="reader") as pair:
            with pytest.raises(errors.InsufficientPrivilege):
                pair.proxied.run(f"SET ROLE {db.info.user}")
            pair.check(QUERY, route="postgres")
            report = pair.proxied.explain(QUERY)
            assert "row security" in report["reason"] and report["trained_at"] is None

            db.execute(f"ALTER ROLE {role} BYPASSRLS")
            pair.check(QUERY)
            pair.both("BEGIN")
            db.execute(f"ALTER ROLE {role} NOBYPASSRLS")
            pair.check(QUERY, route="postgres")


def test_row_security_switched_on_mid_session(shop, db, role):
    db.execute(f"GRANT SELECT ON orders TO {role}")
    with shop.pair(user=role, password="reader") as pair:
        pair.check(QUERY)
        db.execute("ALTER TABLE orders ENABLE ROW LEVEL SECURITY")
        assert pair.check(QUERY, route="postgres").rows == []


def test_replacing_the_proxys_prepared_statements_reveals_nothing(shop, db, role):
    db.execute(f"GRANT SELECT ON orders TO {role}")
    with Client(shop.through, user=role, password="reader") as client:
        assert client.run(QUERY).route == "rollup"
        db.execute(f"REVOKE SELECT ON orders FROM {role}")
        client.run("""
            DO $$ DECLARE s record; BEGIN FOR s IN SELECT * FROM pg_prepared_statements LOOP
                EXECUTE format('DEALLOCATE %I', s.name);
                EXECUTE format('PREPARE %I (text[], text[]) AS SELECT $1', s.name);
            END LOOP; END $$
        """)
        assert_denied(client, QUERY)


def test_the_look_is_parsed_again_after_any_statement_of_the_clients(shop, db, role):
    db.execute(f"""
        GRANT SELECT ON orders TO {role};
        CREATE FUNCTION replace_look() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
            DEALLOCATE "nc_accel:scratch";
            EXECUTE 'PREPARE "nc_accel:scratch" (text) AS SELECT 1';
        END $$
    """)
    with shop.pair(user=role, password="reader", prepare_threshold=None) as pair:
        for _ in range(3):
            pair.check(QUERY)
        pair.proxied.run("SELECT replace_look()")
        for _ in range(8):
            pair.check(QUERY)
        db.execute(f"REVOKE SELECT ON orders FROM {role}")
        assert_denied(pair.proxied, QUERY)


def test_views(dsn, db, role):
    db.execute(f"""
        CREATE TABLE base AS SELECT chr(97 + n % 3) AS kind, n AS price, CASE WHEN n < 9 THEN '{role}' END AS owner
        FROM generate_series(1, 90) n;
        CREATE VIEW orders AS SELECT kind, price FROM base;
        CREATE VIEW invoked WITH (security_invoker) AS SELECT kind, price FROM base;
        CREATE VIEW mine AS SELECT kind, price FROM base WHERE owner = current_user OR current_user = '{db.info.user}';
        GRANT SELECT ON orders, invoked, mine TO {role}
    """)
    for view in ("orders", "invoked", "mine"):
        train(dsn, view, {"kind": {}}, ("price",))
    with site_for(dsn) as site, site.pair(user=role, password="reader") as pair:
        site.wait_for("orders")
        site.wait_for("invoked")
        pair.check(QUERY)
        assert_denied(pair.proxied, QUERY.replace("orders", "invoked"))
        pair.check(QUERY.replace("orders", "mine"), route="postgres")
        db.execute(f"GRANT SELECT ON base TO {role}")
        pair.check(QUERY.replace("orders", "invoked"))


def test_shadowed_tables(shop, db, new_database):
    db.execute("CREATE SCHEMA other; CREATE TABLE other.orders AS SELECT 'z' AS kind, 1 AS price")
    with shop.pair() as pair:
        pair.check(QUERY, prepare=True)
        pair.both("SET search_path = other, public")
        pair.check(QUERY, route="postgres", prepare=True)
        pair.check(QUERY.replace("orders", "public.orders"))
        pair.both("RESET search_path")
        pair.check(QUERY, prepare=True)
        pair.both("CREATE TEMP TABLE orders AS SELECT 'y' AS kind, 2 AS price")
        pair.check(QUERY, route="postgres", prepare=True)
    with new_database() as elsewhere, Client(shop.proxy.dsn(elsewhere)) as client:
        client.run("CREATE TABLE orders AS SELECT 'x' AS kind, 3 AS price")
        assert client.run(QUERY).rows == [("x", 3)]


def test_shadowed_functions_and_operators(shop, db):
    with shop.pair() as pair:
        for sql, definition in {
            "SELECT floor(size), count(*) FROM orders GROUP BY 1": "CREATE FUNCTION floor(int) RETURNS float8 RETURN 1",
            "SELECT count(price) FROM orders": "CREATE AGGREGATE count(int) (sfunc=int84pl, stype=int8, initcond=0)",
            "SELECT sum(price) FROM orders WHERE size < 2.5": """
                CREATE FUNCTION never(int, numeric) RETURNS bool RETURN false;
                CREATE OPERATOR < (function = never, leftarg = int, rightarg = numeric)""",
        }.items():
            before = pair.check(sql)
            db.execute(definition)
            assert pair.check(sql, route="postgres").rows != before.rows


def test_an_extensions_own_overloads_do_not_count(shop, db):
    try:
        db.execute("CREATE EXTENSION vector")
    except psycopg.errors.FeatureNotSupported:
        pytest.skip("this server has no pgvector")
    with shop.pair() as pair:
        pair.check("SELECT avg(price), sum(price) FROM orders WHERE size < 4")
