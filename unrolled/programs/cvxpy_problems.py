"""`from_cvxpy`."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled.compiled.form import Array, Entries
from unrolled.compiled.given import given
from unrolled.compiled.inputs import AffineMap, Inputs, affine_maps
from unrolled.errors import InputError, NotApplicableError
from unrolled.programs.cones import ConeProgram, Naming, bounds_of, posed, product_of_cones
from unrolled.programs.cvxpy_solver import cones_of, imported_cvxpy, require_supported, solver_class


class _Model(NamedTuple):
    fields: dict[str, Any]
    """P, q, A, b and the constant, as sparse matrices on the parameters and then a 1."""
    patterns: dict[str, Entries]
    cones: dict[str, Any]
    variables: dict[str, Array]


def from_cvxpy(problem: Any, /, **values: Any) -> ConeProgram:
    """A batch of cone programs, from a CVXPY problem and values for its parameters.

    The values keep their gradients, so `solve` of the result is a layer in a network. `solve` and a
    compiled solver answer with `variables`, by their names, and with the problem's own objective.
    A compiled solver takes the parameters by name. It needs the extra `cvxpy`.

    Args:
        problem: It must be DPP, with no integer variable and no power cone.
        **values: For each parameter, by its name: an array or a tensor in its shape, with any batch
            in front. One that is left out keeps its value.

    Returns:
        A `ConeProgram`, whose batch is flattened to one dimension.

    Example:
        >>> import cvxpy
        >>> x, b = cvxpy.Variable(2, name="x"), cvxpy.Parameter(2, name="b")
        >>> nearest = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - b)), [cvxpy.norm(x) <= 5])
        >>> problems = from_cvxpy(nearest, b=[[6.0, 8.0], [1.0, 2.0]])
        >>> unrolled.solve(problems, tol=1e-8).variables["x"].round(decimals=3).tolist()
        [[3.0, 4.0], [1.0, 2.0]]
    """
    cvxpy = imported_cvxpy()
    _require_suited(problem, cvxpy)
    parameters = {each.name(): each for each in problem.parameters()}
    shapes = {name: tuple(map(int, each.shape)) for name, each in parameters.items()}
    own = {name: _dense(x.value).ravel() for name, x in parameters.items() if x.value is not None}
    signs = {
        name: 1.0 if x.is_nonneg() else -1.0
        for name, x in parameters.items()
        if x.is_nonneg() or x.is_nonpos()
    }
    data = given(values, Inputs(shapes, {}, own, {}, signs), None)
    numbers = {name: torch.as_tensor(x).to(data.device) for name, x in data.values.items()}
    for name, x in numbers.items():
        require_finite(x, name)
        if parameters[name].is_symmetric() and len(shapes[name]) == 2:
            square = x.detach().reshape(-1, *shapes[name])
            if not torch.allclose(square, square.mT, 1e-5, 1e-6 * square.abs().max().item()):
                raise InputError(f"{name} must be symmetric")
    model, count = _model_of(problem), math.prod(data.samples)
    parts = {name: _split(matrix) for name, matrix in model.fields.items()}
    maps, dtype = (
        affine_maps(shapes, parts),
        torch.float32 if data.dtype in (np.float32, torch.float32) else torch.float64,
    )

    def field(name: str) -> Tensor:
        found = maps[name](numbers) if name in maps else torch.from_numpy(parts[name][1])[None]
        return found.to(data.device, dtype)

    P, A = (model.patterns[name]._replace(values=field(name)).sparse() for name in "PA")
    program = posed(P, field("q").expand(count, -1), A, field("b"), product_of_cones(**model.cones))
    program.offset = field("constant")[:, 0]
    # A matrix that the samples share is factored once, so its parameters cannot be inputs.
    in_matrices = {x for name in "PA" if name in maps for x in maps[name].names}
    fixed = {x: numbers[x][0].numpy(force=True) for x in in_matrices if len(numbers[x]) == 1}
    inputs = Inputs.of(*_inputs(program, parts, shapes, fixed), numbers)
    inputs = inputs._replace(signs={x: sign for x, sign in signs.items() if x not in fixed})
    sign = -1.0 if isinstance(problem.objective, cvxpy.Maximize) else 1.0
    program.naming = Naming(inputs, model.variables, sign)
    return program


def _inputs(
    program: ConeProgram,
    parts: dict[str, tuple[Any, Array]],
    shapes: dict[str, tuple[int, ...]],
    fixed: dict[str, Array],
) -> tuple[dict[str, tuple[int, ...]], dict[str, AffineMap]]:
    known = np.concatenate(
        [
            np.empty(0),
            *(fixed.get(x, np.full(math.prod(shape), np.nan)) for x, shape in shapes.items()),
        ]
    )
    is_free = np.isnan(known)
    parts = {
        name: (matrix[:, is_free], offset + matrix @ np.nan_to_num(known))
        for name, (matrix, offset) in parts.items()
    }
    free = {name: shape for name, shape in shapes.items() if name not in fixed}
    bounds = bounds_of(program.g, *parts.pop("b"))
    return free, affine_maps(free, parts | bounds)


def _require_suited(problem: Any, cvxpy: Any) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"from_cvxpy takes a cvxpy.Problem, not a {type(problem).__name__}")
    require_supported(problem)
    if not problem.is_dcp():
        raise NotApplicableError("the problem is not DCP, so CVXPY cannot tell that it is convex")
    for kind, leaves in (("parameter", problem.parameters()), ("variable", problem.variables())):
        for name, count in Counter(leaf.name() for leaf in leaves).items():
            if count > 1:
                raise InputError(f"{count} {kind}s are named {name!r}; give each its own name")
        for leaf in leaves:
            if leaf.is_complex():
                raise NotApplicableError(f"the {kind} {leaf.name()} is complex; pose its two parts")
    if not problem.variables():
        raise InputError("the problem has no variable")


def _model_of(problem: Any) -> _Model:
    import cvxpy
    import scipy.sparse

    class Reader(solver_class()):  # type: ignore[misc]
        BOUNDED_VARIABLES = False

        def name(self) -> str:
            return "UNROLLED_READER"

        def apply(self, program: Any) -> Any:
            """With no values, which the parameters may lack."""
            return self._prepare_data_and_inv_data(program)[1:]

    # A problem keeps its last solver's data, which must stay as the user left them.
    twin = cvxpy.Problem(problem.objective, problem.constraints)
    try:
        data, chain, _ = twin.get_problem_data(Reader(), enforce_dpp=True)
    except cvxpy.error.DPPError as error:
        raise NotApplicableError(
            "the problem is not DPP: its data are not affine in its parameters. Give a product or "
            "a quotient of parameters as a parameter of its own"
        ) from error
    except cvxpy.SolverError as error:
        raise NotApplicableError(
            f"the problem needs a cone that is not supported, such as a power cone: {error}"
        ) from error
    stuffed, cones = data[cvxpy.settings.PARAM_PROB], cones_of(data["dims"])
    n, m, to_stuffed = stuffed.x.size, stuffed.constr_size, _stacking(problem, chain, stuffed)

    def mapped(tensor: Any, rows: int) -> tuple[Array, Array, Any]:
        """CVXPY's tensor has a row for each entry of a matrix, column by column."""
        entries = scipy.sparse.coo_array(tensor)
        columns, own = np.divmod(entries.row.astype(np.int64), max(rows, 1))
        kept, at = np.unique(own * (n + 1) + columns, return_inverse=True)
        matrix = scipy.sparse.csr_array(
            (entries.data, (at, entries.col)), (len(kept), entries.shape[1])
        )
        return *np.divmod(kept, n + 1), matrix @ to_stuffed

    nothing = scipy.sparse.csr_array((0, to_stuffed.shape[0]))
    rows, columns, both = mapped(stuffed.A if m else nothing, m)
    is_b = columns == n
    b = (
        scipy.sparse.csr_array(
            (np.ones(is_b.sum()), (rows[is_b], np.flatnonzero(is_b))), (m, len(rows))
        )
        @ both
    )
    if not m:  # 1 ≥ 0 stands in for no constraint
        m, b, cones["nonnegative"] = 1, to_stuffed[[-1]], 1
    own_rows, own_columns, P = mapped(nothing if stuffed.P is None else stuffed.P, n)
    linear = scipy.sparse.csr_array(stuffed.q) @ to_stuffed
    none = torch.empty(0)
    return _Model(
        {"P": P, "q": linear[:n], "A": both[~is_b], "b": b, "constant": linear[[n]]},
        {
            "P": Entries(own_rows, own_columns, none, (n, n)),
            "A": Entries(rows[~is_b], columns[~is_b], none, (m, n)),
        },
        cones,
        _places_of_variables(problem, chain, stuffed),
    )


