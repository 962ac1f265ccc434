"""Moves arrays to where a network runs: NumPy without a device, and torch with one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = Any
"""A NumPy array or a torch tensor."""


def put(array: NDArray[Any], device: str | None) -> Array:
    if device is None:
        return array
    import torch

    return torch.tensor(array, device=device)


def get(array: Array) -> NDArray[Any]:
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()
