"""The method behind `restore_tv`: `TVSplitting` by its kernel, with a gap that suits it."""

from torch import Tensor

from unrolled._utils.caches import one_run
from unrolled._utils.tensors import needs_gradient
from unrolled.accelerations import Inertia
from unrolled.core import Checks, Layer, Outcome, advance
from unrolled.imaging.kernels.dispatch import FusedTVProx
from unrolled.imaging.problems.total_variation import TVRestoration
from unrolled.imaging.steps.tv_splitting import SplittingData
from unrolled.imaging.steps.tv_sweeps import unit_spacing
from unrolled.operators import Operator
from unrolled.problems import Estimate
from unrolled.schedules import Schedule
from unrolled.solver import run_to_tolerance


def solve_restoration(
    measurement: Tensor,
    operator: Operator,
    weight: Tensor,
    tol: float,
    max_iterations: int,
    fused: bool,
) -> Outcome:
    with one_run():
        problem = _Restoration(measurement, operator, weight, fused)
        checks = Checks(problem.step.tuning.first_check(tol), 1)
        layer = Layer(problem.step, Inertia(), Schedule())
        return run_to_tolerance(problem, layer, None, None, tol, max_iterations, checks=checks)


class _Restoration(TVRestoration):
    def __init__(
        self, measurement: Tensor, operator: Operator, weight: Tensor, fused: bool
    ) -> None:
        spacing = unit_spacing(operator.adjoint(measurement))
        super().__init__(measurement, operator, weight, spacing=spacing)
        self.posed = SplittingData.of(self)
        if fused and not needs_gradient(self.posed.x, weight):
            self.posed = self.posed._replace(sweeper=FusedTVProx)
        self.start, self.step = Estimate(self.posed.x), self.posed.step()

    def gap(self, estimate: Estimate) -> Tensor:
        """Scaling a multiplier into its bounds loses far more than moving it the shortest way.

        The nearest dual point is the dual solution for the measurement −misfit, whose own image is
        next to zero. So a few iterations on that problem find it.
        """
        posed = self.posed.for_misfit(self.step.misfit(estimate))
        step = posed.step()
        layer = Layer(step, Inertia(), Schedule())
        start = layer.start(self, Estimate(posed.x, None, estimate.multiplier))
        found = advance([layer] * step.tuning.steps, self, start).estimate
        assert found.multiplier is not None
        return self.gap_between(estimate.x, step.misfit(found), found.multiplier)
