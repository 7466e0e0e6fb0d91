import cvxpy as cp
import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from support import close, optimum, photograph, randn, soft, tv_objective, tv_optimum

from unrolled import denoise_tv, lasso
from unrolled.errors import ConvergenceWarning, InputError

both_paths = pytest.mark.parametrize("fused", [True, False])
NAN = float("nan")


@pytest.mark.slow
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("name", ["test/camera.png", "test/astronaut.png"])
def test_tv_matches_cvxpy_and_its_gap_is_never_below_the_error(name, isotropic):
    image = photograph(name, 14)[..., :11]
    image = image + 0.1 * torch.randn_like(image)
    best = tv_optimum(image, 0.1, isotropic)
    for data, tol in [(image, 1e-1), (image, 1e-4), (image, 1e-6), (image.double(), 1e-7)]:
        for fused in (True, False):
            solution = denoise_tv(data, 0.1, tol=tol, isotropic=isotropic, fused=fused)
            error = tv_objective(solution.x, image, 0.1, isotropic) / best - 1
            assert -1e-9 < error / (1 + error) <= solution.gap + 1e-9 and solution.gap <= tol
            assert solution.x.dtype == data.dtype and solution.converged


def test_tv_solves_the_problem_that_scikit_image_does():
    image = (photograph(size=24)[0] + 0.1 * torch.randn(24, 24)).double().numpy()
    theirs = denoise_tv_chambolle(image, 0.08, eps=0, max_num_iter=3000)
    close(denoise_tv(image, 0.08, tol=1e-7).x, theirs, 1e-3)


@pytest.mark.slow
@both_paths
def test_tv_batches_equal_their_samples(fused):
    images, weights = torch.rand(3, 2, 9, 11).double(), [0.02, 0.0, 0.3]
    together = denoise_tv(images, weights, fused=fused)
    assert together.gap.shape == together.iterations.shape == (3,)
    for i, weight in enumerate(weights):
        alone = denoise_tv(images[i], weight, fused=fused)
        close(together.x[i], alone.x)
        assert together.iterations[i] == alone.iterations and alone.gap.shape == ()


@pytest.mark.parametrize("gradient", [None, "unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize(
    ("make", "weight"),
    [
        (lambda: torch.rand(5, 7), 0.0),
        (lambda: torch.full((5, 7), 0.3), 0.1),
        (lambda: torch.zeros(2, 3, 4, 4), 0.1),
        (lambda: torch.rand(1, 19), 0.1),
        (lambda: torch.rand(19, 1), 0.1),
        (lambda: torch.rand(1, 1), 0.1),
        (lambda: torch.rand(3, 20, 30)[:, ::2, 1::3].mT, 0.1),
        (lambda: torch.rand(1, 9).expand(6, 9), 0.1),
        (lambda: torch.rand(9, 9), 1e6),
    ],
)
def test_tv_edge_cases_just_work(make, weight, gradient):
    image = make()
    expected = denoise_tv(image.contiguous().double(), weight, tol=1e-8).x
    image.requires_grad_(gradient is not None)
    weight = torch.tensor(weight, requires_grad=gradient is not None)
    solution = denoise_tv(image, weight, gradient=gradient or "unrolled")
    assert solution.converged.all() and solution.x.data_ptr() != image.data_ptr()
    close(solution.x, expected, 5e-3 if weight else 0)
    if gradient:  # the mean is kept, so its gradient is known
        solution.x.sum().backward()
        close(image.grad, torch.ones_like(image), 1e-2)
        assert weight.grad is None or weight.grad.abs() < 1e-2


@pytest.mark.parametrize("scale", [1e-20, 255.0, 1e20])
def test_tv_does_not_depend_on_units(scale):
    image = torch.rand(12, 12)
    close(denoise_tv(image * scale, 0.1 * scale).x / scale, denoise_tv(image, 0.1).x, 1e-3)


def test_tv_takes_any_numpy_view():
    image = np.random.default_rng(0).random((8, 9))
    awkward = np.asfortranarray(image[::-1]).astype(">f8")[::-1]
    awkward.flags.writeable = False
    close(denoise_tv(awkward, np.float32(0.125)).x, denoise_tv(torch.tensor(image), 0.125).x)


def test_tv_weight_gradient_of_a_step_in_closed_form():
    image = torch.tensor([[0.0] * 4 + [1.0] * 4], dtype=torch.float64)
    for gradient in ("unrolled", "implicit"):
        weight = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
        denoise_tv(image, weight, tol=1e-10, gradient=gradient).x[0, 0].backward()
        close(weight.grad, 0.25, 1e-4)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-5])
def test_implicit_gradient_converges_where_the_kinks_are_not_yet_settled(isotropic, tol):
    clean = photograph("test/camera.png", 48).double()
    image = clean + 0.1 * torch.randn_like(clean)

    def error(weight, **options):
        return (denoise_tv(image, weight, isotropic=isotropic, **options).x - clean).square().sum()

    weight = torch.tensor(0.04, dtype=torch.float64, requires_grad=True)
    error(weight, tol=tol, gradient="implicit").backward()
    slope = (error(0.0401, tol=1e-8) - error(0.0399, tol=1e-8)) / 2e-4
    assert weight.grad.item() == pytest.approx(slope.item(), rel=2 * tol**0.5)


def lasso_error(A, b, weight, x):
    A, b, x = (np.asarray(part, float) for part in (A, b, x))
    variable = cp.Variable(A.shape[1])
    best = optimum(cp.sum_squares(A @ variable - b) / 2 + weight * cp.norm1(variable))
    return 1 - best / (((A @ x - b) ** 2).sum() / 2 + weight * abs(x).sum())


