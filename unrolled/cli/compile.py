"""`unrolled compile`."""

from argparse import Namespace
from pathlib import Path

from unrolled._utils.files import require_writable
from unrolled.cli._families import example_problems
from unrolled.compiled.compiling import compile
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.io.run_folder import CONFIG
from unrolled.models import MODEL_FILE, load, save


def run(arguments: Namespace) -> int:
    output, source, network = arguments.output, Path(arguments.model), None
    if output.suffix != ".safetensors":
        raise InputError(f"{output}: the extension must be .safetensors")
    require_writable(output, arguments.overwrite)
    is_run = (source / CONFIG).exists() or (source / MODEL_FILE).exists()
    if is_run or source.suffix == ".safetensors" or arguments.problems is not None:
        if not isinstance(network := load(source, allow=arguments.allow), Network):
            raise InputError(
                f"{source} holds a {type(network).__name__}, and not a family's network"
            )
    elif source.exists() or source.stem.isidentifier():
        arguments.problems = arguments.model
    else:
        raise InputError(f"{source}: no such file")
    tol = None if arguments.layers_only else arguments.tol
    solver = compile(example_problems(arguments), network, tol=tol, learn=not arguments.no_learn)
    save(solver, output)
    inputs = ", ".join(f"{name}=…" for name in solver.inputs)
    print(f"{output}: {solver}\nRun it as unrolled.load(PATH)({inputs})")
    return 0
