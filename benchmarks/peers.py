"""Other libraries' solvers. Each setting is a function from an iteration count to an answer."""

import importlib
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

Solver = Callable[[int], Tensor]
Settings = dict[str, Solver]


def optional(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"Skipping {name}, which is not installed: see docs/benchmarks.md.")
        return None


def scikit_image(image: Tensor, weight: float) -> Settings:
    if (restoration := optional("skimage.restoration")) is None:
        return {}
    solve = partial(restoration.denoise_tv_chambolle, image[0].numpy(), weight, eps=0)
    return {"float32": lambda count: torch.from_numpy(solve(max_num_iter=count))[None]}


def deepinverse(image: Tensor, weight: float) -> Settings:
    if (deepinv := optional("deepinv")) is None:
        return {}

    class Coupled(deepinv.models.TVDenoiser):
        """Its own projection takes each channel apart, which is another problem in colour."""

        def prox_sigma_g_conj(self, u: Tensor, weight: Tensor) -> Tensor:
            size = u.square().sum((1, -1), keepdim=True).sqrt()
            return u / (size / weight).clamp(min=1)

    kind = deepinv.models.TVDenoiser if len(image) == 1 else Coupled

    def solve(tau: float, count: int) -> Tensor:
        return kind(tau=tau, rho=1.9, n_it_max=count, crit=0)(image[None], weight)[0]

    return {f"τ = {tau}": partial(solve, tau) for tau in (0.1, 0.05, 0.025, 0.012, 0.006)}


def sporco(image: Tensor, weight: float) -> Settings:
    if (tvl2 := optional("sporco.admm.tvl2")) is None:
        return {}

    def solve(rho: float, count: int) -> Tensor:
        options = {"MaxMainIter": count, "rho": rho, "RelStopTol": 0, "FastSolve": True}
        solver = tvl2.TVL2Denoise(image[0].numpy(), weight, tvl2.TVL2Denoise.Options(options))
        return torch.from_numpy(solver.solve())[None]

    return {f"ρ = {rho}": partial(solve, rho) for rho in (0.7, 1.4, 2.8, 5.6)}


def prox_tv(image: Tensor, weight: float) -> Settings:
    if (library := optional("prox_tv")) is None:
        return {}
    data = np.asfortranarray(image[0].double().numpy())

    def solve(method: str, count: int) -> Tensor:
        threads = torch.get_num_threads()
        return torch.from_numpy(library.tv1_2d(data, weight, threads, count, method))[None]

    return {method: partial(solve, method) for method in ("dr", "pd", "yang", "kolmogorov")}


def lasso_solvers(A: Tensor, b: Tensor, weight: float) -> dict[str, Settings]:
    """Here the count is a precision: the peer's own tolerance is 1/count²."""
    alpha = weight / len(A)

    def scikit_learn(dtype: torch.dtype, count: int) -> Tensor:
        model = linear.Lasso(
            alpha, fit_intercept=False, precompute=True, tol=count**-2, max_iter=10**5
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.from_numpy(model.fit(A.to(dtype).numpy(), b.to(dtype).numpy().T).coef_)

    def one_by_one(count: int) -> Tensor:
        design = np.asfortranarray(A.double().numpy())
        solve = partial(celer.celer_path, design, pb="lasso", alphas=[alpha], tol=count**-2)
        return torch.from_numpy(np.stack([solve(y=row)[1][:, 0] for row in b.double().numpy()]))

    solvers: dict[str, Settings] = {}
    if linear := optional("sklearn.linear_model"):
        dtypes = {"float32": torch.float32, "float64": torch.float64}
        solvers["scikit-learn"] = {
            name: partial(scikit_learn, dtype) for name, dtype in dtypes.items()
        }
    if celer := optional("celer"):
        solvers["celer"] = {"float64": one_by_one}
    return solvers


def unfolded_primal_dual(depth: int, weight: float) -> Callable[[Tensor], Tensor] | None:
    if (deepinv := optional("deepinv")) is None:
        return None
    gradient, adjoint = deepinv.models.TVDenoiser.nabla, deepinv.models.TVDenoiser.nabla_adjoint
    network = deepinv.optim.PDCP(
        gradient,
        adjoint,
        deepinv.optim.L2(),
        deepinv.optim.L12Prior(),
        lambda_reg=weight,
        stepsize=[0.125] * depth,
        stepsize_dual=[1.0] * depth,
        max_iter=depth,
        g_first=True,
        unfold=True,
        trainable_params=["stepsize", "stepsize_dual"],
        custom_init=lambda y, _: {"est": (y, y, torch.zeros_like(gradient(y)))},
    )
    return partial(network, physics=deepinv.physics.Denoising())


def ffdnet_shaped(channels: int) -> Callable[[Tensor], Tensor]:
    """FFDNet's layers with random weights, channels last, and no batch normalisation."""
    depth, width = (15, 64) if channels == 1 else (12, 96)
    layers = []
    for inputs, outputs in pairwise([4 * channels + 1, *[width] * (depth - 1), 4 * channels]):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
        nn.init.kaiming_normal_(layers[-2].weight)  # or the values fade to slow subnormals
    body = nn.Sequential(*layers[:-1]).eval().to(memory_format=torch.channels_last)

    def run(images: Tensor) -> Tensor:
        cells = nn.functional.pixel_unshuffle(images, 2)
        cells = torch.cat([cells, torch.full_like(cells[:, :1], 0.1)], 1)
        return nn.functional.pixel_shuffle(
            body(cells.contiguous(memory_format=torch.channels_last)), 2
        )

    return run
