"""Training with Lightning: a module and data modules for your own code, and the Hydra command."""

from unrolled.training._data import Sampling
from unrolled.training._image_data import ImageData
from unrolled.training._learner import Learner
from unrolled.training._muon import Muon
from unrolled.training._sparse_data import SparseData

__all__ = ["ImageData", "Learner", "Muon", "Sampling", "SparseData"]
