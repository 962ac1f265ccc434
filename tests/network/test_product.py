import subprocess
import sys

import numpy as np
import pytest
import torch

from nc_accel.engines.estimate import spread_out
from nc_accel.engines.product import FACTOR_UNIT
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat, Unanswerable
from nc_accel.engines.storage import dump_model, load_model
from nc_accel.train.truth import label
from nc_accel.train.views import Views
from tests.network.support import COUNT, MEAN, STATS, SUM, by, requests


def test_the_forward_pass_is_the_sum_over_all_bins_for_any_masks_and_groupings(trained):
    network, dimensions = trained.model.estimator.network, trained.model.dimensions
    tensors, axes = network.dump()[1], iter(range(99))
    tables = [
        np.prod([tensors[f"factor.{next(axes)}"][axis.codes].astype(float) / FACTOR_UNIT for axis in x.axes], axis=0)
        * tensors[f"shares.{d}"][:, None]
        for d, x in enumerate(dimensions)
    ]
    rng = np.random.default_rng(0)
    for _ in range(60):
        masks = {d: rng.choice(np.float32([0, 0.3, 1]), x.size) for d, x in enumerate(dimensions) if rng.random() < 0.6}
        sizes = {d: int(rng.choice((1, 3, 9))) for d in rng.permutation(4)[: rng.integers(4)].tolist()}
        groupings = {d: Grouping(rng.integers(n, size=dimensions[d].size, dtype=np.int32), n) for d, n in sizes.items()}
        expected = tensors["weights"]
        for d, table in enumerate(tables):
            table = table * masks.get(d, np.ones(len(table)))[:, None]
            if d in groupings:
                expected = expected[..., None, :] * (np.eye(sizes[d])[groupings[d].ids].T @ table)
            else:
                expected = expected * table.sum(0)
        predicted = network.predict(Request(masks, groupings, (ROWS,)))[ROWS]
        np.testing.assert_allclose(predicted, expected.sum(-1), rtol=1e-4, atol=1e-6)


def test_groups_add_up_to_their_total_within_rounding(trained):
    model = trained.model
    for request in requests(model.dimensions, 1, 200):
        groups = model.estimator.answer(request, model.rollups)
        total = model.estimator.answer(Request(request.masks, {}, STATS), model.rollups)
        if len(groups):
            slack = 0.51 * (1 + len(spread_out(groups, request, ROWS)))
            assert abs(groups.values[ROWS].sum() - total.values[ROWS].sum()) <= slack


def test_a_wider_filter_never_counts_less(trained):
    network, rng = trained.model.estimator.network, np.random.default_rng(2)
    for request in requests(trained.model.dimensions, 2, 100):
        wider = {d: np.maximum(mask, rng.random(len(mask)) < 0.2) for d, mask in request.masks.items()}
        less, more = network.predict(request), network.predict(Request(wider, request.groupings, STATS))
        for stat in (ROWS, COUNT):
            assert (less[stat] <= more[stat] * (1 + 1e-5) + 1e-9).all()


def test_cells_are_whole_consistent_and_never_vetoed(trained):
    model = trained.model
    for request in requests(model.dimensions, 3, 200):
        cells = model.estimator.answer(request, model.rollups)
        values, price = cells.values, cells.values[Stat(Op.MEAN, "price")]
        assert not cells.exact
        assert values[ROWS].dtype == values[COUNT].dtype == np.int64
        assert (values[ROWS] >= np.maximum(values[COUNT], 1)).all()
        np.testing.assert_allclose(values[SUM], values[MEAN] * values[COUNT])
        assert ((model.measures[0].low <= price) & (price <= model.measures[0].high)).all()
        assert not spread_out(cells, request, ROWS)[~model.rollups.possible(request).ravel()].any()


