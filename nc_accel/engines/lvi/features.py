"""A feature set: one stat of a view, with a network for each feature, all stacked into one pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.devices import Array, get, put
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import Op, Stat

_CHUNK = 2**19
"""The most activations of one layer to hold at once."""


def forward(inputs: Sequence[Array], layers: Sequence[tuple[Array, Array]], one_hot: bool) -> Array:
    """[features, entries, outputs], from each axis's rows [features, entries, width]. For NumPy and torch alike.

    One-hot inputs pick rows of the first layer, which add up. Embeddings go into the first layer end to end.
    """
    values: Array
    if one_hot:
        values = sum(inputs[1:], inputs[0])
    else:
        (weights, values), *layers = layers
        values, width = values[:, None], inputs[0].shape[2]
        for i, rows in enumerate(inputs):
            values = values + rows @ weights[:, i * width : (i + 1) * width]
    for weights, biases in layers:
        values = values.clip(min=0) @ weights + biases[:, None]
    return values


class FeatureSet:
    """A table [bins of each selected dimension..., features], whose entries are numbered in row-major order.

    `meta` has `stat` ([op, measure]), `input` (`one-hot` or `embedding`), `head`, and `layers`, their number. A value
    is `offsets + scales * y`, where y is the one output of a `regression`, or the place of a `classifier`'s
    greatest. Counts are then rounded. All is reckoned in float64, so that every machine stays within the checked
    errors. The tensors are:

    - `input.{i}` [features, bins, width] for each selected dimension;
    - `weights.{layer}` [features, inputs, outputs] and `biases.{layer}` [features, outputs];
    - `offsets` and `scales` [features];
    - `misses`, ascending, each `entry * features + feature`, and `corrections`, the true values that replace them;
    - `errors` [features], the most by which any entry is then wrong.
    """

    def __init__(self, meta: Json, tensors: Tensors, device: str | None = None) -> None:
        self.meta, self.tensors, self._device = meta, tensors, device
        self.stat = Stat(Op(meta["stat"][0]), meta["stat"][1])
        self.errors = tensors["errors"].astype(np.float64)
        self._inputs = [self._put(f"input.{i}") for i in range(sum(name.startswith("input.") for name in tensors))]
        self._layers = [(self._put(f"weights.{i}"), self._put(f"biases.{i}")) for i in range(meta["layers"])]
        self._misses = tensors["misses"].astype(np.int64)
        self.shape = tuple(table.shape[1] for table in self._inputs)
        self.width = max([self._inputs[0].shape[2], *(biases.shape[1] for _, biases in self._layers)])
        self.chunk = max(_CHUNK // (self.width * len(self.errors)), 1)
        """How many entries to evaluate at once."""

    def look_up(self, entries: NDArray[np.intp]) -> NDArray[np.float64]:
        """[entries, features] With the corrections."""
        values = np.empty((len(entries), len(self.errors)))
        for start in range(0, len(entries), self.chunk):
            outputs = self.outputs(entries[start : start + self.chunk])
            levels = outputs.argmax(2) if self.meta["head"] == "classifier" else outputs[:, :, 0]
            values[start : start + self.chunk] = self.values_of(levels.T)
        if len(self._misses):
            places = entries[:, None] * len(self.errors) + np.arange(len(self.errors))
            nearest = np.minimum(np.searchsorted(self._misses, places), len(self._misses) - 1)
            missed = self._misses[nearest] == places
            values[missed] = self.tensors["corrections"][nearest[missed]]
        return values

    def outputs(self, entries: NDArray[np.intp]) -> NDArray[np.float64]:
        """[features, entries, outputs]"""
        bins = np.unravel_index(entries, self.shape)
        inputs = [table[:, put(own, self._device)] for table, own in zip(self._inputs, bins, strict=True)]
        return get(forward(inputs, self._layers, self.meta["input"] == "one-hot"))

    def values_of(self, levels: NDArray[Any]) -> NDArray[np.float64]:
        """[entries, features]"""
        values = self.tensors["offsets"] + self.tensors["scales"] * levels.astype(np.float64)
        return values if self.stat.op is Op.SUM else np.rint(values)

    def _put(self, name: str) -> Array:
        return put(self.tensors[name].astype(np.float64), self._device)
