from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nc_accel.engines.latent import spaces
from nc_accel.engines.neuralcubes.boxes import boxes_of
from nc_accel.engines.neuralcubes.network import NeuralCubesNetwork
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat, Unanswerable
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.template.bins import Axis, Dimension
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.train.assess import relative_absolute_error
from nc_accel.train.neuralcubes.branches import choose_branches
from nc_accel.train.neuralcubes.fit import fit_neuralcubes
from nc_accel.train.neuralcubes.states import draw_states
from nc_accel.train.profile import profile_of
from nc_accel.train.sample import sample_of
from nc_accel.train.states import StateSampler
from nc_accel.train.truth import label

FARES, TIPS = Stat(Op.SUM, "fare"), Stat(Op.COUNT, "tip")
SMALL = {"encoder": [16, 8], "pair_encoder": [32, 16], "regressor": [32, 16], "states": 1024, "batch": 16}


def train(rides, budget, **options):
    template, _, cube = rides(model="neuralcubes", neuralcubes=SMALL | options)
    return fit_neuralcubes(template, cube, profile_of(cube), budget, 0, "cpu", ()), cube


def sampler(cube):
    profile = profile_of(cube)
    return StateSampler(cube.dimensions, [profile.tensors[f"rows.{d}"] for d in range(len(cube.dimensions))], 99)


def rae(network, cube, stat):
    states = sampler(cube)
    requests = [view for _ in range(20) for view in states.paper((ROWS, FARES, TIPS))]
    shown = np.concatenate([network.predict(request)[stat].ravel() for request in requests])
    return relative_absolute_error(shown, np.concatenate([truth[stat] for truth in label(cube, requests)]))


def each_bin(dimension):
    return Grouping(np.arange(dimension.size, dtype=np.int32), dimension.size)


@pytest.fixture(scope="module")
def trained(rides, steps):
    return train(rides, steps(250), reconstruction=0.5)


@pytest.fixture(scope="module")
def untrained(rides, steps):
    return train(rides, steps(1))


@pytest.mark.parametrize("stat", [ROWS, FARES, TIPS])
def test_it_learns_how_the_dimensions_depend_on_each_other(trained, untrained, stat):
    assert rae(*trained, stat) < rae(*untrained, stat) / 2


@pytest.mark.parametrize("schedule", ["adam", "adam-sgd"])
def test_the_other_schedules_learn_too(rides, steps, schedule):
    options = SMALL | {"schedule": schedule, "reconstruction": 0.0}
    keys = {"dimensions": {"lon": {"step": 1}, "kind": {}}, "measures": ["fare"]}
    template, _, cube = rides(model="neuralcubes", neuralcubes=options, **keys)
    network = fit_neuralcubes(template, cube, profile_of(cube), steps(300), 0, "cpu", ())
    by_lon = network.predict(Request({}, {0: each_bin(cube.dimensions[0])}, (FARES,)))
    np.testing.assert_allclose(by_lon[FARES] / by_lon[ROWS], 7.5 + 2 * np.arange(10), atol=3)


def test_the_template_sets_the_layers_and_a_map_shares_a_branch(trained):
    network, cube = trained
    assert network.branches == [((0, 0),), ((0, 1),), ((1, 0), (2, 0)), ((3, 0),)]
    tensors = network.dump()[1]
    assert tensors["encoder.2.0.weights"].shape == (10 + 8, 32)
    assert tensors["regressor.0.weights"].shape == (3 * 8 + 16, 32)
    assert ((3, 0), (1, 0)) in choose_branches(NeuralCubesSpec(pairs=[("kind", "lon")]), cube.dimensions)
    assert len(choose_branches(NeuralCubesSpec(pairs=[]), cube.dimensions)) == 5


def test_a_group_by_is_its_groups_asked_one_by_one(trained):
    network, cube = trained
    states = sampler(cube)
    for request in [states.dashboard((ROWS, FARES)) for _ in range(40)]:
        together = network.predict(request)
        for place in list(np.ndindex(together[ROWS].shape))[::37]:
            masks = dict(request.masks)
            for (d, grouping), group in zip(request.groupings.items(), place, strict=True):
                masks[d] = masks.get(d, np.float32(1)) * (grouping.ids == group)
            alone = network.predict(Request(masks, {}, request.stats))
            assert alone[ROWS] == pytest.approx(together[ROWS][place], rel=1e-4)
            assert alone[FARES] == pytest.approx(together[FARES][place], rel=1e-4)


