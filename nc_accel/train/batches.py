"""Labelled states in bulk, for training: a selection on every axis, and every axis's histogram under the others'.

The axes are split into two halves, so that the cells are a sparse matrix of one half's combinations by the other's.
One pass over that matrix applies many selections at once. Each half's selection is then used in several states.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import embedding_bag

from nc_accel.engines.request import ROWS, Request, Stat
from nc_accel.template.bins import Dimension
from nc_accel.train.budget import Budget
from nc_accel.train.sample import Sample
from nc_accel.train.states import Ranges, Selection, axis_scales, is_ordered

_BLOCK = 32
_PAIRINGS = 4
_MAX_BYTES = 700 * 2**20


@dataclass(frozen=True)
class States:
    """Positions are numbered through all axes."""

    masks: torch.Tensor
    """[states, positions] Booleans."""
    labels: dict[Stat, torch.Tensor]
    """[states, positions] Each of the sample's stats at that position, under the masks of all other axes."""

    def __len__(self) -> int:
        return len(self.masks)

    def take(self, chosen: torch.Tensor, device: str) -> "States":
        return States(self.masks[chosen].to(device), {s: v[chosen].to(device) for s, v in self.labels.items()})


class _Sums:
    """A sparse matrix that adds up rows of a dense one. `embedding_bag` is torch's quickest way to do that."""

    def __init__(self, targets: NDArray[Any], size: int, sources: NDArray[Any] | None = None) -> None:
        self.order = torch.from_numpy(targets).sort(stable=True).indices.numpy()
        self._sources = torch.from_numpy((self.order if sources is None else sources[self.order]).astype(np.int32))
        counts = np.bincount(targets, minlength=size)
        self._offsets = torch.from_numpy((np.cumsum(counts) - counts).astype(np.int32))

    def __call__(self, dense: torch.Tensor, weights: torch.Tensor | None = None) -> torch.Tensor:
        return embedding_bag(self._sources, dense, self._offsets, mode="sum", per_sample_weights=weights)


class _Half:
    """Some of the axes, and the combinations of their positions that hold rows."""

    def __init__(self, sample: Sample, axes: list[int]) -> None:
        self.axes = axes
        self.ids, self.size = _combine([sample.codes[a] for a in axes], [sample.sizes[a] for a in axes], len(sample))
        examples = np.empty(self.size, np.intp)
        examples[self.ids] = np.arange(len(sample))
        self.codes = {a: torch.from_numpy(sample.codes[a][examples]) for a in axes}
        self.histograms = {a: _Sums(self.codes[a].numpy(), sample.sizes[a]) for a in axes}

    def select(self, masks: Sequence[torch.Tensor]) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
        """[combinations, states] Which pass all this half's masks; and, by axis, which pass all but that one's."""
        passing = {a: masks[a].index_select(0, self.codes[a]) for a in self.axes}
        before, others = torch.ones(self.size, masks[0].shape[1]), {}
        for a in self.axes:
            others[a], before = before, before * passing[a]
        after = None
        for a in reversed(self.axes):
            if after is not None:
                others[a] = others[a] * after
            after = passing[a] if after is None else after * passing[a]
        return before, others


