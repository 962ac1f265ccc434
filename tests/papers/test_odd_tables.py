from datetime import UTC, datetime

import numpy as np
import pytest

from nc_accel.catalog.selections import selections
from nc_accel.engines.latent import spaces
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.template.describe import describe
from nc_accel.template.files import parse_template
from nc_accel.train.labels import read_cube
from nc_accel.train.pipeline import fit_model

TABLES = {
    "one row": ("SELECT 1 AS a, 2.5 AS m", {"a": {}}),
    "only NULL": ("SELECT NULL::int AS a, NULL::float8 AS m FROM generate_series(1, 50)", {"a": {"step": 2}}),
    "NaN": (
        "SELECT nullif(i % 5, 0) AS lon, (ARRAY[1, 2, 'NaN'::float8])[i % 3 + 1] AS lat, 'NaN'::float8 AS m"
        " FROM generate_series(1, 300) i",
        {"lon": {}, "lat": {}},
    ),
    "a time line": (
        "SELECT timestamp '2024-01-01 05:00' + i * interval '47 min' AS a, i % 2 = 0 AS b, -1e12 * i AS m"
        " FROM generate_series(1, 300) i",
        {"a": {"grain": "minute"}, "b": {}},
    ),
}


@pytest.mark.parametrize("model", ["neuralcubes", "lvi"])
@pytest.mark.parametrize("table", TABLES)
def test_an_odd_table_trains_and_answers(db, model, table):
    query, dimensions = TABLES[table]
    rows = db.execute(f"CREATE TABLE t AS {query}").rowcount
    template = parse_template({"name": "t", "table": "t", "model": model, "measures": ["m"], "dimensions": dimensions})
    source = describe(db, "t")
    with db.transaction():
        cube = read_cube(db, template, source)
    groupings = {d: Grouping(np.arange(x.size, dtype=np.int32), x.size) for d, x in enumerate(cube.dimensions)}
    workload = [Request({}, groupings, (ROWS,))]
    trained, _ = fit_model(template, source, cube, datetime.now(UTC), seconds=0.1, device="cpu", workload=workload)
    trained = load_model(*dump_model(trained))
    stats = (ROWS, Stat(Op.MEAN if cube.measures[0].finite else Op.COUNT, "m"))
    cells = trained.estimator.answer(Request({}, {}, stats), trained.rollups)
    assert cells.values[ROWS].tolist() == [pytest.approx(rows, rel=0.5)]
    assert np.isfinite(cells.values[stats[1]]).all()
    for space in spaces(trained.estimator.network, trained.dimensions):
        ranges, conditions = selections(space, trained.dimensions)
        assert np.isfinite(space.embed(space.many_hot(ranges))).all()
        for condition in conditions[:: len(conditions) // 5 + 1] if space.axes[0][1] == 0 else ():
            assert db.execute(f"SELECT count(*) FROM t WHERE {condition}").fetchone()[0] > 0
