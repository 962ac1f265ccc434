"""The compiled kernels, if the install could build them.

Each repeats a few lines of NumPy that stand where it is called, and that run in its place where it is missing. On the
small arrays of one answer, NumPy's time goes into its calls and not into the arithmetic.
"""

from importlib import import_module
from typing import Any


def _load() -> Any:
    try:
        return import_module("nc_accel.engines._kernels")
    except ImportError:
        return None


kernels = _load()
