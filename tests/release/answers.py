"""Calls whose results a release has stored. Run this file under a release to record it:

python tests/release/answers.py tests/fixtures/RELEASE

They use only names that every release from `1c12358` has.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file

import unrolled
from unrolled import accelerations, algorithms, functions, operators, problems, regularisers, steps
from unrolled.models import NetworkSpec
from unrolled.schedules import Schedule


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))


def scene(channels=1, side=48):
    tiles = np.random.RandomState(1).uniform(0.15, 0.85, (channels, side // 8, side // 8))
    return torch.from_numpy(np.kron(tiles, np.ones((8, 8)))).float()


def noisy(clean, sigma=0.05):
    return clean + sigma * normal(*clean.shape).float()


def blurred(side=48):
    return noisy(operators.Convolution(KERNEL)(scene(1, side)[None])[0, 0], 0.01)


def programs():
    A = normal(9, 6)
    P = A.T @ A + torch.eye(6)
    return problems.QuadraticProgram(P, 9 * normal(40, 6, seed=1), A, lower=-1.0, upper=0.5)


def terraces():
    b = normal(24, 20).cumsum(1)
    f, g = functions.LeastSquares(b), functions.L1(1.0)
    return problems.Constrained(f, g, operators.FiniteDifferences(1), x=b)


class Anchored(steps.ADMM):
    """A user's step, with an attribute and a coefficient of its own."""

    def __init__(self, origin=(0.0, 1.0)):
        self.origin = origin

    def __call__(self, problem, point, c):
        return super().__call__(problem, (point[0], c.kept * self.origin[1] * point[1]), c)


def fitted(problem):
    network = unrolled.unroll(algorithms.ip_admm(), 3)
    return unrolled.fit(network, problem, loss="distance", steps=10, progress=False)


KERNEL, KNOWN, ANGLES = operators.motion_kernel(7, 30), normal(48, 48) > -0.3, np.arange(0, 180, 9)
MATRIX = normal(30, 60) / 30**0.5
B = (normal(4, 60, seed=1) * (normal(4, 60, seed=2) > 1.3)) @ MATRIX.T
PSF = operators.gaussian_kernel(1.0)[None] * torch.tensor([0.25, 0.5, 0.25])[:, None, None]
ANSWERS = {
    "denoise": lambda: unrolled.denoise(noisy(scene(3, 64))),
    "denoise with sigma": lambda: unrolled.denoise(noisy(scene()), 0.05, model="filters"),
    "denoise impulses": lambda: unrolled.denoise(scene(1, 64).where(normal(64, 64) < 2, 1)),
    "denoise a stack": lambda: unrolled.denoise(noisy(scene().expand(5, -1, -1)), ndim=3),
    "describe_noise": lambda: unrolled.describe_noise(noisy(scene(3, 64))).spectrum,
    "estimate_noise": lambda: unrolled.estimate_noise(noisy(scene())),
    "denoise_tv": lambda: unrolled.denoise_tv(noisy(scene(3)), 0.05).x,
    "denoise_tv of a signal": lambda: unrolled.denoise_tv(normal(50), 0.5, ndim=1).x,
    "denoise_tv of a volume": lambda: unrolled.denoise_tv(noisy(scene(6, 16)), 0.05, ndim=3).x,
    "deblur": lambda: unrolled.restore(blurred(), kernel=KERNEL),
    "deblur clipped": lambda: unrolled.restore(
        operators.Convolution(KERNEL)(scene().where(normal(48, 48) < 3, 40)).clamp(max=1),
        kernel=KERNEL,
    ),
    "inpaint": lambda: unrolled.restore(scene()[0] * KNOWN, mask=KNOWN),
    "upscale": lambda: unrolled.restore(scene(1, 24)[0], scale=2),
    "mri": lambda: unrolled.restore(
        torch.fft.fft2(scene()[0], norm="ortho") * KNOWN, fourier_mask=KNOWN
    ),
    "ct": lambda: unrolled.restore(operators.Radon(ANGLES, 32)(scene(1, 32))[0], angles=ANGLES),
    "volume": lambda: unrolled.restore((100 * scene(8, 16)).round(), kernel=PSF),
    "own operator": lambda: unrolled.restore(
        blurred(), operator=operators.Convolution(KERNEL), sigma=0.01
    ),
    "restore_tv": lambda: unrolled.restore_tv(blurred(), 0.005, kernel=KERNEL).x,
    "estimate_blur": lambda: unrolled.estimate_blur(blurred(96), 9),
    "lasso": lambda: unrolled.lasso(MATRIX, B, 0.05, tol=1e-9).x,
    "lasso_path": lambda: unrolled.lasso_path(MATRIX, B[0], count=5, tol=1e-9).x,
    "recover": lambda: unrolled.recover(MATRIX, B),
    "qp": lambda: unrolled.solve(programs(), tol=1e-8).x,
    "solve": lambda: unrolled.solve(terraces(), tol=1e-8).x,
    "fit": lambda: fitted(terraces())(terraces()),
    "fit to programs": lambda: fitted(programs())(programs()),
}
POSED = {
    "lasso": lambda: problems.Lasso(MATRIX, B, 0.05),
    "tv": lambda: problems.TVDenoising(noisy(scene(3, 16))[None], 0.05),
    "inclusion": lambda: problems.Inclusion(
        functions.LeastSquares(B, operators.Dense(MATRIX)), B @ MATRIX
    ),
    "programs": programs,
    "terraces": terraces,
}


