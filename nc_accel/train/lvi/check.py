"""Checks every entry of a table against the stored networks, and keeps the true values of those that they miss."""

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import narrow
from nc_accel.engines.lvi.features import FeatureSet
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import Op

_WOBBLE = 1e-9
"""Far more than an output can differ between two machines, or two batches, that add in another order."""


def checked(meta: Json, tensors: Tensors, truth: NDArray[np.float64], tolerance: float) -> FeatureSet:
    """`truth` is [entries, features]. No entry of the result is off by more than its feature's `errors`."""
    entries, features = truth.shape
    empty = {"misses": np.empty(0, np.int64), "corrections": np.empty(0), "errors": np.zeros(features)}
    raw = FeatureSet(meta, tensors | empty)
    misses, errors = [], np.zeros(features)
    for start in range(0, entries, raw.chunk):
        wanted = truth[start : start + raw.chunk]
        ends = _extremes(raw.outputs(np.arange(start, start + len(wanted))), meta["head"])
        off = np.maximum(*(np.abs(raw.values_of(end.T) - wanted) for end in ends))
        hit = off <= tolerance
        misses.append(np.flatnonzero(~hit) + start * features)
        errors = np.maximum(errors, np.where(hit, off, 0).max(0))
    missed = np.concatenate(misses)
    corrections = truth.ravel()[missed]
    if raw.stat.op is Op.SUM:
        # The table's own sums were rounded as they were added up.
        errors += _WOBBLE * np.abs(truth).max(0)
    else:
        corrections, errors = corrections.astype(np.int64), errors.astype(np.int64)
    found = {"misses": narrow(missed), "corrections": narrow(corrections), "errors": narrow(errors)}
    return FeatureSet(meta | {"tolerance": tolerance}, tensors | found)


def _extremes(outputs: NDArray[np.float64], head: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """[features, entries] The least and the greatest level that any machine might read from these outputs."""
    if head == "regression":
        return outputs[:, :, 0] - _WOBBLE, outputs[:, :, 0] + _WOBBLE
    near = outputs >= outputs.max(2, keepdims=True) - _WOBBLE
    return near.argmax(2), near.shape[2] - 1 - near[:, :, ::-1].argmax(2)
