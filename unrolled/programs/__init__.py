"""Quadratic programs. Private: `unrolled.qp` and `problems.QuadraticProgram` are its surface."""

from unrolled.core import own_solution, reference_solution
from unrolled.programs.problem import QuadraticProgram
from unrolled.programs.solve import solve_posed

own_solution.register(QuadraticProgram, solve_posed)
reference_solution.register(QuadraticProgram, lambda x: solve_posed(x, None, None, 1e-9, 10_000))
