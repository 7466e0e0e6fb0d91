"""The papers' methods by name. Each function returns one iteration, as a `Layer`.

Pass the layer to `solve`, or to `unroll` to learn its coefficients. A coefficient may be a
number, a list with a value for each iteration, or a `Rule`. Iterations are numbered k = 1, 2, …,
and R is the distance from the start to a solution.

Sources: Attouch 2020 (fast inertial proximal ADMM), Attouch 2018 (slides), Attouch and Peypouquet
2019, Boţ and Csetnek 2016, and Kim 2021.
"""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.algorithms._admm import (
    accelerated_admm,
    admm,
    anderson_admm,
    consensus_admm,
    freed_admm,
    freed_ip_admm,
    inertial_admm,
    ip_admm,
    prox_admm,
    relaxed_admm,
)
from unrolled.algorithms._douglas_rachford import (
    accelerated_douglas_rachford,
    douglas_rachford,
    inertial_douglas_rachford,
)
from unrolled.algorithms._gradient import (
    accelerated_forward,
    fista,
    forward,
    hessian_damped_gradient,
    inertial_gradient,
    ista,
    tikhonov_gradient,
)
from unrolled.algorithms._primal_dual import accelerated_pdhg, linearised_admm, pdhg
from unrolled.algorithms._proximal_point import (
    accelerated_proximal_method_of_multipliers,
    accelerated_proximal_point,
    general_proximal_point,
    guler_first,
    guler_second,
    inertial_proximal_point,
    kim_coefficients,
    pimm,
    proximal_method_of_multipliers,
    proximal_point,
    relaxed_inertial_proximal_point,
    ripa,
)

__all__ = [
    "accelerated_admm",
    "accelerated_douglas_rachford",
    "accelerated_forward",
    "accelerated_pdhg",
    "accelerated_proximal_method_of_multipliers",
    "accelerated_proximal_point",
    "admm",
    "anderson_admm",
    "consensus_admm",
    "douglas_rachford",
    "fista",
    "forward",
    "freed_admm",
    "freed_ip_admm",
    "general_proximal_point",
    "guler_first",
    "guler_second",
    "hessian_damped_gradient",
    "inertial_admm",
    "inertial_douglas_rachford",
    "inertial_gradient",
    "inertial_proximal_point",
    "ip_admm",
    "ista",
    "kim_coefficients",
    "linearised_admm",
    "pdhg",
    "pimm",
    "prox_admm",
    "proximal_method_of_multipliers",
    "proximal_point",
    "relaxed_admm",
    "relaxed_inertial_proximal_point",
    "ripa",
    "tikhonov_gradient",
    "vamp",
]

if TYPE_CHECKING:
    from unrolled.sparse.vamp import vamp
else:
    __getattr__, __dir__ = lazy_names(__name__)
