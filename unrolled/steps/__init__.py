"""One resolvent, or one sweep of a splitting, each."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.steps._admm import ADMM, Consensus, ProximalADMM
from unrolled.steps._base import Perturbation as Perturbation
from unrolled.steps._base import Step
from unrolled.steps._base import constrained as constrained
from unrolled.steps._primal_dual import Linearised, PrimalDual
from unrolled.steps._primal_dual import primal_step as primal_step
from unrolled.steps._resolvents import Forward, Proximal
from unrolled.steps._two_operators import DouglasRachford, ForwardBackward

__all__ = [
    "ADMM",
    "Alternation",
    "Consensus",
    "DouglasRachford",
    "Forward",
    "ForwardBackward",
    "Linearised",
    "PrimalDual",
    "Proximal",
    "ProximalADMM",
    "Step",
    "Sweep",
    "TVSplitting",
]
Sweep = ProximalADMM  # its name in earlier releases

if TYPE_CHECKING:
    from unrolled.imaging.steps.alternation import Alternation
    from unrolled.imaging.steps.tv_splitting import TVSplitting
else:
    __getattr__, __dir__ = lazy_names(__name__)
