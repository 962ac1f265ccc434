"""Columns that may outgrow memory: written in pieces, read back as one array."""

import mmap
import tempfile
from typing import Any, cast

import numpy as np

from nc_accel.engines.exact import Array, from_limbs, integer_type, magnitude, narrow, to_limbs
from nc_accel.errors import NcAccelError

IN_MEMORY = 2**22
"""A column of more cells than this lives in a temporary file."""


class Spill:
    """Collects a column. Its files have no name, so they vanish with the arrays or the process."""

    def __init__(self) -> None:
        self._held: list[Array] = []
        self._file: Any = None
        self._length = 0
        self._pieces = 0
        self._low = self._high = 0
        self._float: np.dtype[Any] | None = None

    def append(self, values: Array) -> None:
        values = narrow(values)
        if values.dtype.kind == "f":
            self._float = np.promote_types(values.dtype, self._float or values.dtype)
        elif len(values):
            self._low, self._high = min(self._low, int(values.min())), max(self._high, int(values.max()))
        self._length += len(values)
        # A copy, since a view would keep its whole block of rows alive.
        self._held.append(values.copy())
        if self._length > IN_MEMORY:
            try:
                self._write()
            except OSError as error:
                raise _no_room(error) from error

    def _write(self) -> None:
        self._file = self._file or tempfile.TemporaryFile(prefix="nc_accel")  # noqa: SIM115
        for piece in self._held:
            np.save(self._file, to_limbs(piece) if piece.dtype == object else piece, allow_pickle=False)
        self._pieces += len(self._held)
        self._held.clear()

    def finish(self, renumbered: Array | None = None) -> Array:
        """The whole column, in the narrowest type that fits. `renumbered` is a permutation to look each value up in."""
        dtype = self._float or integer_type(self._low, self._high)
        if self._file is None:
            held = [piece if renumbered is None else renumbered[piece] for piece in self._held]
            return np.concatenate([np.empty(0, dtype), *held], dtype=dtype, casting="unsafe")
        limbs = magnitude(np.array([self._low, self._high], dtype=object)).bit_length() // 62 + 1
        try:
            with self._file, tempfile.TemporaryFile(prefix="nc_accel") as whole:
                self._file.seek(0)
                for _ in range(self._pieces):
                    piece = np.load(self._file, allow_pickle=False)
                    piece = from_limbs(piece) if piece.ndim == 2 else piece
                    piece = piece if renumbered is None else renumbered[piece]
                    whole.write((to_limbs(piece, limbs) if dtype.hasobject else piece.astype(dtype)).tobytes())
                whole.flush()
                mapped = mmap.mmap(whole.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            raise _no_room(error) from error
        if dtype.hasobject:
            return cast(Array, _Long(np.ndarray((self._length, limbs), np.int64, mapped)))
        return np.ndarray(self._length, dtype, mapped)


class _Long:
    """A mapped column of integers beyond int64. Indexing it gives Python's integers."""

    dtype = np.dtype(object)

    def __init__(self, limbs: Array) -> None:
        self.base = limbs

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, index: Any) -> Array:
        return from_limbs(self.base[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.astype(dtype or object)

    def astype(self, dtype: Any, copy: bool = True) -> Array:
        return np.concatenate([self[at : at + 2**20].astype(dtype) for at in range(0, len(self), 2**20)])


def release(values: Array) -> None:
    """Takes a mapped column's pages out of resident memory. They come back when read."""
    owner: Any = values
    while owner is not None and not isinstance(owner, mmap.mmap):
        owner = getattr(owner, "base", None)
    if owner is not None and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _no_room(error: OSError) -> NcAccelError:
    return NcAccelError(
        f"cannot spill the table's cells to {tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a folder with room"
    )
