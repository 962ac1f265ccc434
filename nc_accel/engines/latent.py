"""Latent spaces: what a network has learned about the selections on each axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.network import Network
from nc_accel.engines.neuralcubes.network import Branch, NeuralCubesNetwork
from nc_accel.engines.product import ProductNetwork
from nc_accel.template.bins import Dimension

Vectors = Callable[[NDArray[Any]], NDArray[np.float32]]

_COMPONENTS = 16
_FITTED = 300


@dataclass(frozen=True, eq=False)
class Space:
    """The selections on one axis, or on a NeuralCubes pair.

    A selection is a many-hot over the axis's positions; for a pair, the two many-hots end to end.
    """

    axes: Branch
    sizes: tuple[int, ...]
    """[axes] Their numbers of positions."""
    embed: Vectors
    """From [selections, positions] to [selections, width]. Selections with similar rows lie close together."""
    project: Vectors
    """From [selections, positions] to [selections, 2]."""

    def ranges(self, most: int = 600) -> NDArray[np.intp]:
        """[ranges, axes, 2] Half-open ranges of positions: all, or about `most` with evenly spaced ends."""
        return _ranges(self.sizes, most)

    def many_hot(self, ranges: NDArray[np.intp]) -> NDArray[np.bool_]:
        """[ranges, positions]"""
        return _many_hot(self.sizes, ranges)


def spaces(network: Network, dimensions: Sequence[Dimension]) -> list[Space]:
    """None for an LVI, which embeds corners, not selections. `dimensions` are those that the network was trained on."""
    if isinstance(network, NeuralCubesNetwork):
        sizes = [tuple(len(dimensions[d].axes[a].keys) for d, a in branch) for branch in network.branches]
        return [
            Space(branch, sizes[b], partial(network.embed, b), partial(network.project, b))
            for b, branch in enumerate(network.branches)
        ]
    if isinstance(network, ProductNetwork):
        tensors = network.dump()[1]
        axes = [(d, a) for d, dimension in enumerate(dimensions) for a in range(len(dimension.axes))]
        return [_product_space(axis, tensors["weights"], tensors[f"factor.{i}"]) for i, axis in enumerate(axes)]
    return []


def _product_space(axis: tuple[int, int], weights: NDArray[Any], factor: NDArray[Any]) -> Space:
    """A selection is the way that its rows spread over the components. The square roots of those shares make distance
    the Hellinger distance, and their principal components make it short."""
    sizes = (len(factor),)

    def roots(selections: NDArray[Any]) -> NDArray[np.float32]:
        rows = selections.astype(np.float32) @ factor.astype(np.float32) * weights
        return np.sqrt(rows / np.maximum(rows.sum(1, keepdims=True), 1e-30), dtype=np.float32)

    @cache
    def basis() -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        singles = np.unique(np.linspace(0, len(factor) - 1, _FITTED).astype(np.intp))[:, None, None] + np.arange(2)
        known = roots(_many_hot(sizes, np.concatenate([_ranges(sizes, _FITTED), singles])))
        centred = known - known.mean(0)
        variances, mixes = np.linalg.eigh(centred @ centred.T)
        directions = centred.T @ mixes[:, -_COMPONENTS:] / np.sqrt(np.maximum(variances[-_COMPONENTS:], 1e-6))
        return known.mean(0), directions[:, ::-1]

    def embed(selections: NDArray[Any]) -> NDArray[np.float32]:
        centre, directions = basis()
        return (roots(selections) - centre) @ directions

    return Space((axis,), sizes, embed, lambda selections: embed(selections)[:, :2])


def _ranges(sizes: Sequence[int], most: int) -> NDArray[np.intp]:
    steps = max(int((math.sqrt(8 * most ** (1 / len(sizes)) + 1) - 1) / 2), 1)
    each = []
    for size in sizes:
        ends = np.linspace(0, size, min(steps, size) + 1).round().astype(np.intp)
        each.append(ends[np.stack(np.triu_indices(len(ends), 1), axis=1)])
    picks = np.indices([len(own) for own in each]).reshape(len(each), -1)
    return np.stack([own[pick] for own, pick in zip(each, picks, strict=True)], axis=1)


def _many_hot(sizes: Sequence[int], ranges: NDArray[np.intp]) -> NDArray[np.bool_]:
    positions = [np.arange(size) for size in sizes]
    return np.hstack([(ranges[:, a, :1] <= own) & (own < ranges[:, a, 1:]) for a, own in enumerate(positions)])
