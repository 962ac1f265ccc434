"""Fits the product network: seed by EM, label states, tune on them, then match the marginals."""

from collections.abc import Sequence

import numpy as np

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.network import Tensors
from nc_accel.engines.product import FACTOR_UNIT, ProductNetwork
from nc_accel.engines.request import ROWS, Grouping, Request
from nc_accel.template.spec import Template
from nc_accel.train.batches import draw_states
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.means import Head, heads_for
from nc_accel.train.mixture import Mixture, fit_mixture
from nc_accel.train.sample import Sample, sample_of
from nc_accel.train.tune import tune


def fit_product(
    template: Template,
    cube: Cube,
    profile: Profile,
    budget: Budget,
    seed: int,
    device: str,
    workload: Sequence[Request],
) -> ProductNetwork:
    sample = sample_of(cube, profile, seed)
    rank = choose_rank(sample, budget.left)
    mixture = fit_mixture(sample, rank, sharpness(cube), budget.share(0.12), seed, device)
    heads = heads_for(cube, sample, rank, device)
    states = draw_states(sample, cube.dimensions, budget.share(0.2), seed, workload)
    mixture = tune(mixture, heads, states, budget.share(0.98), seed, device)
    return export(cube, profile, mixture, heads)


def choose_rank(sample: Sample, seconds: float) -> int:
    """As many components as the cells can use and the time can train."""
    by_time = 60_000 * seconds / (sum(sample.sizes) + 60 * len(sample.sizes))
    by_size = 2**23 / sum(sample.sizes)
    rank = min(max(by_time, 32), by_size, max(2.3 * len(sample) ** 0.5, min(len(sample) / 2, 1024)), 4096)
    return max(int(rank) // 16 * 16, 16)


def sharpness(cube: Cube) -> list[float]:
    """Components start on one category or place, and spread over time."""
    return [0.1 if x.column.kind.is_time else 0.9 for x in cube.dimensions for _ in x.axes]


def export(cube: Cube, profile: Profile, mixture: Mixture, heads: Sequence[Head]) -> ProductNetwork:
    tensors: Tensors = {"weights": mixture.weights.cpu().numpy()}
    for a, factor in enumerate(mixture.factors):
        tensors[f"factor.{a}"] = (factor.cpu().numpy() * FACTOR_UNIT).astype(np.float16)
    for d, dimension in enumerate(cube.dimensions):
        tensors[f"shares.{d}"] = np.ones(dimension.size, np.float32)
    # Scales each bin to its true total. Where few of a grid's places are bins, this also gives back the others' rows.
    for d in sorted(range(len(cube.dimensions)), key=lambda d: -len(cube.dimensions[d].axes)):
        bins = Grouping(np.arange(cube.dimensions[d].size, dtype=np.int32), cube.dimensions[d].size)
        predicted = _by_bin(ProductNetwork(tensors, cube.dimensions, ()), d, bins)
        tensors[f"shares.{d}"] = np.minimum(profile.tensors[f"rows.{d}"] / (predicted + 1e-9), 1e6).astype(np.float32)
    for head in heads:
        tensors |= head.export()
    return ProductNetwork(tensors, cube.dimensions, cube.measures)


def _by_bin(network: ProductNetwork, d: int, bins: Grouping) -> np.ndarray:
    """[bins] The estimated rows, a stretch of bins at a time, since all at once may be too much for one request."""
    rows = np.zeros(bins.size)
    for start in range(0, bins.size, 4096):
        ids = np.clip(bins.ids - start + 1, 0, 4097)
        rows[start : start + 4096] = network.predict(Request({}, {d: Grouping(ids, 4098)}, (ROWS,)))[ROWS][1:][
            : min(4096, bins.size - start)
        ]
    return rows
