"""Training with Lightning: a module and data modules for your own code, and the Hydra command."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names

__all__ = ["ImageData", "Learner", "Muon", "ProblemData", "Sampling", "SparseData"]

if TYPE_CHECKING:
    from unrolled.imaging.training.data import ImageData
    from unrolled.sparse.training.data import SparseData
    from unrolled.training.data import Sampling
    from unrolled.training.learner import Learner
    from unrolled.training.muon import Muon
    from unrolled.training.problem_data import ProblemData
else:
    __getattr__, __dir__ = lazy_names(__name__)
