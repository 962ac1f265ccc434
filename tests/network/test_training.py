import json
import random

import numpy as np
import pytest
import torch

from nc_accel.engines.request import ROWS, Op, Request, Stat, Unanswerable
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.errors import NcAccelError
from nc_accel.train.batches import draw_states
from nc_accel.train.budget import Budget
from nc_accel.train.profile import profile_of
from nc_accel.train.sample import sample_of
from nc_accel.train.states import Ranges, StateSampler, draw_range
from nc_accel.train.truth import label
from tests.network.support import COUNT, DIMENSIONS, MEAN, STATS, SUM, by, judge, requests, train


def test_labels_are_postgres_s(trained, sales):
    at, _, region, price = trained.cube.dimensions
    masks = {0: np.float32([text[11:13] in ("08", "12") for text in at.low]), 3: np.float32(np.arange(price.size) < 4)}
    request = Request(masks, {2: by(region)}, STATS)
    labels = label(trained.cube, [*requests(trained.cube.dimensions, 0, 80), request])[-1]
    rows = sales.execute(
        "SELECT count(*), count(profit), sum(profit), avg(profit), sum(price), avg(price) FROM sales"
        " WHERE extract(hour FROM at) IN (8, 12) AND price < 40 GROUP BY region ORDER BY region"
    ).fetchall()
    np.testing.assert_allclose([labels[stat] for stat in STATS], np.array(rows, float).T)


def test_states_in_bulk_have_the_labels_of_a_plain_scan(trained):
    sample = sample_of(trained.cube, profile_of(trained.cube), 0)
    states = draw_states(sample, trained.cube.dimensions, Budget.of(1e-6), 0)
    for i in range(0, len(states), 13):
        masks = states.masks[i].split(sample.sizes)
        passes = np.stack([mask.numpy()[codes] for mask, codes in zip(masks, sample.codes, strict=True)])
        for stat in (ROWS, COUNT, SUM):
            views = [
                np.bincount(sample.codes[a], sample.values[stat] * np.delete(passes, a, 0).all(0), size)
                for a, size in enumerate(sample.sizes)
            ]
            np.testing.assert_allclose(states.labels[stat][i], np.concatenate(views), rtol=1e-3, atol=0.05)


def test_a_workload_supplies_states(trained):
    cube = trained.cube
    mask = np.float32(np.arange(cube.dimensions[1].size) % 3 == 1)
    sample = sample_of(cube, profile_of(cube), 0)
    states = draw_states(sample, cube.dimensions, Budget.of(1e-6), 0, [Request({1: mask}, {}, (ROWS,))])
    assert (states.masks.split(sample.sizes, 1)[2].numpy() == mask).all(1).mean() > 0.25


def test_a_sample_of_a_large_cube_keeps_its_totals(trained):
    sample = sample_of(trained.cube, profile_of(trained.cube), 0, max_cells=5000)
    assert len(sample) < 5300 < len(trained.cube)
    assert sample.values[ROWS].sum() == pytest.approx(60_000, rel=0.05)


@pytest.mark.parametrize(("strategy", "length"), [(Ranges.LENGTH_FIRST, 6.5), (Ranges.START_FIRST, 3.75)])
def test_the_two_ways_to_draw_a_range(strategy, length):
    rng = random.Random(0)
    ranges = [draw_range(rng, 12, strategy) for _ in range(4000)]
    assert len({(each.start, each.stop) for each in ranges}) == 12 * 13 // 2
    assert np.mean([each.stop - each.start for each in ranges]) == pytest.approx(length, abs=0.2)


def test_a_view_ignores_its_own_range(trained):
    dimensions = trained.cube.dimensions
    views = StateSampler(dimensions, [np.ones(x.size) for x in dimensions], 0).paper()
    assert [(list(view.groupings), sorted(view.masks)) for view in views[1:3]] == [
        ([0], [0, 1, 2, 3]),
        ([1], [0, 2, 3]),
    ]


def test_the_seed_decides_the_model(sales):
    first, again, other = (
        train(sales, "sales", DIMENSIONS, keys={"max_size": "0"}, seed=seed).model.estimator.dump()[1][
            "0.network.weights"
        ]
        for seed in (1, 1, -2)
    )
    np.testing.assert_allclose(first, again, rtol=1e-3)
    assert not np.allclose(first, other, rtol=1e-3)


