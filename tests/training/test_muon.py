import torch
from support import close

from unrolled.training import Muon


def test_matrices_step_along_the_polar_factor_and_the_rest_as_adam_does():
    matrices, vector, twin = torch.zeros(2, 12, 30), torch.zeros(5), torch.zeros(5)
    gradient = torch.randn(2, 12, 30) * torch.logspace(0, -1, 12)[:, None]
    matrices.grad, vector.grad = gradient, torch.randn(5)
    twin.grad = vector.grad
    Muon([matrices, vector], lr=1.0, matrix_share=1.0).step()
    torch.optim.Adam([twin], 1.0, betas=(0.9, 0.99)).step()
    close(vector, twin)
    u, _, vh = torch.linalg.svd(gradient, full_matrices=False)
    core = u.mT @ -matrices @ vh.mT / (0.2 * 30**0.5)
    close(core, torch.eye(12).expand(2, -1, -1), 0.2)
