import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, optimum, randn

import unrolled
from unrolled.errors import InputError


def differences(shape, spacing):
    for axis, (size, step) in enumerate(zip(shape, spacing, strict=True)):
        own = np.diff(np.eye(size), axis=0, append=np.eye(size)[-1:]) / step
        before, after = (
            scipy.sparse.eye(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        yield scipy.sparse.kron(scipy.sparse.kron(before, own), after)


@pytest.mark.slow
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((4, 5, 6), (3, 0.5, 1)), ((3, 1, 9), (1, 1, 1)), ((6, 7), (2, 1)), ((20,), (2,))],
)
def test_the_gap_bounds_the_true_error(shape, spacing, isotropic):
    data, x = torch.rand(shape).double(), cp.Variable(np.prod(shape))
    rows = cp.vstack([D @ x for D in differences(shape, spacing)])
    objective = cp.sum_squares(x - data.flatten().numpy()) / 2
    objective += 0.08 * cp.sum(cp.norm(rows, 2 if isotropic else 1, axis=0))
    best = optimum(objective)
    for tol in (1e-2, 1e-6):
        options = {"ndim": len(shape), "spacing": spacing, "isotropic": isotropic, "tol": tol}
        solution = unrolled.denoise_tv(data, 0.08, **options)
        x.value = solution.x.flatten().numpy()
        assert -1e-8 <= 1 - best / objective.value <= solution.gap + 1e-9 <= tol + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1, 33, 20, 37), (2, 3, 4, 5, 16)])
def test_the_kernel_takes_the_same_steps_as_the_layers(shape, threads):
    volume, options = torch.rand(shape).double(), {"ndim": 3, "spacing": (2, 1, 1.5), "tol": 1e-3}
    plain = unrolled.denoise_tv(volume, 0.1, fused=False, **options)
    for count in (1, 3):
        threads(count)
        fused = unrolled.denoise_tv(volume, 0.1, **options)
        close(fused.x, plain.x, 1e-9)
        close(fused.gap, plain.gap)


def test_leading_axes_count_signals_unless_they_are_channels():
    signals = randn(2, 3, 30)
    apart = unrolled.denoise_tv(signals, 0.5, ndim=1)
    close(apart.x[1, 2], unrolled.denoise_tv(signals[1, 2], 0.5).x)
    joined = unrolled.denoise_tv(signals[0].T, 0.5, ndim=1, channel_axis=1)
    close(joined.x.T, unrolled.denoise_tv(signals[0, :, None], 0.5).x[:, 0])
    assert apart.gap.shape == (2, 3) and joined.gap.shape == ()


def test_a_volume_keeps_its_channels_last_and_flattens_under_a_heavy_weight():
    volume = torch.rand(6, 5, 7, 3)
    close(unrolled.denoise_tv(volume, 50, ndim=3).x, volume.mean((0, 1, 2)).expand_as(volume), 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ndim": 4}, "ndim"),
        ({"ndim": 3}, "D, H, W"),
        ({"spacing": [1]}, "2 number"),
        ({"spacing": [1, 0]}, "positive"),
    ],
)
def test_bad_axes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        unrolled.denoise_tv(torch.rand(4, 4), 0.1, **options)


@pytest.mark.parametrize("length", [1, 2, 3, 4, 51, 30_001])
def test_a_signal_meets_the_conditions_of_optimality_to_rounding(length, threads):
    threads(2)
    signal = 100 + randn(length).cumsum(0).round()
    for weight in (0.3, 7.0, 1e12):
        solution = unrolled.denoise_tv(signal, weight, tol=1e-9)
        pull, rise = (solution.x - signal).cumsum(0), solution.x.diff()
        assert pull[-1].abs() < 1e-9 * length and pull.abs().max() < weight + 1e-6
        close(pull[:-1][rise != 0], weight * rise[rise != 0].sign(), 1e-6)
