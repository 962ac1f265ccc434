"""Fits the product network in parts. It is a sum of components, so networks of disjoint cells join into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.network import Tensors
from nc_accel.engines.product import ProductNetwork
from nc_accel.engines.request import ROWS, Request
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.fit_product import choose_rank, export, fit_components
from nc_accel.train.mixture import Mixture
from nc_accel.train.sample import Sample, sample_of

_LEAST_RANK = 16


@dataclass(frozen=True)
class Part:
    outline: Cube
    """The whole table's dimensions and measures, without cells."""
    sample: Sample
    rank: int


def divide(cube: Cube, profile: Profile, most: int, seconds: float, seed: int) -> list[Part]:
    """Parts of about equal rows, which share one network's rank.

    They are ranges of one axis, and not the table's partitions: each of those may hold every kind of row, and its
    components would only repeat the others'. The axis is that of most categories or places, where components are sharp.
    """
    sample = sample_of(cube, profile, seed)
    rank = choose_rank(cube, sample, seconds * most)
    shares = [np.bincount(codes, sample.values[ROWS]) / sample.values[ROWS].sum() for codes in sample.codes]
    times = [dimension.column.kind.is_time for dimension in cube.dimensions for _ in dimension.axes]
    variety = [1 / float(share @ share) for share in shares]
    axis = max(range(len(shares)), key=lambda a: (variety[a] >= most and not times[a], variety[a]))
    count = min(most, rank // _LEAST_RANK)
    owners = np.minimum((np.cumsum(shares[axis]) - shares[axis] / 2) * count, count - 1).astype(np.int16)
    owners = owners[sample.codes[axis]]
    parts = []
    for owner in np.unique(owners):
        cells = np.flatnonzero(owners == owner)
        own = replace(
            sample,
            codes=[codes[cells] for codes in sample.codes],
            values={stat: values[cells] for stat, values in sample.values.items()},
        )
        share = rank * len(cells) // len(sample) // _LEAST_RANK * _LEAST_RANK
        parts.append(Part(cube.take(slice(0)), own, max(share, _LEAST_RANK)))
    return parts


def fit_part(
    part: Part, seconds: float, seed: int, device: str, workload: Sequence[Request]
) -> tuple[Mixture, Tensors]:
    """A task. Gives the components, and the measures' tensors."""
    torch.set_flush_denormal(True)
    budget = Budget.of(max(seconds, 1e-3))
    mixture, heads = fit_components(part.outline, part.sample, part.rank, budget, seed, device, workload)
    tensors = {name: tensor for head in heads for name, tensor in head.export().items()}
    return Mixture(mixture.weights.cpu(), [factor.cpu() for factor in mixture.factors]), tensors


def combine(cube: Cube, profile: Profile, fitted: Sequence[tuple[Mixture, Tensors]]) -> ProductNetwork:
    """One network with all the parts' components, scaled to the whole table's marginals."""
    mixtures = [mixture for mixture, _ in fitted]
    factors = [torch.cat(axis, 1) for axis in zip(*(mixture.factors for mixture in mixtures), strict=True)]
    joined = Mixture(torch.cat([mixture.weights for mixture in mixtures]), factors)
    tensors = export(cube, profile, joined, []).dump()[1]
    # Each part chose the axes that carry a measure. On another axis, it adds 0 to the mean and keeps every row.
    for name in sorted({name for _, own in fitted for name in own}):
        kind, place = name.split(".", 1)
        positions = len(factors[int(place.split(".")[1])])
        shapes = [(own, (positions, len(mixture.weights))) for mixture, own in fitted]
        if kind == "filled":
            tensors[name] = np.hstack([own.get(name, np.ones(shape, np.float16)) for own, shape in shapes])
        elif kind == "mean":
            offset = f"offset.{place}"
            means = [own[name][:, None] + own[offset] if name in own else np.zeros(shape) for own, shape in shapes]
            tensors[name] = np.hstack(means).mean(1).astype(np.float32)
            tensors[offset] = (np.hstack(means) - tensors[name][:, None]).astype(np.float16)
    return ProductNetwork(tensors, cube.dimensions, cube.measures)
