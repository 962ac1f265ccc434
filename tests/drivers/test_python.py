import asyncio
from datetime import datetime

import asyncpg
import psycopg
import pytest
import sqlalchemy as sa

from tests.shell.support import need

BY_CITY = "SELECT city, count(*), sum(fare), min(fare) FROM trips GROUP BY city ORDER BY city"
BY_DAY = "SELECT date_trunc('day', at) AS day, count(*) FROM trips WHERE city = {} AND at >= {} GROUP BY 1 ORDER BY 1"
BY_NOTE = "SELECT note, count(*) FROM trips WHERE city = {} GROUP BY 1 ORDER BY 1"
CITIES = ["Oslo", "Lima", "Zürich", "N'Djamena"] * 2
MARCH = datetime(2024, 3, 1)


@pytest.mark.parametrize("autocommit", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_psycopg(compare, autocommit, binary):
    def client(options):
        def result(cursor):
            return [(column.name, column.type_code) for column in cursor.description], cursor.fetchall()

        with psycopg.connect(**options, autocommit=autocommit) as conn:
            seen = [result(conn.execute(BY_CITY, binary=binary))]
            # From its sixth run on, psycopg prepares a statement.
            seen += [result(conn.execute(BY_DAY.format("%s", "%s"), [city, MARCH], binary=binary)) for city in CITIES]
            seen.append(result(conn.execute(BY_NOTE.format("%s"), ["Oslo"], binary=binary)))
            with conn.pipeline():
                cursors = [conn.execute(BY_DAY.format("%s", "%s"), [city, MARCH]) for city in CITIES[:2]]
            seen += map(result, cursors)
            with conn.transaction(), conn.cursor("days", binary=binary) as cursor:
                cursor.itersize = 7
                seen.append(list(cursor.execute(BY_DAY.format("%s", "%s"), ["Lima", MARCH])))
            return seen

    compare(client, accelerated=12, forwarded=1)


def test_asyncpg(compare):
    async def client(options):
        named = {key: options[key] for key in ("host", "port", "user", "password")}
        conn = await asyncpg.connect(database=options["dbname"], **named)
        try:
            seen = [await conn.fetch(BY_CITY), await conn.fetch(BY_NOTE.format("$1"), "Oslo")]
            statement = await conn.prepare(BY_DAY.format("$1", "$2"))
            seen += [await statement.fetch(city, MARCH) for city in CITIES]
            seen.append([await conn.fetchrow("SELECT count(*) FROM trips WHERE city = ANY($1)", CITIES[:2])])
            async with conn.transaction():
                seen.append([row async for row in statement.cursor("Lima", MARCH, prefetch=7)])
            return [[dict(row) for row in rows] for rows in seen]
        finally:
            await conn.close()

    compare(lambda options: asyncio.run(client(options)), accelerated=11, forwarded=1)


def test_sqlalchemy(compare):
    def client(options):
        engine = sa.create_engine("postgresql+psycopg://", connect_args=options, poolclass=sa.NullPool)
        trips = sa.Table("trips", sa.MetaData(), autoload_with=engine)
        week = sa.func.date_trunc("week", trips.c.at).label("week")
        weekly = sa.select(week, sa.func.count(), sa.func.sum(trips.c.fare)).group_by(week).order_by(week)
        with engine.begin() as conn:
            seen = [conn.execute(weekly.where(trips.c.city == city).limit(9)).all() for city in CITIES]
            filtered = weekly.where(trips.c.city.in_(CITIES[:3]), trips.c.at >= MARCH, trips.c.minutes < 30)
            seen.append(list(conn.execute(filtered, execution_options={"yield_per": 2})))
            seen.append(conn.execute(weekly.where(trips.c.note == "note 1")).all())
            return seen

    compare(client, accelerated=9, forwarded=1)


@pytest.mark.parametrize("mode", ["", "UseServerSidePrepare=0", "UseDeclareFetch=1;Fetch=7"])
def test_psqlodbc(compare, mode):
    try:
        import pyodbc
    except ImportError:
        need(None, "unixODBC, with pyodbc,")
    need("PostgreSQL Unicode" in pyodbc.drivers(), "psqlODBC")
    pyodbc.pooling = False

    def client(options):
        address = "Server={host};Port={port};Database={dbname};Uid={user};Pwd={password}".format(**options)
        conn = pyodbc.connect(f"Driver={{PostgreSQL Unicode}};{address};{mode}")
        try:
            cursor = conn.cursor()
            seen = [cursor.execute(BY_CITY).fetchall(), cursor.description]
            seen += [cursor.execute(BY_DAY.format("?", "?"), city, MARCH).fetchall() for city in CITIES]
            conn.commit()
            conn.autocommit = True
            seen += [cursor.execute(BY_NOTE.format("?"), "Oslo").fetchall(), cursor.execute(BY_CITY).fetchall()]
            return repr(seen)
        finally:
            conn.close()

    compare(client, accelerated=10, forwarded=1)
