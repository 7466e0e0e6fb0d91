"""Learned stand-ins for the regulariser g(Ax): the analysis operator and the shrinkage.

A shrinkage is any module called as `shrinkage(v, threshold, level)`, where `threshold`
broadcasts against `v` and `level` is the problem's.
"""

from unrolled.regularisers._colour import FLOOR as FLOOR
from unrolled.regularisers._colour import ColourSpline
from unrolled.regularisers._filters import Filters
from unrolled.regularisers._filters import opponent as opponent
from unrolled.regularisers._gate import GatedRegulariser as GatedRegulariser
from unrolled.regularisers._gate import Pointwise as Pointwise
from unrolled.regularisers._gate import local_sharpness as local_sharpness
from unrolled.regularisers._gate import removed_by_gate as removed_by_gate
from unrolled.regularisers._prior import LearnedPrior as LearnedPrior
from unrolled.regularisers._prior import SpikeAndSlab as SpikeAndSlab
from unrolled.regularisers._pyramid import CELL as CELL
from unrolled.regularisers._regulariser import Regulariser
from unrolled.regularisers._shrinkages import KNOTS as KNOTS
from unrolled.regularisers._shrinkages import Firm, PlugAndPlay, Soft, Spline

__all__ = ["ColourSpline", "Filters", "Firm", "PlugAndPlay", "Regulariser", "Soft", "Spline"]
