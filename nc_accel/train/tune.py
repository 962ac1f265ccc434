"""Tunes the product network on labelled states, so that it is best where queries look."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nc_accel.engines.request import ROWS
from nc_accel.train.adam import Adam
from nc_accel.train.batches import States
from nc_accel.train.budget import Budget
from nc_accel.train.means import Head
from nc_accel.train.mixture import Mixture
from nc_accel.train.views import Views

_BATCH = 64
_RATE = 0.2
_EPOCHS = 40
_MEAN_WEIGHT = 0.6


def tune(mixture: Mixture, heads: Sequence[Head], states: States, budget: Budget, seed: int, device: str) -> Mixture:
    """Returns the tuned mixture, and tunes the heads in place."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [len(factor) for factor in mixture.factors]
    log_weights = Adam(mixture.weights.log())
    logits = Adam(torch.cat(mixture.factors).clamp(min=1e-12).log())
    factors = torch.empty_like(logits.parameter)
    views = Views(sizes, _BATCH, len(mixture.weights), device)
    # Few states would be learned by heart, at the cost of all others.
    peak = _RATE * min(len(states) / 2000, 1) ** 0.5
    for step, done in enumerate(budget.steps("fitting", least=10, most=_EPOCHS * len(states) // _BATCH)):
        rate = peak * min((step + 1) / 12, 1) * (1 - done)
        batch = states.take(torch.randint(len(states), (_BATCH,), generator=generator), device)
        # One head a step keeps a step's cost the same however many measures there are.
        head = heads[step % len(heads)] if heads else None
        means, filled = (head.means(), head.filled()) if head else ({}, {})
        by_axis = _softmax(logits.parameter, sizes, factors)
        for a, share in filled.items():
            by_axis[a].mul_(share)
        tables = {a: by_axis[a] * mean.detach() for a, mean in means.items()}

        predicted = views.forward(log_weights.parameter.exp(), factors, tables, batch.masks)
        truth = [batch.labels[stat] for stat in ((head.count, head.sum) if head else (ROWS,))]
        of_weights, of_factors, of_tables = views.backward(_slope(predicted, *truth))

        gradients = of_factors.split(sizes)
        for a, of_table in of_tables.items():
            gradients[a].addcmul_(of_table, means[a].detach())
        if head:
            head.step([(means[a], of_table.mul_(by_axis[a])) for a, of_table in of_tables.items()], rate)
        # Back through the softmax.
        of_factors *= factors
        for a, share in filled.items():
            by_axis[a].div_(share)
        for gradient, factor in zip(gradients, by_axis, strict=True):
            gradient.addcmul_(factor, gradient.sum(0), value=-1)
        logits.step(of_factors, rate)
        log_weights.step(of_weights, rate)
    return Mixture(log_weights.parameter.exp(), _softmax(logits.parameter, sizes, factors))


def _softmax(logits: Tensor, sizes: list[int], out: Tensor) -> list[Tensor]:
    """[axes][positions, rank] Views of `out`."""
    return [factor.div_(factor.sum(0)) for factor in torch.exp(logits.clamp_(-40, 40), out=out).split(sizes)]


def _slope(predicted: Tensor, counts: Tensor, sums: Tensor | None = None) -> Tensor:
    """The gradient of a Huber loss: each absolute error, over a little more than the noise that chance would give."""
    scale, steepness = (counts + 10).pow_(-0.6), 2 * (counts + 10).rsqrt_()
    of_counts = ((predicted[0] - counts) * steepness).clamp_(-1, 1) * scale
    if sums is None:
        return of_counts[None]
    # The error of the mean, times the count: it is on the counts' scale, and blind to their errors.
    mean = sums / counts.clamp(min=1)
    of_sums = ((predicted[1] - predicted[0] * mean) * steepness).clamp_(-1, 1) * scale * (counts > 0) * _MEAN_WEIGHT
    return torch.stack([of_counts - of_sums * mean, of_sums])