def _stacking(problem: Any, chain: Any, stuffed: Any) -> Any:
    """From our parameters, flat in C order and then a 1, to CVXPY's vector of them.

    A symmetric or diagonal one has fewer entries there. Sending their numbers through shows which.
    """
    import scipy.sparse

    numbered, count = {}, 0
    for each in problem.parameters():
        numbered[each.id] = count + 1.0 + np.arange(each.size).reshape(each.shape)
        count += each.size
    sources = np.zeros(stuffed.total_param_size + 1, int)
    for reduction in chain.reductions:
        numbered = reduction.param_forward(numbered)
    for key, size in stuffed.param_id_to_size.items():
        if key in stuffed.id_to_param:
            first = stuffed.param_id_to_col[key]
            sources[first : first + size] = _dense(numbered[key]).ravel("F")
    sources[-1] = count + 1
    (used,) = sources.nonzero()
    return scipy.sparse.csr_array(
        (np.ones(len(used)), (used, sources[used] - 1)), (len(sources), count + 1)
    )


def _places_of_variables(problem: Any, chain: Any, stuffed: Any) -> dict[str, Array]:
    numbered = {}
    for key, first in stuffed.var_id_to_col.items():
        inner = stuffed.id_to_var[key]
        numbered[key] = (first + 1.0 + np.arange(inner.size)).reshape(inner.shape, order="F")
    for reduction in reversed(chain.reductions):
        numbered = reduction.var_forward(numbered)
    return {
        each.name(): np.asarray(_dense(numbered[each.id]).reshape(each.shape).astype(int) - 1)
        for each in problem.variables()
        if each.size
    }


def _split(matrix: Any) -> tuple[Any, Array]:
    return matrix[:, :-1], matrix[:, [-1]].toarray()[:, 0]


def _dense(value: Any) -> Array:
    return np.array(value.toarray() if hasattr(value, "toarray") else value, np.float64)
