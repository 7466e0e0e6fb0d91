"""How each image task measures a clean image. Draws come from PyTorch's global generator."""

import math

import torch
from torch import Tensor

from unrolled._utils.tensors import times
from unrolled.models import TaskSpec
from unrolled.operators import Convolution, Mask, Operator, SubsampledFourier


def measure(task: TaskSpec, clean: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor | None]:
    """A noisy measurement, and the kernel or mask that made it."""
    if task.name == "tv":
        return clean + times(sigma, torch.randn_like(clean)), None
    if task.name == "deblur":
        pattern = gaussian_kernel(task.blur)
    elif task.name == "inpaint":
        pattern = torch.rand(len(clean), 1, *clean.shape[2:]) < task.kept
    else:
        pattern = _variable_density_mask(clean, task.kept)
    exact = operator_for(task.name, pattern)(clean)
    noisy = exact + times(sigma, torch.randn_like(exact))
    return noisy if task.name == "deblur" else noisy * pattern, pattern


def operator_for(task: str, pattern: Tensor) -> Operator:
    if task == "deblur":
        return Convolution(pattern)
    return Mask(pattern) if task == "inpaint" else SubsampledFourier(pattern, real=True)


def gaussian_kernel(deviation: float) -> Tensor:
    radius = math.ceil(3 * deviation)
    profile = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / deviation).square())
    return torch.outer(profile, profile) / profile.sum().square()


def _variable_density_mask(like: Tensor, kept: float) -> Tensor:
    """Low frequencies are the likelier to be kept, and the lowest always are."""
    rows, columns = (torch.fft.fftfreq(size) for size in like.shape[2:])
    radius = torch.hypot(rows[:, None], columns)
    priority = torch.rand(len(like), 1, *radius.shape) * (radius - 0.04).clamp(min=0).square()
    count = max(1, round(kept * radius.numel()))
    return priority <= priority.flatten(1).kthvalue(count).values[:, None, None, None]
