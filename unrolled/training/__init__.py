"""Training with Lightning: a module and data modules for your own code, and the Hydra command."""

from unrolled.training import pictures as pictures
from unrolled.training._data import Sampling
from unrolled.training._image_data import ImageData
from unrolled.training._learner import Learner
from unrolled.training._muon import Muon
from unrolled.training._problem_data import ProblemData
from unrolled.training._sparse_data import SparseData
from unrolled.training.fitting import train_in_memory as train_in_memory

__all__ = ["ImageData", "Learner", "Muon", "ProblemData", "Sampling", "SparseData"]
