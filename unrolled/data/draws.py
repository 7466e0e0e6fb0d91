"""Single draws from PyTorch's global generator, which each batch seeds."""

import math

import torch


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def below(count: int) -> int:
    return int(torch.randint(count, ()))
