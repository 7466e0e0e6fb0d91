"""What a user might write, for the tests to name by `_target_`."""

import torch

import unrolled
from unrolled.operators import Operator
from unrolled.steps import Linearised


class Net(torch.nn.Module):
    def __init__(self, width=4):
        super().__init__()
        first, last = torch.nn.Conv2d(1, width, 3, padding=1), torch.nn.Conv2d(width, 1, 1)
        self.noise = torch.nn.Sequential(
            first, torch.nn.BatchNorm2d(width), torch.nn.Dropout(0.1), last
        )

    def forward(self, x, sigma):
        return x - sigma[:, None, None, None] * self.noise(x)


class CountedStep(Linearised):
    calls = 0

    def __call__(self, problem, point, c):
        CountedStep.calls += 1
        return super().__call__(problem, point, c)


def algorithm(penalty=1.0):
    return unrolled.algorithms.pdhg(penalty)


def absolute_error(output, target, scale=1.0):
    return scale * (output - target).abs().mean()


class Halving(Operator):
    def __call__(self, x):
        return 2 * torch.nn.functional.avg_pool2d(x, 2)

    def adjoint(self, y):
        return torch.nn.functional.interpolate(y, scale_factor=2) / 2


class Squares(torch.utils.data.Dataset):
    def __init__(self, paired=True):
        self.paired = paired

    def __len__(self):
        return 20

    def __getitem__(self, number):
        generator = torch.Generator().manual_seed(number)
        clean = (
            torch.rand(3, 3, generator=generator).repeat_interleave(8, 0).repeat_interleave(8, 1)
        )
        return (
            (clean + 0.1 * torch.randn(24, 24, generator=generator), clean)
            if self.paired
            else clean
        )


def lassos():
    A = torch.randn(8, 12, generator=torch.Generator().manual_seed(0))
    return unrolled.problems.Lasso(100 * A, 100 * torch.randn(512, 8), 5000.0)
