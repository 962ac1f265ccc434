"""The NeuralCubes network's forward pass.

A branch is one axis, or the two of a spatial pair. For one selection on every branch:

    embedding[b] = encoder[b](the many-hots of b's axes, end to end)
    output = regressor(all embeddings, end to end)
    ROWS = rows * product over b of (the share of rows in b's selection) * exp(output[0])

So the regressor learns how the branches depend on each other, not the size of each. For the measure at position m,
COUNT is ROWS, times `sigmoid(output[1 + 2m])` if it is nullable, and the mean is `centre + spread * output[2 + 2m]`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.devices import Array, get, put
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.neuralcubes.boxes import Boxes, boxes_of
from nc_accel.engines.request import ROWS, Op, Request, Stat, Unanswerable
from nc_accel.template.bins import Dimension, Measure

Layers = Sequence[tuple[Array, Array]]
"""Weights [inputs, outputs] and biases [outputs]."""
Branch = tuple[tuple[int, int], ...]
"""Its axes, each as a dimension's position and the axis's within it."""

MAX_BATCH = 2**17
MAX_LOGARITHM = 20.0
"""`output[0]` is cut off here."""
_CHUNK = 2048


def forward(layers: Layers, values: Array) -> Array:
    """Affine layers with ReLU between them and none after the last, for NumPy arrays and torch tensors alike."""
    for i, (weights, biases) in enumerate(layers):
        values = (values.clip(min=0) if i else values) @ weights + biases
    return values


class _Part(NamedTuple):
    """What the boxes of one dimension, or of a pair, bring to the batch."""

    inputs: Array
    """[boxes, width] Their terms of the regressor's first layer."""
    shares: NDArray[np.float64]
    places: NDArray[np.intp]
    """[boxes] Their terms of the place in the flattened answer."""


