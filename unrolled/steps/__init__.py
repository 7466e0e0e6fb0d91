"""One resolvent, or one sweep of a splitting, each."""

from unrolled.steps._admm import ADMM, Consensus, Sweep
from unrolled.steps._alternation import Alternation
from unrolled.steps._base import Perturbation as Perturbation
from unrolled.steps._base import Step
from unrolled.steps._base import constrained as constrained
from unrolled.steps._message_passing import MessagePassing as MessagePassing
from unrolled.steps._primal_dual import Linearised, PrimalDual
from unrolled.steps._primal_dual import primal_step as primal_step
from unrolled.steps._resolvents import Forward, Proximal
from unrolled.steps._tv_splitting import Posing as Posing
from unrolled.steps._tv_splitting import TVSplitting
from unrolled.steps._tv_sweeps import PlainSweeps as PlainSweeps
from unrolled.steps._tv_sweeps import TVData as TVData
from unrolled.steps._tv_sweeps import plain_sweeps as plain_sweeps
from unrolled.steps._tv_sweeps import unit_spacing as unit_spacing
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
    "Step",
    "Sweep",
    "TVSplitting",
]
