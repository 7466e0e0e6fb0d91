"""The errors that training minimises."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import squared, total
from unrolled.core import Network, answer_of
from unrolled.data.batches import Batch
from unrolled.data.families import ProblemBatch
from unrolled.errors import InputError
from unrolled.evaluation.risk import risk_with_noise
from unrolled.models import Model
from unrolled.problems import Estimate, Problem

LossFunction = Callable[[Tensor, Tensor], Tensor]
LOSSES = ("mse", "objective", "gap", "self_supervised", "distance")
_LEAST_RISK = 0.05  # of the noise's variance; a rare estimate from few pixels is negative


def errors_and_output(
    model: Model,
    inputs: tuple[Any, ...],
    batch: Batch,
    loss: str | LossFunction,
    every: int | None,
) -> tuple[Tensor, Tensor]:
    """Errors (scored layers, samples), and the last layer's output."""
    if loss == "self_supervised":
        return _self_supervised(model, inputs, batch, every)
    if loss == "distance":
        raise InputError("loss=distance is for a family of problems; here use loss=objective")
    problem, units = model.pose(*inputs)
    answers, estimates = _scored(model.network, problem, loss, every, model.answer)
    if loss == "gap":
        errors = [problem.gap(estimate) for estimate in estimates]
    elif loss == "objective":
        errors = [problem.objective(answer) for answer in answers]
    elif batch.clean is None:
        raise InputError(
            "this loss needs targets; without them use loss=self_supervised for noisy images, "
            "or loss=objective"
        )
    elif answers[0].shape != batch.clean.shape:
        shapes = tuple(answers[0].shape), tuple(batch.clean.shape)
        raise InputError("the model gives {}, but the targets are {}".format(*shapes))
    elif isinstance(loss, str):
        squares = [squared(answer * units - batch.clean).flatten(1).mean(1) for answer in answers]
        errors = [_evened(error, batch) for error in squares]
    else:
        errors = [loss(answer * units, batch.clean).flatten() for answer in answers]
    return torch.stack(errors), answers[-1] * units


def errors_on_problems(
    network: Network, batch: ProblemBatch, loss: str | LossFunction, every: int | None
) -> tuple[Tensor, Tensor]:
    """The same for a batch of problems."""
    problem, target, counted = batch
    last_answer = partial(answer_of, network, fused=True)
    answers, estimates = _scored(network, problem, loss, every, last_answer)
    if loss == "self_supervised":
        raise InputError("loss=self_supervised is for noisy images; for problems use loss=distance")
    if loss == "gap":
        if not problem.has_gap:
            raise InputError("these problems have no duality gap; use loss=distance")
        errors = [problem.gap(estimate)[counted] for estimate in estimates]
    elif loss == "objective":
        errors = [problem.objective(answer)[counted] for answer in answers]
    elif target is None:
        raise InputError(
            "this loss needs targets; give them, or let ProblemData find the solutions"
        )
    elif loss == "distance":
        errors = [batch.distances(answer) for answer in answers]
    elif isinstance(loss, str):
        errors = [
            total(squared(answer - target))[counted] / target[0].numel() for answer in answers
        ]
    else:
        errors = [loss(answer[counted], target[counted]).flatten() for answer in answers]
    return torch.stack(errors), answers[-1]


def _scored(
    network: Network,
    problem: Problem,
    loss: str | LossFunction,
    every: int | None,
    last_answer: Callable[[Any], Tensor],
) -> tuple[list[Tensor], list[Estimate]]:
    """The answers of the layers that count, and their estimates if a kernel cannot serve."""
    if every is not None:
        states = enumerate(network.states(problem), 1)
        estimates = [x.estimate for k, x in states if k == len(network) or k % every == 0]
    elif loss == "gap":
        estimates = [network.run(problem).estimate]
    else:
        return [last_answer(problem)], []
    return list(map(problem.answer, estimates)), estimates


def _self_supervised(
    model: Model, inputs: tuple[Any, ...], batch: Batch, every: int | None
) -> tuple[Tensor, Tensor]:
    if model.task.modality.has_operator or every is not None:
        raise InputError(
            "loss=self_supervised is for denoising, at the last layer; for other measurements "
            "without targets use loss=objective"
        )
    noisy, noise, weight = inputs
    assert batch.sigma is not None
    output = model(*inputs)
    risk = risk_with_noise(lambda x: model(x, noise, weight), noisy, output, noise)
    return _evened(risk.maximum(_LEAST_RISK * batch.sigma.square()), batch)[None], output


def _evened(error: Tensor, batch: Batch) -> Tensor:
    """Dividing by σ gives each noise level about the same say."""
    return error if batch.sigma is None else error / batch.sigma
