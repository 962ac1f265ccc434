"""The compiled kernels give what the NumPy beside them gives, and are safe on any arguments."""

import random
import sys
from dataclasses import replace

import numpy as np
import pytest

from nc_accel.engines import embedding, native, rollup_veto
from nc_accel.engines.estimate import settle
from nc_accel.engines.request import ROWS, Grouping, Request
from nc_accel.engines.rollup import Rollups
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.template.bins import Axis
from tests.network.support import STATS, requests

KERNELS = native.kernels
pytestmark = pytest.mark.skipif(not KERNELS, reason="the kernels were not compiled")


def odd_requests(dimensions, seed, count):
    """Also split bins, masks that pass nothing or all, arrays of other types, and three groupings with empty groups."""
    rng = np.random.default_rng(seed)
    for request in requests(dimensions, seed, count):
        masks, groupings = dict(request.masks), dict(request.groupings)
        d = int(rng.integers(len(dimensions)))
        size = dimensions[d].size
        match rng.integers(8):
            case 0:
                masks[d] = rng.choice(np.float32([0, 0.3, 1]), size)
            case 1:
                masks[d] = np.full(size, rng.integers(2), np.float32)
            case 2:
                masks[d] = rng.integers(2, size=2 * size).astype(np.float64)[::2]
            case 3:
                groupings[d] = Grouping(rng.integers(5, size=size, dtype=np.int32), 7)
        yield Request(masks, groupings, STATS)


def both_ways(monkeypatch, work):
    found = []
    for kernels in (KERNELS, None):
        monkeypatch.setattr(native, "kernels", kernels)
        found.append(work())
    return found


@pytest.mark.parametrize("few", [0, 64])
def test_the_veto_is_the_same(trained, monkeypatch, few):
    monkeypatch.setattr(rollup_veto, "_FEW", few)
    model, vetoed = trained.model, 0
    rollups = Rollups(model.dimensions, model.measures, model.rollups.cuboids)
    for request in odd_requests(model.dimensions, 1, 400):
        compiled, plain = both_ways(monkeypatch, lambda request=request: rollups.possible(request))
        np.testing.assert_array_equal(compiled, plain, strict=True)
        vetoed += plain.any() and not plain.all()
    assert vetoed > 100


@pytest.mark.parametrize("widest", [4, 8, 16])
@pytest.mark.parametrize("rank", [1, 16, 131, 277])
def test_vectors_of_each_width_sum_any_rank(trained, monkeypatch, widest, rank):
    monkeypatch.setattr(embedding, "_WIDEST_VECTOR", widest)
    rng = np.random.default_rng(rank)
    codes = rng.integers(7, size=(3, 200), dtype=np.int32)
    dimension = trained.model.dimensions[0]
    dimension = replace(dimension, low=("",) * 200, axes=tuple(Axis("", tuple(range(7)), each) for each in codes))
    factors, shares, mask = (rng.random(shape, np.float32) for shape in ((3, 7, rank), 200, 200))
    mask[rng.random(200) < 0.5] = 0
    grouping = Grouping(rng.integers(9, size=200, dtype=np.int32), 9)
    by_bin = np.prod([f[c] for f, c in zip(factors, codes, strict=True)], axis=0) * (shares * mask)[:, None]
    expected = np.eye(9)[grouping.ids].T @ by_bin
    embedded = embedding.Embedding(dimension, list(factors), shares, None)
    vectors, groups = embedded.group(mask, grouping)
    np.testing.assert_allclose(vectors, expected[groups], rtol=1e-5)
    first, second = factors[0, :2]
    found = embedded.chart(mask, grouping, ((first,), (first, second)))
    np.testing.assert_allclose(found, [expected @ first, expected @ (first * second)], rtol=1e-5)


