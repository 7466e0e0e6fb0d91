"""The method behind `restore_tv`: `TVSplitting` by its kernel, with a gap that suits it."""

import torch
from torch import Tensor

from unrolled._utils.tensors import needs_gradient
from unrolled.accelerations import Inertia
from unrolled.core import Checks, Layer, Outcome, advance
from unrolled.functions import LeastSquares
from unrolled.kernels import FusedSweeps
from unrolled.operators import Operator
from unrolled.problems import Estimate, TVRestoration
from unrolled.schedules import Schedule
from unrolled.solver import run_to_tolerance
from unrolled.steps import Posing

_POLISHING_SWEEPS = 16, 1.2
_POLISHING_PENALTY = 8.0  # times that of the main iteration


def solve_restoration(
    measurement: Tensor,
    operator: Operator,
    weight: Tensor,
    tol: float,
    max_iterations: int,
    fused: bool,
) -> Outcome:
    problem = _Restoration(measurement, operator, weight, fused)
    layer, checks = Layer(problem.step, Inertia(), Schedule()), Checks(problem.step.first_check, 1)
    return run_to_tolerance(problem, layer, None, None, tol, max_iterations, checks=checks)


def unit_spacing(x: Tensor) -> tuple[float, ...] | None:
    """That of cubic voxels, if `x` holds volumes."""
    return (1.0,) * 3 if x.ndim == 5 else None


class _Restoration(TVRestoration):
    def __init__(
        self, measurement: Tensor, operator: Operator, weight: Tensor, fused: bool
    ) -> None:
        spacing = unit_spacing(operator.adjoint(measurement))
        super().__init__(measurement, operator, weight, spacing=spacing)
        self.posed = Posing.of(self)
        if fused and not needs_gradient(self.posed.x, weight):
            self.posed = self.posed._replace(sweeper=FusedSweeps)
        self.start, self.step = Estimate(self.posed.x), self.posed.step()

    def gap(self, estimate: Estimate) -> Tensor:
        """Scaling a multiplier into its bounds loses far more than moving it the shortest way.

        The nearest dual point is the dual solution for the measurement −misfit, whose own image is
        next to zero. So a few iterations on that problem find it.
        """
        zero = torch.zeros_like(estimate.x)
        step = self.posed._replace(
            f=LeastSquares(-self.step.misfit(estimate), self.f.operator),
            x=zero,
            unit_penalty=_POLISHING_PENALTY * self.posed.unit_penalty,
            sweeps=_POLISHING_SWEEPS,
        ).step()
        layer = Layer(step, Inertia(), Schedule())
        start = layer.start(self, Estimate(zero, None, estimate.multiplier))
        found = advance([layer] * step.polishing_steps, self, start).estimate
        assert found.multiplier is not None
        return self.gap_between(estimate.x, step.misfit(found), found.multiplier)
