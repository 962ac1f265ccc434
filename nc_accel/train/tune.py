"""Tunes the product network on labelled states, so that it is best where queries look."""

import math
from collections.abc import Mapping, Sequence

import torch

from nc_accel.engines.request import ROWS
from nc_accel.train.adam import Adam
from nc_accel.train.batches import States
from nc_accel.train.budget import Budget
from nc_accel.train.means import MeasureHead
from nc_accel.train.mixture import Mixture

BATCH = 128
RATE = 0.03
MEAN_WEIGHT = 0.5
EPOCHS = 60
POWER = 0.5


def tune(
    mixture: Mixture, heads: Sequence[MeasureHead], states: States, budget: Budget, seed: int, device: str
) -> Mixture:
    """Returns the tuned mixture, and tunes the heads in place."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [len(factor) for factor in mixture.factors]
    log_weights = mixture.weights.log()
    logits = [factor.clamp(min=1e-12).log() for factor in mixture.factors]
    parameters = [log_weights, *logits, *(parameter for head in heads for parameter in head.parameters)]
    adam = Adam([parameter.requires_grad_() for parameter in parameters])
    for step, done in enumerate(budget.steps("fitting", least=10, most=EPOCHS * len(states) // BATCH)):
        batch = states.take(torch.randint(len(states), (BATCH,), generator=generator), device)
        masks = batch.masks.float().split(sizes, 1)
        views = _Views(log_weights.exp(), [_normalise(x) for x in logits], masks)
        rows, truth = views.counts(), batch.labels[ROWS]
        scale = (truth + 10).pow(-POWER)
        loss = ((rows - truth).abs() * scale).sum()
        if heads:
            # One measure a step keeps a step's cost the same however many there are.
            head = heads[step % len(heads)]
            counts, count_truth = rows, batch.labels[head.count]
            if filled := head.filled():
                views = _Views(
                    views.weights, [f * filled[a] if a in filled else f for a, f in enumerate(views.factors)], masks
                )
                counts = views.counts()
                loss = loss + (((rows - counts) - (truth - count_truth)).abs() * scale).sum() * MEAN_WEIGHT
            if means := head.means():
                # The error of the mean, times the count: it is on the counts' scale, and blind to their errors.
                true_mean = batch.labels[head.sum] / count_truth.clamp(min=1)
                excess = (views.sums(means) - counts * true_mean) * (count_truth > 0)
                loss = loss + (excess.abs() * scale).sum() * MEAN_WEIGHT
        adam.step(loss, RATE * min((step + 1) / 20, 1) * (1 - done))
    return Mixture(log_weights.detach().exp(), [_normalise(x.detach()) for x in logits])


def _normalise(logits: torch.Tensor) -> torch.Tensor:
    factor = logits.exp()
    return factor / factor.sum(0)


class _Views:
    """Every axis's histogram for a batch of states, each under the masks of all the other axes."""

    def __init__(self, weights: torch.Tensor, factors: Sequence[torch.Tensor], masks: Sequence[torch.Tensor]) -> None:
        self.weights, self.factors, self._masks = weights, factors, masks
        # [axes][states, rank]. Dividing an axis out of the product is cheaper than multiplying the others again.
        self._embedded = [mask @ (factor + 1e-12) + 1e-12 for mask, factor in zip(masks, factors, strict=True)]
        pooled = math.prod(self._embedded, start=weights)
        self._others = [pooled / embedded for embedded in self._embedded]

    def counts(self) -> torch.Tensor:
        """[states, positions]"""
        return torch.cat([others @ factor.T for others, factor in zip(self._others, self.factors, strict=True)], 1)

    def sums(self, means: Mapping[int, torch.Tensor]) -> torch.Tensor:
        """[states, positions]"""
        tables = {a: self.factors[a] * mean for a, mean in means.items()}
        effects = {a: self._masks[a] @ table / self._embedded[a] for a, table in tables.items()}
        first, *rest = effects.values()
        mean = sum(rest, first)  # [states, rank]
        views = []
        for a, (others, factor) in enumerate(zip(self._others, self.factors, strict=True)):
            if a not in tables:
                views.append((others * mean) @ factor.T)
            elif rest:
                views.append((others * (mean - effects[a])) @ factor.T + others @ tables[a].T)
            else:
                views.append(others @ tables[a].T)
        return torch.cat(views, 1)
