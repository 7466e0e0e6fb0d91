"""Simulated fluorescent specimens, and the microscopes that blur them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv3d, interpolate

from unrolled._utils.draws import below, chance, log_uniform, uniform

_PUPIL_SIDE = 128


def widefield_psf(shape: tuple[int, int, int], cutoff: float, defocus: float) -> Tensor:
    """By scalar diffraction at a round pupil, whose radius is `cutoff` cycles per pixel.

    `defocus` is the phase at its rim for each plane, in radians.
    """
    frequency = torch.fft.fftfreq(_PUPIL_SIDE)
    radii = (frequency[:, None].square() + frequency.square()) / cutoff**2
    planes = torch.arange(shape[0])[:, None, None] - shape[0] // 2
    field = torch.fft.ifft2((radii <= 1) * torch.exp(1j * defocus * planes * radii))
    psf = field.abs().square().roll((shape[1] // 2, shape[2] // 2), (1, 2))
    psf = psf[:, : shape[1], : shape[2]]
    return psf / psf.sum()


def random_psf() -> Tensor:
    """That of a widefield microscope, or now and then of a confocal one."""
    depth, side = 2 * (4 + below(7)) + 1, 2 * (7 + below(9)) + 1
    psf = widefield_psf((depth, side, side), log_uniform(0.09, 0.28), log_uniform(0.35, 1.6))
    psf = psf.square() if chance(0.2) else psf
    return psf / psf.sum()


def specimen(shape: tuple[int, ...]) -> Tensor:
    """Nuclei, membranes, filaments and spots in some mixture, with a peak of about 1."""
    places = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1).float()
    stretch, volume = torch.tensor([uniform(1, 2.5), 1, 1]), math.prod(shape)
    scene, kind = torch.zeros(shape), uniform(0, 1)
    if kind < 0.85:
        radius = log_uniform(5, 16)
        texture = (uniform(0, 0.5) * _field(shape, log_uniform(2, 8))).exp()
        softness, hollow = log_uniform(0.2, 1.5), chance(0.5)
        for _ in range(min(40, 1 + int(log_uniform(0.05, 0.4) * volume / (2 * radius**3)))):
            centre, axes = torch.rand(3) * torch.tensor(shape), radius * (0.6 + 0.8 * torch.rand(3))
            depth = radius * (1 - ((places - centre) * stretch / axes).norm(dim=-1))
            body = torch.sigmoid(depth / softness) * texture
            if hollow and chance(0.6):
                body = uniform(0, 0.4) * body + torch.exp(-((depth / uniform(0.8, 2)) ** 2))
            scene = scene.maximum(uniform(0.25, 0.8) * body)
    if kind > 0.92 or chance(0.4):
        count = 1 + int(log_uniform(0.3, 3) * volume / 20_000)
        scene += uniform(0.3, 1) * _spots(shape, torch.cat([_walk(shape) for _ in range(count)]))
    if 0.85 <= kind <= 0.92 or chance(0.5):
        count = 1 + int(log_uniform(0.2, 3) * volume / 3000)
        scene += uniform(0.4, 1.2) * _spots(shape, torch.rand(count, 3) * torch.tensor(shape))
    return scene / scene.max() + log_uniform(0.002, 0.08)


def _field(shape: tuple[int, ...], grain: float) -> Tensor:
    knots = torch.randn(1, 1, *(2 + int(side / grain) for side in shape))
    return interpolate(knots, shape, mode="trilinear")[0, 0]


def _walk(shape: tuple[int, ...]) -> Tensor:
    heading = (torch.randn(3) + 0.08 * torch.randn(120, 3).cumsum(0)) * torch.tensor([0.4, 1, 1])
    steps = 0.5 * heading / heading.norm(dim=1, keepdim=True)
    return torch.rand(3) * torch.tensor(shape) + steps.cumsum(0)


def _spots(shape: tuple[int, ...], places: Tensor) -> Tensor:
    marks = torch.zeros(shape)
    marks[tuple((places.long() % torch.tensor(shape)).T)] = 1
    profile = torch.exp(-0.5 * (torch.arange(-4, 5) / uniform(0.6, 1.6)) ** 2)
    for taps in ((9, 1, 1), (1, 9, 1), (1, 1, 9)):
        marks = conv3d(marks[None], profile.view(1, 1, *taps), padding="same")[0]
    return marks / marks.max()
