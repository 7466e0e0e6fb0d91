"""`unrolled export`."""

from argparse import Namespace

import torch
from torch import Tensor, nn
from torch.export import Dim

from unrolled._utils.checks import require_count
from unrolled._utils.files import replacing, require_writable
from unrolled.cli.restore import read_pattern
from unrolled.data.degradations import operator_for
from unrolled.errors import InputError
from unrolled.models import Model, exported_extras, load
from unrolled.operators import Operator


class _WithOperator(nn.Module):
    """A restorer whose inputs are all tensors. A blur is built in, so that its solve is fixed."""

    def __init__(self, model: Model, blur: Tensor | None) -> None:
        super().__init__()
        self.model = model
        self.blur: Operator | None = None if blur is None else operator_for("deblur", blur)

    def forward(self, measurement: Tensor, sigma: Tensor, mask: Tensor | None = None) -> Tensor:
        operator = self.blur if mask is None else operator_for(self.model.task.name, mask)
        return self.model(measurement, operator, sigma)


def run(arguments: Namespace) -> int:
    if arguments.output.suffix != ".pt2":
        raise InputError(f"{arguments.output}: the extension must be .pt2")
    require_writable(arguments.output, arguments.overwrite)
    model = load(arguments.model).requires_grad_(False)
    if model.spec.equilibrium is not None:
        raise InputError("a model that iterates to a tolerance has no fixed graph to export")
    if (model.task.name == "deblur") != (arguments.kernel is not None):
        raise InputError("--kernel is needed for a deblurring model, and for no other")
    module, example, signature = _example(model, arguments)
    # The number of channels chooses a branch; every other size may vary.
    free = [{dim: Dim.AUTO for dim in range(x.ndim) if (x.ndim, dim) != (4, 1)} for x in example]
    with torch.no_grad():
        program = torch.export.export(module, example, dynamic_shapes=free)
    program.example_inputs = None  # they would be stored as a pickle
    with replacing(arguments.output) as partial:
        torch.export.save(program, partial, extra_files=exported_extras(model))
    print(f"{arguments.output}: run it as torch.export.load(PATH).module()({signature})")
    return 0


def _example(model: Model, arguments: Namespace) -> tuple[nn.Module, tuple[Tensor, ...], str]:
    task = model.task
    if task.name == "sparse":
        return model, (torch.randn(task.rows, task.columns), torch.randn(2, task.rows)), "A, b"
    require_count(arguments.channels, "--channels")
    image = torch.rand(2, arguments.channels, 96, 128)
    sigma = torch.full(image.shape[:1], task.sigma[1])
    if task.name == "tv":
        return model, (image, sigma), "images, sigma"
    if task.name == "deblur":
        blur = read_pattern(arguments.kernel, "deblur")
        return _WithOperator(model, blur), (image, sigma), "images, sigma"
    mask = torch.rand(image.shape[2:]) < task.kept
    measurement = operator_for(task.name, mask)(image)
    return _WithOperator(model, None), (measurement, sigma, mask), "measurement, sigma, mask"
