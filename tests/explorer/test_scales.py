"""Each view's groups, as SQL, hold just the rows of their bins."""

import random

import numpy as np
import psycopg
import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import spread_out
from nc_accel.engines.request import ROWS
from nc_accel.explorer.exact import exact_answers, where_sql
from nc_accel.explorer.server import ExplorerConfig, running
from nc_accel.explorer.views import views_of
from nc_accel.template.source import quote_name
from tests.explorer.support import in_view_order, request_of
from tests.network.support import steady_clock
from tests.support import train
from training.explorer.browser import open_page

SPECIAL = "(ARRAY['NaN', 'Infinity', '-Infinity', NULL])[n]"
FOREVER = "(ARRAY['infinity', '-infinity', NULL, NULL])[n]"
# By column: its value in the row numbered n, and its spelling in the template.
COLUMNS = {
    "single": (f"CASE WHEN n < 5 THEN {SPECIAL}::float4 ELSE (n % 23 / 10.0)::float4 END", {"step": 0.1}),
    "double": (
        f"CASE WHEN n < 5 THEN {SPECIAL}::float8 ELSE n * 0.01::float8 - 1 END",
        {"step": 0.3, "range": [-0.6, 1]},
    ),
    "thirds": ("n % 101 - 40", {"bins": 3}),
    "many steps": ("n * n - 900", {"step": 7}),
    "outlier": ("CASE WHEN n = 1 THEN 1e12 ELSE n % 9 END", {"step": 1}),
    "scaled": ("CASE WHEN n = 1 THEN 'NaN' ELSE round((n % 5)::numeric, n % 3) END", {}),
    "serial": ("n * 3", {}),
    "nothing": ("NULL::int", {"step": 1}),
    "flag": ("nullif(n % 3, 2)::int::bool", {}),
    "padded": ("(ARRAY['a', 'a ', 'b'])[n % 3 + 1]::bpchar", {}),
    'odd "%s" name': ("(ARRAY['it''s', E'back\\\\slash', 'NULL', '', NULL, '%s', E'\\\\N'])[n % 7 + 1]", {}),
    "born": (f"CASE WHEN n < 5 THEN {FOREVER}::date ELSE date '0003-01-01' - n * 9 END", {"grain": "day"}),
    "weekly": ("date '1969-10-01' + n", {"grain": "week"}),
    "quarterly": ("timestamp '9990-01-01' + n * interval '20 days'", {"grain": "quarter"}),
    "dated": ("date '2024-01-01' + n % 40", {}),
    "zoned": ("timestamptz '2024-11-02 20:00+00' + n * interval '7 min'", {"grain": "minute"}),
    "parted": (
        f"CASE WHEN n < 5 THEN {FOREVER}::timestamptz ELSE timestamptz '2023-12-01+00' + n * interval '31h' END",
        {"parts": ["year", "isodow", "week"]},
    ),
    "parted.week": ("n % 2", {}),
    "fromLat": ("nullif(n % 5, 0)", {"step": 1}),
    "fromLng": ("n % 4 * 0.5", {"step": 0.5}),
}


@pytest.fixture(scope="module")
def odd(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        columns = ", ".join(f"{value} AS {quote_name(name)}" for name, (value, _) in COLUMNS.items())
        db.execute(f"CREATE TABLE odd AS SELECT {columns} FROM generate_series(1, 300) AS n".encode())
        with steady_clock():
            dimensions = {name: spec for name, (_, spec) in COLUMNS.items()}
            train(dsn, "odd", dimensions, seconds=0.05, time_zone="America/St_Johns", max_size="300KB")
        with Catalog.open(dsn) as catalog:
            model = catalog.load("odd")
        db.execute("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET standard_conforming_strings = off")
        yield dsn, db, model, views_of(model)


def rows_of(model, view):
    request = request_of([], view.scales, ROWS)
    return in_view_order(spread_out(model.rollups.find(request).run(), request, ROWS), view.scales)


def choices(view):
    """Each group alone, up to a limit; all of them; and some at random."""
    rng, groups = random.Random(0), list(range(view.size))
    yield from ([group] for group in sorted({*groups[:15], *groups[-15:]}))
    yield groups
    for _ in range(10):
        yield [group for group in groups if rng.random() < 0.7] or groups


def test_the_views_follow_from_the_dimensions(odd):
    kinds = {view.name: view.kind for view in odd[3]}
    assert kinds["fromLng,fromLat"] == "map"
    assert {kinds[name] for name in ("born", "weekly", "quarterly", "dated", "zoned")} == {"timeline"}
    assert {kinds[name] for name in ("single", "serial", "born.dow", "zoned.hour", "zoned.minute")} == {"histogram"}
    assert {kinds[name] for name in ("flag", "padded")} == {"categories"}
    assert {"parted.week", "parted.week#2"} <= kinds.keys()
    for scale in (scale for view in odd[3] for scale in view.scales):
        assert len({group.key for group in scale.groups}) == len(scale.groups) <= 403
        assert scale.kind == "categories" or (np.diff([group.slot for group in scale.groups]) >= 1).all(), scale.name


def test_numbered_coordinates_pair_with_their_own(db, dsn):
    names = ["lon1", "lat1", "lon2", "lat2", "x1", "y2"]
    db.execute(
        f"CREATE TABLE legs AS SELECT {', '.join(f'n AS {name}' for name in names)} FROM generate_series(1, 4) n"
    )
    with steady_clock():
        train(dsn, "legs", {name: {} for name in names}, seconds=0.05)
    with Catalog.open(dsn) as catalog:
        assert [view.name for view in views_of(catalog.load("legs"))] == ["lon1,lat1", "lon2,lat2", "x1", "y2"]


def test_a_selection_s_sql_holds_the_rows_of_its_groups_in_any_session(odd):
    _, db, model, views = odd
    for view in views:
        rows = rows_of(model, view)
        for groups in choices(view):
            sql = f"SELECT count(*) FROM odd WHERE {where_sql({view: groups})}"
            assert db.execute(sql.encode()).fetchone() == (rows[groups].sum(),), sql


def test_exact_answers_put_each_row_in_its_group(odd):
    _, db, model, views = odd
    answers = exact_answers(db, model, views, {}, ROWS, 30)
    assert answers["total"]["value"] == 300
    for view, answer in zip(views, answers["views"], strict=True):
        assert [value or 0 for value in answer["values"]] == rows_of(model, view).tolist(), view.name


def test_the_page_writes_the_same_sql_and_reads_back_its_own_urls(odd, browser):
    dsn, _, _, views = odd
    script = """return arguments[0].map(([at, chosen]) => {
      const view = app.explorer.model.views[at];
      return [viewSql(view, chosen), union([], encodeChoice(view, chosen).flatMap((text) => decodeChoice(view, text)))];
    })"""
    cases = [(at, groups) for at, view in enumerate(views) for groups in choices(view)]
    with running(ExplorerConfig(dsn, listen="127.0.0.1:0")) as address:
        open_page(browser, address)
    assert browser.execute_script(script, cases) == [[where_sql({views[at]: groups}), groups] for at, groups in cases]
    assert "NaN" not in browser.execute_script(
        "return [...document.querySelectorAll('path')].map((p) => p.outerHTML).join()"
    )
