"""Reads a problem into the standard form, keeping its gradients."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled import functions
from unrolled._utils.tensors import as_real, map_tensors, per_sample
from unrolled.compiled.form import Array, Entries, Form, Groups, Kind
from unrolled.errors import NotApplicableError
from unrolled.functions import NO_BOUND, Origin, PositiveL1, aligned, quadratic_forms, weights_of
from unrolled.operators import Dense, Identity, Operator, Sparse, SquareRoot, split
from unrolled.problems import Constrained, selected_operator, tensors_of, with_tensors

_PROBES, _MOST_ENTRIES, _MOST_UNKNOWNS = 256, 3e7, 70_000
_CONES = {
    functions.SecondOrderCone: Kind.CONE,
    functions.ExponentialCone: Kind.EXPONENTIAL,
    functions.SemidefiniteCone: Kind.SEMIDEFINITE,
}


class Layout(NamedTuple):
    """How the form's x and z become the problem's own."""

    shape: tuple[int, ...]
    rows: Array
    """In the shape of the multiplier: the place of each of its entries among the form's rows."""
    variables: dict[str, Array] | None = None
    """The same for each named variable, among the entries of x. −1 stands for a zero."""
    sign: float = 1.0
    """Of the objective, which is −1 for a maximum."""


class _Piece(NamedTuple):
    """Some rows of g. Each field but the first two is (N or 1, their number)."""

    block: Groups | None
    rows: Array
    lower: Tensor
    upper: Tensor
    least: Tensor
    most: Tensor
    bend: Tensor


def require_suited(problem: Any) -> None:
    if not isinstance(problem, Constrained):
        raise NotApplicableError(
            "compile takes a QuadraticProgram, a ConeProgram, a Lasso or a Constrained problem, "
            f"not a {type(problem).__name__}"
        )
    if not isinstance(problem.B, Identity):
        raise NotApplicableError(
            f"compile needs B to be the identity, not a {type(problem.B).__name__}"
        )
    if quadratic_forms(problem.f) is None:
        terms = getattr(problem.f, "functions", None) or [problem.f]
        name = type(next((f for f in terms if f.as_quadratic() is None), problem.f)).__name__
        raise NotApplicableError(f"compile needs a quadratic or linear f, not {name}")


def in_double(problem: Constrained) -> Constrained:
    narrow = {key: x for key, x in tensors_of(problem).items() if x.dtype == torch.float32}
    return (
        with_tensors(problem, {key: x.double() for key, x in narrow.items()}) if narrow else problem
    )


def read(problem: Constrained, with_start: bool = False) -> tuple[Form, Layout]:
    require_suited(problem)
    problem = in_double(problem)
    like = zeros_like_x(problem)
    image, n = problem.A(like), like[0].numel()
    if like.is_complex() or image.is_complex():
        raise NotApplicableError("compile takes real data, and these are complex")
    if n > _MOST_UNKNOWNS:
        raise NotApplicableError(f"compile takes up to {_MOST_UNKNOWNS:,} unknowns, not {n:,}")
    shift = image[:1].detach() * 0 if problem.c is None else problem.c
    places = torch.arange(image[0].numel()).reshape(1, *image.shape[1:])
    pieces = sorted(_pieces(problem.g, places, image, 1.0, shift), key=lambda x: bool(x.block))
    order = np.concatenate([piece.rows for piece in pieces])
    lower, upper, least, most, bend = map(_joined, zip(*(x[2:] for x in pieces), strict=True))
    slopes = _joined([least, most, bend])
    if (least.isinf() & most.isinf() & (bend == 0)).all():
        slopes = slopes[:1, :0]
    P, q = _objective(problem, like)
    A, none = _in_order(_matrix(problem.A, like), order), q[:1, :0].detach()
    x0 = y0 = none
    if with_start:
        x, y, _ = problem.complete(map_tensors(Tensor.double, problem.start))
        x0, y0 = x.flatten(1), (y + shift).flatten(1)[:, torch.from_numpy(order).to(y.device)]
    constant = _constant(problem, like)
    blocks = tuple(piece.block for piece in pieces if piece.block)
    form = Form(
        P, A, q, lower, upper, slopes, constant, x0, y0, blocks, problem.answers_with_y, len(like)
    )
    if form.answers_with_y and not problem.is_plain_sum:
        raise NotApplicableError("compile can answer with y only where the constraint is x = y")
    layout = Layout(tuple(like.shape[1:]), order.argsort().reshape(image.shape[1:]))
    return form, layout._replace(**getattr(problem, "reported", {}))


