"""Derivatives that are given by a formula, and the refusal of those that the formula lacks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import is_forward_mode, is_transformed, needs_gradient
from unrolled.errors import NotApplicableError

Linear = Callable[[Tensor], Tensor]
_SIGNS_OF_A_TRANSFORM = "vmap", "functorch", "storage", "Batching rule"


@contextmanager
def refused_by_name(what: str) -> Iterator[None]:
    """Under `torch.func`, PyTorch's own errors for a read of the values do not name the cause."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error) for word in _SIGNS_OF_A_TRANSFORM):
            raise
        raise NotApplicableError(
            f"torch.func does not go through {what} here, as it reads the values; "
            "use torch.autograd, and a batch in place of vmap"
        ) from error


def first_order(what: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Marks a backward pass that cannot be differentiated again.

    PyTorch's `once_differentiable` lets `autograd.grad` leave such terms out in silence. Here
    each result depends on the saved tensors, so that any second derivative meets the refusal.
    """

    def decorate(backward: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(backward)
        def run(ctx: Any, *incoming: Any) -> Any:
            with torch.no_grad():
                results = backward(ctx, *incoming)
            if torch.compiler.is_compiling() or not (torch.is_grad_enabled() or is_forward_mode()):
                return results
            causes = [each for each in (*incoming, *ctx.saved_tensors) if each is not None]
            return tuple(x if x is None else _Refusal.apply(what, x, *causes) for x in results)

        return run

    return decorate


def with_derivative(value: Tensor, cause: Tensor, linear: Linear, what: str) -> Tensor:
    """`value`, whose first derivative is the self-adjoint map `linear` on that of `cause`."""
    if not needs_gradient(cause):
        return value.detach()
    # PyTorch's compiler takes no function that has a forward derivative.
    zero = _ZeroBothWays if is_forward_mode() else _Zero
    return value.detach() + zero.apply(cause, linear, what)


class _Zero(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(cause: Tensor, linear: Linear, what: str) -> Tensor:
        return torch.zeros_like(cause)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Linear, str], output: Tensor) -> None:
        cause, ctx.linear, ctx.what = inputs
        ctx.save_for_backward(cause)
        if is_forward_mode():
            ctx.save_for_forward(cause)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return first_order(ctx.what)(lambda ctx, x: (ctx.linear(x), None, None))(ctx, gradient)


class _ZeroBothWays(_Zero):
    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Zero.backward(ctx, tangent)[0]  # type: ignore[return-value]


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(what: str, x: Tensor, *causes: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.what = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotApplicableError(f"there is no second derivative through {ctx.what}")

    jvp = backward


def linear(x: Tensor, forward: Linear, adjoint: Linear) -> Tensor:
    """`forward` on the batch `x`, with derivatives of every order though autograd cannot see in."""
    if not (needs_gradient(x) or is_transformed()):
        return forward(x)
    result: Tensor = _Linear.apply(x, forward, adjoint)
    return result


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: Linear, adjoint: Linear) -> Tensor:
        return forward(x.detach()).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pair, ctx.is_real = inputs[1:], not inputs[0].is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        pulled = linear(gradients[0], *ctx.pair[::-1])
        return pulled.real if ctx.is_real else pulled, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        result: Tensor = _Linear.apply(tangents[0], *ctx.pair)
        return result

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], x: Tensor, *pair: Any) -> tuple[Tensor, int]:
        x = x.movedim(dims[0], 0)
        return linear(x.flatten(0, 1), *pair).unflatten(0, x.shape[:2]), 0
