"""`recommend` and `chart`, and their use of templates."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import psycopg
import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.charts import draw, recommend
from nc_accel.charts.templates import fresh_models
from nc_accel.cli import main
from nc_accel.template.spec import Template
from nc_accel.train import job

BY_REGION = "VISUALIZE bar SELECT region, SUM(amount) FROM sales GROUP BY region"


@pytest.fixture
def run(sales_dsn, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([*map(str, arguments), "--dsn", sales_dsn])
        return exit.value.code, *capsys.readouterr()

    return run


def test_json_and_files(run, tmp_path):
    files = {kind: tmp_path / f"charts.{kind}" for kind in ("html", "png", "svg")}
    code, out, _ = run("recommend", "sales", "-k", 3, "--json", *(f"--{kind}={path}" for kind, path in files.items()))
    charts = json.loads(out)
    assert (code, len(charts)) == (0, 3)
    assert {"mark", "x", "y", "aggregate", "x_transform", "score", "sql", "vega_lite", "why"} <= set(charts[0])
    assert files["html"].read_text().count("<svg") == 3
    assert files["png"].read_bytes().startswith(b"\x89PNG")
    assert all(chart["title"] in "".join(ElementTree.parse(files["svg"]).getroot().itertext()) for chart in charts)


def test_terminal_tables(run):
    assert len(run("recommend", "sales")[1].splitlines()) == 11
    assert run("chart", BY_REGION)[1].splitlines()[2].startswith("east")


def test_a_missing_folder_is_one_line(run, tmp_path):
    code, out, err = run("chart", BY_REGION, "--svg", tmp_path / "no" / "a.svg")
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert "there is no folder" in err


def test_without_the_extra(sales_dsn, tmp_path):
    hidden = "import sys; sys.modules.update(dict.fromkeys(['vl_convert', 'sklearn', 'lightgbm', 'scipy', 'torch']))"
    command = [sys.executable, "-c", f"{hidden}; from nc_accel.cli import main; main()", "recommend", "sales"]
    command += ["--dsn", sales_dsn]
    assert len(json.loads(subprocess.check_output([*command, "--json"]))) == 10
    failed = subprocess.run([*command, "--html", tmp_path / "a.html"], capture_output=True, text=True)
    assert failed.returncode == 1
    assert "pip install '.[charts]'" in failed.stderr


def test_a_catalog_that_cannot_be_read_leaves_it_to_postgres(run, sales_dsn):
    missing = psycopg.conninfo.make_conninfo(sales_dsn, dbname="no_such_catalog")
    code, out, _ = run("chart", BY_REGION, "--json", "--catalog", missing)
    assert (code, json.loads(out)[0]["route"]) == (0, "postgres")


def test_the_registered_template_answers_until_the_table_changes(run, sales, sales_dsn, assert_rows_match_sql):
    sales.execute("CREATE TABLE copy AS SELECT *, sold_at::timestamptz + interval '2 days' AS paid_at FROM sales")
    own = job.register(sales_dsn, None, Template(name="copy", table="copy", dimensions={"region": {}})).template
    for _ in range(2):
        code, _, err = run("recommend", "copy", "-k", 30, "--register")
        assert code == 0
        assert "nc-accel train copy_charts\n" in err
    with Catalog.open(sales_dsn) as catalog:
        assert catalog.entry("copy").template == own
    job.train(sales_dsn, None, "copy_charts", seconds=0.3, device="cpu")

    charts = recommend(sales, "copy", 30, models=fresh_models(sales, sales_dsn, None, "copy"))
    for chart in charts:
        assert (chart.result.route != "postgres") == (chart.query.transform is not None), chart.sql
        if chart.result.route != "network":
            assert_rows_match_sql(sales, chart)

    query = BY_REGION.replace("sales", "copy")
    assert json.loads(run("chart", query, "--json")[1])[0]["route"] == "rollup"
    assert json.loads(run("chart", query.replace("amount", "id"), "--json")[1])[0]["route"] == "postgres"
    models = fresh_models(sales, sales_dsn, None, "copy")
    sales.execute("DELETE FROM copy WHERE id = 1")
    assert draw(sales, query, models=models).result.route == "postgres"
    sales.execute("INSERT INTO copy (id) VALUES (1); UPDATE copy SET amount = 0; SELECT pg_stat_force_next_flush()")
    [chart] = json.loads(run("chart", query, "--json")[1])
    assert (chart["route"], {point["y"] for point in chart["vega_lite"]["data"]["values"]}) == ("postgres", {0})
