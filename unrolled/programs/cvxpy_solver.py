"""`cvxpy_solver`."""

import time
import warnings
from functools import cache
from typing import Any

import numpy as np

from unrolled._utils.checks import require_positive
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.problems import Estimate
from unrolled.programs.cones import ConeProgram
from unrolled.solver import solve

_OLDEST = (1, 9)
_NEARLY = 1e3  # times the tolerance


def cvxpy_solver(tol: float = 1e-8) -> Any:
    """This library's cone solver, to pass to a CVXPY problem's `solve` as `solver=`.

    It fills in the values, the duals and the status, as any of CVXPY's solvers does. To solve one
    model many times, `compile` what `from_cvxpy` gives instead. It needs the extra `cvxpy`.

    Args:
        tol: The relative error to reach. CVXPY's `solve` also takes `tol` and `max_iterations`.

    Returns:
        A `ConicSolver` of CVXPY's.

    Example:
        >>> import cvxpy
        >>> x = cvxpy.Variable(2)
        >>> problem = cvxpy.Problem(cvxpy.Maximize(3 * x[0] + 4 * x[1]), [cvxpy.norm(x) <= 1])
        >>> print(f"{problem.solve(solver=cvxpy_solver()):.4f}")
        5.0000
    """
    require_positive(tol, "tol")
    solver = solver_class()()
    solver.tol = tol
    return solver


def imported_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError as error:
        raise InputError('this needs CVXPY: pip install "unrolled[cvxpy]"') from error
    if tuple(map(int, cvxpy.__version__.split(".")[:2])) < _OLDEST:
        raise InputError(
            f"this needs CVXPY 1.9 or later, and so Python 3.11, not {cvxpy.__version__}"
        )
    return cvxpy


def require_supported(problem: Any) -> None:
    """The cones that CVXPY's own error would not name."""
    if problem.is_mixed_integer():
        names = [
            x.name()
            for x in problem.variables()
            if x.attributes["integer"] or x.attributes["boolean"]
        ]
        raise NotApplicableError(
            f"the variable {names[0]} is an integer, so the problem is not convex"
        )
    for constraint in problem.constraints:
        if type(constraint).__name__.startswith("PowCone"):
            raise NotApplicableError(
                f"power cones are not supported, and it has a {type(constraint).__name__}"
            )


def cones_of(dims: Any) -> dict[str, Any]:
    names = "zero", "nonnegative", "second_order", "semidefinite", "exponential"
    return dict(zip(names, (dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp), strict=True))


@cache
def solver_class() -> Any:
    """It is made at first use, as CVXPY is optional."""
    cvxpy = imported_cvxpy()
    from cvxpy.constraints.psd import SvecPSD
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
    from cvxpy.utilities.psd_utils import TriangleKind

    class Unrolled(ConicSolver):  # type: ignore[misc]
        SUPPORTED_CONSTRAINTS = (
            *ConicSolver.SUPPORTED_CONSTRAINTS,
            cvxpy.SOC,
            cvxpy.ExpCone,
            SvecPSD,
        )
        PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING, EXP_CONE_ORDER = TriangleKind.UPPER, True, (0, 1, 2)
        BOUNDED_VARIABLES, tol = True, 1e-8

        def name(self) -> str:
            return "UNROLLED"

        def import_solver(self) -> None:
            pass

        def cite(self, data: Any) -> str:
            return "@software{unrolled, title = {unrolled: unrolled and learned ADMM for PyTorch}}"

        def supports_quad_obj(self) -> bool:
            return True

        def solve_via_data(
            self,
            data: Any,
            warm_start: bool,
            verbose: bool,
            solver_opts: Any,
            solver_cache: Any = None,
        ) -> Any:
            options = {"tol": self.tol, **solver_opts}
            options.pop("use_quad_obj", None)
            for name in options.keys() - {"tol", "max_iterations"}:
                raise InputError(f"there is no option {name!r}; they are tol and max_iterations")
            earlier = {} if solver_cache is None else solver_cache
            found = _solved(
                data, earlier.get(self.name()) if warm_start else None, verbose, options
            )
            if found["status"] == cvxpy.OPTIMAL:
                earlier[self.name()] = Estimate(found["x"], None, found["z"])
            return found

        def invert(self, found: Any, inverse: Any) -> Any:
            notes = {
                cvxpy.settings.SOLVE_TIME: found["seconds"],
                cvxpy.settings.NUM_ITERS: found["iterations"],
            }
            duals: dict[int, Any] = {}
            parts = np.split(found["duals"], [inverse[self.DIMS].zero])
            for part, kind in zip(parts, (self.EQ_CONSTR, self.NEQ_CONSTR), strict=True):
                duals |= get_dual_values(part, extract_dual_value, inverse[kind])
            if found["status"] not in cvxpy.settings.SOLUTION_PRESENT:
                return failure_solution(
                    found["status"], notes, duals if found["status"] == cvxpy.INFEASIBLE else None
                )
            value = found["objective"] + inverse[cvxpy.settings.OFFSET]
            return Solution(
                found["status"], value, {inverse[self.VAR_ID]: found["x"]}, duals, notes
            )

    return Unrolled


def _solved(data: Any, start: Any, verbose: bool, options: dict[str, Any]) -> dict[str, Any]:
    import scipy.sparse

    started, A, b, cones = time.perf_counter(), -data["A"], data["b"], cones_of(data["dims"])
    n, last = A.shape[1], cones["zero"] + cones["nonnegative"]
    # The variables' own bounds join the inequalities. So does 1 ≥ 0, as there may be no other row.
    rows, limits = [scipy.sparse.csr_array((1, n))], [np.ones(1)]
    for sign, bounds in (1, data["lower_bounds"]), (-1, data["upper_bounds"]):
        if bounds is not None:
            rows.append(sign * scipy.sparse.eye_array(n, format="csr")[np.isfinite(bounds)])
            limits.append(-sign * bounds[np.isfinite(bounds)])
    A, added = scipy.sparse.csr_array(A), sum(map(len, limits))
    A, b = (
        scipy.sparse.vstack([A[:last], *rows, A[last:]]),
        np.concatenate([b[:last], *limits, b[last:]]),
    )
    b = np.nan_to_num(b, nan=np.nan, posinf=1e20, neginf=-1e18)  # CVXPY lets a bound be infinite
    cones["nonnegative"] += added
    if start is not None and (len(start.x), len(start.multiplier)) != A.shape[::-1]:
        start = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
        found: Any = solve(
            ConeProgram(data.get("P"), data["c"], A, b, **cones),
            start=start,
            progress=verbose,
            **options,
        )
    word, is_near = str(found.status[0]), found.residual[0] <= _NEARLY * options["tol"]
    words = {"solved": "optimal", "stopped": "optimal_inaccurate" if is_near else "user_limit"}
    return {
        "status": words.get(word, word),
        "x": found.x[0].numpy(),
        "z": found.dual[0].numpy(),
        "duals": -np.delete(found.dual[0].numpy(), np.s_[last : last + added]),
        "objective": found.objective.item(),
        "iterations": found.iterations.item(),
        "seconds": time.perf_counter() - started,
    }
