"""What is to be solved: objective, residual and duality gap."""

from unrolled.problems._base import GAP_ROUNDING as GAP_ROUNDING
from unrolled.problems._base import Estimate, Problem
from unrolled.problems._base import relative_gap as relative_gap
from unrolled.problems._blind import BlindDeblurring
from unrolled.problems._certificates import is_infeasible as is_infeasible
from unrolled.problems._certificates import is_unbounded as is_unbounded
from unrolled.problems._constrained import Constrained
from unrolled.problems._constrained import View as View
from unrolled.problems._deconvolution import PoissonDeconvolution
from unrolled.problems._equilibration import Equilibrated as Equilibrated
from unrolled.problems._equilibration import equilibrated as equilibrated
from unrolled.problems._finite_sum import Agreement as Agreement
from unrolled.problems._finite_sum import FiniteSum
from unrolled.problems._finite_sum import Terms as Terms
from unrolled.problems._inclusions import Inclusion, SumInclusion
from unrolled.problems._inclusions import as_monotone as as_monotone
from unrolled.problems._late_gap import late_gap as late_gap
from unrolled.problems._noise import BAND_EDGES as BAND_EDGES
from unrolled.problems._noise import BANDS as BANDS
from unrolled.problems._noise import Described as Described
from unrolled.problems._noise import DescribedDenoising as DescribedDenoising
from unrolled.problems._noise import Noise as Noise
from unrolled.problems._noise import band_members as band_members
from unrolled.problems._noise import moved_to as moved_to
from unrolled.problems._noise import relative_variance as relative_variance
from unrolled.problems._noise import require_valid as require_valid
from unrolled.problems._noise import stacked as stacked
from unrolled.problems._noise import stretched as stretched
from unrolled.problems._noise import take as take
from unrolled.problems._noise import white_noise as white_noise
from unrolled.problems._penalty import balancing_penalty as balancing_penalty
from unrolled.problems._penalty import unit_penalty as unit_penalty
from unrolled.problems._program_data import ProgramData as ProgramData
from unrolled.problems._program_data import as_torch as as_torch
from unrolled.problems._program_data import program_data as program_data
from unrolled.problems._quadratic_program import QuadraticProgram
from unrolled.problems._restoration import LEAST_SIGMA as LEAST_SIGMA
from unrolled.problems._restoration import DescribedRestoration as DescribedRestoration
from unrolled.problems._selection import with_attributes as with_attributes
from unrolled.problems._sparse import BasisPursuit, Lasso
from unrolled.problems._subproblem import InnerLoop as InnerLoop
from unrolled.problems._total_variation import TVDenoising, TVRestoration

__all__ = [
    "BasisPursuit",
    "BlindDeblurring",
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
