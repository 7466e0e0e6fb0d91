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


def ffdnet_shaped(channels: int, device: str = "cpu") -> Callable[[Tensor], Tensor]:
    """FFDNet's layers with random weights, channels last, and no batch normalisation."""
    depth, width = (15, 64) if channels == 1 else (12, 96)
    layers = []
    for inputs, outputs in pairwise([4 * channels + 1, *[width] * (depth - 1), 4 * channels]):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
        nn.init.kaiming_normal_(layers[-2].weight)  # or the values fade to slow subnormals
    body = nn.Sequential(*layers[:-1]).eval().to(device, memory_format=torch.channels_last)

    def run(images: Tensor) -> Tensor:
        cells = nn.functional.pixel_unshuffle(images, 2)
        cells = torch.cat([cells, torch.full_like(cells[:, :1], 0.1)], 1)
        return nn.functional.pixel_shuffle(
            body(cells.contiguous(memory_format=torch.channels_last)), 2
        )

    return run


def restorers(
    measured: Tensor, weight: float, kernel: Tensor | None, mask: Tensor | None
) -> dict[str, Settings]:
    """For a periodic blur, or a mask. Each has an exact step for the data term."""
    solvers: dict[str, Settings] = {}
    start = measured if mask is None else measured + ~mask * measured[mask].mean()
    if kernel is not None:
        placed = torch.zeros_like(measured)
        placed[: len(kernel), : kernel.shape[1]] = kernel
        placed = placed.roll([-(size // 2) for size in kernel.shape], (0, 1))
        response, data = torch.fft.rfft2(placed), torch.fft.rfft2(measured)

    def data_prox(x: Tensor, step: float) -> Tensor:
        if kernel is None:
            return (x + step * measured) / (1 + step * mask)
        spectrum = torch.fft.rfft2(x) + step * response.conj() * data
        return torch.fft.irfft2(spectrum / (1 + step * response.abs().square()), measured.shape)

    if deepinv := optional("deepinv"):

        class Fit(deepinv.optim.DataFidelity):
            def prox(self, x: Tensor, *_: object, gamma: float = 1.0, **__: object) -> Tensor:
                return data_prox(x, gamma)

        def by_primal_dual(step: float, count: int) -> Tensor:
            gradient, first = deepinv.models.TVDenoiser.nabla, start[None, None]
            method = deepinv.optim.PDCP(
                gradient,
                deepinv.models.TVDenoiser.nabla_adjoint,
                Fit(),
                deepinv.optim.L12Prior(),
                lambda_reg=weight,
                stepsize=step,
                stepsize_dual=1 / (8 * step),
                max_iter=count,
                g_first=True,
                custom_init=lambda *_: {"est": (first, first, torch.zeros_like(gradient(first)))},
            )
            method.has_cost = method.fixed_point.iterator.has_cost = False  # it would take time
            return method(first, deepinv.physics.Denoising())

        steps = [float(f"{share / weight:.2g}") for share in (0.04, 0.02, 0.01, 0.005)]
        solvers["DeepInverse"] = {f"τ = {step:g}": partial(by_primal_dual, step) for step in steps}

    if kernel is not None and (tvl2 := optional("sporco.admm.tvl2")):

        def by_admm(rho: float, count: int) -> Tensor:
            # Its differences go backwards, so it gets the image turned round.
            options = {"MaxMainIter": count, "rho": rho, "RelStopTol": 0, "FastSolve": True}
            options |= {"AutoRho": {"Enabled": False}}
            solver = _without_wrapping(tvl2.TVL2Deconv)(
                placed.flip(0, 1).roll((1, 1), (0, 1)).numpy(),
                measured.flip(0, 1).numpy(),
                weight,
                tvl2.TVL2Deconv.Options(options),
            )
            return torch.from_numpy(solver.solve()).flip(0, 1)

        solvers["SPORCO"] = {
            f"ρ = {n * weight:g}": partial(by_admm, n * weight) for n in (10, 20, 40)
        }

    if mask is not None and (proximal := optional("pyproximal")):
        import pylops

        class Known(proximal.ProxOperator):
            def __call__(self, x: np.ndarray) -> float:
                return float(
                    np.square(x * mask.numpy().ravel() - measured.numpy().ravel()).sum() / 2
                )

            def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
                return (x + tau * measured.numpy().ravel()) / (1 + tau * mask.numpy().ravel())

        def by_pyproximal(step: float, count: int) -> Tensor:
            gradient = pylops.Gradient(measured.shape, edge=False, kind="forward", dtype="float32")
            terms = Known(None, False), proximal.L21(ndim=2, sigma=weight), gradient
            solve = proximal.optimization.primaldual.PrimalDual
            return torch.from_numpy(
                solve(*terms, start.numpy().ravel(), step, 1 / (8 * step), niter=count)
            )

        solvers["PyProximal"] = {
            f"τ = {step:g}": partial(by_pyproximal, step) for step in (4, 2, 1, 0.5)
        }
    return solvers


def _without_wrapping(solver: type) -> type:
    """SPORCO's TV also joins opposite borders, which is another problem. This frees those edges."""

    from sporco.prox import prox_l2

    class Open(solver):
        def ystep(self) -> None:
            moved = self.AX + self.U
            edges = moved[0, :, 0].copy(), moved[:, 0, 1].copy()
            moved[0, :, 0] = moved[:, 0, 1] = 0
            self.Y = prox_l2(moved, self.lmbda / self.rho, axis=-1)
            self.Y[0, :, 0], self.Y[:, 0, 1] = edges

    return Open
