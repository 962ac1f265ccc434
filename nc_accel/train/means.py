"""How the product network learns a measure: which axes carry it, and their parameters."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.difficulty import bin_ranges
from nc_accel.engines.network import Tensors
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.template.bins import Dimension, Measure
from nc_accel.train.sample import Sample

_MOST_AXES = 5


class MeasureHead:
    """In each component, a measure's mean is a sum over a few axes, and its share of non-NULL rows follows one.

    A measure that is also a dimension needs only that axis, whose bins confine its values.
    """

    def __init__(
        self, measure: Measure, dimensions: Sequence[Dimension], sample: Sample, rank: int, device: str
    ) -> None:
        self.name = measure.column.name
        self.count, self.sum = sample.count(self.name), Stat(Op.SUM, self.name)
        self._standard = sample.standards.get(self.name, (0.0, 1.0))
        self.unit = max(abs(measure.low), abs(measure.high)) or 1.0
        """What stored means are multiples of, so that no value is too large for float32."""
        owners = [dimension for dimension in dimensions for _ in dimension.axes]
        own = next((a for a, dimension in enumerate(owners) if dimension.name == self.name), None)

        def tensor(values: NDArray[np.float64]) -> torch.Tensor:
            return torch.tensor(values, dtype=torch.float32, device=device)[:, None]

        self._logits, self._bases = {}, {}
        if measure.nullable:
            for a, rates in _explain(sample, ROWS, self.count, own, 1).items():
                self._logits[a] = tensor(rates).double().logit(1e-9).float().repeat(1, rank)
        if measure.finite:
            self._bases = {a: tensor(x) for a, x in _explain(sample, self.count, self.sum, own, _MOST_AXES).items()}
        self._offsets = {a: torch.zeros(len(base), rank, device=device) for a, base in self._bases.items()}
        self._shared = torch.zeros(rank, device=device)
        self._limits = None
        if own is not None and measure.finite:
            low, high = (
                np.nan_to_num(bin_ranges(owners[own]), nan=self._standard[0]) - self._standard[0]
            ) / self._standard[1]
            ends = np.zeros((2, sample.sizes[own]))
            ends[:, owners[own].axes[0].codes] = low, high
            self._limits = tensor(ends[0]), tensor(ends[1])

    @property
    def parameters(self) -> list[torch.Tensor]:
        return [*self._logits.values(), *self._offsets.values(), self._shared]

    def filled(self) -> dict[int, torch.Tensor]:
        """[positions, rank] by axis: the share of rows that have a value."""
        return {a: logits.sigmoid() for a, logits in self._logits.items()}

    def means(self) -> dict[int, torch.Tensor]:
        """[positions, rank] by axis: what each adds to the mean, in standard scores."""
        if self._limits is not None:
            (low, high), ((a, base),) = self._limits, self._bases.items()
            pace = ((high - low) / 8).clamp(max=1)
            return {a: (base + pace * (self._offsets[a] + self._shared)).clamp(low, high)}
        shared = self._shared / max(len(self._bases), 1)
        return {a: base + 0.3 * self._offsets[a] + shared for a, base in self._bases.items()}

    def export(self, m: int) -> Tensors:
        centre, spread = self._standard
        tensors = {f"filled.{m}.{a}": x.detach().cpu().numpy().astype(np.float16) for a, x in self.filled().items()}
        for a, scores in self.means().items():
            base = self._bases[a].cpu().numpy().astype(np.float64)
            tensors[f"mean.{m}.{a}"] = ((base[:, 0] * spread + centre) / self.unit).astype(np.float32)
            tensors[f"offset.{m}.{a}"] = ((scores.detach().cpu().numpy() - base) * spread / self.unit).astype(
                np.float16
            )
            centre = 0.0
        return tensors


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
        gain, a, effect = max(candidates, key=lambda candidate: candidate[0])
        if effects and gain < 1e-3 * weights.sum():
            break
        effects[a] = effect
        residue = residue - effect[sample.codes[a][::stride]] * weights
    return effects
