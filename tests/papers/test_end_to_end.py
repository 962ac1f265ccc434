import json
import subprocess
import sys
import uuid

import pytest

from nc_accel.cli import main
from nc_accel.train import job
from tests.support import site_for

BY_KIND = "SELECT kind, count(*), avg(fare), sum(fare) FROM rides WHERE lon >= 3 AND lat < 6 GROUP BY 1 ORDER BY 1"
NETWORK = "/*+ APPROX(engine=network, max_error=1000) */ "


@pytest.fixture
def train(dsn, new_rides):
    def run(seconds=1.0, workload=(), **keys):
        job.register(dsn, None, new_rides(dsn, **keys))
        return job.train(dsn, None, "rides", seconds=seconds, device="cpu", workload=workload)

    return run


@pytest.fixture
def similar(dsn, capsys):
    """Gives the JSON, or the message of a failure."""

    def run(condition, *options):
        with pytest.raises(SystemExit) as exited:
            main(["similar", "rides", condition, "--dsn", dsn, "--json", *options])
        out, err = capsys.readouterr()
        return err if exited.value.code else json.loads(out)

    return run


@pytest.mark.parametrize("model", ["neuralcubes", "lvi"])
def test_the_proxy_answers_from_each_engine(dsn, train, model):
    report = train(2.0, [BY_KIND] * 8, model=model)
    assert (report["model"], report["workload"]["requests"]) == (model, 8)
    with site_for(dsn) as site, site.pair() as pair:
        site.wait_for("rides")
        sql = BY_KIND.replace(", avg(fare), sum(fare)", "")
        ours, theirs = pair.proxied.run(NETWORK + sql), pair.direct.run(sql)
        assert ours.route == "network"
        error = max(abs(a[1] - b[1]) for a, b in zip(ours.rows, theirs.rows, strict=True))
        assert error / max(row[1] for row in theirs.rows) <= ours.report["error_bound"]

        pair.proxied.run("SET nc_accel.engine = network; SET nc_accel.max_error = 'Infinity'")
        ours, theirs = pair.proxied.run(BY_KIND), pair.direct.run(BY_KIND)
        assert (ours.route, ours.columns) == ("network", theirs.columns)
        assert [row[0] for row in ours.rows] == ["cab", "o'bus", None]


def test_a_query_outside_the_views_goes_to_postgres(dsn, train):
    train(model="lvi", views={"v": {"select": ["lon"], "by": ["kind"]}})
    with site_for(dsn) as site, site.pair() as pair:
        site.wait_for("rides")
        sql = NETWORK + "SELECT count(*) FROM rides WHERE lat < 2"
        pair.check(sql, route="postgres")
        assert "no view has lat" in pair.proxied.explain(sql)["reason"]


@pytest.mark.parametrize("model", ["neuralcubes", "lvi"])
def test_appended_rows_extend_the_model(dsn, db, train, model):
    train(model=model, append_only="at", measures=[])
    db.execute("INSERT INTO rides SELECT at + interval '10 weeks', lon + 10, lat, 'tram' FROM rides LIMIT 3000")
    assert job.refresh(dsn, None, "rides", seconds=1, device="cpu")["action"] == "extended"
    with site_for(dsn) as site, site.pair() as pair:
        site.wait_for("rides", 2)
        pair.proxied.run("SET nc_accel.engine = network; SET nc_accel.max_error = 'Infinity'")
        result = pair.proxied.run("SELECT count(*) FROM rides WHERE kind = 'tram'")
        assert (result.route, result.rows[0][0]) == ("network", pytest.approx(3000, rel=0.3))


def test_serving_needs_no_torch():
    code = "import sys, nc_accel.engines.storage, nc_accel.engines.latent, nc_accel.engines.lvi.lasso;"
    assert (
        subprocess.run([sys.executable, "-c", code + "sys.exit('torch' in sys.modules)"], check=False).returncode == 0
    )


def test_similar_says_how_to_get_pgvector_and_then_needs_no_new_training(db, train, similar):
    train()
    assert "run CREATE EXTENSION vector" in similar("hour between 7 and 9")
    db.execute('CREATE SCHEMA "odd % name"; CREATE EXTENSION vector SCHEMA "odd % name"')
    (found,) = similar("hour between 7 and 9", "-k", "3")
    assert found["space"] == "hour of at"
    selections, distances = ([each[key] for each in found["similar"]] for key in ("selection", "distance"))
    assert (len(selections), distances) == (3, sorted(distances))
    assert "hour BETWEEN 7 AND 9" not in selections
    # The morning's rides are in the west, and so are those of its neighbours.
    assert all(int(selection.split()[-1]) < 12 for selection in selections)

    (found,) = similar("kind = 'cab'")
    assert [each["selection"] for each in found["similar"]] == ["kind = 'o''bus'"]
    for condition, message in {
        "hour between": "is not an SQL condition",
        "true; DROP TABLE rides": "is not an SQL condition",
        "fare > 3": "is not a selection of rides",
        "kind = 'cab' OR lon < 3": "is not a selection",
        "kind = 'tram'": "passes no value of kind",
        "lon >= 0": "passes every bin",
    }.items():
        assert message in similar(condition)

    db.execute("DROP EXTENSION vector CASCADE; CREATE EXTENSION vector")
    assert len(similar("dow = 1 AND lat < 3")) == 2


def test_training_stores_private_embeddings_that_go_with_their_template(dsn, db, train, similar):
    role = f"reader_{uuid.uuid4().hex}"
    db.execute(
        f"CREATE EXTENSION vector; CREATE ROLE {role}; ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC"
    )
    try:
        train(model="neuralcubes")
        query = "SELECT DISTINCT pg_typeof(embedding)::text, has_table_privilege(%s, tableoid, 'SELECT')"
        assert db.execute(query + " FROM nc_accel.embeddings", [role]).fetchall() == [("vector", False)]
    finally:
        db.execute(f"DROP ROLE {role}")
    (found,) = similar("lon >= 5 AND lat < 4")
    assert found["space"] == "lon, lat"
    assert db.execute(f"SELECT FROM rides WHERE {found['similar'][0]['selection']}").rowcount > 0
    db.execute("DELETE FROM nc_accel.templates")
    assert not db.execute("SELECT FROM nc_accel.embeddings").rowcount


def test_an_lvi_has_no_latent_space(db, train, similar):
    db.execute("CREATE EXTENSION vector")
    train(model="lvi", measures=[])
    assert "has no latent space" in similar("lon < 3")
