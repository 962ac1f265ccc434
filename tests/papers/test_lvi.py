import numpy as np
import pytest

from nc_accel.engines.estimate import error_of, spread_out
from nc_accel.engines.lvi.lasso import lasso, rectangles
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat, Unanswerable
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.errors import NcAccelError
from nc_accel.train.lvi.fit import fit_lvi, fit_set
from nc_accel.train.lvi.views import default_views, lay_out, table_of
from nc_accel.train.profile import profile_of
from nc_accel.train.states import StateSampler
from nc_accel.train.truth import label

AT, LON, LAT, KIND = range(4)
KINDS = {KIND: Grouping(np.arange(3, dtype=np.int32), 3)}
VIEW = {"select": ["lon", "lat"], "by": ["kind"], "measures": ["fare", "tip"]}
STATS = (ROWS, Stat(Op.SUM, "fare"), Stat(Op.COUNT, "tip"), Stat(Op.SUM, "tip"))


def train(rides, budget, **options):
    template, _, cube = rides(model="lvi", views={"v": VIEW | options})
    return fit_lvi(template, cube, None, budget, 0, "cpu", ()), cube, lay_out("v", template.views["v"], cube)


def ones(size, *bins):
    return np.isin(np.arange(size), bins).astype(np.float32)


@pytest.fixture(scope="module")
def rough(rides, steps):
    return train(rides, steps(20), deviation=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"deviation": 0.0},
        {"summed": False},
        {"input": "embedding", "hidden": [8, 8], "l1": 1e-6, "l2": 1e-6},
        {"input": "embedding", "hidden": []},
        {"input": "one-hot", "hidden": []},
        {"head": "classifier", "deviation": 0.05},
        {"select": ["lon"], "by": []},
        {"select": ["lon"], "head": "classifier"},
        {"mark": "heatmap", "select": ["at", "kind"], "by": ["lon", "lat"], "measures": []},
        {"mark": "scatter", "select": ["at"]},
    ],
    ids=str,
)
def test_every_entry_is_within_its_deviation_however_little_was_learned(rides, steps, options):
    network, cube, layout = train(rides, steps(3), **options)
    for device in (network, network.to("cpu")):
        for stat, own in device.views[0].sets.items():
            truth = layout.entries_of(table_of(layout, cube, stat))
            assert (np.abs(own.look_up(np.arange(len(truth))) - truth) <= own.errors).all()
            assert own.errors.max() <= (layout.spec.deviation_of(stat.measure) + 2e-9) * np.abs(truth).max()


@pytest.mark.parametrize(("head", "deviation"), [("regression", 0.004), ("classifier", 0.02)])
def test_training_leaves_little_to_correct(rides, steps, head, deviation):
    options = {"head": head, "deviation": deviation, "hidden": [16], "measures": []}
    before, after = (train(rides, steps(count), **options)[0].views[0].sets[ROWS] for count in (1, 500))
    assert 5 * (len(after.tensors["misses"]) + 1) < len(before.tensors["misses"])


def test_a_table_of_independent_axes_needs_no_training(rides, steps):
    *_, layout = train(rides, steps(1), measures=[], hidden=[16])
    rng = np.random.default_rng(0)
    table = np.einsum("ik,jk->ijk", *(rng.integers(1, 50, (size, 3)) for size in layout.shape)).astype(float)
    assert len(fit_set(layout, ROWS, table, steps(0), 0, "cpu").tensors["misses"]) == 0


def test_regularisation_shrinks_the_weights(rides, steps):
    sizes = []
    for options in ({}, {"l1": 0.01}, {"l2": 0.01}):
        network, *_ = train(rides, steps(100), measures=[], hidden=[16], **options)
        sizes.append(np.abs(network.views[0].sets[ROWS].tensors["input.0"]).sum(dtype=float))
    assert max(sizes[1:]) < sizes[0] / 2


def test_a_range_is_allowed_the_error_of_each_corner(rough):
    network, *_ = rough
    errors = network.views[0].sets[ROWS].errors
    assert errors.min() > 0
    for corners, masks in {
        1: {LON: ones(10, 0, 1)},
        2: {LON: ones(10, 3, 4)},
        4: {LON: ones(10, 3, 4), LAT: ones(8, 2)},
        8: {LON: ones(10, 1, 2, 6), LAT: ones(8, 2)},
    }.items():
        assert network.deviations(Request(masks, KINDS, (ROWS,)))[ROWS].tolist() == (corners * errors).tolist()


