"""Quadratic and cone programs. Private: `qp`, `from_cvxpy` and their problems are its surface."""

from functools import partial

from unrolled.compiled.finishing import FINISHERS
from unrolled.core import own_solution, reference_solution
from unrolled.programs.cones import ConeProgram, solve_cones
from unrolled.programs.problem import QuadraticProgram
from unrolled.programs.solve import BOXES, solve_posed

FINISHERS["boxes"] = BOXES
for _kind, _solve, _tol in (QuadraticProgram, solve_posed, 1e-9), (ConeProgram, solve_cones, 1e-7):
    own_solution.register(_kind, _solve)
    reference_solution.register(
        _kind, partial(_solve, prefix=None, start=None, tol=_tol, most=10_000)
    )
