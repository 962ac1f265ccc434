"""Fits the product network: seed by EM, label states, tune on them, then match the marginals."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.network import Tensors
from nc_accel.engines.product import FACTOR_UNIT, ProductNetwork
from nc_accel.engines.request import Request
from nc_accel.template.spec import Template
from nc_accel.train.batches import draw_states
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.means import Head, heads_for
from nc_accel.train.mixture import Mixture, fit_mixture
from nc_accel.train.sample import Sample, sample_of
from nc_accel.train.tune import tune

MAX_RANK = 4096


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
    rank = choose_rank(cube, sample, budget.left)
    return export(cube, profile, *fit_components(cube, sample, rank, budget, seed, device, workload))


def fit_components(
    cube: Cube, sample: Sample, rank: int, budget: Budget, seed: int, device: str, workload: Sequence[Request]
) -> tuple[Mixture, Sequence[Head]]:
    mixture = fit_mixture(sample, rank, sharpness(cube), budget.share(0.1), seed, device)
    heads = heads_for(cube, sample, rank, device)
    states = draw_states(sample, cube.dimensions, budget.share(0.15), seed, workload)
    return tune(mixture, heads, states, budget.share(0.98), seed, device), heads


def choose_rank(cube: Cube, sample: Sample, seconds: float) -> int:
    """As many components as the cells can use and the time can train, while the network stays small and quick."""
    positions = sum(sample.sizes)
    by_cells = max(2.3 * len(sample) ** 0.5, min(len(sample) / 2, 1024))
    # A step of tuning costs about rank * (positions + 60 * axes).
    by_time = max(45_000 * seconds / (positions + 60 * len(sample.sizes)), 32)
    grid = max(
        min(math.prod(len(axis.keys) for axis in x.axes), x.size * len(x.axes[-1].keys)) for x in cube.dimensions
    )
    # The factors hold rank * positions numbers, and a time dimension's mask is applied to rank * grid.
    rank = min(by_cells, by_time, 2**23 / positions, 2**27 / grid, MAX_RANK)
    return max(int(rank) // 16 * 16, 16)


def sharpness(cube: Cube) -> list[float]:
    """Components start mostly on one category or place, and more widely over time."""
    return [0.4 if x.column.kind.is_time else 0.8 for x in cube.dimensions for _ in x.axes]


def export(cube: Cube, profile: Profile, mixture: Mixture, heads: Sequence[Head]) -> ProductNetwork:
    tensors: Tensors = {"weights": mixture.weights.cpu().numpy()}
    for a, factor in enumerate(mixture.factors):
        tensors[f"factor.{a}"] = (factor * FACTOR_UNIT).half().cpu().numpy()
    for head in heads:
        tensors |= head.export()
    return ProductNetwork(tensors | _match_marginals(cube, profile, tensors), cube.dimensions, cube.measures)


def _match_marginals(cube: Cube, profile: Profile, tensors: Tensors) -> Tensors:
    """Scales each bin to its true rows. On a grid, this also gives back the rows of places that are no bins."""
    numbers = itertools.count()
    factors = [
        [tensors[f"factor.{next(numbers)}"].astype(np.float32) / FACTOR_UNIT for _ in x.axes] for x in cube.dimensions
    ]
    shares = {}
    pooled = tensors["weights"]
    # A dimension's columns add up to 1 until it is scaled. Grids change most, so they go first.
    for d in sorted(range(len(factors)), key=lambda d: -len(factors[d])):
        dimension, scales, total = cube.dimensions[d], [], np.zeros_like(pooled)
        for bins in (slice(start, start + 1024) for start in range(0, dimension.size, 1024)):
            vectors = np.prod([f[axis.codes[bins]] for f, axis in zip(factors[d], dimension.axes, strict=True)], axis=0)
            scales.append(
                np.minimum(profile.tensors[f"rows.{d}"][bins] / (vectors @ pooled + 1e-9), 1e6).astype(np.float32)
            )
            total += scales[-1] @ vectors
        shares[f"shares.{d}"], pooled = np.concatenate(scales), pooled * total
    return shares
