import math
from dataclasses import replace

import numpy as np
import pytest

from nc_accel.engines.estimator import Estimator
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup import Rollups
from nc_accel.train.budget import Budget
from nc_accel.train.calibrate import _correct, calibrate, conformal_quantile
from nc_accel.train.profile import profile_of
from nc_accel.train.truth import label
from tests.network.support import MEAN, STATS, SUM, by, judge, requests


@pytest.mark.parametrize("stats", [*((stat,) for stat in STATS), (ROWS, SUM, MEAN)], ids=str)
def test_bounds_and_margins_hold_and_are_useful(trained, stats):
    asked = list(requests(trained.model.dimensions, 10, 500, stats))
    judged = [judge(trained.model, *each) for each in zip(asked, label(trained.cube, asked), strict=True)]
    bounded, within, bounds = np.array(judged).T
    assert bounded[bounds > 0].mean() >= 0.94
    assert within[bounds > 0].mean() >= 0.94
    admitted = (bounds > 0) & (bounds <= 0.2)
    assert admitted.mean() > 0.1
    assert bounded[admitted].mean() >= 0.93


@pytest.mark.parametrize("stat", STATS, ids=str)
def test_bounds_hold_when_a_range_splits_a_bin_with_a_spike_on_its_edge(trained, sales, stat):
    model, rng = trained.model, np.random.default_rng(11)
    price, grouping = model.dimensions[3], by(model.dimensions[2])
    low, high = np.array(price.low, float), np.array(price.high, float)
    aggregate = {Op.ROWS: "count(*)", Op.MEAN: f"avg({stat.measure})"}.get(stat.op, f"{stat.op}({stat.measure})")
    judged = []
    for edge in (30.001, 30.001, 39.5, *rng.uniform(0, 80, 17)):
        operator = rng.choice([">", "<"])
        above = np.clip((high - edge) / (high - low), 0, 1).astype(np.float32)
        truth = np.zeros(grouping.size)
        for region, value in sales.execute(
            f"SELECT region, {aggregate} FROM sales WHERE price {operator} {edge} GROUP BY 1"
        ):
            truth[region] = value or 0
        request = Request({3: above if operator == ">" else 1 - above}, {2: grouping}, (stat,))
        judged.append(judge(model, request, {stat: truth}))
    bounded, within, bounds = np.array(judged).T
    assert bounded.all()
    assert within.all()
    assert np.isfinite(bounds).mean() >= 0.3


def test_an_empty_answer_has_a_bound_only_where_it_is_proven(trained):
    model = trained.model
    shop, region = model.dimensions[1:3]
    masks = {1: np.float32(np.array(shop.low) == "shop 0"), 2: np.float32(np.array(region.low) == "4")}
    request = Request(masks, {}, (ROWS, MEAN))
    proven = model.estimator.answer(request, model.rollups)
    assert (len(proven), dict(proven.bounds)) == (0, {ROWS: 0, MEAN: 0})
    guessed = model.estimator.answer(request, Rollups(model.dimensions, model.measures, ()))
    assert min(guessed.bounds.values()) > 1


def test_a_request_unlike_any_calibrated_has_no_bound(trained):
    model = trained.model
    cells = model.estimator.answer(Request({}, dict(enumerate(map(by, model.dimensions))), (ROWS,)), model.rollups)
    assert len(cells)
    assert cells.bounds[ROWS] == math.inf


def test_too_few_scores_promise_nothing():
    assert conformal_quantile(np.arange(18.0), 0.05) > 1e6
    assert conformal_quantile(np.arange(99.0), 0.05) == pytest.approx(94, abs=0.01)


def test_trials_that_tie_on_an_edge_are_corrected_by_their_own_class():
    """A workload that repeats one query gives such ties."""
    foreseen, missed = np.r_[np.zeros(600), np.linspace(1, 2, 400)], np.random.default_rng(0).normal(size=1000)
    correction, left = _correct(foreseen, missed)
    assert correction["edges"][0] == 0
    assert 0.01 < (left[:600] > 0).mean() <= 0.03


def test_a_network_may_state_its_own_guarantee(trained):
    model, cube = trained.model, trained.cube

    class OffByTwo:
        def predict(self, request):
            return {stat: values + 2 for stat, values in label(cube, [request])[0].items() if stat.op is not Op.MEAN}

        def deviations(self, request):
            return {stat: np.full_like(values, 2) for stat, values in self.predict(request).items()}

    calibration = calibrate(OffByTwo(), cube, model.rollups, profile_of(cube), Budget.of(1), 0)
    model = replace(model, estimator=Estimator.of(OffByTwo(), calibration, model.dimensions, model.measures))
    asked = list(requests(model.dimensions, 12, 60, (ROWS, SUM, Stat(Op.MEAN, "price"))))
    bounded, within, bounds = np.array([judge(model, *each) for each in zip(asked, label(cube, asked), strict=True)]).T
    assert bounded.all()
    assert within.all()
    assert (bounds < 0.02).any()
