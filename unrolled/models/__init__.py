"""Trained networks with all that is needed to run them on raw data, and their files."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.models._base import Model
from unrolled.models._base import Posed as Posed
from unrolled.models._parts import register_part as register_part
from unrolled.models._profile import profile_range as profile_range
from unrolled.models._profile import warn_if_unlike as warn_if_unlike
from unrolled.models._resolve import BareModel as BareModel
from unrolled.models._resolve import ModelLike as ModelLike
from unrolled.models._resolve import default_task as default_task
from unrolled.models._resolve import finite as finite
from unrolled.models._resolve import resolve as resolve
from unrolled.models._shrinkages import SHRINKAGES as SHRINKAGES
from unrolled.models._shrinkages import Needs as Needs
from unrolled.models._shrinkages import around as around
from unrolled.models._shrinkages import needs_of as needs_of
from unrolled.models._spec import MODALITIES as MODALITIES
from unrolled.models._spec import REFERENCE_SIGMA as REFERENCE_SIGMA
from unrolled.models._spec import TASKS as TASKS
from unrolled.models._spec import NetworkSpec, TaskSpec
from unrolled.models._spec import Task as Task
from unrolled.models._spec import middle_sigma as middle_sigma
from unrolled.models._spec import names_no_foreign_code as names_no_foreign_code
from unrolled.models._spec import require_task as require_task
from unrolled.models._store import MODEL_FILE as MODEL_FILE
from unrolled.models._store import STORED_KINDS as STORED_KINDS
from unrolled.models._store import Stored as Stored
from unrolled.models._store import build, load, save
from unrolled.models._store import described as described
from unrolled.models._store import exported_extras as exported_extras
from unrolled.models._store import holds_network as holds_network
from unrolled.models._store import load_model as load_model
from unrolled.models._store import network_of as network_of
from unrolled.models._store import network_parts as network_parts
from unrolled.models._store import own_code as own_code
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

if TYPE_CHECKING:
    from unrolled.imaging.models import Denoiser, Restorer
    from unrolled.sparse.models import SparseRecovery
else:
    __getattr__, __dir__ = lazy_names(__name__)
