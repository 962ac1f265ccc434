"""The shape of a feature set's networks, and where their weights start."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nc_accel.template.options import ViewSpec

_ROOM = 0.4
"""The parameters that a default network may have, as a share of the entries that it stands for."""
_MOST_UNITS = 192


@dataclass(frozen=True)
class Shape:
    embedding: int | None
    """None for one-hot inputs."""
    hidden: tuple[int, ...]
    outputs: int


@dataclass(frozen=True)
class Stack:
    """Every feature's network, as `engines.lvi.features.forward` takes them."""

    inputs: list[Tensor]
    layers: list[tuple[Tensor, Tensor]]

    @property
    def parameters(self) -> list[Tensor]:
        return [*self.inputs, *(tensor for layer in self.layers for tensor in layer)]


def choose_shape(spec: ViewSpec, table: NDArray[np.float64], summed: bool, outputs: int) -> Shape:
    """What the view sets; and else what is smaller than the table, and no larger than its cells need."""
    *sizes, features = table.shape
    room, bins = _ROOM * math.prod(sizes), sum(sizes)
    cells = max(int(np.count_nonzero(table.reshape(-1, features), axis=0).max()), 1)
    units = min(max(int(room / (bins + 1)), 2), cells, _MOST_UNITS)
    if spec.input is None:
        one_hot = spec.embedding is None and (len(sizes) == 1 or max(sizes) <= 32 or (summed and units == cells))
    else:
        one_hot = spec.input == "one-hot"
    if one_hot:
        hidden = () if len(sizes) == 1 else (units,)
        return Shape(None, hidden if spec.hidden is None else spec.hidden, outputs)
    width = spec.embedding or min(max(int(0.55 * room / bins), 1), 20)
    hidden = (min(max(int(0.45 * room / (len(sizes) * width + 2)), 4), 80),)
    return Shape(width, hidden if spec.hidden is None else spec.hidden, outputs)


def start(shape: Shape, table: NDArray[np.float64], summed: bool, targets: Tensor, seed: int) -> Stack:
    """`table` is not summed, and `targets` [features, entries] are the outputs wanted, in the same unit."""
    generator = torch.Generator().manual_seed(seed)
    *sizes, features = table.shape
    first, *later = widths = [*shape.hidden, shape.outputs]
    layers = [
        (torch.randn(features, m, n, generator=generator) * m**-0.5, torch.zeros(features, n))
        for m, n in pairwise(widths)
    ]
    rows = [torch.randn(features, size, first, generator=generator) * 0.1 for size in sizes]
    if len(sizes) == 1 and widths == [1]:
        rows = [targets[:, :, None].clone()]
    elif later:
        rows, heights = _seed(table, summed, first)
        if later == [1]:
            layers[0][0][:, :, 0] = heights
    if shape.embedding is None:
        return Stack(rows, layers)
    # The best embeddings of that width for those rows of the first layer.
    inputs, blocks = [], []
    for own in rows:
        left, scales, right = torch.linalg.svd(own - own.mean(1, keepdim=True), full_matrices=False)
        rank = min(shape.embedding, scales.shape[1])
        inputs.append(torch.randn(features, own.shape[1], shape.embedding, generator=generator) * 0.01)
        blocks.append(torch.randn(features, shape.embedding, first, generator=generator) * 0.01)
        roots = scales[:, :rank].sqrt()
        inputs[-1][:, :, :rank] += left[:, :, :rank] * roots[:, None]
        blocks[-1][:, :rank] += right[:, :rank] * roots[:, :, None]
    return Stack(inputs, [(torch.cat(blocks, 1), torch.stack([own.mean(1) for own in rows]).sum(0)), *layers])


def _seed(table: NDArray[np.float64], summed: bool, units: int) -> tuple[list[Tensor], Tensor]:
    """Puts each hidden unit on one of its feature's heaviest cells, where it is 1 just for the entries that hold it.

    Gives [axes][features, bins, units] and the units' heights. With a unit for every cell, that is the table itself.
    """
    *sizes, features = table.shape
    cells = torch.from_numpy(table.reshape(-1, features).T.astype(np.float32))
    places = cells.abs().topk(min(units, cells.shape[1])).indices
    heights = torch.zeros(features, units)
    heights[:, : places.shape[1]] = cells.gather(1, places)
    places = places[:, torch.arange(units) % places.shape[1]]
    rows: list[Tensor] = []
    for size, own in zip(sizes, np.unravel_index(places.numpy(), sizes), strict=True):
        bins, seeded = torch.arange(size)[:, None], torch.from_numpy(own.copy())[:, None]
        rows.append((bins >= seeded if summed else bins == seeded).float() - min(len(rows), 1))
    return rows, heights
