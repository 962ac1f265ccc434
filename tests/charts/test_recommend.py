"""Recommendations, for ordinary tables and awkward ones."""

import json
from html.parser import HTMLParser

import pytest

from nc_accel.charts import draw, recommend, render
from nc_accel.charts.judge import RANKINGS, judge
from nc_accel.charts.language import parse
from nc_accel.charts.rules import candidates
from nc_accel.charts.table import read_table
from nc_accel.charts.topk import overlap, top_k
from nc_accel.errors import NcAccelError
from nc_accel.template.source import quote_name


def by_full_enumeration(table, k):
    charts, picked = judge(table, candidates(table)), []

    def score(chart):
        return chart.score / (1 + sum(overlap(chart.candidate, earlier) for earlier in picked))

    while len(picked) < k and score(best := max(charts, key=score)) > 0:
        picked.append(best.candidate)
    return picked


def progressively(table, k):
    opened = []

    def judge_column(column):
        opened.append(column[0].query.x)
        return judge(table, column)

    return [pick.chart.candidate for pick in top_k(candidates(table), k, judge_column)], opened


@pytest.mark.parametrize("seed", range(5))
def test_progressive_top_k_picks_what_full_enumeration_does(sales, seed):
    sales.execute(f"CREATE TABLE part{seed} AS SELECT * FROM sales WHERE id % {1 + seed**3} = 0")
    table = read_table(sales, f"part{seed}")
    expected = by_full_enumeration(table, 30)
    for k in (1, 5, 30):
        picked, opened = progressively(table, k)
        assert picked == expected[:k]
        assert len(opened) == len(set(opened))
    assert len(progressively(table, 1)[1]) < len(opened)


def test_the_first_charts_are_varied_and_show_what_was_planted(sales):
    charts = [chart.to_json() for chart in recommend(sales, "sales")]
    seen = [(c["mark"], c["x"], c["y"], c["x_transform"]) for c in charts]
    assert ("line", "sold_at", "amount", "time:hours") in seen
    assert any(mark == "scatter" and {x, y} == {"weight", "amount"} for mark, x, y, _ in seen)
    assert {"group", "bin"} <= {c["x_transform"] for c in charts}
    assert len({chart[1:] for chart in seen}) == 10
    assert not any("id" in chart for chart in seen)
    assert [c["score"] for c in charts] == sorted((c["score"] for c in charts), reverse=True)


@pytest.mark.parametrize("ranking", RANKINGS)
def test_each_chart_shows_what_its_sql_and_its_query_give(sales, assert_rows_match_sql, ranking):
    charts = recommend(sales, "sales", 40, ranking=ranking)
    assert len(charts) > 25
    for chart in charts:
        assert_rows_match_sql(sales, chart)
        assert parse(str(chart.query)) == chart.query
        assert RANKINGS[ranking] in chart.why


def test_a_columns_aggregates_share_one_scan(sales, monkeypatch):
    statements, execute = [], sales.execute
    monkeypatch.setattr(sales, "execute", lambda sql, *a, **kw: statements.append(sql) or execute(sql, *a, **kw))
    grouped = [chart.query.x for chart in recommend(sales, "sales", 25) if chart.query.transform]
    scans = sum(sql.count('"public"."sales"') for sql in statements if "GROUP BY" in sql)
    assert scans == len(set(grouped)) < len(grouped)


def test_a_large_table_is_sampled_but_its_aggregates_are_exact(db):
    db.execute(
        """CREATE TABLE big AS SELECT 'k' || n % 7 % 4 AS kind, sin(n) AS a, sin(n) + cos(n * 7) AS b,
               CASE WHEN n = 31234 THEN 'oops' ELSE (n % 1000)::text END AS size FROM generate_series(1, 50000) AS n;
           CREATE VIEW seen AS SELECT * FROM big"""
    )
    for name in ("big", "seen"):
        charts = recommend(db, name, 25)
        assert charts[0].table.is_sampled
        counts = next(chart for chart in charts if chart.title == "Rows by kind")
        assert sum(y for _, y in counts.result.rows) == 50000
        assert all(2000 < len(chart.result.rows) < 4000 for chart in charts if chart.query.mark == "scatter")
        assert {"scatter", "bar"} <= {chart.query.mark for chart in charts}


