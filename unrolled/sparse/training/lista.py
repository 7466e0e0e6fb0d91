"""LISTA, the usual learned baseline for sparse recovery, trained for one matrix."""

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unrolled.sparse.training.source import nmse
from unrolled.sparse.training.vectors import SparseBatches


class Lista(nn.Module):
    """x ← soft(x + γₖ·W(b − Ax), θₖ): the coupled form of Chen et al. 2018, with W shared.

    W starts at the pseudo-inverse scaled to a unit diagonal of WA, which trains far faster
    than a start at Aᵀ.
    """

    A: Tensor

    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__()
        self.register_buffer("A", A)
        inverse = torch.linalg.pinv(A)
        self.W = nn.Parameter(inverse / (inverse * A.T).sum(1, keepdim=True))
        self.log_steps = nn.Parameter(A.new_zeros(depth))
        self.log_thresholds = nn.Parameter(torch.linspace(-0.5, -4, depth).to(A))

    def forward(self, b: Tensor) -> Tensor:
        x = b.new_zeros(len(b), self.A.shape[1])
        for step, threshold in zip(self.log_steps.exp(), self.log_thresholds.exp(), strict=True):
            v = x + step * (b - x @ self.A.T) @ self.W.T
            x = v.sign() * torch.relu(v.abs() - threshold)
        return x


@torch.enable_grad()
def train_lista(batches: SparseBatches, depth: int, steps: int, device: torch.device) -> Lista:
    """Trains on the batches after the first, which is kept for scoring."""
    lista = Lista(batches.matrices[0].to(device), depth)
    scalars = [lista.log_steps, lista.log_thresholds]
    groups = [{"params": scalars, "lr": 2e-2}, {"params": [lista.W], "lr": 3e-5}]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    scheduler = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
    for index in tqdm(range(1, steps + 1), "training LISTA", leave=False, disable=None):
        batch = batches[index].to(device)
        optimiser.zero_grad()
        nmse(lista(batch.measurement), batch.truth).backward()
        nn.utils.clip_grad_norm_(lista.parameters(), 1.0)
        optimiser.step()
        scheduler.step()
    return lista
