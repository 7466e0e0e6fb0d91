"""Public names that load at first use, and where each of them lives.

So `unrolled --help` need not wait for PyTorch, and a user's own problem loads no application.
"""

import sys
from collections.abc import Callable
from importlib import import_module

HOMES = {
    "unrolled": {
        "core": "Check Layer Network Units unroll",
        "compiled.compiling": "compile",
        "compiled.guarantee": "Guarantee",
        "compiled.solver": "Solver",
        "models": "load save",
        "solver": "Solution default_method solve",
        "training.learning": "fit plot_coefficients plot_errors tune",
        "imaging.noise.survey": "describe_noise",
        "imaging.noise.white": "estimate_noise",
        "imaging.problems.noise": "Noise",
        "imaging.tasks.denoise": "denoise",
        "imaging.tasks.denoise_tv": "denoise_tv",
        "imaging.tasks.estimate_blur": "estimate_blur",
        "imaging.tasks.restore": "restore",
        "imaging.tasks.restore_tv": "restore_tv",
        "programs.cvxpy_problems": "from_cvxpy",
        "programs.cvxpy_solver": "cvxpy_solver",
        "programs.qp": "qp",
        "sparse.lasso": "lasso",
        "sparse.lasso_path": "lasso_path",
        "sparse.recover": "recover",
    },
    "unrolled.algorithms": {"sparse.vamp": "vamp"},
    "unrolled.modalities": {
        "imaging.modalities.base": "Modality",
        "imaging.modalities.blur": "Deblurring",
        "imaging.modalities.general": "AnyOperator Denoising SparseSignals",
        "imaging.modalities.inpainting": "Inpainting",
        "imaging.modalities.measurements": "Description Measured",
        "imaging.modalities.microscopy": "Microscopy",
        "imaging.modalities.mri": "MRI",
        "imaging.modalities.registry": "register",
        "imaging.modalities.tomography": "Tomography",
    },
    "unrolled.models": {"imaging.models": "Denoiser Restorer", "sparse.models": "SparseRecovery"},
    "unrolled.operators": {
        "imaging.operators.blur_kernels": "disc_kernel gaussian_kernel motion_kernel",
        "imaging.operators.radon": "Radon",
        "imaging.operators.volume_blur": "VolumeBlur",
        "imaging.operators.wavelets": "Wavelet",
    },
    "unrolled.problems": {
        "imaging.problems.blind": "BlindDeblurring",
        "imaging.problems.deconvolution": "PoissonDeconvolution",
        "imaging.problems.total_variation": "TVDenoising TVRestoration",
        "programs.cones": "ConeProgram",
        "programs.problem": "QuadraticProgram",
        "sparse.problems": "BasisPursuit Lasso",
    },
    "unrolled.regularisers": {
        "imaging.regularisers.colour": "ColourSpline",
        "imaging.regularisers.filters": "Filters",
    },
    "unrolled.steps": {
        "imaging.steps.alternation": "Alternation",
        "imaging.steps.tv_splitting": "TVSplitting",
    },
    "unrolled.training": {
        "training.data": "Sampling",
        "training.learner": "Learner",
        "training.muon": "Muon",
        "training.problem_data": "ProblemData",
        "imaging.training.data": "ImageData",
        "sparse.training.data": "SparseData",
    },
}


def lazy_names(
    module: str, submodules: tuple[str, ...] = ()
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a public module."""
    homes = {name: home for home, names in HOMES[module].items() for name in names.split()}

    def attribute(name: str) -> object:
        if name in submodules:
            return import_module(f"{module}.{name}")
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        found = getattr(import_module(f"unrolled.{homes[name]}"), name)
        setattr(sys.modules[module], name, found)  # later uses cost no call
        return found

    return attribute, lambda: sorted([*sys.modules[module].__all__, *submodules])
