"""What is to be solved: objective, residual and duality gap."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.problems._base import GAP_ROUNDING as GAP_ROUNDING
from unrolled.problems._base import Estimate, Problem
from unrolled.problems._base import relative_gap as relative_gap
from unrolled.problems._certificates import is_infeasible as is_infeasible
from unrolled.problems._certificates import is_unbounded as is_unbounded
from unrolled.problems._constrained import Constrained
from unrolled.problems._constrained import View as View
from unrolled.problems._equilibration import Equilibrated as Equilibrated
from unrolled.problems._equilibration import equilibrated as equilibrated
from unrolled.problems._farkas import is_contradiction as is_contradiction
from unrolled.problems._finite_sum import Agreement as Agreement
from unrolled.problems._finite_sum import FiniteSum
from unrolled.problems._finite_sum import Terms as Terms
from unrolled.problems._inclusions import Inclusion, SumInclusion
from unrolled.problems._inclusions import as_monotone as as_monotone
from unrolled.problems._late_gap import late_gap as late_gap
from unrolled.problems._penalty import balancing_penalty as balancing_penalty
from unrolled.problems._penalty import unit_penalty as unit_penalty
from unrolled.problems._selection import register_shared_operators as register_shared_operators
from unrolled.problems._selection import selected_operator as selected_operator
from unrolled.problems._subproblem import USUAL_ITERATIONS as USUAL_ITERATIONS
from unrolled.problems._subproblem import InnerLoop as InnerLoop
from unrolled.problems._tensors import contents as contents
from unrolled.problems._tensors import per_sample_paths as per_sample_paths
from unrolled.problems._tensors import tensors_of as tensors_of
from unrolled.problems._tensors import with_tensors as with_tensors

__all__ = [
    "BasisPursuit",
    "BlindDeblurring",
    "ConeProgram",
    "Constrained",
    "Estimate",
    "FiniteSum",
    "Inclusion",
    "Lasso",
    "PoissonDeconvolution",
    "Problem",
    "QuadraticProgram",
    "SumInclusion",
    "TVDenoising",
    "TVRestoration",
]

if TYPE_CHECKING:
    from unrolled.imaging.problems.blind import BlindDeblurring
    from unrolled.imaging.problems.deconvolution import PoissonDeconvolution
    from unrolled.imaging.problems.total_variation import TVDenoising, TVRestoration
    from unrolled.programs.cones import ConeProgram
    from unrolled.programs.problem import QuadraticProgram
    from unrolled.sparse.problems import BasisPursuit, Lasso
else:
    __getattr__, __dir__ = lazy_names(__name__)
