"""Arrays of exact numbers: as narrow as they can be, and as wide as they must be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

INT64_MAX = 2**63 - 1
_INTEGERS = [(np.dtype(name), np.iinfo(name)) for name in ("u1", "i1", "u2", "i2", "u4", "i4", "i8")]


def integer_type(low: int, high: int) -> np.dtype[Any]:
    """The narrowest type that holds this range; beyond int64, Python's integers."""
    return next((dtype for dtype, info in _INTEGERS if info.min <= low and high <= info.max), np.dtype(object))


def narrow(values: Array) -> Array:
    """The same numbers in the narrowest type that loses nothing."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        return single if np.array_equal(single, values) else values.astype(np.float64, copy=False)
    low, high = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    return values.astype(integer_type(low, high), copy=False)


def magnitude(values: Array) -> int:
    """The greatest absolute value among integers."""
    return max(-int(values.min()), int(values.max())) if len(values) else 0


def widen(values: Array, bound: int) -> Array:
    """Integers in a type where results up to `bound` cannot overflow."""
    return values.astype(np.int64 if bound <= INT64_MAX else object, copy=False)


def scaled(values: Array, factor: int) -> Array:
    """Integers times an integer."""
    return values if factor == 1 else widen(values, max(magnitude(values), 1) * factor) * factor


def to_limbs(values: Array, count: int | None = None) -> NDArray[np.int64]:
    """[values, limbs] Integers of any size as digits of 62 bits, least first. The last carries the sign."""
    values = values.astype(object)
    count = count or magnitude(values).bit_length() // 62 + 1
    limbs = [(values >> (62 * place)) & (2**62 - 1) for place in range(count - 1)]
    return np.stack([*limbs, values >> (62 * (count - 1))], axis=-1).astype(np.int64)


def from_limbs(limbs: Array) -> Array:
    values = limbs[..., -1].astype(object)
    for place in reversed(range(limbs.shape[-1] - 1)):
        values = (values << 62) + limbs[..., place].astype(object)
    return values
