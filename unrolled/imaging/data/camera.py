"""A simulated camera, and the other sources of noise. Images are (C, H, W), with 1 for white."""

import io
import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from unrolled._utils.draws import below, chance, log_uniform, uniform
from unrolled.imaging.data.scenes import grey

_GAMMA = 2.2
_TOE = 0.006  # keeps the tone curve's slope finite at black


def through_camera(scene: Tensor) -> Tensor:
    """An RGB scene with the noise that a camera would leave in it, before any compression.

    Only the noise is demosaiced, smoothed and sharpened. The scene stands for what the camera
    gives with no noise, which is also what the mean of many real shots shows.
    """
    contrast = uniform(0, 0.8)
    light = _untoned(scene, contrast)
    balance = torch.tensor([uniform(1.3, 2.4), 1, uniform(1.3, 2.4)])[:, None, None]
    shot = log_uniform(8e-5, 1.5e-2)
    read = shot * log_uniform(1e-3, 5e-2)
    noise = _demosaiced(torch.randn_like(light) * (shot * light / balance + read).sqrt()) * balance
    noise = torch.lerp(noise.mean(0), noise, uniform(1, 1.9))  # the colour matrix
    noise = _toned(light + noise, contrast) - _toned(light, contrast)

    luma = grey(noise)
    chroma = noise - luma
    if chance(0.85):  # the camera's own noise reduction, which is strongest in colour
        chroma = torch.lerp(chroma, blurred(chroma, log_uniform(0.7, 6)), 1 - uniform(0, 0.7) ** 3)
    if chance(0.7):
        smoothed = torch.lerp(luma, blurred(luma, log_uniform(0.5, 1.8)), uniform(0.3, 1))
        edges = blurred((grey(scene) - blurred(grey(scene), 1.5)).abs(), 2)
        spared = (edges / (luma.std() + 1e-6) * uniform(0, 0.7)).clamp(max=0.7)
        luma = torch.lerp(smoothed, luma, spared)
    if chance(0.6):
        luma = luma + uniform(0, 1.2) * (luma - blurred(luma, uniform(0.7, 2)))
    noise = luma + chroma
    if chance(0.5):
        blotches = blurred(torch.randn_like(noise), log_uniform(1.5, 6))
        noise = noise + blotches * (luma.std() * uniform(0, 0.5) / blotches.std())
    if chance(0.2):
        noise = _resized(noise, log_uniform(1, 1.7))
    return scene + noise


def with_photon_noise(scene: Tensor) -> Tensor:
    """Counts with 2 to 2,000 photons at white, and often the noise of reading them out."""
    at_white = log_uniform(8, 200) if chance(0.6) else log_uniform(2, 2000)
    photons = torch.full((len(scene), 1, 1), at_white)
    if chance(0.25):
        photons = photons * torch.exp(0.5 * torch.randn_like(photons))
    noise = torch.poisson(scene * photons) / photons - scene
    if chance(0.5):
        noise = noise + torch.randn_like(scene) * (uniform(0, 0.4) / photons.sqrt())
    if chance(0.2):  # a detector that spreads each photon a little
        noise = torch.lerp(noise, blurred(noise, uniform(0.4, 1)), uniform(0.2, 0.9))
    return scene + noise


def with_grain(scene: Tensor) -> Tensor:
    """The correlated noise of film, paper and enlarged pictures, strongest in the mid-tones."""
    shared = uniform(0, 1) ** 0.5
    noise = torch.lerp(torch.randn_like(scene), torch.randn_like(scene[:1]), shared)
    noise = torch.lerp(noise, blurred(noise, log_uniform(0.4, 1.4)), uniform(0.6, 1))
    gain = 1 - uniform(0, 0.7) * (2 * scene - uniform(0.6, 1.4)).square().clamp(max=1)
    return scene + noise * gain * (log_uniform(2 / 255, 20 / 255) / noise.std())


def stored(image: Tensor, quality: int | None = None, subsampling: int | None = None) -> Tensor:
    """As an 8-bit file keeps it: clipped and rounded, and compressed if a `quality` is given."""
    pixels = (255 * image).round().clamp(0, 255)
    if quality is None:
        return pixels / 255
    file = io.BytesIO()
    picture = Image.fromarray(pixels.byte().movedim(0, 2).squeeze(2).numpy())
    if subsampling is None:
        subsampling = 2 if quality < 85 and chance(0.7) else below(3)
    picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).movedim(2, 0) / 255


def blurred(image: Tensor, deviation: float) -> Tensor:
    """By a Gaussian, cut off at the border. At these sizes two products beat a convolution."""

    def matrix(size: int) -> Tensor:
        distance = (torch.arange(size)[:, None] - torch.arange(size)) / deviation
        weights = torch.exp(-0.5 * distance.square().clamp(max=40))
        return weights / weights.sum(1, keepdim=True)

    down = matrix(image.shape[1])
    return down @ image @ (down if image.shape[1] == image.shape[2] else matrix(image.shape[2])).T


def _toned(light: Tensor, contrast: float) -> Tensor:
    low, high = _TOE ** (1 / _GAMMA), (1 + _TOE) ** (1 / _GAMMA)
    tone = (((light.clamp(0, 1) + _TOE) ** (1 / _GAMMA)) - low) / (high - low)
    if contrast < 0.05:
        return tone
    angle = contrast * math.pi / 2
    return 0.5 + torch.sin((2 * tone - 1) * angle) / (2 * math.sin(angle))


def _untoned(tone: Tensor, contrast: float) -> Tensor:
    if contrast >= 0.05:
        angle = contrast * math.pi / 2
        tone = 0.5 + torch.asin((2 * tone - 1) * math.sin(angle)) / (2 * angle)
    low, high = _TOE ** (1 / _GAMMA), (1 + _TOE) ** (1 / _GAMMA)
    return (tone * (high - low) + low) ** _GAMMA - _TOE


def _demosaiced(planes: Tensor) -> Tensor:
    """Keep one colour at each pixel, in Bayer's pattern, and interpolate the other two."""
    sites = torch.zeros_like(planes)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    reach = uniform(0.5, 0.9)
    coverage = blurred(sites, reach)
    smooth = blurred(planes * sites, reach) / coverage
    # Good methods take the detail of all three colours from whichever was measured.
    detail = ((planes - smooth) * sites).sum(0)
    return smooth + uniform(0, 1) * detail


def _resized(noise: Tensor, zoom: float) -> Tensor:
    larger = interpolate(noise[None], scale_factor=zoom, mode="bicubic")[0]
    return larger[:, : noise.shape[1], : noise.shape[2]]
