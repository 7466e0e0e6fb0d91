"""One iteration, as a module."""

from torch import Tensor, nn

from unrolled._utils.tensors import as_real, is_number, subtract
from unrolled.accelerations import Acceleration, BoundStep, Restart, RestartRule, State
from unrolled.core._units import Units
from unrolled.errors import InputError
from unrolled.problems import Estimate, Problem
from unrolled.regularisers import Regulariser
from unrolled.schedules import Coefficients, Schedule
from unrolled.steps import Step, constrained


class Layer(nn.Module):
    """One iteration, as a module: a step, wrapped in an acceleration, with a schedule.

        state ↦ acceleration(step, state, schedule(k))

    The functions of `unrolled.algorithms` return ready layers. Build one yourself to combine the
    parts in a new way.

    Args:
        step: The map whose fixed points solve the problem.
        acceleration: Chooses where to apply the step, and what to make of the result.
        schedule: Gives the coefficients of iteration k.
        regulariser: Replaces the problem's own regulariser within this layer.
        units: Scales the coefficients to the units of each problem.

    Example:
        >>> from unrolled import accelerations, schedules, steps
        >>> schedule = schedules.Schedule(step_size=2.0, inertia=0.1)
        >>> layer = Layer(steps.ADMM(), accelerations.Inertia(), schedule)
        >>> problem = unrolled.problems.TVDenoising(torch.rand(1, 1, 8, 8), weight=0.1)
        >>> layer(problem, layer.start(problem)).k
        tensor(2.)
    """

    def __init__(
        self,
        step: Step,
        acceleration: Acceleration,
        schedule: Schedule,
        regulariser: Regulariser | None = None,
        units: Units | None = None,
    ) -> None:
        super().__init__()
        self.step, self.acceleration = step, acceleration
        self.schedule, self.regulariser, self.units = schedule, regulariser, units

    def start(self, problem: Problem, estimate: Estimate | None = None) -> State:
        """The state before the first iteration, at rest at `estimate` or `problem`'s start."""
        require_problem(problem)
        estimate = problem.start if estimate is None else estimate
        return self._at_rest(self.bind(problem, estimate, as_real(1.0, estimate.x)), estimate)

    def _at_rest(self, bound: BoundStep, estimate: Estimate) -> State:
        k = as_real(1.0, estimate.x)
        point = self.step.start(bound.problem, estimate, bound.coefficients)
        return State(point, self.acceleration.remember(point), k, point, point, estimate)

    def forward(
        self, problem: Problem, state: State, *, coefficients: Coefficients | None = None
    ) -> State:
        """The state after one more iteration on `problem`, from `state`.

        A network may pass the iteration's `coefficients`, as it finds all of its own at once.
        """
        if coefficients is None:
            bound = self.bind(problem, state.estimate, state.k)
        else:
            bound = self._with(problem, state.estimate, coefficients)
        return self.acceleration(bound, state, bound.coefficients)

    def residual(self, problem: Problem, state: State) -> Tensor:
        """‖T(y) − y‖ in the step's own norm, for the iteration on `problem` that gave `state`."""
        bound = self.bind(problem, state.estimate, (state.k - 1).clamp(min=1))
        return bound.norm(subtract(state.image, state.query))

    def restarted(self, when: RestartRule) -> "Layer":
        """This layer, restarted after `when` iterations, on the "residual" or on "speed"."""
        restarted = Restart(self.acceleration, when)
        return Layer(self.step, restarted, self.schedule, self.regulariser, self.units)

    def extra_repr(self) -> str:
        return f"step={type(self.step).__name__}, acceleration={type(self.acceleration).__name__}"

    def bind(self, problem: Problem, estimate: Estimate, k: Tensor) -> BoundStep:
        """The step on `problem` at iteration `k`, with the regulariser that `estimate` implies."""
        c: Coefficients = self.schedule(k, problem.level)
        return self._with(
            problem, estimate, c if self.units is None else self.units(problem, self.step, c)
        )

    def _with(self, problem: Problem, estimate: Estimate, c: Coefficients) -> BoundStep:
        if self.regulariser is not None:
            problem = self.regulariser(constrained(problem, "a learned regulariser"), estimate)
        if not is_number(c.weight, 1):
            problem = constrained(problem, "a learned weight").with_weight(c.weight)
        return BoundStep(self.step, problem, c)


def require_problem(problem: object) -> None:
    if type(problem).__module__.startswith("cvxpy."):
        raise InputError(
            "this is CVXPY's own problem; pose it with unrolled.from_cvxpy(problem, **parameters)"
        )
    if not isinstance(problem, Problem) and not hasattr(problem, "residual"):
        raise InputError(
            f"layers take a problem, not a {type(problem).__name__}. Pose your data as one from "
            "unrolled.problems, such as Lasso(A, b, weight) or TVDenoising(images, weight)"
        )