def test_features_margins_and_bounds_are_the_same(trained, monkeypatch):
    """From one prediction, since the last bit of a count can decide how it is rounded."""
    model, finite = trained.model, 0
    period = model.estimator.periods[0]
    calibration = period.calibration

    def calibrate(request, prediction, possible):
        own = type(calibration)(calibration.meta, calibration.tensors, model.dimensions, model.measures)
        estimate = settle(prediction, possible, period.measures)
        own.apply(request, estimate, len(STATS))
        described = own.profile.describe(request)
        return estimate, [own.profile.assess(request, described, estimate, stat).features for stat in STATS]

    for at, request in enumerate(odd_requests(model.dimensions, 2, 300)):
        given = request, period.network.predict(request), model.rollups.possible(request).ravel() if at % 5 else None
        (compiled, features), (plain, expected) = both_ways(monkeypatch, lambda given=given: calibrate(*given))
        np.testing.assert_allclose(features, expected, atol=1e-5)
        for stat in STATS:
            np.testing.assert_allclose(compiled.shown[stat], plain.shown[stat], rtol=1e-12)
            np.testing.assert_allclose(compiled.margins[stat], plain.margins[stat], rtol=1e-3)
            assert compiled.bounds[stat] == pytest.approx(plain.bounds[stat], rel=1e-3)
        finite += np.isfinite(plain.bounds[ROWS])
    assert finite > 150


def test_whole_answers_agree(trained, monkeypatch):
    stored, asked = dump_model(trained.model), list(odd_requests(trained.model.dimensions, 3, 200))

    def answer_all():
        model = load_model(*stored)
        return [(model.estimator.network.predict(one), model.estimator.answer(one, model.rollups)) for one in asked]

    alike = 0
    for (prediction, compiled), (expected, plain) in zip(*both_ways(monkeypatch, answer_all), strict=True):
        for stat, values in expected.items():
            np.testing.assert_allclose(prediction[stat], values, rtol=1e-4, atol=1e-5 * abs(values).max(), strict=True)
        same_rows = np.array_equal(compiled.values[ROWS], plain.values[ROWS])
        alike += same_rows and compiled.bounds == pytest.approx(plain.bounds, rel=1e-2)
    assert alike >= 190


def real_calls(model, monkeypatch):
    calls = []

    class Recorder:
        def __getattr__(self, name):
            return lambda *arguments: calls.append((name, arguments)) or getattr(KERNELS, name)(*arguments)

    monkeypatch.setattr(native, "kernels", Recorder())
    model = load_model(*dump_model(model))
    for request in odd_requests(model.dimensions, 4, 30):
        model.estimator.answer(request, model.rollups)
    assert {name for name, _ in calls} == {name for name in vars(KERNELS) if not name.startswith("__")}
    return calls


def spoil(value, chance):
    """The value, with one of its parts made wrong."""
    if isinstance(value, tuple | list) and value and chance.random() < 0.9:
        at = chance.randrange(len(value))
        return (*value[:at], spoil(value[at], chance), *value[at + 1 :])
    if isinstance(value, dict) and value and chance.random() < 0.9:
        key = chance.choice(list(value))
        return value | {key: spoil(value[key], chance)}
    if isinstance(value, np.ndarray) and value.ndim and chance.random() < 0.8:
        wrong = [value[1:], value[..., :0], value[::-1], value[None], value.T, value.astype(object), value * np.nan]
        return chance.choice([*wrong, value.astype(np.int64) - 3, value.astype(np.int64) + 10**6])
    return chance.choice([None, -1, 0, 3, 1000, 2**70, 0.5, "text", (), (None,), {}, np.zeros(3)])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_arguments_are_errors_and_never_crashes(trained, monkeypatch):
    calls, chance, errors = real_calls(trained.model, monkeypatch), random.Random(0), 0
    for name, arguments in chance.choices(calls, k=6000):
        try:
            getattr(KERNELS, name)(*spoil(arguments, chance))
        except (ValueError, TypeError, OverflowError):
            errors += 1
    assert errors > 3000


def test_no_call_leaks(trained, monkeypatch):
    def call_all():
        for name, arguments in calls:
            getattr(KERNELS, name)(*arguments)
            with pytest.raises((ValueError, TypeError)):
                getattr(KERNELS, name)(*arguments[:-1], "text")

    calls = real_calls(trained.model, monkeypatch)
    arrays = [each for _, arguments in calls for each in arguments if isinstance(each, np.ndarray)]
    call_all()
    references, blocks = list(map(sys.getrefcount, arrays)), sys.getallocatedblocks()
    for _ in range(5):
        call_all()
    assert list(map(sys.getrefcount, arrays)) == references
    assert sys.getallocatedblocks() - blocks < len(calls)
