"""Alternating between an image and its blur."""

from typing import cast

from unrolled._utils.tensors import Point
from unrolled.errors import NotApplicableError
from unrolled.imaging.problems.blind import BlindDeblurring
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients
from unrolled.steps import Step


class Alternation(Step):
    """One round of blind deblurring: sharpen under the kernel, then fit the kernel to the edges.

    `step_size` is the cost of an edge in the sharp image; about 0.002 suits images from 0 to 1.
    `tikhonov` is the ridge on the kernel; about 0.1 suits. Choose it for a `BlindDeblurring`. It
    has no proof of convergence.

    Example:
        >>> from unrolled import accelerations, schedules
        >>> schedule = schedules.Schedule(step_size=0.002, tikhonov=0.1)
        >>> layer = unrolled.Layer(Alternation(), accelerations.Inertia(), schedule)
        >>> problem = unrolled.problems.BlindDeblurring(torch.rand(2, 1, 32, 32), torch.eye(5) / 5)
        >>> unrolled.unroll(layer, depth=3)(problem).shape
        torch.Size([2, 5, 5])
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        if not isinstance(problem, BlindDeblurring):
            raise NotApplicableError("this alternation is for a BlindDeblurring")
        return (estimate.x,)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        blind, (kernel,) = cast(BlindDeblurring, problem), point
        edges = blind.edges(blind.sharpened(kernel, c.step_size))
        kernel = blind.agreed(kernel, edges, c.tikhonov, int(c.k) % 2)
        return (kernel,), Estimate(kernel)