def test_a_measure_stays_within_its_own_bin(trained):
    model, mean = trained.model, Stat(Op.MEAN, "price")
    price = model.dimensions[3]
    cells = model.estimator.answer(Request({}, {1: by(model.dimensions[1]), 3: by(price)}, (mean,)), model.rollups)
    assert (cells.values[mean] >= np.array(price.low, float)[cells.groups[3]] - 0.01).all()
    assert (cells.values[mean] <= np.array(price.high, float)[cells.groups[3]] + 0.01).all()


def test_the_network_learns_the_correlations(trained):
    model = trained.model
    request = Request({}, {1: by(model.dimensions[1]), 2: by(model.dimensions[2])}, STATS)
    cells, (truth,) = model.estimator.answer(request, model.rollups), label(trained.cube, [request])
    for stat in STATS:
        assert np.abs(spread_out(cells, request, stat) - truth[stat]).max() < 0.1 * np.abs(truth[stat]).max()


def test_torch_gives_what_numpy_gives(trained):
    network = trained.model.estimator.network
    on_torch = trained.model.estimator.to("cpu").network
    for request in requests(trained.model.dimensions, 4, 60):
        for stat, values in on_torch.predict(request).items():
            np.testing.assert_allclose(values, network.predict(request)[stat], rtol=1e-3, atol=1e-2)


def test_a_stored_model_gives_the_same_answers(trained):
    model, loaded = trained.model, load_model(*dump_model(trained.model))
    for request in requests(model.dimensions, 5, 40):
        before, after = (each.estimator.answer(request, each.rollups) for each in (model, loaded))
        assert before.bounds == pytest.approx(after.bounds, rel=1e-3)
        for stat in STATS:
            np.testing.assert_allclose(before.values[stat], after.values[stat], rtol=1e-5)


def test_serving_does_not_import_torch():
    code = "import sys, nc_accel.engines.storage; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_refusals(trained):
    model = trained.model
    many = Grouping(np.arange(model.dimensions[0].size, dtype=np.int32), 200_000)
    with pytest.raises(Unanswerable, match="possible groups"):
        model.estimator.answer(Request({}, {0: many, 1: by(model.dimensions[1])}, (ROWS,)), model.rollups)
    with pytest.raises(Unanswerable, match="only counts, sums and averages"):
        model.estimator.answer(Request({}, {}, (Stat(Op.MAX, "price"),)), model.rollups)


@pytest.mark.parametrize("carriers", [(), (1,), (0, 2)])
def test_the_written_gradients_are_autograd_s(carriers):
    torch.manual_seed(0)
    sizes, batch, rank = [3, 4, 2], 5, 6
    log_weights, factors = torch.randn(rank, requires_grad=True), torch.rand(sum(sizes), rank, requires_grad=True)
    tables = {a: torch.randn(sizes[a], rank, requires_grad=True) for a in carriers}
    masks = torch.rand(batch, sum(sizes)) < 0.7

    def plain(own):
        embedded = [mask @ factor for mask, factor in zip(masks.float().split(sizes, 1), own, strict=True)]
        others = [torch.stack(embedded[:a] + embedded[a + 1 :]).prod(0) * log_weights.exp() for a in range(3)]
        return torch.cat([x @ factor.T for x, factor in zip(others, own, strict=True)], 1)

    parts = factors.split(sizes)
    sums = [plain([tables[a] if a == b else parts[b] for b in range(3)]) for a in carriers]
    expected = torch.stack([plain(parts), *([sum(sums)] if sums else [])])
    upstream = torch.randn_like(expected)
    (expected * upstream).sum().backward()

    views = Views(sizes, batch, rank, "cpu")
    with torch.no_grad():
        torch.testing.assert_close(
            views.forward(log_weights.exp(), factors, tables, masks), expected, rtol=1e-4, atol=1e-4
        )
        of_weights, of_factors, of_tables = views.backward(upstream)
    pairs = [(of_weights, log_weights), (of_factors, factors), *((of_tables[a], tables[a]) for a in carriers)]
    for gradient, parameter in pairs:
        torch.testing.assert_close(gradient, parameter.grad, rtol=1e-3, atol=1e-3)
