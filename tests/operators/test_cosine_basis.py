import pytest
import torch
from support import close

from unrolled.operators import FiniteDifferences


@pytest.mark.parametrize("shape", [(2, 1, 201, 7), (1, 2, 3, 520)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_it_diagonalises_the_laplacian_of_a_long_image(shape, dtype, with_gradient):
    x, differences = torch.randn(shape, dtype=dtype), FiniteDifferences(2)
    spectrum = differences.gram_spectrum(x)
    filtered = spectrum.basis.filter(x.requires_grad_(with_gradient), spectrum.values)
    close(filtered, differences.adjoint(differences(x)), 1e-10)
    assert filtered.requires_grad == with_gradient