def networks():
    """Between them they hold every kind of part that a version 3 file can name."""
    for name in algorithms.__all__:
        if name != "kim_coefficients":
            yield name, NetworkSpec(name, depth=2, tied=name == "ripa").build()
    own = {
        "anderson": (steps.ADMM(), accelerations.Anderson(3), Schedule(step_size=[1, 2])),
        "averaged": (steps.Sweep(), accelerations.Averaged(accelerations.Inertia()), Schedule()),
        "online": (steps.ADMM(), accelerations.OnlineInertia(), Schedule(inertia=0.5)),
        "tv_splitting": (steps.TVSplitting(), accelerations.Inertia(), Schedule()),
        "alternation": (steps.Alternation(), accelerations.Inertia(), Schedule()),
    }
    for name, parts in own.items():
        yield name, unrolled.unroll(unrolled.Layer(*parts), 2)
    yield "restarted", unrolled.unroll(algorithms.inertial_admm().restarted("speed"), 2)
    yield "default", unrolled.Network([unrolled.default_method(terraces())] * 2)
    copied = problems.Constrained(functions.L1(1.0), functions.Box(-1, 1), MATRIX.T, x=B)
    yield "copy", unrolled.Network([unrolled.default_method(copied)] * 2)
    shrinkages = {
        "identity": (regularisers.Soft(), operators.Identity()),
        "dense": (regularisers.Soft(), operators.Dense(normal(5, 16).float())),
        "bank": (regularisers.Soft(), operators.FilterBank(normal(2, 3, 3).float())),
        "firm": (regularisers.Firm(),),
        "soft": (regularisers.Soft(), operators.FiniteDifferences(2)),
        "spline": (regularisers.Spline(3), regularisers.Filters(3, 3)),
        "colour": (regularisers.ColourSpline(3), regularisers.Filters(3, 3)),
    }
    for name, parts in shrinkages.items():
        layer = algorithms.linearised_admm()
        layer.regulariser = regularisers.Regulariser(*parts)
        yield name, unrolled.unroll(layer, 2)
    yield "clusters", NetworkSpec("vamp", depth=2, shrinkage="clusters").build()
    gate = {"filters": 8, "filter_size": 4, "shrinkage": "grey_gate"}
    yield "gate", NetworkSpec("linearised_admm", depth=1, **gate).build()
    yield "units", fitted(terraces())
    yield "rows", fitted(programs())


def outputs(network):
    """Its answer to the first problem that it suits; one that suits none gives its weights."""
    for name in sorted(POSED, key=lambda name: name != "tv" or not network[0].regulariser):
        try:
            return name, network(POSED[name]()).detach().contiguous()
        except (ValueError, RuntimeError, AttributeError):
            continue
    weights = [x.flatten().double() for _, x in sorted(network.state_dict().items())]
    return "weights", torch.cat([torch.tensor([float(len(network))]), *weights])


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), {}
    torch.manual_seed(0)
    for name, network in networks():
        with torch.no_grad():
            for parameter in network.parameters():
                parameter += 0.05 * torch.randn_like(parameter)
        unrolled.save(network, folder / f"networks/{name}.safetensors")
        problem, answer = outputs(network)
        found[f"{name} on {problem}"] = answer
    save_file(found, folder / "network_outputs.safetensors")
    answers = {name: call().detach().contiguous() for name, call in ANSWERS.items()}
    save_file(answers, folder / "answers.safetensors")
