"""A kind of measurement that a user adds, in one file: a sensor that sums pairs of rows."""

from unrolled.modalities import Modality, register
from unrolled.operators import Operator


class RowSums(Operator):
    def __call__(self, x):
        return (x[..., ::2, :] + x[..., 1::2, :]) / 2**0.5

    def adjoint(self, y):
        return y.repeat_interleave(2, -2) / 2**0.5


@register
class Stripes(Modality):
    name = "stripes"

    def draw(self, task, clean):
        return RowSums()

    def operator_behind(self, measurement):
        return RowSums()