def test_a_panel_is_summed_only_across_its_entities(db):
    db.execute(
        """CREATE TABLE p AS SELECT town, year, (year - 1900) * ascii(town) ^ 2 AS population
           FROM unnest('{A,K,z}'::text[]) AS town, generate_series(1950, 2000) AS year"""
    )
    titles = [chart.title for chart in recommend(db, "p")]
    assert titles[0] == "Total population by year, for each town"
    assert "Average population by town" in titles
    assert not any(title.startswith("Rows") for title in titles)


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ("(a int, b text)", "has no rows"),
        ("()", "has no columns"),
        ("AS SELECT NULL::int AS a, NULL::text AS b, NULL::date AS c FROM generate_series(1, 9)", "all NULL"),
        ("AS SELECT 1 AS a, 'x' AS b", "one value"),
        ("AS SELECT generate_series(1, 50) AS id", "an identifier"),
    ],
)
def test_nothing_to_chart(sales, definition, message):
    with sales.transaction(force_rollback=True):
        sales.execute(f"CREATE TABLE t {definition}")
        with pytest.raises(NcAccelError, match=message):
            recommend(sales, "t")


@pytest.mark.parametrize(
    "value",
    [
        "sin(n)",
        "sin(n) * 1e-200",
        "(sin(n) * 9e18)::int8",
        "1e15 + n % 77 / 8.0::float8",
        "n % 3",
        "n % 3 = 0",
        "'v' || n % 5",
        "date '2020-01-01' + n",
        "timestamptz '2020-01-01' + n * n * interval '1 ms'",
        "CASE WHEN n = 1 THEN 'infinity' WHEN n = 2 THEN '0044-03-15 BC' ELSE date '2020-01-01' + n * n END",
        "CASE n WHEN 1 THEN 'NaN' WHEN 2 THEN 'Infinity' ELSE sin(n) END",
        "CASE n WHEN 1 THEN 1e400 ELSE n * n END",
        "(n * n)::money",
        "ARRAY[n % 3]",
        "point(n % 3, 1)",
        "n % 4 * interval '1 day'",
    ],
)
def test_one_column_of_any_kind(sales, assert_rows_match_sql, value):
    with sales.transaction(force_rollback=True):
        sales.execute(f"CREATE TABLE t AS SELECT {value} AS x FROM generate_series(1, 200) AS n")
        charts = recommend(sales, "t")
        assert_rows_match_sql(sales, charts[0])
        sales.execute("INSERT INTO t VALUES (NULL)")  # the caller's transaction can still write
    assert charts[0].vega_lite["data"]["values"]
    json.dumps(charts[0].to_json(), allow_nan=False)


def test_two_hundred_columns(db):
    columns = [f"sin(n * {i + 1.5} * n) AS m{i}" if i % 4 else f"'c' || n * n % {i + 7} AS c{i}" for i in range(199)]
    columns.append("sin(n * 151.5 * n) + sin(n) / 2 AS echo")
    db.execute(f"CREATE TABLE wide AS SELECT {', '.join(columns)} FROM generate_series(1, 500) AS n")
    charts = recommend(db, "wide", 25)
    assert len(charts) == 25
    assert {"m150", "echo"} in [set(chart.query.columns) for chart in charts]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_markup_and_odd_names_stay_text(db, assert_rows_match_sql):
    table, label, first, second = map(quote_name, ["<i>t</i> %s", "<img src=x>", "a.b[0] \"q\" 'r' \\", "{y} %(z)s\n"])
    values = ["</script><script>", "<b onclick=f()>", "__proto__", "constructor", "a\x01'\"\\", "", None]
    db.execute(f"CREATE TABLE {table} ({label} text, {first} float8, {second} float8)")
    with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
        for n in range(300):
            copy.write_row([values[n % 10 % 7], n % 10 % 7 * 9 + n % 13, n % 10 % 7 * 5 + n % 17])
    charts = recommend(db, table, 25)
    for chart in charts:
        assert_rows_match_sql(db, chart)
        assert draw(db, str(chart.query)).sql == chart.sql
    charts.append(draw(db, f"VISUALIZE pie SELECT {label} FROM {table} GROUP BY {label}"))
    page = Page(render.gallery(charts))
    assert not page.tags & {"script", "img", "i", "link"}
    assert not page.attributes & {"onclick", "src", "href"}
    assert all(text in page.text for text in ("<i>t</i> %s", "<img src=x>", "<b onclick=f()>", "__proto__"))
    assert render.png(charts[:4]).startswith(b"\x89PNG")
    bars = draw(db, f"VISUALIZE bar SELECT {label} FROM {table} GROUP BY {label}")
    assert render.svg([bars]).count('aria-roledescription="bar"') == len(values)
