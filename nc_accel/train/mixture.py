"""The product network's starting point: a mixture of independent components, fitted by mini-batch EM."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from nc_accel.engines.request import ROWS
from nc_accel.train.budget import Budget
from nc_accel.train.sample import Sample

_PIECE = 1024
"""Cells at a time, so that their responsibilities stay in the processor's cache."""


@dataclass(frozen=True)
class Mixture:
    weights: torch.Tensor
    """[rank] Each component's rows."""
    factors: list[torch.Tensor]
    """[axes][positions, rank] Each column adds up to 1."""


def fit_mixture(sample: Sample, rank: int, sharpness: list[float], budget: Budget, seed: int, device: str) -> Mixture:
    """Each component starts at a cell drawn by its rows, with the share `sharpness[axis]` of its mass right there."""
    rng = np.random.default_rng(seed)
    cumulative = np.cumsum(sample.values[ROWS], dtype=np.float64)
    starts = np.cumsum([0, *sample.sizes[:-1]])
    axes = len(sample.sizes)

    def draw(count: int) -> torch.Tensor:
        """[count, axes] Positions, numbered through all axes."""
        cells = np.searchsorted(cumulative, (np.arange(count) + rng.random(count)) * (cumulative[-1] / count))
        cells = np.minimum(cells, len(sample) - 1)
        return torch.from_numpy(np.stack([codes[cells] for codes in sample.codes], 1) + starts).to(device)

    marginals = [np.bincount(c, sample.values[ROWS], n) for c, n in zip(sample.codes, sample.sizes, strict=True)]
    shares = np.concatenate(marginals) / cumulative[-1] + 1e-12
    prior = torch.tensor(shares, dtype=torch.float32, device=device)[:, None]
    sharp = torch.tensor(np.repeat(sharpness, sample.sizes), dtype=torch.float32, device=device)[:, None]
    # [positions, rank] The share of all rows at each position and in each component.
    mass = torch.zeros(len(prior), rank, device=device).scatter_(0, draw(rank).T, 1.0)
    mass = (sharp * mass + (1 - sharp) * prior) / rank

    batch = int(min(max(16 * rank, _PIECE), 4 * len(sample) + 256))
    smoothing = 0.02 / min(cumulative[-1], 8 * batch)
    for done in budget.steps("seeding", least=6, most=400):
        smooth = mass + smoothing * prior
        weights = smooth[: sample.sizes[0]].sum(0)
        logits = smooth.log_().sub_(weights.log() * (1 - 1 / axes))
        fresh = torch.zeros_like(mass)
        for cells in draw(batch).split(_PIECE):
            responsibilities = embedding_bag(cells, logits, mode="sum").softmax(1)
            positions, order = cells.ravel().sort()
            offsets = torch.searchsorted(positions, torch.arange(len(mass), device=device))
            fresh += embedding_bag(order // axes, responsibilities, offsets, mode="sum")
        mass.lerp_(fresh / batch, 0.7 - 0.55 * done)
    mass += smoothing * prior
    weights = mass[: sample.sizes[0]].sum(0)
    return Mixture(weights / weights.sum() * float(cumulative[-1]), [f / f.sum(0) for f in mass.split(sample.sizes)])
