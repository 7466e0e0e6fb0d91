"""What wraps a step: inertia with relaxation, corrections, averaging and restarts."""

from unrolled.accelerations._anderson import Anderson
from unrolled.accelerations._anderson import combined as combined
from unrolled.accelerations._anderson import flattened as flattened
from unrolled.accelerations._anderson import shaped_as as shaped_as
from unrolled.accelerations._base import Acceleration, BoundStep, State
from unrolled.accelerations._corrections import FixedStep, Guler, Kim
from unrolled.accelerations._inertia import HessianDamping, Inertia, OnlineInertia
from unrolled.accelerations._wrappers import Averaged, Restart
from unrolled.accelerations._wrappers import RestartRule as RestartRule

__all__ = [
    "Acceleration",
    "Anderson",
    "Averaged",
    "BoundStep",
    "FixedStep",
    "Guler",
    "HessianDamping",
    "Inertia",
    "Kim",
    "OnlineInertia",
    "Restart",
    "State",
]
