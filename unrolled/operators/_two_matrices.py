"""Direct solves in sums of Gram matrices that share no basis."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from unrolled._utils.caches import kept, once
from unrolled._utils.derivatives import Linear
from unrolled._utils.tensors import Scalar, as_real, epsilon, is_number, is_traced, ratio, widened
from unrolled.operators._algebra import Stack
from unrolled.operators._base import Composition, Identity, Multiple, Operator
from unrolled.operators._bases import SingularBasis
from unrolled.operators._differences import Differences, FiniteDifferences
from unrolled.operators._matrices import Dense, Sparse, SquareRoot
from unrolled.operators._sampling import Mask

Terms = Sequence[tuple[Scalar, Operator]]

# Beyond these, conjugate gradients are mostly the faster.
_MOST_COLUMNS, _MOST_SPARSE_COLUMNS = 2000, 1000
_MOST_FACTORED_VALUES = 2**24


def dense_inverse(terms: Terms, shift: Scalar, like: Tensor) -> Linear | None:
    """(shift·I + Σ weight·AᵀA)⁻¹ on vectors, with no derivative; None if that would not pay."""
    terms = [term for term in terms if not is_number(term[0], 0)]
    parts = [part for _, operator in terms for part in _parts(operator)]
    is_small = like.ndim == 2 and like.shape[1] <= _MOST_COLUMNS and not is_traced(like)
    if not (is_small and any(map(partial(_has_no_basis, like.shape[-1]), parts))):
        return None
    weights = [as_real(weight, like).detach().reshape(-1, 1) for weight, _ in terms]
    shifts = as_real(shift, like).detach().reshape(-1, 1, 1)
    is_shared = all(map(_is_shared, parts))
    # With no weight that could vary, one basis for all weights would gain nothing.
    if not (is_shared and any(isinstance(weight, Tensor) for weight, _ in terms)):
        each = [once(x, "grams", partial(_grams, x, like)) for _, x in terms]
        known = [gram for gram in each if gram is not None]
        inverse = _by_cholesky(known, weights, shifts) if len(known) == len(terms) else None
        if inverse is not None or not is_shared:
            return inverse
    grams = [once(operator, "gram", partial(_gram, operator, like)) for _, operator in terms]
    if len(terms) == 1:
        grams.append(once(terms[0][1], "identity", partial(_gram, Identity(), like)))
        weights.append(shifts[..., 0])
    elif len(terms) > 2 or not is_number(shift, 0):
        return _by_cholesky(grams, weights, shifts)
    owner, key = terms[0][1], terms[-1][1]
    # On a GPU a new Gram matrix cannot be compared with the last one.
    sources, make = grams if like.is_cpu else (), partial(_pencil, *grams)
    found = kept(owner, "_pencil", make, *sources, key=key) if sources else once(owner, key, make)
    basis, first, second = found
    values = weights[0] * first + weights[1] * second
    return partial(basis.filter, gains=ratio(torch.ones_like(values), values))


def _has_no_basis(columns: int, operator: Operator) -> bool:
    is_sparse = type(operator) in (Sparse, Differences)
    return type(operator) is Dense or (is_sparse and columns <= _MOST_SPARSE_COLUMNS)


def _parts(operator: Operator) -> list[Operator]:
    if type(operator) is Multiple and not isinstance(operator.factor, Tensor):
        return _parts(operator.operator)
    if type(operator) is SquareRoot:
        return [operator.square]
    if isinstance(operator, Composition):
        return _parts(operator.outer) + _parts(operator.inner)
    if type(operator) is Stack:
        return [part for each in operator.operators for part in _parts(each)]
    return [operator]


def _is_shared(operator: Operator) -> bool:
    """Whether it is known to be one matrix for every sample."""
    if type(operator) is Dense:
        return operator.matrix.ndim == 2
    if type(operator) is Mask:
        return operator.mask.numel() == operator.mask.shape[-1:].numel()
    return type(operator) in (Identity, Differences, FiniteDifferences, Sparse)


@torch.no_grad()
def _gram(operator: Operator, like: Tensor) -> Tensor:
    identity = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    return operator.gram(identity).detach().T


@torch.no_grad()
def _grams(operator: Operator, like: Tensor) -> Tensor | None:
    """One Gram matrix, or one for each sample; None if they cannot be had cheaply."""
    parts = _parts(operator)
    if all(map(_is_shared, parts)):
        return _gram(operator, like)
    if len(like) * like.shape[1] ** 2 > _MOST_FACTORED_VALUES:
        return None
    if type(operator) is SquareRoot:
        return operator.square.matrix.detach().to_dense()
    if not _is_chain(operator):
        return None
    columns = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)[None]
    for part in reversed(parts):
        columns = columns * part.mask.unsqueeze(-2) if type(part) is Mask else part(columns)
    return (columns.conj() @ columns.mT).detach()


def _is_chain(operator: Operator) -> bool:
    if isinstance(operator, Composition):
        return _is_chain(operator.outer) and _is_chain(operator.inner)
    return type(operator) in (Dense, Identity) or (
        type(operator) is Mask and operator.mask.ndim > 0
    )


def _pencil(first: Tensor, second: Tensor) -> tuple[SingularBasis, Tensor, Tensor]:
    """A basis in which both matrices are diagonal, and their diagonals in it."""
    grams = [widened(first), widened(second)]
    balanced = [ratio(gram, gram.norm()) for gram in grams]
    whole = balanced[0] + balanced[1]
    scale = whole.diagonal().real.sqrt()  # so that no column is lost for its units
    scale = ratio(torch.ones_like(scale), scale)
    sizes, vectors = torch.linalg.eigh(whole * scale * scale[:, None])
    roots = (sizes * (sizes > 8 * epsilon(first) * sizes[-1])).sqrt()
    whitening = scale[:, None] * vectors * ratio(torch.ones_like(roots), roots)
    basis = whitening @ torch.linalg.eigh(whitening.mH @ balanced[0] @ whitening)[1]
    diagonals = [(basis.conj() * (gram @ basis)).sum(0).real.clamp(min=0) for gram in grams]
    one, other = (each.to(first.real.dtype) for each in diagonals)
    return SingularBasis(basis.mH.resolve_conj().to(first.dtype)), one, other


def _by_cholesky(grams: list[Tensor], weights: list[Tensor], shift: Tensor) -> Linear | None:
    size = grams[0].shape[-1]
    if max(map(len, [shift, *weights])) * size**2 > _MOST_FACTORED_VALUES // 8:
        return None
    system = shift * torch.eye(size, dtype=grams[0].dtype, device=shift.device)
    for gram, weight in zip(grams, weights, strict=True):
        system = system + weight[..., None] * gram
    factor, failed = torch.linalg.cholesky_ex(system)
    pivots, diagonal = factor.diagonal(0, 1, 2).real.square(), system.diagonal(0, 1, 2).real
    if failed.any() or (pivots < 100 * epsilon(pivots) * diagonal).any():
        return None
    if len(factor) == 1:
        return lambda x: torch.cholesky_solve(x.T, factor[0]).T
    return lambda x: torch.cholesky_solve(x[..., None], factor)[..., 0]
