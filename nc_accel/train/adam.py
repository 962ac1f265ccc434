"""Adam in a few lines, because importing torch.optim takes longer than training a small table."""

from collections.abc import Sequence

import torch


class Adam:
    def __init__(self, parameters: Sequence[torch.Tensor], decays: tuple[float, float] = (0.9, 0.99)) -> None:
        self._parameters, self._decays, self._steps = parameters, decays, 0
        self._moments = [(torch.zeros_like(p), torch.zeros_like(p)) for p in parameters]

    def step(self, loss: torch.Tensor, rate: float, shrink: float = 0.0) -> None:
        """Moves the parameters down the loss's gradient, and by the share `rate * shrink` towards 0."""
        gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        self._steps += 1
        fast, slow = self._decays
        size = rate * (1 - slow**self._steps) ** 0.5 / (1 - fast**self._steps)
        with torch.no_grad():
            for parameter, gradient, (mean, square) in zip(self._parameters, gradients, self._moments, strict=True):
                if gradient is not None:
                    mean.lerp_(gradient, 1 - fast)
                    square.mul_(slow).addcmul_(gradient, gradient, value=1 - slow)
                    if shrink:
                        parameter.mul_(1 - rate * shrink)
                    parameter.addcdiv_(mean, square.sqrt().add_(1e-12), value=-size)