class Labeller:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        left, right = self._halves = [_Half(sample, axes) for axes in _halve(sample)]
        floats = sum(half.size * (2 * len(half.axes) + 5) for half in self._halves)
        self.block = max(min(_BLOCK, _MAX_BYTES // (4 * floats)), 1)
        """How many selections fit in memory at once."""
        self._cells = [_Sums(left.ids, left.size, right.ids), _Sums(right.ids, right.size, left.ids)]
        self._values = [
            {s: torch.from_numpy(v[cells.order]) for s, v in sample.values.items()} for cells in self._cells
        ]

    def label(self, selections: Sequence[Selection], pairings: int = 1) -> States:
        """`selections` is [axes][states, positions]. Each further pairing joins the halves of other states."""
        masks = [torch.from_numpy(np.ascontiguousarray(selection.T)).float() for selection in selections]
        selected = [half.select(masks) for half in self._halves]
        labels: dict[Stat, list[list[torch.Tensor]]] = {s: [[] for _ in masks] for s in self._sample.values}
        for side, half in enumerate(self._halves):
            product = torch.empty_like(selected[side][0])
            for stat, values in self._values[side].items():
                totals = self._cells[side](selected[1 - side][0], values)  # [combinations, states]
                ring = torch.cat([totals, totals], 1)
                for shift in range(pairings):
                    # State i of a pairing has the left masks of state i, and the right masks of state i - shift.
                    paired = ring.narrow(1, shift if side else totals.shape[1] - shift, totals.shape[1])
                    for a, others in selected[side][1].items():
                        histogram = half.histograms[a](torch.mul(paired, others, out=product))
                        labels[stat][a].append(histogram.roll(shift * side, 1))
        right = self._halves[1].axes
        joined = [torch.cat([m.roll(s * (a in right), 1) for s in range(pairings)], 1) for a, m in enumerate(masks)]
        return States(
            torch.cat(joined).T.bool(),
            {stat: torch.cat([torch.cat(parts, 1) for parts in axes]).T for stat, axes in labels.items()},
        )


def draw_states(
    sample: Sample,
    dimensions: Sequence[Dimension],
    budget: Budget,
    seed: int,
    workload: Sequence[Request] = (),
    strategy: Ranges = Ranges.LENGTH_FIRST,
    brushed: float | None = None,
    most: int = 200_000,
) -> States:
    """As many labelled states as time and memory allow.

    The share `brushed` has a range on every axis, as in the paper. The others have a few filters of any kind, or come
    from the workload.
    """
    rng, labeller = random.Random(seed), Labeller(sample)
    axes = [(d, dimension, axis) for d, dimension in enumerate(dimensions) for axis in dimension.axes]
    scales = [
        axis_scales(dimension, axis, np.bincount(codes, sample.values[ROWS], len(axis.keys)))
        for (_, dimension, axis), codes in zip(axes, sample.codes, strict=True)
    ]
    if brushed is None:
        # A range of names means little.
        brushed = 0.6 if all(is_ordered(x) or x.size <= 30 for x in dimensions) else 0.1

    def select(a: int, kind: float, request: Request | None) -> Selection:
        d, _, axis = axes[a]
        if request is not None and d in request.masks:
            return np.bincount(axis.codes, request.masks[d], len(axis.keys)) > 0
        if request is None and kind < brushed:
            return scales[a][0].brush(rng, strategy)
        if request is None and rng.random() < min(2.3 / len(axes), 0.7):
            return (scales[a][0] if rng.random() < 0.55 else rng.choice(scales[a])).select(rng)
        return np.ones(len(axis.keys), bool)

    pairings = min(_PAIRINGS, labeller.block)
    size, positions = labeller.block * pairings, sum(sample.sizes)
    blocks = max(min(most, _MAX_BYTES // (positions * (1 + 4 * len(sample.values)))) // size, 2)
    # Memory is taken only as these are filled.
    masks = torch.empty(blocks * size, positions, dtype=torch.bool)
    labels = {stat: torch.empty(blocks * size, positions) for stat in sample.values}
    count = 0
    for block, _ in enumerate(budget.steps("labelling", least=2, most=blocks)):
        kind = block * 0.618034 % 1  # Evenly spread, however few blocks there are.
        real = workload and block % 3 == 1 and block // 3 * labeller.block < 30 * len(workload)
        requests = [rng.choice(workload) if real else None for _ in range(labeller.block)]
        states = labeller.label([np.stack([select(a, kind, r) for r in requests]) for a in range(len(axes))], pairings)
        masks[count : count + size] = states.masks
        for stat, values in states.labels.items():
            labels[stat][count : count + size] = values
        count += size
    return States(masks[:count], {stat: values[:count] for stat, values in labels.items()})


def _combine(codes: Sequence[NDArray[Any]], sizes: Sequence[int], cells: int) -> tuple[NDArray[np.int32], int]:
    """Numbers the combinations that occur, and counts them."""
    ids, count = np.zeros(cells, np.int32), 1
    for column, size in zip(codes, sizes, strict=True):
        keys = ids.astype(np.int64) * size + column
        if count * size <= 8 * cells:
            numbers = np.zeros(count * size, np.int32)
            numbers[keys] = 1
            ids = (np.cumsum(numbers, dtype=np.int32) - 1)[keys]
        else:
            ids = np.unique(keys, return_inverse=True)[1].astype(np.int32)
        count = int(ids.max()) + 1
    return ids, count


def _halve(sample: Sample) -> tuple[list[int], list[int]]:
    """Moves axes to the left half one by one, and returns the split with the least work."""
    stride = len(sample) // 100_000 + 1
    codes = [column[::stride] for column in sample.codes]

    def combinations(axes: list[int]) -> int:
        return _combine([codes[a] for a in axes], [sample.sizes[a] for a in axes], len(codes[0]))[1]

    left: list[int] = []
    right = list(range(len(codes)))
    splits = [(np.inf, left, right)]
    while len(right) > 1:
        # Axes that determine each other belong together: take the one that adds fewest combinations for its size.
        have = combinations(left)
        gains = {a: np.log(combinations([*left, a]) / have) / np.log(sample.sizes[a] + 1) for a in right}
        moved = min(right, key=gains.__getitem__) if left else _most_dependent(codes, sample.sizes)
        left, right = [*left, moved], [a for a in right if a != moved]
        splits.append((sum(combinations(half) * len(half) for half in (left, right)), left, right))
    return min(splits, key=lambda split: split[0])[1:]


def _most_dependent(codes: Sequence[NDArray[Any]], sizes: Sequence[int]) -> int:
    """An axis of the pair that fills the least of its grid."""
    cells = len(codes[0])
    fills = {
        (a, b): _combine([codes[a], codes[b]], [sizes[a], sizes[b]], cells)[1] / min(sizes[a] * sizes[b], cells)
        for a in range(len(codes))
        for b in range(a)
    }
    return min(fills, key=fills.__getitem__)[0]
