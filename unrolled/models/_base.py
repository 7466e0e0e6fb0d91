"""What every model shares."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unrolled._utils.tensors import as_real, is_free_to_read
from unrolled.algorithms import relaxed_admm
from unrolled.core import answer_of
from unrolled.models._spec import NetworkSpec, TaskSpec
from unrolled.problems import Constrained
from unrolled.schedules import Constant
from unrolled.solver import solve


class Posed(NamedTuple):
    """The problem that a model's network solves for some input."""

    problem: Constrained
    units: Tensor | float = 1.0
    """Multiplies the problem's answer to give the model's output."""


class Model(nn.Module):
    """A `network`, with the task that says how raw data become its problem.

    It is the base of the three kinds of model, which `build` and `load` return. Set its attribute
    `fused` to False to run the plain layers where a kernel would otherwise serve.

    Args:
        task: What it is for, and what it was trained on.
        spec: The description from which its network is built.
    """

    def __init__(self, task: TaskSpec, spec: NetworkSpec) -> None:
        super().__init__()
        self.task, self.spec = task, spec
        self.network = spec.build()
        self.fused = True

    @property
    def reads_noise(self) -> bool:
        """Whether its regulariser adapts to a description of the noise, at any level."""
        return getattr(self.network[0].regulariser, "reads_noise", False)

    @property
    def finds_its_prior(self) -> bool:
        """Whether its layers estimate the noise and the signal's distribution themselves."""
        return self.network[0].step.finds_its_prior

    def pose(self, *inputs: Any) -> Posed:
        """The problem that the network solves for `inputs`, and the factor on its answer."""
        posed = self._problem(*inputs)
        posed.problem.inner_iterations = self.spec.inner_iterations
        return posed

    def _problem(self, *inputs: Any) -> Posed:
        raise NotImplementedError

    def answer(self, problem: Constrained) -> Tensor:
        """The network's answer to a `problem` that `pose` gave, by a kernel where there is one."""
        if self.spec.equilibrium is not None:
            return self._equilibrium(problem, self.spec.equilibrium)
        # Released programs may take second derivatives of such a model, which a kernel lacks.
        fused = None if self.fused and self._has_relaxed_regulariser else self.fused
        return answer_of(self.network, problem, fused)

    @property
    def _has_relaxed_regulariser(self) -> bool:
        if self.network[0].regulariser is None:
            return False
        rules = (layer.schedule.rules for layer in self.network)
        relaxations = [each["relaxation"] for each in rules if "relaxation" in each]
        values = [rule.value for rule in relaxations if isinstance(rule, Constant)]
        if len(values) < len(relaxations) or not values:
            return bool(relaxations)
        if is_free_to_read(values[0]):  # a bare network's values are in no spec
            return bool((torch.stack(values) != 1).any())
        return bool(self.spec.options.get("relaxation", 1) != 1)

    def _equilibrium(self, problem: Constrained, tol: float) -> Tensor:
        bound = self.network[0].bind(problem, problem.start, as_real(1.0, problem.start.x))
        method = relaxed_admm(as_real(bound.coefficients.step_size, problem.start.x).mean().item())
        return solve(bound.problem, method, tol=tol, gradient="implicit").x
