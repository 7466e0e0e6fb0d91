"""Scenes under every kind of noise that the default denoiser is trained for."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.draws import below, chance, log_uniform, uniform
from unrolled.imaging.data import camera, scenes
from unrolled.imaging.data.scenes import SceneBatches
from unrolled.imaging.noise.blocks import measure_noise
from unrolled.imaging.problems.noise import Noise, stacked, take, white_noise
from unrolled.training.batches import Batch

KINDS = ("white", "photons", "camera", "compressed", "grain")
_SHARES = {1: (0.5, 0.24, 0.12, 0.06, 0.08), 3: (0.38, 0.13, 0.33, 0.1, 0.06)}
_JPEG_BLOCK = 8


class Shot(NamedTuple):
    noisy: Tensor
    clean: Tensor
    sigma: float | None = None
    """If the noise is exactly white and Gaussian."""


def draw_kind(channels: int) -> str:
    return KINDS[int(torch.multinomial(torch.tensor(_SHARES[channels]), 1))]


def draw_shot(
    photograph: Tensor, side: int, channels: int, kind: str, sigma: tuple[float, float]
) -> Shot:
    """A scene from an RGB photograph, under one of `KINDS` or "none".

    `sigma` is the range of white noise.
    """
    margin = 0 if kind == "white" else _JPEG_BLOCK
    clean = _scene(photograph, side + margin, kind)
    # A grey picture that was stored or toned in colour has the same noise in every channel.
    tinted = channels == 3 and chance(0.04)
    noisy, clean, level = _noisy(clean, 1 if tinted else channels, kind, sigma)
    if tinted:
        tint = 1 - uniform(0, 0.3) * torch.rand(3, 1, 1)
        noisy, clean, level = noisy * tint, clean * tint, None
    # Cropping moves the grid of JPEG's blocks.
    top, left = (below(margin), below(margin)) if margin and chance(0.5) else (0, 0)
    window = (slice(None), slice(top, top + side), slice(left, left + side))
    return Shot(noisy[window], clean[window], level)


def _scene(photograph: Tensor, side: int, kind: str) -> Tensor:
    if chance(0.02 if kind == "white" else 0.08):
        return scenes.drawing(side)
    # Cameras and microscopes resolve less for each pixel than reduced photographs do.
    soft = chance({"white": 0.08, "camera": 0.7}.get(kind, 0.4))
    zoom = log_uniform(1, 3.5) if soft else uniform(0.65, 1) if chance(0.15) else 1.0
    scene = scenes.crop(photograph, side, zoom)
    if kind in ("photons", "none") and chance(0.5 if soft else 0.1):
        return scenes.fluorescent(scene)
    return scenes.recoloured(scene) if chance(0.1 if kind == "white" else 0.5) else scene


def _noisy(clean: Tensor, channels: int, kind: str, sigma: tuple[float, float]) -> Shot:
    noisy = camera.through_camera(clean) if kind == "camera" else clean
    if channels == 1:
        noisy, clean = scenes.grey(noisy), scenes.grey(clean)
    if kind == "white":
        # Half of the draws stay near the middle of the range, where most real levels lie.
        low, high = sigma
        middle = (low * (high / low) ** 0.5, low * (high / low) ** 0.9)
        level = log_uniform(*(middle if chance(0.5) else sigma))
        noisy = clean + level * torch.randn_like(clean)
        return Shot(camera.stored(noisy), clean) if chance(0.1) else Shot(noisy, clean, level)
    if kind == "photons":
        noisy = camera.with_photon_noise(clean)
        return Shot(camera.stored(noisy) if chance(0.4) else noisy, clean)
    if kind == "compressed":
        noisy = clean + log_uniform(4 / 255, 35 / 255) * torch.randn_like(clean)
        return Shot(camera.stored(noisy, 55 + below(42)), clean)
    if kind == "grain":
        noisy = camera.with_grain(clean)
    compressed = kind != "none" and chance(0.65 if kind == "camera" else 0.4)
    return Shot(
        camera.stored(noisy, 99 - int(30 * uniform(0, 1) ** 2) if compressed else None), clean
    )


class MixedNoiseBatches(SceneBatches):
    """Patches with the description of their noise, as wrong as an estimate would be.

    With three channels, two training batches in five are grey, as the model has filters for each.
    """

    def draw(self, index: int) -> Batch:
        channels = 1 if self.split == "train" and index % 5 in (1, 3) else self.channels
        shots = []
        for _ in range(self.size):
            photograph = self.photographs[below(len(self.photographs))]
            kind = draw_kind(channels)
            shots.append(draw_shot(photograph, self.patch, channels, kind, self.task.sigma))
        noisy, clean = (torch.stack([shot[part] for shot in shots]) for part in (0, 1))  # type: ignore[misc]
        noise = stacked([_described(shot) for shot in shots])
        # The loss divides by σ, which must not give a nearly clean patch all the say.
        return Batch(noisy, clean, noise.sigma.clamp(min=1 / 255), noise=noise)


def _described(shot: Shot) -> Noise:
    if shot.sigma is not None:
        return take(white_noise(torch.tensor([shot.sigma]), len(shot.clean)), 0)
    noise = measure_noise(shot.noisy, shot.clean)
    doubt = uniform(0, 0.25)
    # An estimate is least sure at low frequencies, where texture hides the noise.
    errors = torch.randn_like(noise.spectrum) * torch.linspace(1, 0.3, noise.spectrum.shape[1])
    spectrum = noise.spectrum * torch.exp(doubt * (errors + 0.5 * torch.randn(())))
    gain = noise.gain * torch.exp(0.5 * doubt * torch.randn(noise.gain.shape[1]))
    return replace(noise, spectrum=spectrum, gain=gain)
