"""Trains all the networks of a feature set side by side. They share no weights, so each learns as it would alone."""

import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from nc_accel.engines.lvi.features import forward
from nc_accel.template.options import ViewSpec
from nc_accel.train.adam import Adam
from nc_accel.train.budget import Budget
from nc_accel.train.lvi.stack import Shape, Stack

_EPOCHS = 1500
_RATE = 0.02
_ACTIVATIONS = 2**20
"""Of the widest layer in one step."""


def learn(
    stack: Stack, shape: Shape, spec: ViewSpec, targets: Tensor, slack: Tensor, budget: Budget, seed: int, device: str
) -> Stack:
    """`targets` is [features, entries], a value or a class, and `slack` [features] what each may be off by."""
    generator = torch.Generator().manual_seed(seed)
    stack = Stack([x.to(device) for x in stack.inputs], [(w.to(device), b.to(device)) for w, b in stack.layers])
    targets, slack = targets.to(device), slack.to(device)[:, None]
    sizes, (features, entries) = [table.shape[1] for table in stack.inputs], targets.shape
    batch = min(max(_ACTIVATIONS // (features * max((*shape.hidden, shape.outputs))), 64), 1024, entries)

    def outputs_at(chosen: Tensor) -> Tensor:
        bins = _unravel(chosen, sizes)
        inputs = [table.index_select(1, own) for table, own in zip(stack.inputs, bins, strict=True)]
        return forward(inputs, stack.layers, shape.embedding is None)

    @torch.no_grad()
    def is_done() -> bool:
        """Whether every entry is within half its slack, which leaves room for storing the weights in 16 bits."""
        for chosen in torch.arange(entries, device=device).split(batch):
            outputs = outputs_at(chosen)
            found = outputs.argmax(2) if spec.head == "classifier" else outputs[:, :, 0]
            if ((found - targets[:, chosen]).abs() > slack / 2).any():
                return False
        return True

    parameters = [tensor.requires_grad_() for tensor in stack.parameters]
    adams, checked = [Adam(parameter) for parameter in parameters], -math.inf
    weights = [*stack.inputs, *(own for own, _ in stack.layers)]
    for step, done in enumerate(budget.steps("fitting", least=1, most=_EPOCHS * math.ceil(entries / batch))):
        if time.monotonic() > checked + 1:
            if is_done():
                break
            checked = time.monotonic()
        chosen = torch.randint(entries, (batch,), generator=generator) if batch < entries else torch.arange(entries)
        chosen = chosen.to(device)
        outputs, wanted = outputs_at(chosen), targets[:, chosen]
        if spec.head == "classifier":
            loss = cross_entropy(outputs.flatten(0, 1), wanted.flatten(), reduction="sum") / batch
        else:
            loss = (outputs[:, :, 0] - wanted).square().sum() / batch
        if spec.l1 or spec.l2:
            loss = loss + sum(spec.l1 * own.abs().sum() + spec.l2 * own.square().sum() for own in weights)
        for adam, gradient in zip(adams, torch.autograd.grad(loss, parameters), strict=True):
            adam.step(gradient, _RATE * min((step + 1) / 50, 1) * (1 - done))
    return stack


def _unravel(entries: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    return [entries // math.prod(sizes[i + 1 :]) % size for i, size in enumerate(sizes)]
