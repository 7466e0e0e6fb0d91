"""Train the network behind `describe_noise` on clean colour photographs under simulated noise.

python tools/train_noise_estimator.py data/colour400 noise-estimator.safetensors

The shipped one is in unrolled/imaging/pretrained.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn.functional import interpolate, pad
from tqdm import trange

from unrolled._utils.draws import below, chance, log_uniform, uniform
from unrolled.imaging.data import mixed_noise
from unrolled.imaging.data.camera import blurred, stored
from unrolled.imaging.data.photographs import split_folder
from unrolled.imaging.noise.blocks import blocks_of, knot_weights, measure_noise
from unrolled.imaging.noise.estimator import FLOOR, NoiseEstimator, gather_evidence
from unrolled.training import Muon

SIGMA = (0.7 / 255, 90 / 255)
SIDES = (96, 160, 224, 304)
CLEAN_SHARE = 0.2
BLOCKS = 256
BATCH = 48
# A real camera leaves more noise in texture than its flat regions show, and more than the
# simulation does. These factors on the truth, for colour, were chosen on the PolyU pairs.
COLOUR_FACTORS = {"camera": 1.7, "grain": 1.2}


class Example(NamedTuple):
    features: Tensor
    near: Tensor
    deviation: Tensor
    """(3, bands, knots), the truth."""
    importance: Tensor
    """Of each of those in the loss."""


def unevenly_smoothed(noisy: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
    """As phones leave it: with crushed shadows, flat highlights, and some regions smoothed more."""
    brightness = blurred(clean.mean(0, keepdim=True), 3)
    shadows = (brightness / uniform(0.01, 0.15)).clamp(max=1)
    highlights = ((1 - brightness) / uniform(0.01, 0.35)).clamp(max=1)
    regions = interpolate(torch.randn(1, 1, 4, 4), clean.shape[1:], mode="bicubic")[0]
    gain = shadows * highlights * torch.exp(uniform(0, 0.4) * regions)
    # Smoothing the noise smooths the scene too.
    smoothed = torch.lerp(blurred(clean, 2), clean, (2 * gain).clamp(max=1))
    return stored(smoothed + gain * (noisy - clean)), smoothed


def with_noiseless_region(noisy: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
    """With a band that was painted or blurred afterwards, as captions and borders are."""
    rows = 8 + below(clean.shape[1] // 4)
    painted = stored(blurred(clean, log_uniform(1, 12))[:, :rows])
    return torch.cat([painted, noisy[:, rows:]], 1), torch.cat([painted, clean[:, rows:]], 1)


def draw_example(photographs: list[Tensor]) -> Example | None:
    channels = 1 if chance(0.35) else 3
    kind = "grain" if chance(0.07) else mixed_noise.draw_kind(channels)
    kind = "none" if chance(CLEAN_SHARE) else kind
    photograph, side = photographs[below(len(photographs))], SIDES[below(len(SIDES))]
    if kind != "none" and chance(0.08):  # a wall, a sky or a blank page
        photograph = torch.lerp(photograph.mean((1, 2), keepdim=True), photograph, uniform(0, 0.15))
    noisy, clean, sigma = mixed_noise.draw_shot(photograph, side, channels, kind, SIGMA)
    scale = 1.0
    if kind in ("white", "photons") and chance(0.3):  # an instrument's own scale and offset
        scale = log_uniform(0.15, 1.3)
        offset = uniform(0, max(0, 1 - scale)) * chance(0.6)
        noisy, clean = noisy * scale + offset, clean * scale + offset
    if kind in ("camera", "grain") and chance(0.5):
        noisy, clean = unevenly_smoothed(noisy, clean)
    if kind != "none" and chance(0.15):
        noisy, clean = with_noiseless_region(noisy, clean)
    evidence = gather_evidence(noisy)
    if evidence is None:
        return None
    truth = measure_noise(noisy, clean)
    # The truth has its own knots, as it counts the blank blocks too.
    gain = knot_weights(evidence.knots[:, None], truth.brightness[0]) @ truth.gain[0]
    factor = COLOUR_FACTORS.get(kind, 1) if channels == 3 else 1
    deviation = factor * truth.spectrum[..., None] * gain
    if sigma is not None:
        deviation = torch.full_like(deviation, sigma * scale)
    occupancy = knot_weights(blocks_of(noisy).mean((2, 3)), evidence.knots).mean(0).sqrt()
    by_channel = torch.tensor([0.6, 0.2, 0.2] if channels == 3 else [1.0, 0, 0])
    importance = by_channel[:, None, None] * occupancy / occupancy.sum()
    chosen = torch.randperm(len(evidence.near)).repeat(BLOCKS)[:BLOCKS]
    return Example(
        evidence.features[chosen].half(),
        evidence.near[chosen].half(),
        pad(deviation, (0, 0, 0, 0, 0, 3 - channels)),
        importance,
    )


def draw_examples(photographs: list[Tensor], count: int) -> Example:
    drawn = [draw_example(photographs) for _ in trange(count, desc="simulating", disable=None)]
    return Example(*map(torch.stack, zip(*filter(None, drawn), strict=True)))


def loss_of(estimator: NoiseEstimator, batch: Example) -> Tensor:
    """The mean error of the log deviations. Its minimum is the median, so doubt counts as clean."""
    levels, gain = estimator(batch.features.float(), batch.near.float())
    # Noise far below one level of an 8-bit file is all alike.
    found = (((levels[..., None] + gain[:, None, None]) * 2).clamp(max=30).exp() + 7).log() / 2
    truth = ((batch.deviation / FLOOR).square() + 8).log() / 2
    errors = ((found - truth).square() + 0.02**2).sqrt()
    return (errors * batch.importance).sum((1, 3)).mean()


def train(examples: Example, held_out: Example, steps: int) -> NoiseEstimator:
    estimator = NoiseEstimator()
    # Muon takes stacks of matrices, which these views of the weights are.
    weights = list(estimator.parameters())
    views = [w.detach()[None] if w.ndim == 2 else w.detach() for w in weights]
    optimiser = Muon(views, 6e-3, weight_decay=0.03)
    rate = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(1, (step + 1) / 200, (1 - step / steps) / 0.7)
    )
    for step in trange(steps, desc="training", disable=None):
        rows = torch.randint(len(examples.near), (BATCH,))
        blocks = slice(None) if step > 0.85 * steps else slice(below(2), None, 2)
        features, near, *truth = (part[rows] for part in examples)
        loss = loss_of(estimator, Example(features[:, blocks], near[:, blocks], *truth))
        for view, gradient in zip(views, torch.autograd.grad(loss, weights), strict=True):
            view.grad = gradient.view_as(view)
        torch.nn.utils.clip_grad_norm_(views, 1.0)
        optimiser.step()
        rate.step()
        if (step + 1) % (steps // 5) == 0:
            with torch.no_grad():
                seen = Example(*(part[: len(held_out.near)] for part in examples))
                losses = (loss_of(estimator, each) for each in (seen, held_out))
                print("step {}: training {:.4f}, held out {:.4f}".format(step + 1, *losses))
    return estimator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--examples", type=int, default=36_000)
    parser.add_argument("--steps", type=int, default=14_000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    splits = split_folder(arguments.photographs, 3, max(SIDES))
    examples = draw_examples(splits.train, arguments.examples)
    held_out = draw_examples(splits.val + splits.test, arguments.examples // 30)
    save_file(train(examples, held_out, arguments.steps).state_dict(), arguments.output)


if __name__ == "__main__":
    main()
