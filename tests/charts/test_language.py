"""The language, from text to rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nc_accel.charts import draw, render
from nc_accel.charts.grouping import Groups, bin_keys
from nc_accel.charts.language import COUNT, TIME_UNITS, Expression, Group, Into, Step, Value, Visualization, parse
from nc_accel.errors import NcAccelError


def test_the_papers_first_query():
    query = parse(
        'VISUALIZE line\nSELECT Scheduled, AVG("dep delay")\nFROM t\nBIN scheduled BY HOUR\nORDER BY scheduled;'
    )
    hour = TIME_UNITS["HOUR"]
    assert query == Visualization(
        "line", "t", "scheduled", (Value("dep delay", "avg"),), hour, order=Value("scheduled")
    )


@given(
    st.lists(
        st.text(min_size=1) | st.sampled_from(["from", "by", "desc", "distinct"]), min_size=3, max_size=3, unique=True
    ),
    st.sampled_from([Group(), Step(0.25), Step(1e-7), Into(7), Expression("sign(a - 1)"), *TIME_UNITS.values()]),
    st.booleans(),
)
def test_a_printed_query_reads_back(names, transform, descending):
    x, y, series = names
    query = Visualization("bar", 's."T"', x, (Value(y, "sum"),), transform, series, "a <> 'BIN'", COUNT, descending, 5)
    assert parse(str(query)) == query


@pytest.mark.parametrize(
    ("text", "sql"),
    [
        ("pie SELECT region FROM sales GROUP BY region", "region, count(*) FROM sales GROUP BY 1 ORDER BY 1"),
        (
            "bar SELECT rating, CNT(delay), AVG(delay) FROM sales GROUP BY rating ORDER BY AVG(delay) DESC LIMIT 3",
            "rating, count(delay), avg(delay)::float8 FROM sales GROUP BY 1 ORDER BY 3 DESC LIMIT 3",
        ),
        (
            "bar SELECT region, BIN(sold_at), SUM(delay) FROM sales GROUP BY region BIN sold_at BY MONTH OF YEAR",
            "extract(month FROM sold_at)::int, region, sum(delay) FROM sales GROUP BY 1, 2 ORDER BY 1, 2",
        ),
        (
            "line SELECT sold_at, AVG(weight) FROM sales WHERE rating > 2 BIN sold_at BY QUARTER",
            "to_char(date_trunc('quarter', sold_at), 'YYYY-MM-DD\"T00:00:00\"'), avg(weight) FROM sales"
            " WHERE rating > 2 GROUP BY 1 ORDER BY 1",
        ),
        (
            "pie SELECT delay, CNT(*) FROM sales BIN delay BY CASE WHEN delay % 2 = 0 THEN 'even' ELSE 'odd' END",
            "CASE WHEN delay % 2 = 0 THEN 'even' ELSE 'odd' END, count(*) FROM sales GROUP BY 1 ORDER BY 1",
        ),
        (
            "bar SELECT delay FROM sales WHERE delay <> 0 BIN delay BY 100 / delay",
            "100 / delay, count(*) FROM sales WHERE delay <> 0 GROUP BY 1 ORDER BY 1",
        ),
        (
            "bar SELECT rating FROM sales WHERE region IS DISTINCT FROM 'east' AND delay is not distinct from NULL"
            " GROUP BY rating",
            "rating, count(*) FROM sales WHERE coalesce(region, '') <> 'east' AND delay IS NULL GROUP BY 1 ORDER BY 1",
        ),
        (
            "bar SELECT delay FROM sales BIN delay STEP 15",
            "(floor(delay / 15.0) * 15)::int, count(*) FROM sales GROUP BY 1 ORDER BY 1",
        ),
        ("bar SELECT weight FROM sales BIN weight STEP 0.1", "weight, count(*) FROM sales GROUP BY 1 ORDER BY 1"),
        (
            "scatter SELECT id, weight FROM sales GROUP BY region ORDER BY id DESC LIMIT 9",
            "id, region, weight FROM sales ORDER BY 1 DESC LIMIT 9",
        ),
    ],
)
def test_rows_are_those_of_plain_sql(sales, assert_rows_match_sql, text, sql):
    chart = draw(sales, f"VISUALIZE {text}")
    assert chart.result.rows == [pytest.approx(list(row)) for row in sales.execute(f"SELECT {sql}")]
    assert_rows_match_sql(sales, chart)
    assert "role-mark" in render.svg([chart])


@pytest.mark.parametrize("column", ["delay", "amount", "sold_at"])
def test_into_gives_that_many_bins_and_loses_no_row(sales, column):
    chart = draw(sales, f"VISUALIZE bar SELECT {column} FROM sales BIN {column} INTO 7")
    points = chart.vega_lite["data"]["values"]
    assert len(points) == 7
    assert [(sum(point["y"] for point in points),)] == sales.execute(f"SELECT count({column}) FROM sales").fetchall()
    assert render.svg([chart]).count('aria-roledescription="bar"') == 7


@pytest.mark.parametrize("unit", TIME_UNITS)
def test_the_sample_is_binned_as_postgres_bins_the_table(sales, unit):
    chart = draw(sales, f"VISUALIZE line SELECT sold_at, AVG(delay) FROM sales BIN sold_at BY {unit}")
    fields = chart.table.fields
    averages = Groups([bin_keys(fields["sold_at"], chart.query.transform)]).aggregate(chart.query.y, fields["delay"])
    np.testing.assert_allclose(averages, np.array([y for _, y in chart.result.rows], dtype=float))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a chart is written"),
        ("SELECT a FROM sales", "a chart is written"),
        ("VISUALIZE donut SELECT region FROM sales", "not 'donut'"),
        ("VISUALIZE bar SELECT region FROM sales", "one column needs BIN or GROUP BY"),
        ("VISUALIZE bar SELECT region, FROM sales", "expected a column"),
        ("VISUALIZE bar SELECT region, amount FROM sales GROUP BY region", "needs an aggregate"),
        ("VISUALIZE bar SELECT region, SUM(amount) FROM sales", "needs BIN or GROUP BY"),
        ("VISUALIZE bar SELECT region, MAX(amount) FROM sales GROUP BY region", "not MAX"),
        ("VISUALIZE bar SELECT rating, SUM(region) FROM sales GROUP BY rating", "SUM needs a number"),
        ("VISUALIZE bar SELECT regoin FROM sales GROUP BY regoin", 'did you mean "region"'),
        ("VISUALIZE bar SELECT region FROM sale GROUP BY region", "does not exist"),
        ("VISUALIZE bar SELECT region FROM sales BIN region BY DAY", "needs a date"),
        ("VISUALIZE bar SELECT delay FROM sales BIN delay INTO 0", "whole number from 1"),
        ("VISUALIZE bar SELECT delay FROM sales BIN delay STEP nan", "above 0"),
        ("VISUALIZE bar SELECT sold_at FROM sales BIN sold_at BY EON", "an expression or one of"),
        ("VISUALIZE bar SELECT delay FROM sales BIN delay BY 1); DROP TABLE sales", r"unexpected '\)'"),
        ("VISUALIZE bar SELECT delay FROM sales BIN delay BY 'a", "never closed"),
        ("VISUALIZE bar SELECT delay FROM sales BIN delay BY nope(delay)", "function nope"),
        ("VISUALIZE bar SELECT region FROM sales GROUP BY region ORDER BY id", "ORDER BY takes"),
        ("VISUALIZE pie SELECT delay, SUM(delay) FROM sales GROUP BY delay", "negative"),
    ],
)
def test_faults_are_named(sales, text, message):
    with pytest.raises(NcAccelError, match=message):
        draw(sales, text)


def test_a_scatter_samples_only_what_its_filter_leaves(sales):
    assert len(draw(sales, "VISUALIZE scatter SELECT weight, amount FROM sales").result.rows) < 4000
    assert len(draw(sales, "VISUALIZE scatter SELECT weight, amount FROM sales WHERE id <= 50").result.rows) == 50


def test_an_expression_cannot_write(db):
    db.execute("CREATE SEQUENCE s; CREATE TABLE t AS SELECT generate_series(1, 5) AS n")
    with pytest.raises(NcAccelError, match="read-only"):
        draw(db, "VISUALIZE bar SELECT n FROM t BIN n BY nextval('s')")
