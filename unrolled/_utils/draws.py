"""Single draws from PyTorch's global generator, which each batch seeds."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def below(count: int) -> int:
    return int(torch.randint(count, ()))


def smooth_field(side: int, knots: int) -> Tensor:
    return interpolate(torch.randn(1, 1, knots, knots), (side, side), mode="bicubic")[0]


def _seed_for(key: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(key).generate_state(1)[0])


def generator_for(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(_seed_for(key))


def seeded(*key: int) -> AbstractContextManager[None]:
    """Seed the global CPU generator, which torchvision's transforms use, and then restore it."""
    return seeded_on(torch.device("cpu"), _seed_for(key))


@contextmanager
def seeded_on(device: torch.device, seed: int) -> Iterator[None]:
    """That of the CPU and this device. `torch.manual_seed` would seed every GPU."""
    with torch.random.fork_rng(devices=[device] * (device.type == "cuda")):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield
