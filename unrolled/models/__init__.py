"""Trained networks with all that is needed to run them on raw data, and their files."""

from unrolled.models._base import Model
from unrolled.models._images import Denoiser, Restorer
from unrolled.models._profile import image_profile as image_profile
from unrolled.models._profile import matrix_profile as matrix_profile
from unrolled.models._profile import profile_range as profile_range
from unrolled.models._shrinkages import needs_of as needs_of
from unrolled.models._sparse import SparseRecovery
from unrolled.models._sparse import UnitColumns as UnitColumns
from unrolled.models._spec import ALGORITHMS as ALGORITHMS
from unrolled.models._spec import REFERENCE_SIGMA as REFERENCE_SIGMA
from unrolled.models._spec import NetworkSpec, TaskSpec
from unrolled.models._spec import middle_sigma as middle_sigma
from unrolled.models._spec import names_no_foreign_code as names_no_foreign_code
from unrolled.models._store import MODEL_FILE as MODEL_FILE
from unrolled.models._store import SHIPPED as SHIPPED
from unrolled.models._store import build, load, save
from unrolled.models._store import described as described
from unrolled.models._store import exported_extras as exported_extras
from unrolled.models._store import holds_network as holds_network
from unrolled.models._store import load_model as load_model
from unrolled.models._store import read_specs as read_specs
from unrolled.models._store import rebuilt as rebuilt

__all__ = [
    "Denoiser",
    "Model",
    "NetworkSpec",
    "Restorer",
    "SparseRecovery",
    "TaskSpec",
    "build",
    "load",
    "save",
]