@both_paths
@pytest.mark.parametrize(
    "make",
    [
        lambda: randn(15, 30),
        lambda: randn(30, 10),
        lambda: randn(15, 30) * torch.logspace(-2, 1, 30),
        lambda: randn(15, 30) + 5 * randn(15, 1),
        lambda: randn(15, 10).repeat(1, 3) * (torch.arange(30) != 4),
    ],
)
def test_lasso_matches_cvxpy_and_its_gap_is_never_below_the_error(make, fused):
    A = make().float()
    b = torch.randn(len(A))
    for dtype, tol in [(torch.float32, 1e-2), (torch.float32, 1e-6), (torch.float64, 1e-8)]:
        solution = lasso(A.to(dtype), b.to(dtype), 0.05, tol=tol, fused=fused)
        assert -1e-8 < lasso_error(A, b, 0.05, solution.x) <= solution.gap + 1e-9
        assert solution.gap <= tol and solution.x.dtype == dtype


@pytest.mark.slow
@both_paths
def test_lasso_keeps_batch_dimensions_and_takes_a_weight_for_each(fused):
    A, b = torch.linalg.qr(randn(6, 6)).Q, randn(2, 3, 6)
    weights = torch.tensor([[0.0, 0.1, 0.5], [1.0, 2.0, 99.0]], dtype=torch.float64)
    solution = lasso(A, b, weights, tol=1e-12, fused=fused)
    expected = soft((b @ A).numpy(), weights[..., None].numpy())
    close(solution.x, expected, 1e-6)
    assert solution.gap.shape == (2, 3) and ((solution.x == 0) == torch.tensor(expected == 0)).all()


@pytest.mark.parametrize("shape", [(4, 7), (7, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lasso_at_weight_zero_is_least_squares(shape, dtype):
    A, b = randn(*shape).to(dtype), randn(shape[0]).to(dtype).requires_grad_()
    solution = lasso(A, b, 0.0)
    close(solution.x, np.linalg.lstsq(A, b.detach(), rcond=None)[0], 1e-4)
    solution.x.sum().backward()
    close(b.grad, torch.linalg.pinv(A).sum(0), 1e-4)


@both_paths
def test_lasso_with_nothing_to_fit(fused):
    for A, b in [(randn(3, 4), torch.zeros(3)), (torch.zeros(3, 4), randn(3))]:
        assert not lasso(A, b, 0.1, fused=fused).x.any()


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_lasso_gradients(gradient):
    inputs = [randn(5, 8), randn(2, 5), torch.tensor([0.3, 0.6]).double()]
    assert torch.autograd.gradcheck(
        lambda *given: lasso(*given, tol=1e-13, gradient=gradient).x,
        [value.requires_grad_() for value in inputs],
        eps=1e-5,
        atol=1e-4,
        fast_mode=True,
    )


@both_paths
def test_running_out_of_iterations_is_reported(fused):
    with pytest.warns(ConvergenceWarning):
        assert not denoise_tv(torch.rand(9, 9), 0.2, max_iterations=3, fused=fused).converged
    with pytest.warns(ConvergenceWarning):
        assert not lasso(randn(9, 20), randn(9), 0.01, max_iterations=3, fused=fused).converged


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: denoise_tv(torch.tensor([[0.0, NAN]]), 0.1), "image contains NaN"),
        (lambda: denoise_tv(torch.ones(2, 2) / 0, 0.1), "infinite"),
        (lambda: denoise_tv(torch.rand(2, 2), -0.1), "weight must not be negative"),
        (lambda: denoise_tv(torch.rand(2, 2), NAN), "weight must be a finite"),
        (lambda: denoise_tv(torch.rand(3, 1, 2, 2), [0.1, 0.2]), "2 values for 3"),
        (lambda: denoise_tv(randn(2, 2, 2, 2, 2), 0.1), r"\(H, W\)"),
        (lambda: denoise_tv(torch.rand(0, 5), 0.1), "empty"),
        (lambda: denoise_tv(torch.rand(2, 2).half(), 0.1), "float16"),
        (lambda: denoise_tv("photo.png", 0.1), "array of numbers"),
        (lambda: lasso(randn(3, 4), randn(4), 0.1), "A has 3 rows"),
        (lambda: lasso(randn(3, 4), randn(3) * NAN, 0.1), "b contains NaN"),
        (lambda: lasso(randn(3), randn(3), 0.1), r"\(m, n\)"),
        (lambda: lasso(randn(3, 4), randn(3), -1), "negative"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("count", [1, 2, 3, 60])
@pytest.mark.parametrize("weight", [0.0, 0.05, 1.0, 1e9])
def test_a_signal_is_denoised_exactly(weight, count, fused):
    signal, x = 100 + randn(count).cumsum(0).round(), cp.Variable(count)
    expected = signal.mean().expand(count)
    if count > 1 and weight < 1e9:
        objective = cp.sum_squares(x - signal.numpy() + 100) / 2 + weight * cp.norm1(cp.diff(x))
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        expected = torch.tensor(x.value) + 100
    solution = denoise_tv(signal, weight, tol=1e-10, fused=fused)
    assert solution.x.shape == (count,) and (solution.x - expected).abs().max() < 1e-3


def test_a_signals_gap_covers_its_rounding_to_float32():
    signal = (1000 + 0.01 * randn(500)).float()
    narrow, exact = (denoise_tv(y, 0.01, tol=0.1) for y in (signal, signal.double()))

    def objective(x):
        return (x.double() - signal).square().sum() / 2 + 0.01 * x.double().diff().abs().sum()

    assert exact.gap < 1e-9 < 1 - objective(exact.x) / objective(narrow.x) <= narrow.gap