class NeuralCubesNetwork:
    """`meta` has `rows`, `branches` and `standards` ([measures][centre, spread]). The tensors are:

    - `shares.{b}` [positions], or [positions, positions] for a pair: the share of all rows at each;
    - `{stack}.{layer}.weights` and `{stack}.{layer}.biases`, for the stacks `regressor`, `encoder.{b}` and
      `projector.{b}`, which takes an embedding to its two latent coordinates. Only training needs the decoders.
    """

    kind: ClassVar[str] = "neuralcubes"

    def __init__(
        self,
        meta: Json,
        tensors: Tensors,
        dimensions: Sequence[Dimension],
        measures: Sequence[Measure],
        device: str | None = None,
    ) -> None:
        self._meta, self._tensors, self._dimensions, self._measures = meta, tensors, dimensions, measures
        self._device = device
        self.branches: list[Branch] = [tuple((d, a) for d, a in branch) for branch in meta["branches"]]
        self._encoders = [self._stack(f"encoder.{b}") for b in range(len(self.branches))]
        self._projectors = [self._stack(f"projector.{b}") for b in range(len(self.branches))]
        (first, self._biases), *self._regressor = self._stack("regressor")
        ends = np.cumsum([len(encoder[-1][1]) for encoder in self._encoders]).tolist()
        self._entries = [first[start:end] for start, end in zip([0, *ends], ends, strict=False)]
        self._units: dict[tuple[int, ...], list[int]] = {}  # The branches of each dimension or pair.
        for b, branch in enumerate(self.branches):
            self._units.setdefault(tuple(d for d, _ in branch), []).append(b)
        self._open = {unit: self._part(unit, Request({}, {}, ()), {}) for unit in self._units}

    def predict(self, request: Request) -> Mapping[Stat, NDArray[np.floating[Any]]]:
        grouped = sorted(request.groupings)
        shape = [request.groupings[d].size for d in grouped]
        strides = {d: math.prod(shape[i + 1 :]) for i, d in enumerate(grouped)}
        touched = {*request.masks, *grouped}
        parts = [self._open[u] if touched.isdisjoint(u) else self._part(u, request, strides) for u in self._units]
        outputs, shares, places = self._regress(parts)

        def add_up(values: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.bincount(places, values, math.prod(shape)).astype(np.float64).reshape(shape)

        rows = self._meta["rows"] * shares * np.exp(np.minimum(outputs[:, 0], MAX_LOGARITHM))
        prediction = {ROWS: add_up(rows)}
        named = {stat.measure for stat in request.stats}
        for m, measure in enumerate(self._measures):
            if (name := measure.column.name) in named:
                counts = rows * (1 + np.tanh(outputs[:, 1 + 2 * m] / 2)) / 2 if measure.nullable else rows
                prediction[Stat(Op.COUNT, name)] = add_up(counts)
                if measure.finite:
                    centre, spread = self._meta["standards"][m]
                    prediction[Stat(Op.SUM, name)] = add_up(counts * (centre + spread * outputs[:, 2 + 2 * m]))
        return prediction

    def embed(self, branch: int, selections: NDArray[Any]) -> NDArray[np.float32]:
        """[selections, width], from many-hots [selections, positions]."""
        return get(self._embed(branch, selections))

    def project(self, branch: int, selections: NDArray[Any]) -> NDArray[np.float32]:
        """[selections, 2]"""
        return get(forward(self._projectors[branch], self._embed(branch, selections)))

    def to(self, device: str) -> Self:
        return type(self)(self._meta, self._tensors, self._dimensions, self._measures, device)

    def dump(self) -> tuple[Json, Tensors]:
        return self._meta, self._tensors

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        return cls(meta, tensors, dimensions, measures)

    def _regress(self, parts: Sequence[_Part]) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.intp]]:
        """The outputs, shares and places of every combination of the parts' boxes, as one batch."""
        several = [part for part in parts if len(part.shares) != 1]
        size = math.prod(len(part.shares) for part in several)
        if size > MAX_BATCH:
            raise Unanswerable("it has too many groups for the network")
        common, shares, places = self._biases[None], np.ones(size), np.zeros(size, np.intp)
        for part in parts:
            if len(part.shares) == 1:
                common, shares, places = common + part.inputs, shares * part.shares, places + part.places
        picks = np.indices([len(part.shares) for part in several]).reshape(len(several), size)
        for part, pick in zip(several, picks, strict=True):
            shares, places = shares * part.shares[pick], places + part.places[pick]
        outputs = np.empty((size, 1 + 2 * len(self._measures)))
        for start in range(0, size, _CHUNK):
            chunk, inputs = slice(start, start + _CHUNK), common
            for part, pick in zip(several, picks, strict=True):
                inputs = inputs + part.inputs[put(pick[chunk], self._device)]
            outputs[chunk] = get(forward(self._regressor, inputs.clip(min=0)))
        return outputs, shares, places

    def _part(self, unit: tuple[int, ...], request: Request, strides: Mapping[int, int]) -> _Part:
        found = [boxes_of(self._dimensions[d], request.masks.get(d), request.groupings.get(d)) for d in unit]
        if len(unit) == 2:
            return self._pair(self._units[unit][0], found[0], found[1], [strides.get(d, 0) for d in unit])
        (sets, groups, shares), inputs = found[0], 0
        for b in self._units[unit]:
            selections = sets[self.branches[b][0][1]]
            inputs = inputs + self._embed(b, selections) @ self._entries[b]
            shares = shares * (selections @ self._tensors[f"shares.{b}"])
        return _Part(inputs, shares, groups * strides.get(unit[0], 0))

    def _pair(self, b: int, x: Boxes, y: Boxes, strides: Sequence[int]) -> _Part:
        shares = x.sets[0] @ self._tensors[f"shares.{b}"] @ y.sets[0].T
        i, j = shares.nonzero()
        selections = np.concatenate([x.sets[0][i], y.sets[0][j]], axis=1)
        return _Part(
            self._embed(b, selections) @ self._entries[b],
            shares[i, j] * x.weights[i] * y.weights[j],
            x.groups[i] * strides[0] + y.groups[j] * strides[1],
        )

    def _embed(self, b: int, selections: NDArray[Any]) -> Array:
        return forward(self._encoders[b], put(selections.astype(np.float32), self._device))

    def _stack(self, name: str) -> Layers:
        layers: list[tuple[Array, Array]] = []
        while (prefix := f"{name}.{len(layers)}") + ".weights" in self._tensors:
            weights, biases = (self._tensors[f"{prefix}.{kind}"].astype(np.float32) for kind in ("weights", "biases"))
            layers.append((put(weights, self._device), put(biases, self._device)))
        return layers
