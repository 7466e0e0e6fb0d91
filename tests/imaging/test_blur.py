import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image
from support import close, randn

from unrolled import operators
from unrolled.errors import InputError
from unrolled.imaging.operators.blur import BOUNDARIES, Blur
from unrolled.imaging.operators.blur_kernels import bicubic_kernel
from unrolled.imaging.operators.canvas import Canvas
from unrolled.imaging.operators.coils import Coils
from unrolled.imaging.operators.inversion import smooth_guess
from unrolled.operators import Convolution
from unrolled.operators._convolution import fold, mirror


@pytest.mark.parametrize("taps", [(3, 5), (4, 2), (1, 1), (13, 6)])
def test_each_boundary_is_scipys(taps):
    kernel, x = randn(*taps), randn(1, 1, 9, 11)
    for boundary, mode in (("mirror", "reflect"), ("periodic", "wrap")):
        expected = scipy.ndimage.convolve(x[0, 0].numpy(), kernel.numpy(), mode=mode)
        close(Blur(kernel, (9, 11), 1, boundary)(x)[0, 0], expected)
    blur = Blur(kernel, (9, 11), roomy=False)
    scene = randn(1, 1, *blur.scene)
    close(blur(scene)[0, 0], scipy.signal.convolve2d(scene[0, 0], kernel, "valid"))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_bicubic_reduction_is_pillows(scale):
    x = torch.rand(12 * scale, 12 * scale)
    expected = np.array(Image.fromarray(x.numpy()).resize((12, 12), Image.Resampling.BICUBIC))
    found = Blur(bicubic_kernel(scale), (12, 12), scale, "mirror")(x[None, None])
    close(found[0, 0, 2:-2, 2:-2], expected[2:-2, 2:-2], 1e-5)


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_adjoint_and_ridge_agree_with_the_matrix(boundary, scale):
    blur = Blur(randn(3, 4), (4, 3), scale, boundary, roomy=False)
    count = np.prod(blur.scene)
    matrix = blur(torch.eye(count).double().view(count, 1, *blur.scene)).flatten(1).T
    y, centre = randn(1, 1, 4, 3), randn(1, 1, *blur.scene)
    close(blur.adjoint(y).flatten(), matrix.T @ y.flatten())
    if boundary != "mirror":
        blur = Blur(blur.kernel, (4, 3), scale, boundary)
        y, centre = randn(1, 1, 4, 3), randn(1, 1, *blur.scene)
        x = blur.approach_ridge(y, centre, 2.0, 150)
        close(2 * blur.adjoint(blur(x) - y) + x, centre, 1e-7)


@pytest.mark.parametrize("margins", [(0, 0), (2, 1), (3, 3), (11, 0), (7, 16)])
def test_mirror_is_numpys_and_fold_is_its_adjoint(margins):
    x, y = randn(2, 3), randn(2, 3 + sum(margins))
    close(mirror(x, [margins]), np.pad(x, [(0, 0), margins], "symmetric"))
    close((fold(y, [margins]) * x).sum(), (mirror(x, [margins]) * y).sum())


def test_coils_and_canvas_have_their_adjoints():
    gains, x = torch.randn(2, 3, 5, 6, dtype=torch.cdouble), torch.randn(2, 1, 5, 6).cdouble() * 1j
    canvas = Canvas(x, 8, (1,))
    for operator, u in ((Coils(torch.rand(5, 6) < 0.5, gains), x), (canvas, randn(2, 1, 8, 80))):
        v = torch.randn_like(operator(u))
        close((operator(u).conj() * v).sum().real, (u.conj() * operator.adjoint(v)).sum().real)
    close(canvas(canvas.mirrored(x)), x)


def test_kernels_by_size_have_the_moments_of_their_shapes():
    def moments(kernel):
        rows, columns = (torch.arange(size) - size // 2 for size in kernel.shape)
        down, across = torch.meshgrid(rows, columns, indexing="ij")
        return [(kernel * x).sum().item() for x in (1, down, across**2, down * across)]

    assert moments(operators.gaussian_kernel(2)) == pytest.approx([1, 0, 4, 0], abs=0.05)
    assert moments(operators.disc_kernel(20)) == pytest.approx([1, 0, 25, 0], abs=0.2)
    assert moments(operators.motion_kernel(24, 45)) == pytest.approx([1, 0, 24, -24], abs=0.2)
    with pytest.raises(InputError, match="diameter"):
        operators.disc_kernel(-1)


def test_a_convolution_follows_a_kernel_that_is_changed_in_place():
    blur, x = Convolution(randn(3, 3)), randn(1, 5, 5)
    before = blur(x)
    blur.kernel *= 2
    close(blur(x), 2 * before)


def test_an_operator_moves_with_all_that_it_holds():
    x, mask = torch.rand(1, 1, 4, 4), operators.Mask(torch.ones(4, 4))
    stack = operators.Stack([mask @ Convolution(torch.rand(2, 2)), mask], x)
    matrix = operators.Dense(torch.rand(3, 32))
    whole = matrix @ stack
    expected = whole(x)
    matrix.svd()
    moved = whole.to("meta")
    assert moved(x.to("meta")).is_meta and moved.outer.svd().values.is_meta
    assert moved.inner.operators[0].inner.kernel.is_meta
    close(whole(x), expected)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_guess_beyond_the_frame_stays_within_the_images_range(scale):
    blur, ramp = Blur(bicubic_kernel(scale), (50, 50), scale), torch.linspace(0.2, 0.8, 50)
    guess = smooth_guess(blur, blur.adjoint(ramp.expand(1, 1, 50, 50)))
    assert 0.15 < guess.min() < guess.max() < 0.85
