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

BATCH = 64
RATE = 0.15
MEAN_WEIGHT = 0.5
EPOCHS = 60
POWER = 0.6
DECAYS = (0.9, 0.99)
WRATE = 1.0
HRATE = 1.0
FLOOR = 1e-12
SOFT = 0.5
SKIP = 1
SCHED = 1.0


def tune(mixture: Mixture, heads: Sequence[Head], states: States, budget: Budget, seed: int, device: str) -> Mixture:
    """Returns the tuned mixture, and tunes the heads in place."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [len(factor) for factor in mixture.factors]
    log_weights = Adam(mixture.weights.log(), DECAYS)
    logits = Adam(torch.cat(mixture.factors).clamp(min=FLOOR).log(), DECAYS)
    factors = torch.empty_like(logits.parameter)
    views = Views(sizes, BATCH, len(mixture.weights), device)
    for step, done in enumerate(budget.steps("fitting", least=10, most=EPOCHS * len(states) // BATCH)):
        rate = RATE * min((step + 1) / 20, 1) * (1 - done) ** SCHED
        batch = states.take(torch.randint(len(states), (BATCH,), generator=generator), device)
        # One head a step keeps a step's cost the same however many measures there are.
        head = heads[step // SKIP % len(heads)] if heads and step % SKIP == 0 else None
        means = head.means() if head else {}
        by_axis = _softmax(logits.parameter, sizes, factors)
        for a, filled in head.filled().items() if head else ():
            by_axis[a].mul_(filled)
        tables = {a: by_axis[a] * mean.detach() for a, mean in means.items()}

        predicted = views.forward(log_weights.parameter.exp(), factors, tables, batch.masks)
        truth = [batch.labels[stat] for stat in ((head.count, head.sum) if head else (ROWS,))]
        of_weights, of_factors, of_tables = views.backward(_slope(predicted, *truth))

        gradients = of_factors.split(sizes)
        for a, of_table in of_tables.items():
            gradients[a].addcmul_(of_table, means[a].detach())
        if head:
            head.step([(means[a], of_table.mul_(by_axis[a])) for a, of_table in of_tables.items()], rate * HRATE)
        of_factors *= factors
        for a, filled in head.filled().items() if head else ():
            by_axis[a].div_(filled)
        for gradient, factor in zip(gradients, by_axis, strict=True):
            gradient.addcmul_(factor, gradient.sum(0), value=-1)
        logits.step(of_factors, rate)
        log_weights.step(of_weights, rate * WRATE)
    return Mixture(log_weights.parameter.exp(), _softmax(logits.parameter, sizes, factors))


def _softmax(logits: Tensor, sizes: list[int], out: Tensor) -> list[Tensor]:
    """[axes][positions, rank] Views of `out`."""
    return [factor.div_(factor.sum(0)) for factor in torch.exp(logits.clamp_(-40, 40), out=out).split(sizes)]


def _slope(predicted: Tensor, counts: Tensor, sums: Tensor | None = None) -> Tensor:
    """The gradient of the loss, which is each absolute error over the noise that chance would give."""
    scale = (counts + 10).pow_(-POWER)
    sign = (lambda e: (e * (counts + 10).rsqrt() / SOFT).clamp(-1, 1)) if SOFT else torch.sign
    of_counts = sign(predicted[0] - counts) * scale
    if sums is None:
        return of_counts[None]
    # The error of the mean, times the count: it is on the counts' scale, and blind to their errors.
    mean = sums / counts.clamp(min=1)
    of_sums = sign(predicted[1] - predicted[0] * mean) * scale * (counts > 0) * MEAN_WEIGHT
    return torch.stack([of_counts - of_sums * mean, of_sums])
