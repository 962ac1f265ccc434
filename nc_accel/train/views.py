"""The product network's views of a batch of states, and their gradients.

The gradients are written out, into buffers that are kept, because autograd spends most of such a step allocating.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor


class Views:
    """Every axis's histogram of counts and of sums, each under the masks of all the other axes.

    Positions are numbered through all axes. `tables` are [positions, rank] by axis: its factor times what it adds to
    the mean of whatever is summed.
    """

    def __init__(self, sizes: Sequence[int], batch: int, rank: int, device: str) -> None:
        self._sizes, self._batch = list(sizes), batch
        axes = len(sizes)
        self._embedded = torch.empty(axes, batch, rank, device=device)
        # [axes, counts and sums, states, rank] What all the other axes make of each component.
        self._others = torch.empty(axes, 2, batch, rank, device=device)
        self._back = torch.empty(axes, 2, batch, rank, device=device)
        self._effects = torch.empty(axes, batch, rank, device=device)
        self._pooled, self._mean = torch.empty(2, batch, rank, device=device)
        self._gradient = torch.empty(sum(sizes), rank, device=device)

    def forward(self, weights: Tensor, factors: Tensor, tables: Mapping[int, Tensor], masks: Tensor) -> Tensor:
        """[counts and sums, states, positions]; without tables, only the counts."""
        # Never quite 0, so that an axis can be divided out of the product, which is cheaper than multiplying the rest.
        self._masks = masks.float().clamp_(min=1e-10).split(self._sizes, 1)
        self._factors, self._tables = factors.split(self._sizes), tables
        self._kinds = 2 if tables else 1
        pooled, mean = self._pooled.copy_(weights), self._mean.zero_()
        for a, (mask, factor) in enumerate(zip(self._masks, self._factors, strict=True)):
            pooled *= torch.mm(mask, factor, out=self._embedded[a])
            if a in tables:
                mean += torch.mm(mask, tables[a], out=self._effects[a]).div_(self._embedded[a])
        views = []
        for a, factor in enumerate(self._factors):
            counted, summed = self._others[a]
            torch.div(pooled, self._embedded[a], out=counted)
            if a in tables:
                torch.sub(mean, self._effects[a], out=summed).mul_(counted)
            elif tables:
                torch.mul(mean, counted, out=summed)
            views.append(self._others[a, : self._kinds].flatten(0, 1) @ factor.T)
            if a in tables:
                views[-1][self._batch :].addmm_(counted, tables[a].T)
        return torch.cat(views, 1).unflatten(0, (self._kinds, self._batch))

    def backward(self, upstream: Tensor) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        """From the gradient of the last result, those of the weights' logarithms, the factors and the tables."""
        gradients, of_tables = self._gradient.split(self._sizes), {}
        by_pooled, by_mean = self._pooled.zero_(), self._mean.zero_()
        for a, up in enumerate(upstream.flatten(0, 1).split(self._sizes, 1)):
            (counted, summed), (own, own_mean) = self._others[a], self._back[a]
            torch.mm(up.T, self._others[a, : self._kinds].flatten(0, 1), out=gradients[a])
            torch.mm(up, self._factors[a], out=self._back[a, : self._kinds].flatten(0, 1))
            if a in self._tables:
                own.addmm_(up[self._batch :], self._tables[a])
                of_tables[a] = up[self._batch :].T @ counted
            # This view's gradients by the logarithm of the product, and by the mean. They reach every other axis.
            own *= counted
            if self._tables:
                own.addcmul_(own_mean, summed)
                by_mean += own_mean.mul_(counted)
            by_pooled += own
        for a, mask in enumerate(self._masks):
            own, own_mean = self._back[a]
            by_embedded = torch.sub(by_pooled, own, out=own)
            if a in self._tables:
                by_effect = torch.sub(by_mean, own_mean, out=own_mean)
                by_embedded.addcmul_(by_effect, self._effects[a], value=-1)
                of_tables[a].addmm_(mask.T, by_effect.div_(self._embedded[a]))
            gradients[a].addmm_(mask.T, by_embedded.div_(self._embedded[a]))
        return by_pooled.sum(0), self._gradient, of_tables
