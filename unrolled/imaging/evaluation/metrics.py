"""Quality against the clean signal. Images are (N, C, H, W), with 1 for white."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled.imaging.operators.blur_kernels import gaussian_kernel
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.imaging.tasks.denoise_tv import denoise_tv
from unrolled.operators import Convolution
from unrolled.problems import Constrained
from unrolled.solver import Solution
from unrolled.training.cases import REFERENCE_TOL, Case, Scores


def psnr(restored: Tensor, clean: Tensor) -> Tensor:
    """Decibels for each image, with no clipping."""
    return -10 * (restored - clean).abs().double().square().flatten(1).mean(1).log10()


def ssim(restored: Tensor, clean: Tensor) -> Tensor:
    """Structural similarity for each image (Wang et al. 2004): a Gaussian window of 1.5 px."""
    window = gaussian_kernel(1.5).to(clean.device, torch.float64)
    a, b = ((x.abs() if x.is_complex() else x).double() for x in (restored, clean))
    mean_a, mean_b, aa, bb, ab = map(Convolution(window), (a, b, a * a, b * b, a * b))
    energy, product = mean_a.square() + mean_b.square(), mean_a * mean_b
    brightness = (2 * product + 0.01**2) / (energy + 0.01**2)
    structure = (2 * (ab - product) + 0.03**2) / (aa + bb - energy + 0.03**2)
    similarity, border = brightness * structure, len(window) // 2
    if min(clean.shape[2:]) > 2 * border:
        similarity = similarity[..., border:-border, border:-border]
    return similarity.flatten(1).mean(1)


class ImageCase(Case):
    metric, higher_is_better, can_start_at_data = "psnr", True, True

    def quality(self, output: Tensor) -> Tensor:
        assert self.clean is not None
        return psnr(output, self.clean).mean()

    @staticmethod
    def scores(outputs: Sequence[Tensor], cleans: Sequence[Tensor]) -> Scores:
        return {
            x.__name__: torch.cat(list(map(x, outputs, cleans))).mean().item() for x in (psnr, ssim)
        }

    def solved(self) -> tuple[Constrained, Solution] | None:
        if not isinstance(problem := self.problem, TVDenoising):
            return None
        image, weight = problem.f.target.double(), problem.weight.double()
        solution = denoise_tv(image, weight, tol=REFERENCE_TOL, isotropic=problem.isotropic)
        return TVDenoising(image, weight, problem.isotropic), solution

    def draw(self, figure: Any, output: Tensor, count: int) -> None:
        columns = {
            "noisy": self.problem.answer(self.problem.start) * self.units,
            "restored": output,
        }
        columns |= {} if self.clean is None else {"clean": self.clean}
        for row, panels in enumerate(figure.subplots(count, len(columns), squeeze=False)):
            for axes, (name, images) in zip(panels, columns.items(), strict=True):
                image = (images[row].abs() if images.is_complex() else images[row]).clamp(0, 1)
                image = image[:, image.shape[1] // 2] if image.ndim == 4 else image
                axes.imshow(
                    image.movedim(0, -1) if len(image) == 3 else image[0], "gray", vmin=0, vmax=1
                )
                scored = self.clean is not None and name != "clean"
                quality = f", {psnr(images, columns['clean'])[row]:.1f} dB" if scored else ""
                axes.set_title(name + quality)
                axes.set_axis_off()
