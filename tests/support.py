"""Data and references that several test modules share."""

import cvxpy as cp
import numpy as np
import torch

import unrolled
from unrolled._utils.resources import CONFIGS, PHOTOGRAPHS
from unrolled.functions import L1, LeastSquares
from unrolled.imaging.data.photographs import read_clean
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.models._spec import ALGORITHMS
from unrolled.operators import Dense
from unrolled.problems import Constrained, Inclusion, Lasso, TVDenoising

ROTATION = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)


def config(*overrides):
    from hydra import compose, initialize_config_dir

    from unrolled.training.config import parse

    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return parse(compose("train", list(overrides)))


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def close(actual, expected, tol=1e-10):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tol, rtol=tol)


def photograph(name="test/camera.png", size=96, top=100, left=180):
    return read_clean(PHOTOGRAPHS / name)[0][:, top : top + size, left : left + size]


def streaked_blocks():
    levels = np.kron(np.random.default_rng(0).random((9, 9)), np.ones((8, 8)))
    return torch.tensor(sum(levels[:64, i : i + 64] for i in range(5)) / 5).float()


def psnr(x, clean):
    return -10 * np.log10(np.mean(np.square(np.asarray(x, float) - np.asarray(clean, float))))


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def states(layer, problem, count, start=None):
    return list(unrolled.Network([layer] * count).states(problem, start))


def last(layer, problem, count, start=None):
    return unrolled.Network([layer] * count).run(problem, start)


def shake(module, size=0.1):
    """Move every parameter off its starting value, and so off the kinks that it starts on."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)
    return module


def gated(depth=3, filters=8, size=6):
    """A small network with a gate, moved off its start."""
    options = {"step_size": 10.0, "inertia": 0.1, "memory": 0.3, "extrapolation": 0.1}
    learn = ["step_size", "relative_step", "inertia", "memory", "extrapolation"]
    sizes = {"filters": filters, "filter_size": size, "shrinkage": "gate"}
    spec = NetworkSpec("linearised_admm", options, depth, learn=learn, learn_weight=True, **sizes)
    return shake(build(TaskSpec(), spec), 0.05)


def uneven_noise(batch, channels):
    """A description that varies with the band and with the brightness."""
    brightness = torch.tensor([0.2, 0.5, 0.9]).expand(batch, channels, 3)
    spectrum, gain = (
        0.02 + 0.1 * torch.rand(batch, channels, 6),
        0.5 + torch.rand(batch, channels, 3),
    )
    return unrolled.Noise(spectrum, brightness, gain, channels == 3)


def optimum(objective, constraints=()):
    program = cp.Problem(cp.Minimize(objective), list(constraints))
    return program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)


def tv_objective(x, image, weight, isotropic):
    """In NumPy and float64, for (C, H, W)."""
    x, image = np.asarray(x, float), np.asarray(image, float)
    down, across = (np.diff(x, axis=a, append=x.take([-1], a)) for a in (1, 2))
    sizes = np.sqrt((down**2 + across**2).sum(0)) if isotropic else abs(down) + abs(across)
    return ((x - image) ** 2).sum() / 2 + weight * sizes.sum()


def variation(planes, isotropic):
    """TV of a list of CVXPY matrices, one for each channel."""
    rows = []
    for x in planes:
        down = cp.vstack([x[1:], x[-1:]]) - x
        across = cp.hstack([x[:, 1:], x[:, -1:]]) - x
        rows += [cp.vec(down, order="C"), cp.vec(across, order="C")]
    return cp.sum(cp.norm(cp.vstack(rows), 2 if isotropic else 1, axis=0))


def tv_optimum(image, weight, isotropic):
    planes = [cp.Variable(plane.shape) for plane in image]
    fit = sum(cp.sum_squares(x - b) for x, b in zip(planes, np.asarray(image, float), strict=True))
    return optimum(fit / 2 + weight * variation(planes, isotropic))


class Signal:
    """1-D TV denoising with explicit matrices, for transcriptions of the papers in NumPy."""

    def __init__(self, size=12, weight=0.3):
        steps = np.repeat([0.0, 1.0, -0.5], size // 3)
        self.b = steps + 0.2 * np.random.default_rng(0).standard_normal(size)
        self.D, self.weight, self.size = np.diff(np.eye(size), axis=0), weight, size
        data = torch.tensor(self.b)[None]
        self.problem = Constrained(LeastSquares(data), L1(weight), torch.tensor(self.D), x=data)
        x, y = cp.Variable(size), cp.Variable(size - 1)
        link = self.D @ x == y
        self.value = optimum(cp.sum_squares(x - self.b) / 2 + weight * cp.norm1(y), [link])
        self.x, self.z = x.value, link.dual_value

    def solve(self, penalty, rhs, proximal=0.0):
        matrix = (1 + proximal) * np.eye(self.size) + penalty * self.D.T @ self.D
        return np.linalg.solve(matrix, self.b + rhs)

    def distance(self, x):
        return np.linalg.norm(x[0].numpy() - self.x) / np.linalg.norm(self.x)


# Why an algorithm does not apply to a task; all the other pairs do.
REFUSED = {
    ("guler_first", "tv"): "whole objective",
    ("guler_first", "sparse"): "whole objective",
    ("guler_second", "tv"): "whole objective",
    ("guler_second", "sparse"): "whole objective",
    ("forward", "tv"): "cocoercive",
    ("forward", "sparse"): "cocoercive",
    ("accelerated_forward", "tv"): "cocoercive",
    ("accelerated_forward", "sparse"): "cocoercive",
    ("consensus_admm", "tv"): "composed with an operator",
    ("vamp", "tv"): "one real matrix",
}
APPLICABLE = [(n, t) for n in ALGORITHMS for t in ("tv", "sparse") if (n, t) not in REFUSED]
ON_ONE_OPERATOR = ["guler_first", "guler_second", "forward", "accelerated_forward"]


def small_data(task, batch=3):
    """The measurements and the weights of a small problem, and a function that poses it."""
    weights = torch.linspace(0.1, 0.4, batch, dtype=torch.float64)
    A = randn(4, 6) / 2

    def pose(data, weights):
        if task == "smooth":
            return Inclusion(LeastSquares(data, Dense(A.to(data))), data @ A.to(data))
        problem = TVDenoising(data, weights) if task == "tv" else Lasso(A.to(data), data, weights)
        problem.inner_iterations = 2
        return problem

    return randn(batch, 2, 3, 4) if task == "tv" else randn(batch, 4), weights, pose


EVERY_USE = APPLICABLE + [(name, "smooth") for name in ON_ONE_OPERATOR]