def zeros_like_x(problem: Constrained) -> Tensor:
    """A program's start would cost a solve."""
    start = vars(problem).get("start")
    return torch.zeros_like(problem.f.q if start is None else start.x)  # type: ignore[attr-defined]


def _constant(problem: Constrained, like: Tensor) -> Tensor:
    if type(problem.f) is not functions.Quadratic:
        return problem.f(like)[:, None]
    return as_real(getattr(problem, "offset", 0.0), like).reshape(-1, 1)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    count = max(map(len, parts))
    return parts[0] if len(parts) == 1 else torch.cat([x.expand(count, -1) for x in parts], 1)


def _objective(problem: Constrained, like: Tensor) -> tuple[Entries, Tensor]:
    forms, n = quadratic_forms(problem.f) or [], like[0].numel()
    if type(problem.f) is functions.Quadratic:
        P = problem.f.root.square.matrix
        return Entries.of(P if P.is_sparse else (P + P.mT) / 2), problem.f.q.reshape(-1, n)
    q, places, terms = like[:1], [], []
    for form in forms:
        q, gram = q - form.pull, _matrix(form.operator, like, is_gram=True)
        weight = as_real(form.weight, like).reshape(-1, 1)
        is_shared = not weight.requires_grad and bool((weight == weight[0]).all())
        places.append(gram.places)
        terms.append(gram.values * (weight[:1] if is_shared else weight))
    kept, at = np.unique(np.concatenate(places), return_inverse=True)
    entries = _joined(terms)
    values = entries.new_zeros(len(entries), len(kept))
    values = values.index_add(1, torch.from_numpy(at).to(like.device), entries)
    return Entries(*np.divmod(kept, n), values, (n, n)), q.flatten(1)


def _matrix(operator: Operator, like: Tensor, is_gram: bool = False) -> Entries:
    """Of the operator, or of its adjoint times itself."""
    n = like[0].numel()
    if isinstance(operator, Identity):
        return Entries(np.arange(n), np.arange(n), like.new_ones(1, n), (n, n))
    if is_gram and isinstance(operator, SquareRoot):
        return Entries.of(operator.square.matrix)
    if like.ndim == 2 and not is_gram and isinstance(operator, Dense | Sparse):
        return Entries.of(operator.matrix)
    if like.ndim == 2 and type(operator) is Dense and n * n <= _MOST_ENTRIES:
        return Entries.of(operator.matrix.mT @ operator.matrix)
    probe = torch.arange(n).to(like).add(1).sin().reshape(like.shape[1:]).expand_as(like)
    images = operator.gram(probe) if is_gram else operator(probe)
    if (images - images[:1]).abs().max() <= 1e-13 * images.abs().max():
        first = torch.zeros(1, dtype=torch.long, device=like.device)
        operator, like = selected_operator(operator, first, like) or operator, like[:1]
    return _probed(operator.gram if is_gram else operator, like)


def _probed(apply: Callable[[Tensor], Tensor], like: Tensor) -> Entries:
    """Column by column. With one sample in `like`, many columns go at once."""
    n, parts, size = like[0].numel(), [], 0
    for first in range(0, n, _PROBES if len(like) == 1 else 1):
        columns = torch.arange(first, min(n, first + (_PROBES if len(like) == 1 else 1)))
        units = torch.nn.functional.one_hot(columns, n).to(like).reshape(-1, *like.shape[1:])
        if len(like) == 1:
            images = apply(units).flatten(1)[None]
        else:
            images = apply(units.expand_as(like)).flatten(1)[:, None]
        sizes = images.detach().abs().amax(0)
        # A Fourier transform leaves rounding where the matrix has a zero.
        own, rows = ((sizes > 1e-15 * sizes.amax(1, True)) | images.requires_grad).nonzero().T
        parts.append((rows.cpu(), first + own.cpu(), images[:, own, rows]))
        if (size := size + parts[-1][2].numel()) > _MOST_ENTRIES:
            raise NotApplicableError("the problem's matrices have too many entries to compile")
    rows, columns, values = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    found = Entries(rows.numpy(), columns.numpy(), values, (images.shape[2], n))
    return _in_order(found, np.arange(images.shape[2]))


