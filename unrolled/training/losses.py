"""The errors that training minimises."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import squared
from unrolled.errors import InputError
from unrolled.models import BareModel, Model
from unrolled.problems import Estimate
from unrolled.training.cases import Case
from unrolled.training.families import ProblemBatch

LossFunction = Callable[[Tensor, Tensor], Tensor]
DISTANCES = ("rms_distance", "distance")
LOSSES = ("mse", "objective", "gap", "self_supervised", *DISTANCES)


def errors_and_output(
    model: Model | BareModel, batch: ProblemBatch, loss: str | LossFunction, every: int | None
) -> tuple[Tensor, Tensor]:
    """Errors (scored layers, samples), and the last layer's output."""
    problem, target, counted, case = batch
    if loss == "self_supervised":
        return _self_supervised(case, every)
    answers, estimates = _of_scored_layers(model, problem, loss, every)
    outputs = answers if case is None else [answer * case.units for answer in answers]
    if loss == "gap":
        if not problem.has_gap:
            raise InputError("these problems have no duality gap; use loss=rms_distance")
        errors = [problem.gap(estimate)[counted] for estimate in estimates]
    elif loss == "objective":
        errors = [problem.objective(answer)[counted] for answer in answers]
    elif loss in DISTANCES and case is not None:
        raise InputError(f"loss={loss} is for a family of problems; here use loss=objective")
    elif target is None:
        raise InputError(
            "this loss needs targets; give them, or let ProblemData find the solutions"
            if case is None
            else "this loss needs targets; without them use loss=self_supervised for noisy images, "
            "or loss=objective"
        )
    elif outputs[0].shape != target.shape:
        shapes = tuple(outputs[0].shape), tuple(target.shape)
        raise InputError("the model gives {}, but the targets are {}".format(*shapes))
    elif loss in DISTANCES:
        errors = [batch.distances(output) for output in outputs]
    elif isinstance(loss, str):
        squares = [squared(output - target).reshape(len(target), -1).mean(1) for output in outputs]
        errors = [_evened(error, case)[counted] for error in squares]
    else:
        errors = [loss(output[counted], target[counted]).flatten() for output in outputs]
    return torch.stack(errors), outputs[-1]


def _of_scored_layers(
    model: Model | BareModel, problem: Any, loss: str | LossFunction, every: int | None
) -> tuple[list[Tensor], list[Estimate]]:
    """The answers of the layers that count, and their estimates if a kernel cannot serve."""
    network = model.network
    if every is not None:
        states = enumerate(network.states(problem), 1)
        estimates = [x.estimate for k, x in states if k == len(network) or k % every == 0]
    elif loss == "gap":
        estimates = [network.run(problem).estimate]
    else:
        return [model.answer(problem)], []
    return list(map(problem.answer, estimates)), estimates


def _self_supervised(case: Case | None, every: int | None) -> tuple[Tensor, Tensor]:
    if case is None:
        raise InputError(
            "loss=self_supervised is for noisy images; for problems use loss=rms_distance"
        )
    if case.risk is None or every is not None:
        raise InputError(
            "loss=self_supervised is for denoising, at the last layer; for other measurements "
            "without targets use loss=objective"
        )
    risk, output = case.risk()
    return _evened(risk, case)[None], output


def _evened(error: Tensor, case: Case | None) -> Tensor:
    """Dividing by σ gives each noise level about the same say."""
    return error if case is None or case.sigma is None else error / case.sigma