def test_nothing_passes_an_empty_mask_and_too_many_groups_are_refused(trained, monkeypatch):
    network, cube = trained
    for d, dimension in enumerate(cube.dimensions):
        request = Request({d: np.zeros(dimension.size, np.float32)}, {3: each_bin(cube.dimensions[3])}, (ROWS,))
        assert network.predict(request)[ROWS].tolist() == [0, 0, 0]
    monkeypatch.setattr("nc_accel.engines.neuralcubes.network.MAX_BATCH", 100)
    with pytest.raises(Unanswerable, match="too many groups"):
        network.predict(Request({}, {0: each_bin(cube.dimensions[0])}, (ROWS,)))


def test_storage_and_torch_give_the_same_answers(fit):
    model, cube = fit(model="neuralcubes", neuralcubes=SMALL)
    request = Request({1: np.arange(10, dtype=np.float32) % 2}, {0: each_bin(cube.dimensions[0])}, (ROWS, FARES))
    wanted = model.estimator.network.predict(request)
    loaded = load_model(*dump_model(model))
    assert isinstance(loaded.estimator.network, NeuralCubesNetwork)
    assert loaded.template == model.template
    for network in (loaded.estimator.network, loaded.estimator.network.to("cpu")):
        np.testing.assert_allclose(network.predict(request)[FARES], wanted[FARES], rtol=1e-4)


def test_the_autoencoder_keeps_like_selections_together(trained):
    network, cube = trained
    space = spaces(network, cube.dimensions)[1]
    selections = space.many_hot(space.ranges())
    points = space.project(selections)
    assert points.shape == (24 * 25 // 2, 2)
    differing = (selections[:, None] != selections).sum(2)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert distances[differing == 1].mean() < distances[differing >= 12].mean() / 3


def states_of(cube, budget, workload=(), **options):
    spec = NeuralCubesSpec(**options)
    sample = sample_of(cube, profile_of(cube), 0)
    return draw_states(spec, sample, cube.dimensions, choose_branches(spec, cube.dimensions), budget, 0, workload)


def test_states_carry_their_exact_views(rides, steps):
    *_, cube = rides()
    states = states_of(cube, steps(3))
    dow, hour = (axis.codes for axis in cube.dimensions[0].axes)
    for i in range(0, len(states), 17):
        days, hours, place, _ = (selection[i].astype(np.float32) for selection in states.selections)
        request = Request({0: days[dow] * hours[hour], 1: place[:10], 2: place[10:]}, {}, (ROWS,))
        (truth,) = label(cube, [replace(request, groupings={3: each_bin(cube.dimensions[3])})])
        assert states.labels[ROWS][i, -3:].tolist() == truth[ROWS].tolist()


def test_the_two_strategies_draw_ranges_of_other_lengths(rides, steps):
    *_, cube = rides()
    long, short = (states_of(cube, steps(8), brushed=1.0, ranges=x) for x in ("length-first", "start-first"))
    assert long.selections[1].mean() == pytest.approx(1 / 2, abs=0.07)
    assert short.selections[1].mean() == pytest.approx(1 / 4, abs=0.07)


def test_a_workload_supplies_a_third_of_the_states(rides, steps):
    *_, cube = rides()
    odd = np.isin(np.arange(24), [2, 3, 5, 7, 11, 13])
    workload = [Request({0: odd[cube.dimensions[0].axes[1].codes].astype(np.float32)}, {}, (ROWS,))]
    shares = [(states_of(cube, steps(16), own).selections[1] == odd).all(1).mean() for own in (workload, ())]
    assert shares == [pytest.approx(1 / 3, abs=0.1), 0]


@given(st.integers(0, 2**32), st.lists(st.integers(1, 5), min_size=1, max_size=3), st.booleans())
def test_boxes_cover_each_bin_as_the_mask_and_grouping_do(seed, sizes, grouped):
    rng = np.random.default_rng(seed)
    places = np.argwhere(rng.random(sizes) < 0.8)
    axes = tuple(Axis("", tuple(range(size)), own.astype(np.int32)) for size, own in zip(sizes, places.T, strict=True))
    texts = ("",) * len(places)
    mask = rng.choice(np.float32([0, 0.25, 1]), len(places), p=rng.dirichlet([0.5, 0.2, 1]))
    ids = rng.integers(3 if grouped else 1, size=len(places)).astype(np.int32)
    boxes = boxes_of(Dimension(None, None, texts, texts, axes), mask, Grouping(ids, 3) if grouped else None)
    inside = np.prod([sets[:, axis.codes] for sets, axis in zip(boxes.sets, axes, strict=True)], axis=0)
    for group in range(3):
        assert ((boxes.weights * (boxes.groups == group)) @ inside).tolist() == (mask * (ids == group)).tolist()
