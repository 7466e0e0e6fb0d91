"""Convex functions for f and g: value, prox and conjugate."""

from unrolled.functions._base import Conjugate, Function, Scaled, Sum
from unrolled.functions._base import fit_within as fit_within
from unrolled.functions._base import is_constraint as is_constraint
from unrolled.functions._base import quadratic_forms as quadratic_forms
from unrolled.functions._calculus import SeparableSum, Translated
from unrolled.functions._cones import CONES as CONES
from unrolled.functions._cones import (
    ExponentialCone,
    NonNegativeCone,
    SecondOrderCone,
    SemidefiniteCone,
    ZeroCone,
)
from unrolled.functions._definite import definite_shift as definite_shift
from unrolled.functions._definite import on_host as on_host
from unrolled.functions._indicators import NO_BOUND as NO_BOUND
from unrolled.functions._indicators import AffineSet, Ball, Box, Simplex
from unrolled.functions._indicators import Indicator as Indicator
from unrolled.functions._indicators import Origin as Origin
from unrolled.functions._losses import GroupHuber, Huber, Logistic, Poisson
from unrolled.functions._norms import L1, ElasticNet, GroupL21, Nuclear
from unrolled.functions._norms import PositiveL1 as PositiveL1
from unrolled.functions._norms import weights_of as weights_of
from unrolled.functions._quadratics import LeastSquares, Linear, Quadratic, SquaredL2, Zero
from unrolled.functions._rescaling import possible_scale as possible_scale
from unrolled.functions._rescaling import rescaled as rescaled
from unrolled.functions._weights import aligned as aligned

__all__ = [
    "L1",
    "AffineSet",
    "Ball",
    "Box",
    "Conjugate",
    "ElasticNet",
    "ExponentialCone",
    "Function",
    "GroupHuber",
    "GroupL21",
    "Huber",
    "LeastSquares",
    "Linear",
    "Logistic",
    "NonNegativeCone",
    "Nuclear",
    "Poisson",
    "Quadratic",
    "Scaled",
    "SecondOrderCone",
    "SemidefiniteCone",
    "SeparableSum",
    "Simplex",
    "SquaredL2",
    "Sum",
    "Translated",
    "Zero",
    "ZeroCone",
]
