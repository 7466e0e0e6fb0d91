"""Learned stand-ins for the regulariser g(Ax): the analysis operator and the shrinkage.

A shrinkage is any module called as `shrinkage(v, threshold, level)`, where `threshold`
broadcasts against `v` and `level` is the problem's.
"""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.regularisers._regulariser import ProxOnly as ProxOnly
from unrolled.regularisers._regulariser import Regulariser
from unrolled.regularisers._shrinkages import KNOTS as KNOTS
from unrolled.regularisers._shrinkages import Firm, PlugAndPlay, Soft, Spline
from unrolled.regularisers._shrinkages import at_level as at_level
from unrolled.regularisers._shrinkages import offsets_at as offsets_at
from unrolled.regularisers._shrinkages import ramps_from as ramps_from

__all__ = ["ColourSpline", "Filters", "Firm", "PlugAndPlay", "Regulariser", "Soft", "Spline"]

if TYPE_CHECKING:
    from unrolled.imaging.regularisers.colour import ColourSpline
    from unrolled.imaging.regularisers.filters import Filters
else:
    __getattr__, __dir__ = lazy_names(__name__)
