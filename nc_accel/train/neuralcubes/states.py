"""The training set: states drawn from the user model, each with the exact view of every branch."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.neuralcubes.boxes import boxes_of
from nc_accel.engines.neuralcubes.network import Branch
from nc_accel.engines.request import ROWS, Request, Stat, Unanswerable
from nc_accel.template.bins import Dimension
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.train.batches import Labeller
from nc_accel.train.budget import Budget
from nc_accel.train.neuralcubes.branches import Tiles
from nc_accel.train.sample import Sample
from nc_accel.train.states import Ranges, Selection, axis_scales

_BLOCK = 32
_PAIRINGS = 4
_MAX_BYTES = 500 * 2**20


@dataclass(frozen=True)
class States:
    tiles: list[Tiles]
    """[branches]"""
    selections: list[NDArray[np.bool_]]
    """[branches][states, positions]"""
    labels: dict[Stat, torch.Tensor]
    """[states, the tiles of all branches] Each tile's stats under the selections of all other branches."""
    rows: float

    def __len__(self) -> int:
        return len(self.selections[0])


class UserModel:
    """Draws states, each [axes][positions], with axes numbered through all dimensions."""

    def __init__(
        self,
        spec: NeuralCubesSpec,
        sample: Sample,
        dimensions: Sequence[Dimension],
        workload: Sequence[Request],
        seed: int,
    ) -> None:
        self._spec, self._dimensions, self._workload, self._rng = spec, dimensions, workload, random.Random(seed)
        axes = [(dimension, axis) for dimension in dimensions for axis in dimension.axes]
        self._scales = [
            axis_scales(dimension, axis, np.bincount(codes, sample.values[ROWS], len(axis.keys)))
            for (dimension, axis), codes in zip(axes, sample.codes, strict=True)
        ]

    def draw(self, block: int) -> list[list[Selection]]:
        """States of one kind, since labelling also joins the halves of neighbours. Kinds are evenly spread."""
        if self._workload and block % 3 == 1:
            return [self._real() for _ in range(_BLOCK)]
        draw = self._brushed if (block * 0.618034) % 1 < self._spec.brushed else self._filtered
        return [draw() for _ in range(_BLOCK)]

    def _brushed(self) -> list[Selection]:
        return [scales[0].brush(self._rng, Ranges(self._spec.ranges)) for scales in self._scales]

    def _filtered(self) -> list[Selection]:
        rng, chance = self._rng, min(2.5 / len(self._scales), 0.7)
        return [
            (scales[0] if rng.random() < 0.55 else rng.choice(scales)).select(rng)
            if rng.random() < chance
            else np.ones(len(scales[0].grouping.ids), bool)
            for scales in self._scales
        ]

    def _real(self) -> list[Selection]:
        """A query's filters. Views supply one grouping, so each further one is narrowed to a group."""
        request = self._rng.choice(self._workload)
        narrowed = self._rng.sample(sorted(request.groupings), max(len(request.groupings) - 1, 0))
        state = []
        for d, dimension in enumerate(self._dimensions):
            mask = np.ceil(request.masks[d]) if d in request.masks else np.ones(dimension.size, np.float32)
            if not mask.any():
                return self._filtered()
            if d in narrowed:
                ids = request.groupings[d].ids
                mask *= ids == self._rng.choice(ids[mask > 0].tolist())
            try:
                boxes = boxes_of(dimension, mask, None)
            except Unanswerable:
                return self._filtered()
            box = self._rng.randrange(len(boxes.groups))
            state += [sets[box] for sets in boxes.sets]
        return state


def draw_states(
    spec: NeuralCubesSpec,
    sample: Sample,
    dimensions: Sequence[Dimension],
    branches: Sequence[Branch],
    budget: Budget,
    seed: int,
    workload: Sequence[Request] = (),
) -> States:
    """As many labelled states as the template, time and memory allow."""
    firsts = np.cumsum([0, *(len(dimension.axes) for dimension in dimensions)])
    members = [[int(firsts[d]) + a for d, a in branch] for branch in branches]
    tiles, codes = [], []
    for branch, axes in zip(branches, members, strict=True):
        shape = [sample.sizes[a] for a in axes]
        places = np.ravel_multi_index([sample.codes[a] for a in axes], shape)
        rows = np.bincount(places, sample.values[ROWS], int(np.prod(shape)))
        tiles.append(Tiles.of(branch, rows.reshape(shape)))
        codes.append((np.cumsum(rows > 0, dtype=np.int32) - 1)[places])
    # To the labeller, a branch is one axis whose positions are its tiles.
    labeller = Labeller(replace(sample, codes=codes, sizes=[len(own) for own in tiles]))
    user = UserModel(spec, sample, dimensions, workload, seed)

    size, width = _BLOCK * _PAIRINGS, sum(map(len, tiles))
    most = min(spec.states, max(_MAX_BYTES // (4 * width * len(sample.values) + sum(sample.sizes)), size))
    blocks = -(-most // size)
    selections = [np.empty((blocks * size, sum(own.shares.shape)), bool) for own in tiles]
    labels = {stat: torch.empty(blocks * size, width) for stat in sample.values}
    count = 0
    for block, _ in enumerate(budget.steps("labelling", least=2, most=blocks)):
        drawn = user.draw(block)
        hots = [np.array([np.concatenate([state[a] for a in axes]) for state in drawn]) for axes in members]
        covered = [own.covered(hot) for own, hot in zip(tiles, hots, strict=True)]
        labelled = labeller.label(covered, _PAIRINGS)
        paired = np.split(labelled.masks.numpy(), np.cumsum([len(own) for own in tiles])[:-1], axis=1)
        for kept, hot, before, after in zip(selections, hots, covered, paired, strict=True):
            kept[count : count + size] = hot[_origins(before, after)]
        for stat, values in labelled.labels.items():
            labels[stat][count : count + size] = values
        count += size
    count, total = min(count, most), float(sample.values[ROWS].sum(dtype=np.float64))
    return States(tiles, [own[:count] for own in selections], {s: x[:count] for s, x in labels.items()}, total)


def _origins(before: NDArray[np.bool_], after: NDArray[np.bool_]) -> list[int]:
    """For each selection after pairing, a drawn one that covers the same tiles."""
    known = {row.tobytes(): i for i, row in enumerate(before)}
    return [known[row.tobytes()] for row in after]
