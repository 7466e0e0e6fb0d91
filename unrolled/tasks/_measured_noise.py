"""The level of the noise in a measurement, which need not be a whole image."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from unrolled._utils.tensors import squared, total
from unrolled.errors import InputError
from unrolled.operators import (
    Blur,
    Coils,
    Mask,
    Operator,
    SubsampledFourier,
    approach_ridge,
    smooth_guess,
)
from unrolled.tasks._describe_noise import describe
from unrolled.tasks._k_space import asymmetry, rim_deviation
from unrolled.tasks._layouts import is_colour

_PAIRS_IN_A_BLOCK = 40
_COLOURED_NOISE = 0.8  # deblurring amplifies it more than white noise of its deviation
_NEARLY_WHITE = 0.9
_CLOSE_FIT = 1e3
_MOSTLY_KNOWN = 0.8
_FLAT_SHARE = 0.05
_ROUGHEST = 0.5  # a measurement whose noise seems a larger share of its spread is not an image


@torch.no_grad()
def measured_deviation(values: Tensor, operator: Operator) -> Tensor:
    """σ for each sample, or NaN where nothing shows it."""
    values = values.detach()
    if isinstance(operator, SubsampledFourier | Coils) and values.ndim == 4:
        known = (operator.mask != 0).expand_as(values)
        if isinstance(operator, SubsampledFourier) and operator.real:
            values, known = asymmetry(values, known)
        sigma = torch.stack(list(map(rim_deviation, values, known)))
        return (
            sigma.maximum(_unexplained(values, operator)) if isinstance(operator, Coils) else sigma
        )
    if values.ndim != 4 or values.is_complex():
        return values.real.new_full((len(values),), math.nan)
    if isinstance(operator, Blur):
        return values.new_tensor([_of_a_photograph(image, operator.scale == 1) for image in values])
    known = operator(torch.ones_like(operator.adjoint(values))) != 0
    sigma = values.new_tensor(list(map(_of_known_pixels, values, known)))
    if isinstance(operator, Mask) and known.sum() > _MOSTLY_KNOWN * known.numel():
        filled = smooth_guess(operator, values)
        sigma = sigma.fmin(values.new_tensor([_of_a_photograph(image, False) for image in filled]))
    return sigma


def _unexplained(samples: Tensor, coils: Coils) -> Tensor:
    """What no image can fit, as the sensitivities are not exact, acts as noise too."""
    gain = coils.norm(samples) ** 2
    fitted = approach_ridge(coils, samples, coils.adjoint(samples) / gain, _CLOSE_FIT / gain, 0)
    return (total(squared(coils(fitted) - samples)) / total(coils.mask.expand_as(samples))).sqrt()


def _of_a_photograph(image: Tensor, is_blurred: bool) -> float:
    try:
        noise = describe(image[None], is_colour(image))
    except InputError:  # it is too small
        return math.nan
    sigma, finest = noise.sigma.item(), noise.spectrum[..., -1].square().mean().sqrt().item()
    return sigma + is_blurred * _COLOURED_NOISE * max(0, sigma - finest / _NEARLY_WHITE)


def _of_known_pixels(image: Tensor, known: Tensor) -> float:
    """From neighbours down the columns, in the blocks that are flattest along the rows."""
    side = math.ceil(math.sqrt(_PAIRS_IN_A_BLOCK) / max(known.float().mean().item(), 0.05))
    if min(image.shape[1:]) < 2:
        return math.nan
    means = []
    for later in ((slice(None, -1), slice(1, None)), (slice(1, None), slice(None, -1))):
        both = known[:, :-1, :-1] & known[(..., *later)]
        squares = (image[(..., *later)] - image[:, :-1, :-1]).square() * both / 2
        sums = (
            avg_pool2d(x, side, ceil_mode=True).flatten() for x in (squares, both.to(image.dtype))
        )
        means.append(torch.div(*sums))
    along, down = means
    usable = (along > 0) & (down > 0)  # neither empty nor saturated
    if not usable.any():
        return 0.0 if (along == 0).any() else math.nan
    flattest = along[usable].argsort()[: 1 + int(_FLAT_SHARE * usable.sum())]
    sigma = down[usable][flattest].median().sqrt().item()
    return sigma if sigma < _ROUGHEST * image[known].std() or not known.all() else math.nan
