"""How each image task measures a clean image. Draws come from PyTorch's global generator."""

import torch
from torch import Tensor

from unrolled._utils.tensors import times
from unrolled.errors import InputError
from unrolled.models import TaskSpec
from unrolled.operators import Convolution, Mask, Operator, SubsampledFourier, gaussian_kernel


def measure(
    task: TaskSpec, clean: Tensor, sigma: Tensor, pattern: Tensor | Operator | None = None
) -> tuple[Tensor, Tensor | Operator | None]:
    """A noisy measurement, and the kernel or mask that made it: `pattern`, if that is given."""
    if task.name == "tv":
        return clean + times(sigma, torch.randn_like(clean)), None
    pattern = _drawn_pattern(task, clean) if pattern is None else pattern
    exact = operator_for(task.name, pattern)(clean)
    noisy = exact + times(sigma, torch.randn_like(exact))
    if isinstance(pattern, Tensor) and task.name != "deblur":
        noisy = noisy * pattern
    return noisy, pattern


def _drawn_pattern(task: TaskSpec, clean: Tensor) -> Tensor:
    if task.name == "deblur":
        return gaussian_kernel(task.blur)
    if task.name == "inpaint":
        return torch.rand(len(clean), 1, *clean.shape[2:]) < task.kept
    if task.name == "mri":
        return variable_density_mask(clean, task.kept)
    raise InputError("this task measures with your own operator, which only Python can give")


def operator_for(task: str, pattern: Tensor | Operator) -> Operator:
    if not isinstance(pattern, Tensor):
        return pattern
    if task == "deblur":
        return Convolution(pattern)
    return Mask(pattern) if task == "inpaint" else SubsampledFourier(pattern, real=True)


def variable_density_mask(like: Tensor, kept: float) -> Tensor:
    """Low frequencies are the likelier to be kept, and the lowest always are."""
    rows, columns = (torch.fft.fftfreq(size) for size in like.shape[2:])
    radius = torch.hypot(rows[:, None], columns)
    priority = torch.rand(len(like), 1, *radius.shape) * (radius - 0.04).clamp(min=0).square()
    count = max(1, round(kept * radius.numel()))
    return priority <= priority.flatten(1).kthvalue(count).values[:, None, None, None]
