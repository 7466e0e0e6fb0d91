"""`unrolled export`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim
from tqdm import tqdm

from unrolled._utils.checks import require_count
from unrolled._utils.files import replacing, require_writable
from unrolled.cli._common import matrix_options
from unrolled.cli._families import OnData, example_problems
from unrolled.cli.graphs import fold_constants, follow_the_input, simplify
from unrolled.cli.onnx_file import require_onnx, write_onnx
from unrolled.compiled.solver import Solver
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.imaging.data.patterns import read_pattern
from unrolled.models import Model, exported_extras, load
from unrolled.operators import Operator

_Traceable = tuple[nn.Module, tuple[Tensor, ...], str, list[Any]]
"""A module, example inputs, their names, and the sizes that may vary."""


class _WithOperator(nn.Module):
    """A restorer whose inputs are all tensors. A blur is built in, so that its solve is fixed."""

    def __init__(self, model: Model, blur: Tensor | None) -> None:
        super().__init__()
        self.model = model
        self.blur: Operator | None = None if blur is None else model.task.modality.operator(blur)

    def forward(self, measurement: Tensor, sigma: Tensor, mask: Tensor | None = None) -> Tensor:
        operator = self.blur if mask is None else self.model.task.modality.operator(mask)
        return self.model(measurement, operator, sigma)


def run(arguments: Namespace) -> int:
    output: Path = arguments.output
    as_onnx = output.suffix.lower() == ".onnx"
    if output.suffix == ".pt2" or as_onnx:
        require_writable(output, arguments.overwrite)
    model = load(arguments.model, allow=arguments.allow)
    if isinstance(model, Solver):
        return _as_c(model, arguments)
    if output.suffix != ".pt2" and not as_onnx:
        raise InputError(
            f"{output}: the extension must be .pt2 or .onnx; for C, run unrolled compile first"
        )
    model.requires_grad_(False)
    network = model if isinstance(model, Network) else model.network
    extras = {} if as_onnx else exported_extras(model)
    if as_onnx:
        require_onnx()
    module, example, signature, free = (_of_a_family if model is network else _of_a_model)(
        model, as_onnx, arguments
    )
    stages = len(network) + 1 + 2 * as_onnx
    with tqdm(desc="tracing", total=stages, leave=False, unit="stage") as bar, torch.no_grad():
        for layer in network:
            layer.register_forward_hook(lambda *_: bar.update() and None)
        try:
            program = torch.export.export(module, example, dynamic_shapes=free)
        except Exception as error:  # the user's own parts can fail in any way
            reason = str(error).strip().splitlines()[0]
            raise InputError(f"torch.export cannot trace this model: {reason}") from error
        bar.set_description("writing")
        simplify(program)
        with replacing(output) as file:
            if as_onnx:
                inputs = dict(zip(signature.split(", "), example, strict=True))
                write_onnx(program, inputs, module(*example), file, bar)
            else:
                follow_the_input(program)
                program.example_inputs = None  # they would be stored as a pickle
                torch.export.save(program, file, extra_files=extras)
    if as_onnx:
        print(f"{output}: its inputs are {signature}; onnxruntime gave the same output")
    else:
        print(f"{output}: run it as torch.export.load(PATH).module()({signature})")
    return 0


def _as_c(solver: Solver, arguments: Namespace) -> int:
    folder: Path = arguments.output
    if folder.suffix.lower() in (".pt2", ".onnx") or folder.is_file():
        raise InputError(f"{folder}: a compiled solver is exported as C, so give a folder")
    for name in ("Makefile", "CMakeLists.txt", "README.md", "example.c"):
        require_writable(folder / name, arguments.overwrite)
    solver.export_c(folder, arguments.name, arguments.dtype)
    print(f"{folder}: run `make check` there; README.md has its inputs and its sizes")
    return 0


def _of_a_family(network: Network, as_onnx: bool, arguments: Namespace) -> _Traceable:
    module = OnData(network, example_problems(arguments))
    module(*module.example)  # so that its matrices are factored now, and not in the graph
    free = [tuple({0: Dim.AUTO} for _ in module.example)]
    return module, module.example, ", ".join(module.inputs), free


def _of_a_model(model: Model, as_onnx: bool, arguments: Namespace) -> _Traceable:
    _require_exportable(model, as_onnx, arguments)
    model.fused = False
    fold_constants(model)
    module, example, signature = _example(model, arguments)
    # The number of channels chooses a branch; every other size may vary.
    free = [{dim: Dim.AUTO for dim in range(x.ndim) if (x.ndim, dim) != (4, 1)} for x in example]
    return module, example, signature, free


def _require_exportable(model: Model, as_onnx: bool, arguments: Namespace) -> None:
    modality = model.task.modality
    if model.spec.equilibrium is not None:
        raise InputError("a model that iterates to a tolerance has no fixed graph to export")
    if modality.has_operator and model.reads_noise:
        raise InputError(
            "a restorer with a gate studies each operator anew, so it has no one graph"
        )
    if modality.has_any_units:
        raise InputError(
            f"a model for data={modality.name} is fitted to each scan, and has no one graph"
        )
    if modality.command is None:
        raise InputError("this model needs your own operator: wrap both, and use torch.export")
    if (modality.pattern_name == "kernel") != (arguments.kernel is not None):
        raise InputError("--kernel is needed for a deblurring model, and for no other")
    if as_onnx and modality.onnx_lacks:
        raise InputError(f"ONNX has no {modality.onnx_lacks}, which this model needs; use .pt2")


def _example(model: Model, arguments: Namespace) -> tuple[nn.Module, tuple[Tensor, ...], str]:
    task, modality = model.task, model.task.modality
    if not modality.is_of_images:
        return model, (torch.randn(task.rows, task.columns), torch.randn(2, task.rows)), "A, b"
    require_count(arguments.channels, "--channels")
    image = torch.rand(2, arguments.channels, 96, 128)
    sigma = torch.full(image.shape[:1], task.sigma[1])
    if not modality.has_operator:
        return model, (image, sigma), "images, sigma"
    if not modality.is_masked:
        blur = read_pattern(arguments.kernel, modality, options=matrix_options(arguments))
        return _WithOperator(model, blur), (image, sigma), "images, sigma"
    mask = torch.rand(image.shape[2:]) < task.kept
    measurement = modality.operator(mask)(image)
    return _WithOperator(model, None), (measurement, sigma, mask), "measurement, sigma, mask"
