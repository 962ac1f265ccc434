"""The SOAP optimiser: Adam along the principal directions of a matrix's gradients.

Neighbouring positions of a many-hot are nearly always set together, which leaves plain Adam a narrow valley to descend.
"""

import torch
from torch import Tensor

_DECAYS = (0.9, 0.99)
_MOST_SIDE = 512
"""A longer side is not turned."""
_STEPS_PER_TURN = 25


class Soap:
    """Moves one matrix, or a stack of them, in place."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter, self._steps = parameter.detach(), 0
        self._mean, self._square = torch.zeros_like(self.parameter), torch.zeros_like(self.parameter)
        *stack, rows, columns = parameter.shape
        # By side, -2 or -1: the gradients' covariance along it, and that one's eigenvectors.
        self._covariances = {
            side: self.parameter.new_zeros(*stack, size, size)
            for side, size in ((-2, rows), (-1, columns))
            if 1 < size <= _MOST_SIDE
        }
        self._bases: dict[int, Tensor] = {}

    def step(self, gradient: Tensor, rate: float) -> None:
        fast, slow = _DECAYS
        self._steps += 1
        if self._steps < 20 or self._steps % 2:
            for side, covariance in self._covariances.items():
                covariance.lerp_(gradient @ gradient.mT if side == -2 else gradient.mT @ gradient, 0.05)
        if self._steps in (2, 5, 10) or self._steps % _STEPS_PER_TURN == 0:
            self._turn()
        self._mean.lerp_(gradient, 1 - fast)
        self._square.lerp_(self._rotate(gradient).square(), 1 - slow)
        move = self._rotate(self._rotate(self._mean) * (self._square + 1e-20).rsqrt_(), back=True)
        self.parameter.sub_(move, alpha=rate * (1 - slow**self._steps) ** 0.5 / (1 - fast**self._steps))

    def _turn(self) -> None:
        for side, covariance in self._covariances.items():
            ridge = torch.eye(covariance.shape[-1], device=covariance.device) * 1e-6
            basis = torch.linalg.eigh(covariance / (covariance.amax((-2, -1), keepdim=True) + 1e-30) + ridge)[1]
            # Each new direction takes its second moments from the old ones that it overlaps.
            overlap = (basis if side not in self._bases else self._bases[side].mT @ basis).square()
            self._square = overlap.mT @ self._square if side == -2 else self._square @ overlap
            self._bases[side] = basis

    def _rotate(self, values: Tensor, back: bool = False) -> Tensor:
        for side, basis in self._bases.items():
            basis = basis.mT if back else basis
            values = basis.mT @ values if side == -2 else values @ basis
        return values
