"""What columns are taken for."""

import math
from datetime import date, timedelta

import pytest

from nc_accel.charts.fields import Role
from nc_accel.charts.table import read_table
from nc_accel.charts.text import detect_format

COLUMNS = {
    "n * 7 % 401 AS customer": Role.IDENTIFIER,  # the primary key
    "n % 9 * 13 AS store_id": Role.CATEGORY,
    "gen_random_uuid() AS token": Role.IDENTIFIER,
    "'person ' || n AS name": Role.LABEL,
    "lpad((n % 40)::text, 5, '0') AS area": Role.CATEGORY,
    "n % 2 = 0 AS paid": Role.CATEGORY,
    "1990 + n % 30 AS built": Role.YEAR,
    "(1700 + n % 77 * 3)::text AS fiscal_year": Role.YEAR,
    "1500 + n * n % 997 AS mass": Role.MEASURE,
    "to_char(n * n * 1.5, 'FM$999,999.00') AS price": Role.MEASURE,
    "CASE WHEN n % 3 = 0 THEN 'N/A' ELSE n / 7.0::float8 || '%' END AS share": Role.MEASURE,
    "to_char(date '2020-01-01' + n, 'Mon DD YYYY') AS born": Role.TIME,
    "date '2020-01-01' + n AS due": Role.TIME,
    "n % 24 AS hour": Role.POSITION,
    "floor(sqrt(n % 25))::int AS stars": Role.LEVEL,
    'sin(n) AS "pickupLat"': Role.LATITUDE,
    "jsonb_build_array(n % 3) AS extra": Role.IDENTIFIER,
    "1 AS one": Role.CONSTANT,
    "NULL::int AS nothing": Role.CONSTANT,
}


def test_roles(db):
    db.execute(f"CREATE TABLE t AS SELECT {', '.join(COLUMNS)} FROM generate_series(1, 400) AS n")
    db.execute("ALTER TABLE t ADD PRIMARY KEY (customer)")
    roles = [field.role for field in read_table(db, "t").fields.values()]
    assert dict(zip(COLUMNS, roles, strict=True)) == COLUMNS


def read_both_ways(conn, text_format, texts):
    value = text_format.sql("t")
    value = f"date_part('epoch', {value})" if text_format.is_time else f"({value})::float8"
    with conn.transaction():
        conn.execute("SET LOCAL DateStyle = 'German, DMY'")
        rows = conn.execute(f"SELECT {value.replace('%', '%%')} FROM unnest(%s::text[]) AS t", [texts]).fetchall()
    here = [None if math.isnan(number := text_format.read(text)) else number for text in texts]
    assert here == [number for (number,) in rows]
    return here


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d 06:55", "%Y-%m-%dT23:59:01Z", "%Y-%m-%d 01:02:03+05:30", "%m/%d/%Y 7:05", "%d/%m/%Y"),
        *("%d.%m.%Y", "%b %d %Y", "%B %d, %Y 10:30", "%d-%b-%Y", "%d %B %YT10:30"),
    ],
)
def test_dates_as_text_read_alike_in_python_and_sql(sales, layout):
    days = [date(1999, 12, 1) + timedelta(n) for n in range(500)]
    texts = [day.strftime(layout) for day in days]
    leap_day = date(2000, 2, 29).strftime(layout)
    impossible = [leap_day.replace("2000", "1900"), leap_day.replace("29", "30"), "soon", "", texts[0] + "\n"]
    seconds = read_both_ways(sales, detect_format(texts), texts + impossible)
    assert [date(1970, 1, 1) + timedelta(seconds=second) for second in seconds[:500]] == days
    assert seconds[500:] == [None] * 5


def test_numbers_as_text_read_alike_in_python_and_sql(sales):
    numbers = {"1,234.5": 1234.5, "-$3": -3, " 12 % ": 12, "£.5": 0.5, "+7.": 7, "2E-2": 0.02}
    junk = ["1,23", "1e999", "--1", ".", "$", "NaN", "1 2", "9" * 400]
    assert read_both_ways(sales, detect_format(list(numbers)), [*numbers, *junk]) == [*numbers.values(), *[None] * 8]
