"""The NeuralCubes authors' own Brightkite states: 900 to fit and 100 to test. The rows behind them are not public."""

import lzma
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.network import Json
from nc_accel.engines.request import ROWS, Grouping, Request
from nc_accel.template.bins import Axis, Dimension
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.template.source import Column, Kind
from nc_accel.template.spec import DimensionSpec
from nc_accel.train import batches
from nc_accel.train.assess import relative_absolute_error
from nc_accel.train.mixture import Mixture
from nc_accel.train.neuralcubes.branches import Tiles
from nc_accel.train.neuralcubes.fit import fit_states
from nc_accel.train.neuralcubes.states import States
from nc_accel.train.tune import tune
from training.papers.lab import Experiment, Lab, clock, size_of

SIZES = {"month": 12, "weekday": 7, "hour": 24, "x": 20, "y": 20}
VIEWS = ((0,), (1,), (2,), (3, 4))
FITTED = 900
RANK = 512


@dataclass(frozen=True)
class Recorded:
    masks: list[NDArray[np.bool_]]
    """[attributes][states, bins]"""
    counts: list[NDArray[np.float32]]
    """[views][states, tiles]"""

    @classmethod
    def read(cls, lab: Lab) -> "Recorded":
        with lzma.open(lab.file("neuralcubes/brightkite_nyc_states.txt.xz"), "rt") as lines:
            numbers = np.loadtxt(lines, np.float32)
        masks = [
            (numbers[:, 2 * a, None] <= np.arange(size)) & (np.arange(size) < numbers[:, 2 * a + 1, None])
            for a, size in enumerate(SIZES.values())
        ]
        return cls(masks, np.split(numbers[:, 10:], [12, 19, 43], axis=1))

    @property
    def covered(self) -> list[NDArray[np.bool_]]:
        """[views][states, tiles]"""
        *times, x, y = self.masks
        return [*times, (x[:, :, None] & y[:, None]).reshape(len(x), -1)]

    def marginals(self) -> tuple[list[NDArray[Any]], float]:
        """Each view's shares, and the number of rows, as the fitted states suggest them."""
        shares = [counts[:FITTED].sum(0) / counts[:FITTED].sum() for counts in self.counts]
        passing = np.prod([own[:FITTED] @ share for own, share in zip(self.covered, shares, strict=True)], axis=0)
        return shares, float((self.counts[0] * self.masks[0])[:FITTED].sum() / passing.sum())

    def mark(self, views: list[NDArray[Any]]) -> Json:
        truth = np.hstack(self.counts)[FITTED:].ravel().astype(np.float64)
        return {"rae": {"count": relative_absolute_error(np.hstack(views).ravel(), truth)}}


def experiments() -> dict[str, Experiment]:
    return {"authors.neuralcubes": neuralcubes, "authors.product": product}


def neuralcubes(lab: Lab) -> Json:
    recorded, sizes = Recorded.read(lab), list(SIZES.values())
    shares, rows = recorded.marginals()
    tiles = [
        Tiles.of(tuple((d, 0) for d in view), share.reshape([sizes[d] for d in view]))
        for view, share in zip(VIEWS, shares, strict=True)
    ]
    labels = np.hstack([counts[:FITTED, share > 0] for counts, share in zip(recorded.counts, shares, strict=True)])
    selections = [np.hstack([recorded.masks[d][:FITTED] for d in view]) for view in VIEWS]
    states = States(tiles, selections, {ROWS: torch.from_numpy(labels)}, rows)
    dimensions = [_dimension(name, size) for name, size in SIZES.items()]
    with clock() as took:
        network = fit_states(NeuralCubesSpec(), states, dimensions, (), {}, lab.budget(60), 0, "cpu")

    def answer(state: int, view: tuple[int, ...]) -> NDArray[Any]:
        masks = {d: mask[state].astype(np.float32) for d, mask in enumerate(recorded.masks) if d not in view}
        groupings = {d: Grouping(np.arange(sizes[d], dtype=np.int32), sizes[d]) for d in view}
        return network.predict(Request(masks, groupings, (ROWS,)))[ROWS].ravel()

    views = [np.array([answer(state, view) for state in range(FITTED, len(recorded.masks[0]))]) for view in VIEWS]
    return took | {"bytes": size_of(network)} | recorded.mark(views)


def product(lab: Lab) -> Json:
    """Without cells there is nothing for EM, so this is the tuning step alone, with the map as one axis."""
    recorded, rng = Recorded.read(lab), np.random.default_rng(0)
    shares, rows = recorded.marginals()
    factors = []
    for share, sharpness in zip(shares, (0.3, 0.1, 0.1, 0.95), strict=True):
        seeds = np.arange(len(share))[:, None] == rng.choice(len(share), RANK, p=share / share.sum())
        factors.append(torch.from_numpy(sharpness * seeds + (1 - sharpness) * share[:, None]).float())
    masks, counts = (torch.from_numpy(np.hstack(side)[:FITTED]) for side in (recorded.covered, recorded.counts))
    mixture, states = Mixture(torch.full((RANK,), rows / RANK), factors), batches.States(masks, {ROWS: counts})
    with clock() as took:
        mixture = tune(mixture, (), states, lab.budget(30), 0, "cpu")
    tables = [factor.half().float().numpy() for factor in mixture.factors]
    embedded = [covered[FITTED:] @ table for covered, table in zip(recorded.covered, tables, strict=True)]
    others = [np.prod(embedded[:v] + embedded[v + 1 :], axis=0) * mixture.weights.numpy() for v in range(len(VIEWS))]
    views = [pooled @ table.T for pooled, table in zip(others, tables, strict=True)]
    return took | {"bytes": 2 * sum(table.size for table in tables) + 4 * RANK} | recorded.mark(views)


def _dimension(name: str, size: int) -> Dimension:
    texts, axis = tuple(map(str, range(size))), Axis("value", tuple(range(size)), np.arange(size, dtype=np.int32))
    return Dimension(Column(name, Kind.INTEGER, "integer", "int4"), DimensionSpec(), texts, texts, (axis,))
