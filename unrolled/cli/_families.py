"""A network for a family of problems, as a module whose inputs are the problems' own data."""

from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor, nn

from unrolled._utils.targets import TARGET, instantiate
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.io.run_folder import CONFIG
from unrolled.problems import Problem, per_sample_paths, tensors_of, with_tensors
from unrolled.training.families import FAMILY_READERS, gathered, joined


def example_problems(arguments: Namespace) -> Problem:
    """From --problems, or else from the config of the run."""
    source, config = arguments.problems, Path(arguments.model) / CONFIG
    node = {TARGET: source}
    if source is None and config.is_file():
        from unrolled.training.run import resumable_config

        data = resumable_config(config.parent, arguments.allow).data
        source, node = data.problems, data.own or {}
    if source is not None and Path(source).exists():
        problems = FAMILY_READERS["qp"](Path(source), arguments.max_values)
    elif node.get(TARGET) is not None:
        problems = instantiate(node)
    else:
        raise InputError(
            "this network needs some of its problems: give --problems, as the dotted name of a "
            "function that returns them, or a file of quadratic programs"
        )
    return joined(gathered(problems, None, solved=False))[0].problem


class OnData(nn.Module):
    """Its inputs are the data that differ between the examples. The rest is built in."""

    def __init__(self, network: Network, problems: Problem) -> None:
        super().__init__()
        count = len(problems.start.x)
        paths, whole = per_sample_paths(problems), problems.select_samples(torch.arange(count))
        if paths is None or whole is None or count < 2:
            raise InputError(
                "the examples must be two or more problems made of the library's parts; for any "
                "other, pose the problem in a module of your own, and use torch.export"
            )
        self.network, self.problem = network, whole.select_samples(torch.arange(2))
        tensors = tensors_of(whole)
        has_levels = any(getattr(part, "levels", None) for part in network.modules())
        self.inputs: dict[str, list[str]] = {}
        self.fixed: dict[str, Tensor] = {}
        for path in sorted(paths, key=lambda path: path.startswith("start")):
            values = tensors[path]
            twins = [x for x in self.inputs.values() if torch.equal(tensors[x[0]], values)]
            if (values == values[:1]).all() or (path == "level" and not has_levels):
                self.fixed[path] = values[:1]
            elif twins:
                twins[0].append(path)
            else:
                name = path.rpartition(".")[2]
                self.inputs[path.replace(".", "_") if name in self.inputs else name] = [path]
        if not self.inputs:
            raise InputError("the example problems are all the same, so nothing is an input")
        self.example = tuple(tensors[own[0]][:2].clone() for own in self.inputs.values())

    def forward(self, *inputs: Tensor) -> Tensor:
        count = inputs[0].shape[0]
        tensors = {path: x.expand(count, *x.shape[1:]) for path, x in self.fixed.items()}
        for paths, values in zip(self.inputs.values(), inputs, strict=True):
            tensors |= dict.fromkeys(paths, values)
        output: Tensor = self.network(with_tensors(self.problem, tensors))
        return output
