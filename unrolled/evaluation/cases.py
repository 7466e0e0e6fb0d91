"""A problem with its clean signal, and the scores of an answer to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unrolled.evaluation.metrics import nmse, psnr, ssim
from unrolled.operators import Dense
from unrolled.problems import Constrained, Lasso, TVDenoising
from unrolled.tasks import denoise_tv, lasso

REFERENCE_TOL = 1e-7
Scores = dict[str, float]


@dataclass
class Case:
    problem: Constrained
    units: Tensor | float
    clean: Tensor | None

    @property
    def is_sparse(self) -> bool:
        return self.problem.start.x.ndim == 2

    def distortion(self, answer: Tensor) -> float:
        """Decibels, lower being better: NMSE, or minus the mean PSNR."""
        assert self.clean is not None
        output = answer * self.units
        return (
            nmse(output, self.clean) if self.is_sparse else -psnr(output, self.clean).mean()
        ).item()

    def objective_error(self, answer: Tensor) -> Tensor | None:
        """(P − P*)/P* for each sample, where a reference can be certified quickly."""
        if self._reference is None:
            return None
        problem, optimum = self._reference
        return (problem.objective(answer.double()) - optimum) / optimum.clamp(min=1e-300)

    @cached_property
    @torch.no_grad()
    def _reference(self) -> tuple[Constrained, Tensor] | None:
        """The problem in float64, and a certified lower bound on its optimum."""
        problem = self.problem
        exact: Constrained
        if isinstance(problem, TVDenoising):
            image, weight = problem.f.target.double(), problem.weight.double()
            exact = TVDenoising(image, weight, problem.isotropic)
            solution = denoise_tv(image, weight, tol=REFERENCE_TOL, isotropic=problem.isotropic)
        elif isinstance(problem, Lasso) and isinstance(problem.f.operator, Dense):
            data = (
                problem.f.operator.matrix.double(),
                problem.f.target.double(),
                problem.weight.double(),
            )
            exact, solution = Lasso(*data), lasso(*data, tol=REFERENCE_TOL)
        else:
            return None
        return exact, exact.objective(solution.x) * (1 - solution.gap)


def score(cases: Sequence[Case], answers: Sequence[Tensor], with_objective: bool) -> Scores:
    pairs = list(zip(cases, answers, strict=True))
    outputs = [(x * case.units, case.clean) for case, x in pairs if case.clean is not None]
    if not outputs:
        scores = {}
    elif cases[0].is_sparse:
        scores = {"nmse": nmse(*(torch.cat(parts) for parts in zip(*outputs, strict=True))).item()}
    else:
        scores = {
            metric.__name__: torch.cat([metric(*pair) for pair in outputs]).mean().item()
            for metric in (psnr, ssim)
        }
    if with_objective:
        errors = [case.objective_error(answer) for case, answer in pairs]
        if known := [error for error in errors if error is not None]:
            scores["objective_error"] = torch.cat(known).mean().item()
        else:
            values = [case.problem.objective(answer) for case, answer in pairs]
            scores["objective"] = torch.cat(values).mean().item()
    return scores
