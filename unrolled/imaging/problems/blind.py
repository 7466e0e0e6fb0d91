"""Finding the kernel that blurred an image."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from unrolled._utils.caches import once
from unrolled._utils.checks import require_data
from unrolled._utils.tensors import Scalar, norm, per_sample, ratio, squared
from unrolled.errors import InputError
from unrolled.imaging.operators.blur import fast_multiple
from unrolled.operators import FiniteDifferences
from unrolled.problems import Estimate, Problem

_SPLITTING_ROUNDS = 14
_FIT_ITERATIONS = 30
_USUAL_WEIGHT, _USUAL_RIDGE = 1e-3, 0.1
_FAINTEST_EDGE, _FAINTEST_TAP = 0.03, 0.05


class BlindDeblurring(Problem):
    """Find the kernel of each blurred image. Its unknown, x, is the batch of kernels (N, h, w).

        minimise ‖kernel ∗ image − blurred‖² + weight·‖∇image‖₀,  with kernel ≥ 0 and of sum 1

    It is not convex, so it needs a start near the answer. `estimate_blur` poses it at one scale
    after another. Choose it to train the layers that do that; their step is `Alternation`.

    Args:
        blurred: Grey images (N, 1, H, W), whose values span about 0 to 1.
        kernel: The start, (h, w) or (N, h, w). Its sides, which are odd, bound the answer's.
        usable: False at pixels whose edges must not count, such as those near clipped ones.
    """

    def __init__(self, blurred: Tensor, kernel: Tensor, usable: Tensor | None = None) -> None:
        require_data(blurred, "the images")
        require_data(kernel, "the kernel")
        if blurred.ndim != 4 or blurred.shape[1] != 1 or kernel.ndim not in (2, 3):
            shapes = tuple(blurred.shape), tuple(kernel.shape)
            raise InputError("expected (N, 1, H, W) and (h, w), not {} and {}".format(*shapes))
        self.size, self.taps = blurred.shape[2:], kernel.shape[-2:]
        if any(b % 2 == 0 or a <= b + 1 for a, b in zip(self.size, self.taps, strict=True)):
            raise InputError("the kernel's sides must be odd, and shorter than the images'")
        self.blurred = blurred[:, 0]
        self.start = Estimate(kernel.to(blurred).expand(len(blurred), -1, -1))
        (height, width), (rows, columns) = self.size, (taps // 2 for taps in self.taps)
        inside = blurred.new_ones(1, 1, height - 2 * rows - 1, width - 2 * columns - 1)
        inside = pad(inside, (columns, columns + 1, rows, rows + 1))
        self.usable = inside if usable is None else inside * usable

    def residual(self, estimate: Estimate) -> Tensor:
        kernel = estimate.x
        edges = self.edges(self.sharpened(kernel, _USUAL_WEIGHT))
        return ratio(norm(self.agreed(kernel, edges, _USUAL_RIDGE) - kernel), norm(kernel))

    def sharpened(self, kernel: Tensor, weight: Scalar) -> Tensor:
        """The images under `kernel` with few edges, (N, H, W): fewer for a larger `weight`.

        It is the half-quadratic splitting of Xu, Zheng and Jia (2013).
        """
        x = once(self, "periodic", self._periodic)
        grid, differences = x.shape[1:], FiniteDifferences(2, "periodic")
        response = _spectrum(kernel, grid)
        pull, power = response.conj() * rfft2(x), squared(response)
        laplacian = differences.gram_spectrum(x).values[:, : grid[1] // 2 + 1]
        for count in range(1, _SPLITTING_ROUNDS + 1):
            slopes, penalty = differences(x), per_sample(weight, x) * 2**count
            kept = differences.adjoint(slopes * _passed(squared(slopes).sum(1, True), 2**-count))
            x = irfft2((pull + penalty * rfft2(kept)) / (power + penalty * laplacian), grid)
        return x[:, : self.size[0], : self.size[1]]

    def edges(self, sharp: Tensor, least: float = _FAINTEST_EDGE) -> Tensor:
        """The usable differences of the images `sharp`, (N, H, W), from the size `least` up."""
        slopes = FiniteDifferences(2)(sharp)
        return slopes * (_passed(squared(slopes).sum(1, True), least**2) * self.usable)

    def fitted(self, kernel: Tensor, edges: Tensor, ridge: Scalar, pull: float = 0.0) -> Tensor:
        """The kernel that best takes `edges` to those of the blurred images, by FISTA.

        It starts from `kernel`. `ridge` draws it to zero, and `pull` to that start, each as a
        share of the edges' energy.
        """
        (h, w), sides = self.taps, zip(self.size, self.taps, strict=True)
        grid = [fast_multiple(max(side + taps // 2, 2 * taps), 2) for side, taps in sides]
        seen = once(self, "edges", lambda: rfft2(FiniteDifferences(2)(self.blurred), grid))
        own, small = rfft2(edges, grid), [fast_multiple(2 * taps, 2) for taps in self.taps]
        auto = irfft2(squared(own).sum(1), grid)
        energy = auto[:, :1, :1] + torch.finfo(auto.dtype).eps
        target = _middle(irfft2((own.conj() * seen).sum(1), grid), h, w) / energy + pull * kernel
        gram = _spectrum(_middle(auto, 2 * h - 1, 2 * w - 1) / energy, small).real
        gram = gram + per_sample(ridge, gram) + pull
        step, x, ahead = 1 / gram.amax((1, 2), True).clamp(min=1e-6), kernel, kernel
        for count in range(_FIT_ITERATIONS):
            slope = irfft2(rfft2(ahead, small) * gram, small)[:, :h, :w] - target
            x, before = (ahead - step * slope).relu(), x
            ahead = x + count / (count + 3) * (x - before)
        return _with_sum_of_one(x, kernel)

    def halves(self, edges: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """`edges` parted across `axis`, which is 0 or 1, with half their energy on each side."""
        running = squared(edges.detach()).sum((1, 3 - axis), True).cumsum(2 + axis)
        is_first = running < running.amax((2, 3), True) / 2
        return edges * is_first, edges * ~is_first

    def agreed(self, kernel: Tensor, edges: Tensor, ridge: Scalar, axis: int = 0) -> Tensor:
        """The geometric mean of what is `fitted` to `edges` on either side of `axis`.

        A fit from `kernel`, with this `ridge`, also takes in some of the scene, but each side's
        scene is different. Faint taps are dropped.
        """
        first, second = (self.fitted(kernel, part, ridge) for part in self.halves(edges, axis))
        mean = (first * second + 1e-20).sqrt()
        return _with_sum_of_one(
            mean * _passed(mean, _FAINTEST_TAP * mean.amax((1, 2), True)), kernel
        )

    def _periodic(self) -> Tensor:
        """With a ramp from each last row or column round to the first."""
        x = self.blurred
        for dim, side, taps in zip((1, 2), self.size, self.taps, strict=True):
            count = fast_multiple(side + 2 * taps, 2) - side
            shares = torch.linspace(0, 1, count + 2).to(x)[1:-1].view(-1, *[1] * (2 - dim))
            x = torch.cat([x, torch.lerp(x.narrow(dim, -1, 1), x.narrow(dim, 0, 1), shares)], dim)
        return x


def _passed(size: Tensor, threshold: Scalar) -> Tensor:
    """A step from 0 to 1 at `threshold`, with a slope, so that it can be learned through."""
    return (size / threshold - 0.5).clamp(0, 1)


def _spectrum(centred: Tensor, grid: list[int] | torch.Size) -> Tensor:
    h, w = centred.shape[1:]
    padded = pad(centred, (0, grid[1] - w, 0, grid[0] - h))
    return rfft2(padded.roll((-(h // 2), -(w // 2)), (1, 2)))


def _middle(by_lag: Tensor, h: int, w: int) -> Tensor:
    return by_lag.roll((h // 2, w // 2), (1, 2))[:, :h, :w]


def _with_sum_of_one(kernel: Tensor, otherwise: Tensor) -> Tensor:
    total = kernel.sum((1, 2), True)
    return torch.where(total > 1e-6, ratio(kernel, total), otherwise)