@pytest.mark.parametrize("view", [{"select": ["lon", "kind", "lat"], "by": ["at"]}, {"select": ["at", "lat"]}, {}])
def test_no_answer_is_outside_its_stated_bound(fit, view):
    model, cube = fit(model="lvi", views={"v": VIEW | view} if view else None)
    model, profile = load_model(*dump_model(model)), profile_of(cube)
    sampler = StateSampler(cube.dimensions, [profile.tensors[f"rows.{d}"] for d in range(4)], 5)
    requests = [sampler.dashboard((*STATS, Stat(Op.MEAN, "fare"))) for _ in range(120)]
    bounded = 0
    for request, truth in zip(requests, label(cube, requests), strict=True):
        try:
            cells = model.estimator.answer(request, model.rollups)
        except Unanswerable:
            continue
        bounded += cells.bounds[ROWS] < 1
        for stat in request.stats:
            shown = spread_out(cells, request, stat)
            assert error_of(shown, truth[stat]) <= cells.bounds[stat] + 1e-9
            assert (
                np.abs(shown - truth[stat])[spread_out(cells, request, ROWS) > 0] <= cells.margins[stat] + 1e-6
            ).all()
    assert bounded > 20


def test_what_no_view_has_is_refused(rides, steps):
    network, cube, _ = train(rides, steps(1), measures=["fare"])
    with pytest.raises(Unanswerable, match="no view has at, kind together"):
        network.predict(Request({AT: ones(cube.dimensions[AT].size, 3)}, KINDS, (ROWS,)))
    with pytest.raises(Unanswerable, match="no view has kind, tip together"):
        network.predict(Request({}, KINDS, (Stat(Op.SUM, "tip"),)))


def test_a_workload_chooses_default_views(rides):
    *_, cube = rides()
    workload = [Request({KIND: ones(3, 0)}, dict.fromkeys((LON, LAT)), (ROWS,))]
    assert default_views(cube, workload).keys() - default_views(cube, ()).keys() == {"lon, lat under kind"}


def test_views_that_cannot_be_built_say_why(rides, steps):
    with pytest.raises(NcAccelError, match="more than 1,024 classes"):
        train(rides, steps(1), head="classifier", deviation=0.0)
    fine = {"at": {"grain": "hour"}, "lon": {"bins": 500}, "lat": {"bins": 500}}
    template, _, cube = rides(model="lvi", dimensions=fine, views={"v": {"select": ["lon", "lat"], "by": ["at"]}})
    with pytest.raises(NcAccelError, match=r"view v has 250,000 entries .* use fewer bins"):
        fit_lvi(template, cube, None, steps(1), 0, "cpu", ())


def test_a_lasso_covers_each_bin_inside_it_once(rides):
    *_, cube = rides()
    x, y = cube.dimensions[LON], cube.dimensions[LAT]
    u_shape = [(1, 1), (8, 1), (8, 7), (6, 7), (6, 3), (3, 3), (3, 7), (1, 7)]
    assert rectangles(u_shape, x, y) == [
        (slice(1, 3), slice(1, 7)),
        (slice(3, 6), slice(1, 3)),
        (slice(6, 8), slice(1, 7)),
    ]
    c_shape = [(b, a) for a, b in u_shape]
    covered = np.zeros((10, 8), int)
    for rectangle in rectangles(c_shape, x, y):
        covered[rectangle] += 1
    assert (covered.max(), covered.sum(), covered[3:7, 3:6].sum()) == (1, 30, 0)
    with pytest.raises(NcAccelError, match="three corners"):
        rectangles([(0, 0), (1, 1)], x, y)
    with pytest.raises(NcAccelError, match="kind has type text"):
        rectangles(u_shape, x, cube.dimensions[KIND])


def test_a_lasso_is_answered_within_its_deviations(rough):
    network, cube, _ = rough
    request, triangle = Request({}, KINDS, (ROWS,)), [(0, 0), (7.5, 0), (0, 7.5)]
    values, deviations = lasso(network, request, cube.dimensions, LON, LAT, triangle)
    inside = cube.bins[LON].astype(int) + cube.bins[LAT] <= 6
    truth = np.bincount(cube.bins[KIND], cube.values[ROWS] * inside)
    assert (np.abs(values[ROWS] - truth) <= deviations[ROWS]).all()
    assert deviations[ROWS].max() < truth.max()
    values, deviations = lasso(network, request, cube.dimensions, LON, LAT, [(20, 20), (21, 20), (20, 21)])
    assert values[ROWS].tolist() == deviations[ROWS].tolist() == [0, 0, 0]
