"""How the product network learns a measure: which axes carry it, and their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nc_accel.engines.difficulty import bin_ranges
from nc_accel.engines.network import Tensors
from nc_accel.engines.product import mean_unit
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.template.bins import Dimension, Measure
from nc_accel.train.adam import Adam
from nc_accel.train.cube import Cube
from nc_accel.train.sample import Sample

_MOST_AXES = 5


class Head(ABC):
    """Learns `sum / count` in each component, as a sum over a few axes."""

    count: Stat
    sum: Stat

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = [parameter.requires_grad_() for parameter in parameters]
        self._adams = [Adam(parameter) for parameter in parameters]

    @abstractmethod
    def means(self) -> dict[int, Tensor]:
        """[positions, rank] by axis: what each adds."""

    @abstractmethod
    def export(self) -> Tensors:
        """Its part of the network's tensors."""

    def filled(self) -> dict[int, Tensor]:
        """[positions, rank] by axis: the share of the rows that `count` counts."""
        return {}

    def step(self, slopes: Sequence[tuple[Tensor, Tensor]], rate: float) -> None:
        """Takes each result of `means` with its gradient."""
        # As one number, since autograd imports sympy to check the shapes of gradients that it is given.
        change = torch.stack([means.ravel() @ gradient.ravel() for means, gradient in slopes]).sum()
        for adam, gradient in zip(self._adams, torch.autograd.grad(change, self._parameters), strict=True):
            adam.step(gradient.clone(), rate)


class FilledHead(Head):
    """The share of rows in which a measure is not NULL. It follows the one axis that tells most about it."""

    def __init__(self, m: int, name: str, own: int | None, sample: Sample, rank: int, device: str) -> None:
        self._m, self.count, self.sum = m, ROWS, Stat(Op.COUNT, name)
        ((self._axis, rates),) = _explain(sample, ROWS, self.sum, own, 1).items()
        self._logits = torch.from_numpy(rates).logit(1e-9).float().to(device)[:, None].repeat(1, rank)
        super().__init__([self._logits])

    def means(self) -> dict[int, Tensor]:
        return {self._axis: self._logits.sigmoid()}

    def export(self) -> Tensors:
        return {f"filled.{self._m}.{a}": x.detach().half().cpu().numpy() for a, x in self.means().items()}


class MeanHead(Head):
    """A measure's mean, in standard scores. If it is also a dimension, it needs only that axis, which confines it."""

    def __init__(
        self,
        m: int,
        measure: Measure,
        own: tuple[int, Dimension] | None,
        filled: Head | None,
        sample: Sample,
        rank: int,
        device: str,
    ) -> None:
        name = measure.column.name
        self._m, self._filled, self._unit = m, filled, mean_unit(measure)
        self.count, self.sum = sample.count(name), Stat(Op.SUM, name)
        self._centre, self._spread = sample.standards[name]

        def column(values: NDArray[np.float64]) -> Tensor:
            return torch.tensor(values, dtype=torch.float32, device=device)[:, None]

        effects = _explain(sample, self.count, self.sum, own and own[0], _MOST_AXES)
        self._bases = {a: column(effect) for a, effect in effects.items()}
        self._offsets = {a: torch.zeros(len(effect), rank, device=device) for a, effect in effects.items()}
        self._shared = torch.zeros(rank, device=device)
        self._limits = None
        if own is not None:
            ends = np.zeros((2, sample.sizes[own[0]]))
            ends[:, own[1].axes[0].codes] = np.nan_to_num((bin_ranges(own[1]) - self._centre) / self._spread)
            self._limits = column(ends[0]), column(ends[1])
        super().__init__([*self._offsets.values(), self._shared])

    def means(self) -> dict[int, Tensor]:
        if self._limits is not None:
            (low, high), ((a, base),) = self._limits, self._bases.items()
            pace = ((high - low) / 8).clamp(max=1)
            return {a: (base + pace * (self._offsets[a] + self._shared)).clamp(low, high)}
        shared = self._shared / len(self._bases)
        return {a: base + 0.3 * self._offsets[a] + shared for a, base in self._bases.items()}

    def filled(self) -> dict[int, Tensor]:
        return {a: x.detach() + 1e-9 for a, x in self._filled.means().items()} if self._filled else {}

    def export(self) -> Tensors:
        tensors: Tensors = {}
        centre, scale = self._centre / self._unit, self._spread / self._unit
        for a, scores in self.means().items():
            base = self._bases[a].cpu().double()
            tensors[f"mean.{self._m}.{a}"] = (base[:, 0] * scale + centre).float().numpy()
            tensors[f"offset.{self._m}.{a}"] = ((scores.detach().cpu() - base) * scale).half().numpy()
            centre = 0.0
        return tensors


def heads_for(cube: Cube, sample: Sample, rank: int, device: str) -> list[Head]:
    owners = [dimension for dimension in cube.dimensions for _ in dimension.axes]
    heads: list[Head] = []
    for m, measure in enumerate(cube.measures):
        name, filled = measure.column.name, None
        own = next(((a, dimension) for a, dimension in enumerate(owners) if dimension.name == name), None)
        if measure.nullable:
            heads.append(filled := FilledHead(m, name, own and own[0], sample, rank, device))
        if measure.finite:
            heads.append(MeanHead(m, measure, own, filled, sample, rank, device))
    return heads


def _explain(sample: Sample, count: Stat, total: Stat, own: int | None, most: int) -> dict[int, NDArray[np.float64]]:
    """Picks the axes that best explain `total / count`, one by one, each with its effect by position."""
    stride = 1 if own is not None else len(sample) // 500_000 + 1
    weights, residue = sample.values[count][::stride], sample.values[total][::stride].astype(np.float64)
    effects: dict[int, NDArray[np.float64]] = {}
    while len(effects) < (most if own is None else 1):
        candidates = []
        for a in [own] if own is not None else set(range(len(sample.sizes))) - set(effects):
            codes, size = sample.codes[a][::stride], sample.sizes[a]
            rows = np.maximum(np.bincount(codes, weights, size), 1e-9)
            effect = np.bincount(codes, residue, size) / rows
            candidates.append((float(effect**2 @ rows), a, effect))
        if not candidates:
            break
        gain, a, effect = max(candidates, key=lambda candidate: candidate[0])
        if effects and gain < 1e-3 * weights.sum():
            break
        effects[a] = effect
        residue = residue - effect[sample.codes[a][::stride]] * weights
    return effects
