"""An optimiser for networks whose weights are mostly small matrices."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_STEPS = 5
_ADAM_SIZE = 0.2  # the typical RMS of one of Adam's steps, at a rate of 1


class Muon(torch.optim.Adam):
    """Muon (Jordan et al. 2024) for stacks of matrices, and Adam for every other parameter.

    Muon steps along the momentum with its singular values set to about 1. Choose it for networks
    with a gate, which it trains in fewer steps than Adam does. Unlike PyTorch's own, it takes the
    stacks (count, rows, columns) that such a network has, and steps all of one shape together.

    Args:
        params: The parameters. Those with three dimensions, the last two above 9, are matrices.
        lr: Adam's learning rate.
        matrix_share: The matrices' learning rate, as a share of `lr`.
        momentum: The weight of the past in the matrices' momentum.
        weight_decay: Each step shrinks the matrices by this times their learning rate.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 5e-3,
        matrix_share: float = 0.5,
        momentum: float = 0.93,
        weight_decay: float = 0.05,
    ) -> None:
        params = list(params)
        self.matrices = [p for p in params if p.ndim == 3 and min(p.shape[1:]) > 9]
        self.matrix_share, self.momentum, self.decay = matrix_share, momentum, weight_decay
        super().__init__(params, lr, betas=(0.9, 0.99), foreach=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        torch.optim.Optimizer.__setstate__(self, state)  # Adam's expects a count in every entry

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling `closure` if it is given. Returns what that returns."""
        loss = None if closure is None else closure()
        by_shape = defaultdict(list)
        for matrix in self.matrices:
            if matrix.grad is not None:
                by_shape[matrix.shape].append(matrix)
        for matrices in by_shape.values():
            self._step_together(matrices)
        super().step()
        return loss

    @torch.no_grad()
    def _step_together(self, matrices: list[Tensor]) -> None:
        ahead = []
        for matrix in matrices:
            gradient, matrix.grad = matrix.grad, None  # so that Adam passes over it
            assert gradient is not None
            mean = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            ahead.append(gradient.lerp(mean.lerp_(gradient, 1 - self.momentum), self.momentum))
        rate = self.param_groups[0]["lr"] * self.matrix_share
        size = rate * _ADAM_SIZE * max(matrices[0].shape[1:]) ** 0.5
        steps = _orthogonalised(torch.cat(ahead)).chunk(len(matrices))
        for matrix, step in zip(matrices, steps, strict=True):
            matrix.mul_(1 - rate * self.decay).sub_(step, alpha=size)


def _orthogonalised(x: Tensor) -> Tensor:
    if x.shape[1] > x.shape[2]:
        return _orthogonalised(x.mT).mT
    a, b, c = _NEWTON_SCHULZ
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