def test_the_report(trained):
    report = json.loads(json.dumps(trained.report, allow_nan=False))
    assert (report["rows"], report["cells"]) == (60_000, len(trained.cube))
    assert (report["network_bytes"], report["rollup_bytes"]) == (
        trained.model.estimator.nbytes,
        trained.model.rollups.nbytes,
    )
    assert report["rae"].keys() == {
        "count(*)",
        "count(profit)",
        "sum(profit)",
        "avg(profit)",
        "sum(price)",
        "avg(price)",
    }
    assert report["rae"]["count(*)"] < 0.03
    assert report["coverage"] > 0.94
    assert 0 < report["within_2_percent"] < report["within_5_percent"] < 1


def test_progress_only_advances(sales):
    seen = []
    train(sales, "sales", {"shop": {}}, progress=lambda stage, done: seen.append(done))
    assert seen == sorted(seen)
    assert seen[-1] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"device": "cuda"}, "no CUDA GPU"), ({"device": "tpu"}, "unknown device"), ({"seconds": 0}, "above 0 seconds")],
)
def test_bad_options(sales, monkeypatch, options, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(NcAccelError, match=message):
        train(sales, "sales", {"shop": {}}, **options)


ODD_TABLES = {
    "one row": ("SELECT 1 AS a, 5 AS x", {"a": {}}),
    "only NULL": (
        "SELECT NULL::date AS a, NULL::int AS x FROM generate_series(1, 9)",
        {"a": {"grain": "day"}, "x": {}},
    ),
    "constant": ("SELECT i % 3 AS a, 0 AS x FROM generate_series(1, 99) AS i", {"a": {}, "x": {}}),
    "huge values": ("SELECT i % 3 AS a, i * 1e100::float8 AS x FROM generate_series(-9, 99) AS i", {"a": {}}),
    "far from 0": ("SELECT i % 3 AS a, 4e18::int8 + i AS x FROM generate_series(1, 99) AS i", {"a": {}}),
    "own NULL bin": (
        "SELECT i % 2 = 0 AS a, nullif(i % 7, 3) AS x FROM generate_series(1, 99) AS i",
        {"a": {}, "x": {}},
    ),
    "odd dates": (
        "SELECT a, 1 AS x FROM unnest('{2020-01-01, 0044-03-15 BC, 12000-01-01, infinity, NULL}'::date[]) AS a",
        {"a": {}},
    ),
    "sparse minutes": (
        "SELECT timestamp '2020-01-01' + i * i * interval '7 min' AS a, i AS x FROM generate_series(1, 300) AS i",
        {"a": {"grain": "minute"}},
    ),
    "many parts": (
        "SELECT timestamp '2020-01-01' + i * interval '37 hours' AS a, i AS x FROM generate_series(1, 300) AS i",
        {"a": {"parts": ["year", "month", "day", "dow", "hour"]}},
    ),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", ODD_TABLES)
def test_odd_tables(sales, case):
    query, dimensions = ODD_TABLES[case]
    sales.execute(f"DROP TABLE IF EXISTS odd; CREATE TABLE odd AS {query}")
    trained = train(sales, "odd", dimensions, ("x",), seconds=0.1)
    json.dumps(trained.report, allow_nan=False)
    model = load_model(*dump_model(trained.model))
    stats = (ROWS, *(Stat(op, "x") for op in (Op.COUNT, Op.SUM, Op.MEAN)))
    assert model.estimator.answer(Request({}, {}, stats), model.rollups).values[ROWS] == [model.rows]
    asked = list(requests(model.dimensions, 0, 40, stats))
    assert np.mean([judge(model, *each)[0] for each in zip(asked, label(trained.cube, asked), strict=True)]) >= 0.9


def test_a_measure_with_nan_can_only_be_counted(sales):
    sales.execute("CREATE TABLE nans AS SELECT 1 AS a, unnest('{1, NaN, NULL}'::float8[]) AS profit")
    model = train(sales, "nans", {"a": {}}, ("profit",), seconds=0.1).model
    assert model.estimator.answer(Request({}, {}, (COUNT,)), model.rollups).values[COUNT] == [2]
    with pytest.raises(Unanswerable, match="NaN"):
        model.estimator.answer(Request({}, {}, (MEAN,)), model.rollups)
