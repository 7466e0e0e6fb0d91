"""The lasso and sparse recovery. Private: its names are public where they are used.

Importing it adds its parts and its model to the library.
"""

from unrolled.core import reference_solution
from unrolled.models import SHRINKAGES, TASKS, Needs, Task, register_part
from unrolled.sparse.lasso import solve_posed_lasso
from unrolled.sparse.models import SparseRecovery, require_suited
from unrolled.sparse.prior import LearnedPrior
from unrolled.sparse.problems import Lasso
from unrolled.sparse.vamp import MessagePassing

register_part(MessagePassing)
register_part(LearnedPrior, lambda x: {"clustered": x.shrinkage.coupling is not None})
SHRINKAGES["mixture"] = Needs(lambda spec: LearnedPrior(clustered=False), is_prior=True)
SHRINKAGES["clusters"] = Needs(lambda spec: LearnedPrior(clustered=True), is_prior=True)
TASKS["sparse"] = Task(SparseRecovery, require_suited)
reference_solution.register(Lasso, solve_posed_lasso)
