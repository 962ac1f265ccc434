from dataclasses import replace

import numpy as np
import pytest

from nc_accel.engines.estimate import spread_out
from nc_accel.engines.request import ROWS, Request
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.errors import NcAccelError
from nc_accel.train import pipeline
from nc_accel.train.pipeline import can_extend, extend_model
from nc_accel.train.truth import label
from tests.network.support import (
    DIMENSIONS,
    MEAN,
    MEASURES,
    NOW,
    STATS,
    SUM,
    by,
    fill,
    judge,
    read,
    requests,
    steady_clock,
    train,
)


def extend(db, model):
    cube = read(db, model.template, after=model.watermark, like=model.dimensions)
    with steady_clock():
        return extend_model(load_model(*dump_model(model)), cube, NOW, seconds=1.5)[0]


@pytest.fixture(scope="module")
def grown(sales):
    """Three periods: the second has new shops, and the third is a single day with few of them."""
    fill(sales, "growing", 30_000, days=20)
    model = train(sales, "growing", DIMENSIONS, MEASURES, {"append_only": "at"}, seconds=1.5).model
    fill(sales, "growing", 20_000, start="2024-01-21", days=10, shops=15, seed=0.1)
    model = extend(sales, model)
    fill(sales, "growing", 500, start="2024-01-31", days=1, shops=3, seed=0.2)
    return load_model(*dump_model(extend(sales, model))), read(sales, model.template)


def test_an_extended_model_holds_all_rows(grown):
    model, cube = grown
    assert (model.rows, model.watermark) == (50_500, cube.watermark)
    for d, dimension in enumerate(model.dimensions):
        assert dimension.low == cube.dimensions[d].low
        request = Request({}, {d: by(dimension)}, (ROWS,))
        shown = spread_out(model.estimator.answer(request, model.rollups), request, ROWS)
        np.testing.assert_allclose(shown, label(cube, [request])[0][ROWS], rtol=0.02, atol=2)


@pytest.mark.parametrize("stats", [(ROWS,), (SUM,), (MEAN,), STATS], ids=str)
def test_bounds_hold_for_the_sum_of_periods(grown, stats):
    model, cube = grown
    asked = list(requests(model.dimensions, 20, 250, stats))
    bounded, within, bounds = np.array([judge(model, *each) for each in zip(asked, label(cube, asked), strict=True)]).T
    assert bounded[bounds > 0].mean() >= 0.95
    assert within[bounds > 0].mean() >= 0.95
    assert len(stats) > 1 or ((bounds > 0) & (bounds < 0.3)).mean() > 0.1


def test_a_split_bin_across_periods(grown):
    model, cube = grown
    whole = np.float32(np.arange(model.dimensions[3].size) <= 5)
    request = Request({3: np.float32(np.arange(len(whole)) < 5)}, {}, (ROWS, SUM))
    split = replace(request, masks={3: (request.masks[3] + whole) / 2})
    for truth in label(cube, [request, replace(request, masks={3: whole})]):
        bounded, within, bound = judge(model, split, truth)
        assert bounded and within and bound < 0.5


def test_no_new_rows_add_no_period(grown, sales):
    assert len(extend(sales, grown[0]).estimator.periods) == 3


def test_extension_has_a_limit(grown, sales, monkeypatch):
    assert can_extend(grown[0])
    monkeypatch.setattr(pipeline, "MAX_PERIODS", 3)
    assert not can_extend(grown[0])
    with pytest.raises(NcAccelError, match="train it again in full"):
        extend(sales, grown[0])
