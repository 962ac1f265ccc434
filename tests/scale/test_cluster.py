import json
import sys

import numpy as np
import psycopg
import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.cli import main
from nc_accel.embedded import free_port
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import describe
from nc_accel.template.spec import Template
from nc_accel.train import cluster, cluster_fit, job
from nc_accel.train.evaluate import evaluate
from nc_accel.train.profile import profile_of
from tests.network import support
from tests.scale.support import assert_same

TEMPLATE = Template(
    name="t",
    table="t",
    dimensions={"day": {"grain": "day"}, "size": {}, "word": {}, "x": {"bins": 5}, "price": {"step": 7}},
    measures=("price", "x", "n"),
)
# Each partition brings values of its own. Neither the enum nor the ranges of `x` follow the partitions' order.
TABLES = """
CREATE TYPE size AS ENUM ('small', 'medium', 'large');
CREATE TABLE plain AS SELECT n, date '2024-01-01' + n % 9 AS day,
    (ARRAY['large', 'small', 'medium'])[n / 3000 + 1]::size AS size, nullif('w' || 9 - n / 1000, 'w4') AS word,
    (n % 100 * (3 - n / 3000))::float8 / 4 AS x, nullif(n % 31, 3) * round(1.5, n / 3000 + 1) AS price
FROM generate_series(0, 8999) n;
CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (n);
CREATE TABLE first PARTITION OF parted FOR VALUES FROM (0) TO (1000);
CREATE TABLE nothing PARTITION OF parted FOR VALUES FROM (-5) TO (0);
CREATE TABLE rest PARTITION OF parted DEFAULT PARTITION BY HASH (n);
CREATE TABLE even PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE odd PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted TABLE plain;
CREATE TABLE parent AS SELECT * FROM plain WHERE n < 4000;
CREATE TABLE child (extra int) INHERITS (parent);
INSERT INTO child SELECT * FROM plain WHERE n >= 4000;
CREATE VIEW viewed AS SELECT * FROM plain
"""


@pytest.fixture(scope="module")
def tables(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute(TABLES)
        yield db


@pytest.fixture(scope="class")
def joined(ray_address):
    with cluster.joining(ray_address) as joined:
        yield joined


class TestLabels:
    @pytest.mark.parametrize(("table", "tasks"), [("plain", 2), ("parted", 4), ("parent", 3), ("viewed", 1)])
    def test_partitions_add_up_to_the_plain_cube(self, joined, tables, table, tasks):
        with tables.transaction():
            tables.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            cube = joined.read_cube(tables, TEMPLATE, describe(tables, table))
        assert joined.tasks["labelling"] == tasks
        assert cube.dimensions[1].low == ("small", "medium", "large")
        assert_same(cube, support.read(tables, TEMPLATE.model_copy(update={"table": table})))

    def test_every_task_reads_the_trainers_snapshot(self, joined, dsn, db, monkeypatch):
        monkeypatch.setattr(cluster, "MOST_BLOCKS", 9)
        db.execute(f"{TABLES}; CREATE TABLE t AS TABLE plain")
        before = support.read(db, TEMPLATE)
        with psycopg.connect(dsn, autocommit=True) as trainer, trainer.transaction():
            trainer.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            source = describe(trainer, "t")
            db.execute("UPDATE t SET price = price + 1 WHERE n % 2 = 0")
            assert_same(joined.read_cube(trainer, TEMPLATE, source), before)
        assert joined.tasks["labelling"] > 8


def test_partitions_that_the_role_cannot_read_are_read_through_their_table(tables):
    with tables.transaction(force_rollback=True):
        tables.execute("GRANT SELECT ON parted TO pg_monitor; SET LOCAL ROLE pg_monitor")
        assert cluster.partitions(tables, describe(tables, "parted"), 4) == ['FROM "public"."parted"']


def test_parts_join_into_a_network_of_the_whole_table(db):
    support.fill(db, "t", 4000, days=5)
    cube = support.read(db, Template(name="t", table="t", dimensions=support.DIMENSIONS, measures=support.MEASURES))
    profile = profile_of(cube)
    parts = cluster_fit.divide(cube, profile, 3, 1.0, 0)
    assert len(parts) == 3
    assert sum(part.sample.values[ROWS].sum() for part in parts) == 4000
    with support.steady_clock():
        network = cluster_fit.combine(cube, profile, [cluster_fit.fit_part(x, 0.6, 0, "cpu", ()) for x in parts])
    assert network.rank == sum(part.rank for part in parts)
    shops = cube.dimensions[1].size
    predicted = network.predict(Request({}, {1: Grouping(np.arange(shops, dtype=np.int32), shops)}, support.STATS))
    for stat, unit in ((ROWS, 1), (support.COUNT, 1), (support.SUM, 1), (Stat(Op.SUM, "price"), 0.01)):
        truth = np.bincount(cube.bins[1], cube.values[stat]) * unit
        assert np.abs(predicted[stat] - truth).max() < 0.06 * truth.max(), stat


def test_a_model_trained_on_ray_is_exact_and_calibrated(ray_address, dsn, db, capsys):
    support.fill(db, "t", 20_000, days=10)
    job.register(dsn, None, Template(name="t", table="t", dimensions=support.DIMENSIONS, measures=support.MEASURES))
    with pytest.raises(SystemExit) as exited:
        main(["train", "t", "--dsn", dsn, "--ray", ray_address, "--time", "8", "--json"])
    out, err = capsys.readouterr()
    assert not exited.value.code, err
    assert json.loads(out)["ray_tasks"] == {"labelling": 2, "fitting": 2}
    with Catalog.open(dsn, None) as catalog:
        model = catalog.load("t")
    found = evaluate(db, model, queries=100, engine="rollup")
    assert (found["routes"]["rollup"], found["p95_error"]) == (1, pytest.approx(0, abs=1e-9))
    assert found["network"]["coverage"] >= 0.9
    assert found["network"]["median_error"] < 0.1


def test_a_failed_task_names_its_cause(ray_address, dsn, db):
    # Only the trainer's own session has the setting.
    db.execute("CREATE VIEW t AS SELECT current_setting('trainer.own')::int AS n; SET trainer.own = 1")
    failure = pytest.raises(NcAccelError, match=r'^a Ray task failed: .*parameter "trainer.own"$')
    with failure, cluster.joining(ray_address) as joined, db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        joined.read_cube(db, Template(name="t", table="t", dimensions={"n": {}}), describe(db, "t"))


@pytest.mark.parametrize(
    ("address", "message"), [("127.0.0.1:{port}", "refused"), ("local", "HOST:PORT"), ("", "HOST:PORT")]
)
def test_a_bad_address_fails_at_once(ray_address, address, message):
    address = address.format(port=free_port())
    with pytest.raises(NcAccelError, match=f"cannot join the Ray cluster.*{message}"), cluster.joining(address):
        pass


def test_without_ray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(NcAccelError, match=r"its \[ray\] extra"), cluster.joining("auto"):
        pass
