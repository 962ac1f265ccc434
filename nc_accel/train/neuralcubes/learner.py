"""NeuralCubes' parameters, and its loss on a mini-batch of whole states."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from nc_accel.engines.network import Tensors
from nc_accel.engines.neuralcubes.network import MAX_LOGARITHM, forward
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.template.bins import Measure
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.train.neuralcubes.branches import Tiles
from nc_accel.train.neuralcubes.states import States

_MOST_TILES = 48
"""A larger view is sampled anew in each step."""
_RANGES = 4
"""Beside its tiles, a view is asked for this many wider selections, as totals and coarser groups need."""
_MEAN_WEIGHT = 0.5


class Learner:
    def __init__(
        self, spec: NeuralCubesSpec, states: States, measures: Sequence[Measure], seed: int, device: str
    ) -> None:
        self._spec, self._states, self._measures, self._device = spec, states, measures, device
        self._rng = np.random.default_rng(seed)
        # The regressor does most of the work, which takes half the time in bfloat16 where the CPU has that.
        native = device == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
        self._precision = torch.bfloat16 if native else torch.float32
        self._widths: dict[str, list[int]] = {}
        for b, tiles in enumerate(states.tiles):
            encoder = [sum(tiles.shares.shape), *(spec.pair_encoder if len(tiles.branch) == 2 else spec.encoder)]
            self._widths[f"encoder.{b}"] = encoder
            self._widths[f"projector.{b}"] = [encoder[-1], *spec.projector, 2]
            self._widths[f"decoder.{b}"] = [2, *spec.projector[::-1], *encoder[::-1]]
        self._embedded = [self._widths[f"encoder.{b}"][-1] for b in range(len(states.tiles))]
        self._widths["regressor"] = [sum(self._embedded), *spec.regressor, 1 + 2 * len(measures)]
        generator, pieces = torch.Generator().manual_seed(seed), []
        for name, widths in self._widths.items():
            for i, (inputs, outputs) in enumerate(pairwise(widths)):
                weights = torch.randn(inputs, outputs, generator=generator) * inputs**-0.5
                if name == "regressor" and i == len(widths) - 2:
                    weights.zero_()  # The branches start out independent.
                pieces += [weights.ravel(), torch.zeros(outputs)]
        # Each share of rows with a value starts at the table's own.
        for m, measure in enumerate(measures):
            if (counts := states.labels.get(Stat(Op.COUNT, measure.column.name))) is not None:
                pieces[-1][1 + 2 * m] = (counts.sum() / states.labels[ROWS].sum().clamp(min=1)).logit(1e-4)
        self._sizes = [len(piece) for piece in pieces]
        self.parameters = torch.cat(pieces).to(device).requires_grad_()
        """All in one tensor, so that a step of the optimiser is a few operations."""
        self._shares = [self._put(tiles.shares[tiles.positions]) for tiles in states.tiles]
        # An error counts by the noise that chance would give, so that small groups are learned too.
        self._unit = float((states.labels[ROWS][:2000] + 10).sqrt().mean())

    def loss(self) -> Tensor:
        """L1 and L2 of the predictions, and the autoencoders' cross-entropy, on a fresh mini-batch."""
        spec, states, stacks = self._spec, self._states, self._stacks(self.parameters)
        batch = self._rng.integers(len(states), size=spec.batch)
        labels = torch.stack([values[batch] for values in states.labels.values()]).to(self._device)
        (first, biases), *regressor = stacks["regressor"]
        terms, shares, truths, reconstruction = [], [], [], torch.zeros((), device=self._device)
        views = labels.split([len(tiles) for tiles in states.tiles], 2)
        for b, (tiles, entry) in enumerate(zip(states.tiles, first.split(self._embedded), strict=True)):
            # The states' own selections, then those that all of them are asked for.
            selections = np.concatenate([states.selections[b][batch], self._queries(tiles, states.selections[b])])
            hot, covered = self._put(selections), self._put(tiles.covered(selections))
            embedded = forward(stacks[f"encoder.{b}"], hot)
            terms.append((embedded @ entry).split([spec.batch, len(hot) - spec.batch]))
            shares.append(covered @ self._shares[b])
            truths.append(views[b] @ covered[spec.batch :].T)
            if spec.reconstruction:
                decoded = forward(stacks[f"decoder.{b}"], forward(stacks[f"projector.{b}"], embedded))
                reconstruction = reconstruction + binary_cross_entropy_with_logits(decoded, hot)
        # The first layer is a sum over branches, so a view swaps one term of its state's.
        total = sum((own for own, _ in terms), biases)
        kind = self._precision
        inputs = torch.cat([(total - own).to(kind) + asked.to(kind)[:, None] for own, asked in terms]).flatten(0, 1)
        for weights, more in regressor:
            inputs = torch.addmm(more.to(kind), inputs.relu_(), weights.to(kind))
        owns = torch.stack([share[: spec.batch] for share in shares])
        others = [torch.cat([owns[:b], owns[b + 1 :]]).prod(0) * states.rows for b in range(len(shares))]
        independent = torch.cat([x[:, None] * share[spec.batch :] for x, share in zip(others, shares, strict=True)], 1)
        outputs = inputs.float().unflatten(0, (-1, spec.batch)).transpose(0, 1)
        errors = self._errors(outputs, independent, dict(zip(states.labels, torch.cat(truths, 2), strict=True)))
        prediction = (spec.l1 * errors.abs() + spec.l2 * errors.square()).sum(0).mean() / self._unit**0.5
        return prediction + spec.reconstruction * reconstruction

    def matrices(self, flat: Tensor) -> list[Tensor]:
        """The weights that predictions depend on, as views of the parameters or of their gradient."""
        stacks = self._stacks(flat).items()
        return [
            weights for name, layers in stacks if name.startswith(("encoder", "regressor")) for weights, _ in layers
        ]

    def export(self) -> Tensors:
        tensors: Tensors = {f"shares.{b}": tiles.shares for b, tiles in enumerate(self._states.tiles)}
        for name, layers in self._stacks(self.parameters).items():
            for i, layer in enumerate(() if name.startswith("decoder") else layers):
                for kind, values in zip(("weights", "biases"), layer, strict=True):
                    tensors[f"{name}.{i}.{kind}"] = values.detach().cpu().numpy().astype(np.float16)
        return tensors

    def _errors(self, outputs: Tensor, independent: Tensor, truth: dict[Stat, Tensor]) -> Tensor:
        """[stats, states, queries]"""
        rows, scale = truth[ROWS], (truth[ROWS] + 10).rsqrt()
        errors = [independent * outputs[..., 0].clamp(max=MAX_LOGARITHM).exp() - rows]
        for m, measure in enumerate(self._measures):
            counts = truth.get(Stat(Op.COUNT, measure.column.name), rows)
            if measure.nullable:
                errors.append(rows * outputs[..., 1 + 2 * m].sigmoid() - counts)
            if measure.finite:
                sums = truth[Stat(Op.SUM, measure.column.name)]
                errors.append((counts * outputs[..., 2 + 2 * m] - sums) * (_MEAN_WEIGHT / len(self._measures)))
        return torch.stack(errors) * scale

    def _queries(self, tiles: Tiles, known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """[queries, positions] The view's tiles, some states' selections and, for a pair, strips of the map."""
        rng, pair = self._rng, len(tiles.branch) == 2
        chosen = np.arange(len(tiles))
        if len(tiles) > _MOST_TILES:
            chances = np.sqrt(tiles.shares[tiles.positions], dtype=np.float64)
            chosen = rng.choice(len(tiles), _MOST_TILES, replace=False, p=chances / chances.sum())
        singles = np.zeros((len(chosen), known.shape[1]), bool)
        for start, positions in zip((0, len(tiles.shares)), tiles.positions, strict=False):
            singles[np.arange(len(chosen)), start + positions[chosen]] = True
        wider = known[rng.integers(len(known), size=_RANGES + 16 * pair)]
        if pair:
            strips, edge = singles[rng.integers(len(singles), size=16)], len(tiles.shares)
            wider[:8, :edge], wider[8:16, edge:] = strips[:8, :edge], strips[8:, edge:]
        return np.concatenate([singles, wider])

    def _stacks(self, flat: Tensor) -> dict[str, list[tuple[Tensor, Tensor]]]:
        pieces = iter(flat.split(self._sizes))
        return {
            name: [(next(pieces).view(shape), next(pieces)) for shape in pairwise(widths)]
            for name, widths in self._widths.items()
        }

    def _put(self, array: NDArray[np.generic]) -> Tensor:
        return torch.from_numpy(array.astype(np.float32)).to(self._device)