def _in_order(A: Entries, order: Array) -> Entries:
    moved = A._replace(rows=order.argsort()[A.rows])
    if (np.diff(moved.places) > 0).all():
        return moved
    at = moved.places.argsort()
    values = A.values[:, torch.from_numpy(at).to(A.values.device)]
    return Entries(moved.rows[at], moved.columns[at], values, A.shape)


def _pieces(g: Any, places: Tensor, like: Tensor, factor: Any, shift: Tensor) -> list[_Piece]:
    """Of factor·g(y − shift). `places` numbers the entries of y, and is shaped as one sample."""
    kind = type(g)
    if kind is functions.Scaled:
        return _pieces(g.function, places, like, factor * g.factor, shift)
    if kind is functions.Translated:
        return _pieces(g.function, places, like, factor, shift + g.shift)
    if kind is functions.SeparableSum:
        shift = (
            shift.expand(-1, *like.shape[1:])
            if shift.ndim == like.ndim
            else shift.expand_as(places)
        )
        parts = zip(g.functions, *(split(x, g.shapes) for x in (places, like, shift)), strict=True)
        return [x for f, at, own, moved in parts for x in _pieces(f, at, own, factor, moved)]

    def scaled(weight: Any) -> Any:
        return weight * per_sample(factor, like)

    def piece(
        lower: Any = 0.0,
        upper: Any = 0.0,
        least: Any = -math.inf,
        most: Any = math.inf,
        bend: Any = 0.0,
        group: Kind | None = None,
        dims: Any = (-1,),
    ) -> list[_Piece]:
        inner = [dim % like.ndim for dim in dims]
        axes = [dim for dim in range(like.ndim) if dim not in inner] + inner
        size = math.prod(like.shape[dim] for dim in inner)

        def rows(value: Tensor) -> Tensor:
            whole = value.expand(torch.broadcast_shapes(value.shape, places.shape))
            return (whole if group is None else whole.permute(axes)).reshape(len(whole), -1)

        bounds = (_moved(as_real(x, like), shift) for x in (lower, upper))
        fields = map(rows, (*bounds, *(as_real(x, like) for x in (least, most, bend))))
        block = None if group is None else Groups(int(group), size, places.numel() // size)
        return [_Piece(block, rows(places)[0].numpy(), *fields)]

    if kind is functions.Box:
        return piece(g.lower, g.upper)
    if kind in (Origin, functions.ZeroCone, functions.NonNegativeCone):
        return piece(upper=math.inf if kind is functions.NonNegativeCone else 0.0)
    if kind in (functions.L1, PositiveL1, functions.ElasticNet):
        weight = scaled(weights_of(vars(g).get("_norm", g), like))
        bend = scaled(aligned(getattr(g, "l2", 0.0), like))
        return piece(least=-math.inf if kind is PositiveL1 else -weight, most=weight, bend=bend)
    if kind in (functions.SquaredL2, functions.Zero):
        return piece(least=0.0, most=0.0, bend=scaled(weights_of(g, like)))
    if kind is functions.GroupL21:
        dims = (g.dim,) if isinstance(g.dim, int) else g.dim
        return piece(most=scaled(weights_of(g, like)), group=Kind.NORM, dims=dims)
    if kind is functions.Ball:
        return piece(most=per_sample(g.radius, like), group=Kind.BALL, dims=range(1, like.ndim))
    if kind is functions.Simplex:
        return piece(most=g.total, group=Kind.SIMPLEX)
    if kind in _CONES:
        return piece(group=_CONES[kind])
    name = (
        " + ".join(type(f).__name__ for f in g.functions)
        if kind is functions.Sum
        else kind.__name__
    )
    raise NotApplicableError(
        f"compile cannot take {name} as g. It takes boxes, ℓ1 and group norms, balls, simplices "
        "and cones, or a SeparableSum of them on the blocks of a Stack"
    )


def _moved(bound: Tensor, shift: Tensor) -> Tensor:
    return (bound + shift).where(bound.abs() < NO_BOUND, bound.detach() * math.inf)
