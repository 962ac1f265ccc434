"""The API, its guard, and the two commands."""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

import nc_accel.explorer
from nc_accel.catalog.store import Catalog
from nc_accel.catalog.usage import RouteCount, add_usage
from nc_accel.cli import main
from nc_accel.errors import NcAccelError
from nc_accel.explorer.guard import MAX_BODY
from nc_accel.explorer.server import ExplorerConfig, running
from tests.explorer.support import MARKUP, call

TOKEN = "0123456789abcdef"


def test_exact_answers_a_selection(site):
    selection = {"shop": [MARKUP, None], "at.hour": ["9", "10"], "lon,lat": [["-73", "42"], ["-72.5", "42.5"]]}
    answer = call(site.address, "api/exact", {"template": "trips", "aggregate": "avg(profit)", "selection": selection})
    others = """extract(hour FROM at AT TIME ZONE 'America/New_York') IN (9, 10)
                AND (floor(lon * 2), floor(lat * 2)) IN ((-146, 84), (-145, 85))"""
    by_shop = dict(site.db.execute(f"SELECT shop, avg(profit) FROM trips WHERE {others} GROUP BY 1").fetchall())
    query = f"SELECT avg(profit) FROM trips WHERE {others} AND (shop = %s OR shop IS NULL)"
    assert answer.body["total"]["value"] == pytest.approx(site.db.execute(query, [MARKUP]).fetchone()[0])
    views = call(site.address, "api/model?template=trips").body["views"]
    [(view, found)] = [pair for pair in zip(views, answer.body["views"], strict=True) if pair[1]["view"] == "shop"]
    assert found["values"] == pytest.approx([by_shop.get(group["key"]) for group in view["scales"][0]["groups"]])


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"template": "trip"}, 404, "no trained template named trip"),
        ({"template": "\ud800"}, 404, "no trained template"),
        ({"version": 7}, 409, "reload the page"),
        ({"sql": "SELECT 1"}, 422, "body.sql"),
        ({"aggregate": "max(id)"}, 422, "it has count(*), avg(price)"),
        ({"selection": {"id": ["1"]}}, 422, "no view named 'id'"),
        ({"selection": {"shop": ["north' OR true --"]}}, 422, "no group with the key"),
        ({"selection": {"shop": []}}, 422, "leave the view out"),
        ({"selection": {"shop": "north"}}, 422, "body.selection.shop"),
        ({"selection": {"lon,lat": ["-73"]}}, 422, "pairs of keys"),
    ],
)
def test_a_bad_question_is_told_why(site, change, status, words):
    answer = call(site.address, "api/exact", {"template": "trips"} | change)
    assert answer.status == status
    assert words in answer.body["error"]


def test_other_bad_requests(site):
    assert call(site.address, "api/exact", b"{").status == 422
    assert call(site.address, "api/exact", b"", Content_Length=str(MAX_BODY + 1)).status == 413
    assert call(site.address, "api/recommendations?template=trips&k=0").status == 422
    assert call(site.address, "api/nothing").body == {"error": "Not Found"}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "[::1]:9000", "Origin": "http://[::1]:9000"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "[::1"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
    ],
)
def test_host_and_origin_are_checked(site, headers, status):
    assert call(site.address, "api/templates", **headers).status == status
    assert call(site.address, "api/exact", {"template": "trips"}, **headers).status == status


def test_a_token_guards_all_of_the_api(site):
    with running(ExplorerConfig(site.dsn, listen="127.0.0.1:0", token=TOKEN, hosts=("Charts.example",))) as address:
        paths = call(address, "api/openapi.json", Authorization=f"Bearer {TOKEN}").body["paths"]
        assert len(paths) == 5
        for path in paths:
            for wrong in ({}, {"Authorization": "Bearer é"}, {"Authorization": TOKEN}):
                assert call(address, path[1:], **wrong).status == 401
        for host, status in (("charts.example", 200), ("other.example", 403)):
            assert call(address, "api/templates", Authorization=f"Bearer {TOKEN}", Host=host).status == status
        assert "default-src 'none'" in call(address, "").headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"listen": "0.0.0.0:8543"}, "not loopback"),
        ({"hosts": ("charts.example",)}, "not loopback"),
        ({"token": "short"}, "at least 16"),
        ({"listen": "nowhere"}, "not an address"),
        ({"timeout": float("nan")}, "--timeout"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(NcAccelError, match=words):
        ExplorerConfig(**options)


def test_postgres_gets_only_so_long(site):
    with running(ExplorerConfig(site.dsn, listen="127.0.0.1:0", timeout=0.2)) as address:
        assert call(address, "api/model?template=grown").status == 200
        with psycopg.connect(site.dsn) as holder:
            holder.execute("LOCK grown")
            answer = call(address, "api/exact", {"template": "grown"})
    assert answer.status == 504
    assert "within 0.2 s" in answer.body["error"]


def test_status_has_the_routes_and_the_commonest_refusals(site):
    counts = [("rollup", "", 6), ("network", "", 1), ("postgres", "column", 1), ("postgres", "split", 2)]
    with Catalog.open(site.dsn) as catalog:
        add_usage(catalog, [RouteCount("cubes", *count, 0.1) for count in counts], [])
    found = call(site.address, "api/status").body[0]
    assert (found["name"], found["model"], found["rows"]) == ("cubes", "neuralcubes", 20_000)
    assert found["routes"] == {"rollup": 6, "network": 1, "postgres": 3}
    assert [each["refusal"] for each in found["refusals"]] == ["split", "column"]


def test_export_overwrites_only_an_export(site, tmp_path, capsys):
    def export(name, folder):
        with pytest.raises(SystemExit) as stopped:
            main(["export", name, str(folder), "--json", "--dsn", site.dsn])
        return stopped.value.code, *capsys.readouterr()

    for name in ("trips", "cubes"):
        code, out, _ = export(name, tmp_path / "out")
        written = sum(path.stat().st_size for path in (tmp_path / "out").rglob("*") if path.is_file())
        assert (code, json.loads(out)["bytes"]) == (0, written)
    (tmp_path / "index.html").write_text("mine")
    for folder, words in ((tmp_path, "other files"), (tmp_path / "index.html", "is a file")):
        code, _, err = export("trips", folder)
        assert (code, words in err) == (1, True)
    assert (tmp_path / "index.html").read_text() == "mine"


def test_the_page_loads_its_own_files_and_no_others():
    static = Path(nc_accel.explorer.__file__).with_name("static")
    named = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', (static / "index.html").read_text())
    assert {static / name for name in named} == {*static.rglob("*.js"), *static.rglob("*.css")}


def test_explore_serves_until_it_is_stopped(site):
    command = [sys.executable, "-m", "nc_accel", "explore", "--dsn", site.dsn, "--listen"]
    with subprocess.Popen([*command, "127.0.0.1:0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://(\S+)/", process.stdout.readline())
            assert len(call(address[0], "api/templates").body) == 4
            with (
                pytest.raises(NcAccelError, match="cannot listen"),
                running(ExplorerConfig(site.dsn, listen=address[1])),
            ):
                pass
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0
