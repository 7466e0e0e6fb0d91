"""The stages of `restore` that need the model's help. Each leaves any operator but a blur alone."""

import torch
from torch import Tensor

from unrolled._utils.tensors import choose, needs_gradient
from unrolled.imaging.camera.kernel_fit import Restoring, refitted_kernel, with_odd_sides
from unrolled.imaging.camera.saturation import clipped_in, saturated_regions
from unrolled.imaging.camera.spectrum import noise_under
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.blur_kernels import stacked_kernels
from unrolled.imaging.regularisers.filters import opponent
from unrolled.operators import Operator

_UNMODELLED = 0.8 / 255  # what no kernel explains in a real photograph, however clean
_LIKE_TEXTURE = 10 / 255  # the estimate for no clean training photograph is as high
_WINDOW, _CLEARLY_MORE = 1024, 1.5


def with_refitted_kernel(
    model: Restoring, operator: Operator, values: Tensor, sigma: Tensor
) -> tuple[Operator, Tensor]:
    """The operator and the estimated noise, mended where the photograph contradicts them."""
    if not isinstance(blur := operator, Blur):
        return operator, sigma
    if _does_nothing(blur):  # as for a sharp picture, whose texture must not go
        return blur, sigma * (sigma > _LIKE_TEXTURE)
    is_camera = blur.scale == 1 and blur.boundary == "unknown" and blur.known is None
    if not is_camera:
        return blur, sigma
    sigma = sigma.maximum((3 * sigma).clamp(max=_UNMODELLED))
    if blur.kernel.ndim > 2 or needs_gradient(blur.kernel, values):
        return blur, sigma
    floor = sigma.new_tensor(
        [max(noise_under(blur.kernel, x) for x in _middle_of(image)) for image in values]
    )
    sigma = torch.where(floor > _CLEARLY_MORE * sigma, floor, sigma)
    found = [
        refitted_kernel(model, x, blur.kernel, s)
        for x, s in zip(values, sigma.tolist(), strict=True)
    ]
    if all(kernel is None for kernel in found):
        return blur, sigma
    own = with_odd_sides(blur.kernel)
    return blur.but(kernel=stacked_kernels([own if x is None else x.to(own) for x in found])), sigma


def run_around_saturation(
    model: Restoring, values: Tensor, operator: Operator, sigma: Tensor
) -> Tensor:
    """The model's images. Saturated lights are taken out first and put back, or they would ring."""
    if not isinstance(blur := operator, Blur):
        return model(values, operator, sigma)
    if _does_nothing(blur):
        return choose(sigma > 0, model(values, blur, sigma), values) if sigma.any() else values
    if not clipped_in(values).any():
        return model(values, blur, sigma)
    changes, lights = torch.zeros_like(values), torch.zeros_like(values)
    for i in range(len(values)):
        one = slice(i, i + 1)
        given = blur.for_samples(one), values[one].detach(), sigma[one].detach()
        if (found := saturated_regions(*given)) is not None:
            changes[one], lights[one] = found
    images = model(values + changes, blur, sigma)
    return images + lights if blur.scale == 1 else images


def _middle_of(image: Tensor) -> Tensor:
    """In the model's colour space, as noise that the channels share counts for more there."""
    top, left = (max(0, side - _WINDOW) // 2 for side in image.shape[1:])
    return opponent(image[None, :, top : top + _WINDOW, left : left + _WINDOW].detach())[0]


def _does_nothing(blur: Blur) -> bool:
    return blur.kernel.shape[-2:] == (1, 1) and blur.scale == 1 and blur.known is None
