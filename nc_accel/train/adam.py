"""Adam in a few lines, because importing torch.optim takes longer than training a small table."""

import torch


class Adam:
    """Moves one tensor, in place."""

    def __init__(self, parameter: torch.Tensor, decays: tuple[float, float] = (0.9, 0.99)) -> None:
        self.parameter = parameter.detach()
        self._decays, self._steps = decays, 0
        self._mean, self._square = torch.zeros_like(self.parameter), torch.zeros_like(self.parameter)

    def step(self, gradient: torch.Tensor, rate: float, shrink: float = 0.0) -> None:
        """Goes down the gradient, which it overwrites, and by the share `rate * shrink` towards 0."""
        self._steps += 1
        fast, slow = self._decays
        self._mean.lerp_(gradient, 1 - fast)
        self._square.lerp_(gradient.square_(), 1 - slow)
        if shrink:
            self.parameter.mul_(1 - rate * shrink)
        size = rate * (1 - slow**self._steps) ** 0.5 / (1 - fast**self._steps)
        self.parameter.addcmul_(self._mean, torch.add(self._square, 1e-24, out=gradient).rsqrt_(), value=-size)
