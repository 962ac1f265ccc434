"""The shape of a feature set's networks, and where their weights start."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nc_accel.engines.network import Tensors
from nc_accel.template.options import ViewSpec

_ROOM = 0.4
"""The parameters that a default network may have, as a share of the entries that it stands for."""
_MOST_UNITS = 192
_FEWEST_KNOTS, _MOST_KNOTS = 8, 32
"""The units of a default network that starts from its table's margins."""
_LOGARITHM_UNIT = 4
"""Keeps the first layer's weights about as large as the second's, so that one learning rate suits both."""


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

    def export(self) -> Tensors:
        named = {f"input.{i}": rows for i, rows in enumerate(self.inputs)}
        for i, (weights, biases) in enumerate(self.layers):
            named |= {f"weights.{i}": weights, f"biases.{i}": biases}
        return {name: tensor.detach().half().nan_to_num().cpu().numpy() for name, tensor in named.items()}


def choose_shape(spec: ViewSpec, table: NDArray[np.float64], summed: bool, outputs: int) -> Shape:
    """What the view sets; and else what is smaller than the table, and no larger than its cells need."""
    sizes, cells = table.shape[:-1], _most_cells(table)
    room, bins = _ROOM * math.prod(sizes), sum(sizes)
    units = min(max(int(room / (bins + 1)), 2), cells, _MOST_UNITS)
    if summed and units < cells:
        units = min(units, _MOST_KNOTS)
    if spec.input is None:
        # Embeddings learn more slowly, so they are for axes too long for a one-hot layer of any use.
        is_wide_enough = summed and units >= min(cells, _FEWEST_KNOTS)
        one_hot = spec.embedding is None and (len(sizes) == 1 or max(sizes) <= 32 or is_wide_enough)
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
        is_dense = summed and shape.embedding is None and first < _most_cells(table)
        rows, heights = _seed_margins(table, first) if is_dense else _seed_cells(table, summed, first)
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


def _most_cells(table: NDArray[np.float64]) -> int:
    """Of any one feature."""
    return max(int(np.count_nonzero(table.reshape(-1, table.shape[-1]), axis=0).max()), 1)


def _seed_margins(table: NDArray[np.float64], units: int) -> tuple[list[Tensor], Tensor]:
    """Starts each feature as the summed-area table that it would have if its axes were independent.

    That is its total times a share for each axis. The first layer adds the shares' logarithms, and the units bend at
    knots along the exponential. Gives [axes][features, bins, units] and the units' heights.
    """
    axes = range(table.ndim - 1)
    # Even steps of the square root give every straight piece about the same error.
    shares = np.linspace(0, 1, units + 2)[1:] ** 2
    knots = np.log(shares) / _LOGARITHM_UNIT
    slopes = np.diff([0, *shares[1:]]) / np.diff(knots)
    rows, magnitudes = [], np.abs(table)
    for axis in axes:
        below = magnitudes.sum(tuple(other for other in axes if other != axis)).cumsum(0).T  # [features, bins]
        passing = (below / below[:, -1:].clip(min=1e-30)).clip(min=shares[0] / math.e)
        terms = np.log(passing)[:, :, None] / _LOGARITHM_UNIT - knots[:-1] / len(axes)
        rows.append(torch.from_numpy(terms.astype(np.float32, order="C")))
    return rows, torch.from_numpy(np.outer(table.sum(tuple(axes)), np.diff(slopes, prepend=0))).float()


def _seed_cells(table: NDArray[np.float64], summed: bool, units: int) -> tuple[list[Tensor], Tensor]:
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
