"""The level of the noise in a measurement, which need not be a whole image."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from unrolled._utils.tensors import middle, norm, times
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import is_colour
from unrolled.imaging.noise.describe import describe
from unrolled.imaging.noise.white import white_deviation
from unrolled.operators import Operator, solve_normal

_PAIRS_IN_A_BLOCK = 40
_COLOURED_NOISE = 0.8  # deblurring amplifies it more than white noise of its deviation
_NEARLY_WHITE = 0.9
_CAMERA_FINEST = 0.36  # the most in the finest band, over that in the third
_THUMBNAIL = 110**2  # pixels; too few to tell correlated noise from texture
_FAINT_TEXTURE = 0.03  # of an image's spread; no estimate tells so little noise from texture
_FLAT_SHARE = 0.05
_CLOSE_FIT, _EXACT, _LEAST_LEFT = 1e4, 2e-5, 0.07
_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal variable
_ROUGHEST = 0.5  # a measurement whose noise seems a larger share of its spread is not an image


def photograph_noise(image: Tensor, is_blurred: bool) -> float:
    try:
        noise = describe(image[None], is_colour(image))
    except InputError:  # it is too small
        return math.nan
    sigma, finest = noise.sigma.item(), noise.spectrum[..., -1].square().mean().sqrt().item()
    return sigma + is_blurred * _COLOURED_NOISE * max(0, sigma - finest / _NEARLY_WHITE)


def masked_noise(image: Tensor, known: Tensor) -> float:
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


def residual_noise(operator: Operator, values: Tensor) -> Tensor:
    """For any operator: the misfit of a close fit, over that which noise of 1 would leave.

    It is NaN where the operator can fit almost anything, as in compressed sensing.
    """
    probe = torch.randn(
        values.shape, dtype=values.dtype, device="cpu", generator=torch.Generator().manual_seed(0)
    ).to(values.device) * (values != 0)
    weight = _CLOSE_FIT / operator.norm(operator.adjoint(values)) ** 2

    def misfit(target: Tensor) -> Tensor:
        pull = times(weight, operator.adjoint(target))
        return norm(operator(solve_normal([(weight, operator)], 1.0, pull, None, _EXACT)) - target)

    left = misfit(probe)
    return (misfit(values) / left).where(left > _LEAST_LEFT * norm(probe), math.nan)


def sinogram_noise(values: Tensor) -> Tensor:
    """For each sample, from the median fourth difference along its rows, where it is not blank."""
    details = values.diff(4).abs().flatten(1) / math.sqrt(math.comb(8, 4))
    return (middle(details.where(details > 0, math.nan)) / _NORMAL_MEDIAN).nan_to_num()


def thumbnail_noise(image: Tensor) -> float:
    """A small image has texture up to its finest band, where a camera's noise has little.

    So what seems to be noise counts in full only if it lacks that band. Otherwise only the part
    that is surely white does.
    """
    try:
        noise = describe(image[None], is_colour(image))
        white = white_deviation(image).item()
    except InputError:  # it is too small
        return math.nan
    sigma, brightness = noise.sigma.item(), noise.spectrum[0, 0]
    if brightness[-1] > _CAMERA_FINEST * brightness[2] or image[0].numel() < _THUMBNAIL:
        sigma = min(sigma, white)
    return math.sqrt(max(0, sigma**2 - (_FAINT_TEXTURE * image.std().item()) ** 2))
