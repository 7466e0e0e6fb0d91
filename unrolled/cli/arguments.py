"""Every command's arguments. Nothing here may import PyTorch."""

import argparse
from pathlib import Path
from typing import NoReturn

from unrolled import __version__
from unrolled._utils.numbers import parse_number
from unrolled.errors import InputError
from unrolled.io.limits import MAX_PIXELS, MAX_VALUES

_TRAIN_EXAMPLES = """examples:
  unrolled train
  unrolled train data.root=FOLDER data.sigma=15/255 loss=mse output=runs/mine
  unrolled train experiment=filters data.inputs=NOISY data.targets=CLEAN
  unrolled train data=sparse model=inertial_admm model.depth=16
  unrolled train -m experiment=ablate_depth output=runs/depth
  unrolled train resume=runs/mine
  unrolled train --cfg job          (show the config, and stop)

groups: data, model, schedule, loss, trainer, logger, experiment, launcher"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="unrolled", description="Unrolled and learned ADMM.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    train = command("train", "train a network from Hydra configs")
    train.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    train.epilog, train.formatter_class = _TRAIN_EXAMPLES, argparse.RawDescriptionHelpFormatter

    denoise = command("denoise", "denoise images with a trained model, or by certified TV")
    denoise.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="images, or folders")
    _add_output(denoise, "an image, or a folder for several")
    _add_method(denoise, "default: blind", "solve TV at this weight, and print the gap")
    _add_image_options(denoise, "says that it is white; default: any kind is estimated")
    denoise.add_argument(
        "--strength", type=_number, default=1.0, help="above 1 smooths more; below 1, less"
    )
    denoise.add_argument(
        "--ndim", type=int, choices=[2, 3], default=2, help="3: the pages are depth or time"
    )
    denoise.add_argument(
        "--volume", action="store_true", help="with --weight: take a file's pages as one volume"
    )
    denoise.add_argument(
        "--spacing",
        type=_number,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="of its voxels; default: 1",
    )
    denoise.add_argument(
        "--compare",
        type=Path,
        metavar="PICTURE",
        help="also write the input, the result and what was removed, side by side",
    )

    restore = command("restore", "deblur, inpaint, upscale, or reconstruct an MRI or CT scan")
    restore.add_argument(
        "input", type=Path, metavar="IN", help="an image, a stack, k-space or a sinogram"
    )
    _add_output(restore, "an image")
    measured = _add_operator(restore, "the blur, or a volume's 3-D PSF; `auto` finds it")
    measured.add_argument("--gaussian", type=_number, metavar="PX", help="a blur of this deviation")
    measured.add_argument("--disc", type=_number, metavar="PX", help="a defocus of this diameter")
    measured.add_argument("--motion", type=_number, metavar="PX", help="a streak of this length")
    restore.add_argument("--save-kernel", type=Path, metavar="FILE", help="the one that auto found")
    restore.add_argument("--mask", type=Path, help="non-zero at the known pixels or readings")
    restore.add_argument(
        "--angle", type=_number, metavar="DEGREES", help="of --motion, anticlockwise; default: 0"
    )
    restore.add_argument(
        "--boundary",
        choices=["unknown", "mirror", "periodic"],
        help="what a blur reads past the frame; default: unknown for `restore`, else mirror",
    )
    restore.add_argument(
        "--angles", metavar="FILE|FIRST:END", help="of a sinogram's views, such as 0:180 degrees"
    )
    restore.add_argument("--centre", type=_number, help="the axis's detector; default: found")
    restore.add_argument("--operator", metavar="MATRIX", help="from the flat image to the input")
    restore.add_argument("--modality", metavar="NAME", help="your own kind of measurement")
    restore.add_argument(
        "--shape", type=int, nargs="+", metavar="N", help="of the image, for --operator or CT"
    )
    restore.add_argument("--sensitivities", type=Path, help="of the coils; default: estimated")
    centring = restore.add_mutually_exclusive_group()
    centring.add_argument(
        "--centred", action="store_true", help="k-space and its mask have zero in the middle"
    )
    centring.add_argument(
        "--centred-image",
        action="store_true",
        help="so has the image, as in most MRI tools: fftshift(fft2(ifftshift(x)))",
    )
    _add_method(restore, "default: restore, mri or volume", "solve TV at this weight")
    _add_image_options(restore, "default: estimated")

    recover = command("recover", "recover sparse x from A and b = Ax")
    recover.add_argument(
        "matrix", metavar="A", help=".npy, .npz, .mat, .h5, .csv or .svm; FILE:NAME picks"
    )
    recover.add_argument("measurements", metavar="B", help="one vector, or several")
    _add_output(recover, ".npy, .npz, .mat, .h5 or .csv")
    _add_method(
        recover, "default: sparse-blind", "solve the lasso at this weight, and print the gap"
    )
    recover.add_argument(
        "--vectors", choices=["rows", "columns"], help="how a square B is laid out"
    )

    evaluate = command("evaluate", "score a model beside tuned classical methods")
    evaluate.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="clean images, or noisy and clean pairs; default: bundled",
    )
    evaluate.add_argument("--model", help="default: blind, or restore or mri for their jobs")
    job = _add_operator(evaluate, "blur by this file, or by those of this folder in turn")
    job.add_argument("--kept", type=_number, metavar="SHARE", help="keep these of the pixels")
    job.add_argument("--lines", type=_number, metavar="SHARE", help="keep these of k-space's lines")
    job.add_argument("--views", type=int, metavar="N", help="CT from this many angles")
    job.add_argument("--psf", type=Path, help="blur volumes by this, and count --photons")
    evaluate.add_argument("--phase", action="store_true", help="k-space: add a smooth phase")
    evaluate.add_argument("--sigma", type=_number, help="the noise to add, such as 25/255")
    evaluate.add_argument(
        "--noise",
        choices=["white", "jpeg", "poisson", "none"],
        help="add this noise, and tell the model nothing about it",
    )
    evaluate.add_argument("--quality", type=int, default=75, help="jpeg: default %(default)s")
    evaluate.add_argument(
        "--photons",
        type=_number,
        default=30.0,
        help="poisson, --psf: at white; default %(default)s",
    )
    evaluate.add_argument(
        "--fit-truth", action="store_true", help="pairs: fit each clean image to its noisy one"
    )
    evaluate.add_argument("--per-image", action="store_true", help="pairs, or --noise: list each")
    evaluate.add_argument("--weight", type=_number, help="default: the model's own")
    evaluate.add_argument("--tune-on", type=Path, metavar="FOLDER", help="for the baselines")
    evaluate.add_argument("--snr", type=_number, help="sparse: in dB; default: the model's own")
    evaluate.add_argument("--density", type=_number, help="sparse: the share that is not zero")
    evaluate.add_argument("--condition", type=_number, help="sparse: of A; default: it is Gaussian")
    evaluate.add_argument("--signals", type=int, default=1000, help="sparse: default %(default)s")
    evaluate.add_argument(
        "--lista-steps", type=int, default=2000, metavar="N", help="0 skips LISTA"
    )
    evaluate.add_argument("--no-baselines", action="store_true")
    evaluate.add_argument("--seed", type=int, default=1, help="of the noise and the matrix")
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    _add_device(evaluate)
    _add_pixel_limit(evaluate)

    report = command("report", "turn the runs in a folder into a table and plots")
    report.add_argument("folder", type=Path)

    compiling = command(
        "compile", "make a family's fastest solver, from a run or from its problems"
    )
    compiling.add_argument(
        "model",
        metavar="RUN_OR_FILE",
        help="a run's folder or a network's file; or, for no network, what --problems takes",
    )
    _add_output(compiling, "a .safetensors file")
    compiling.add_argument("--tol", type=_number, default=1e-6, help="default: 1e-6")
    compiling.add_argument(
        "--layers-only", action="store_true", help="run the network alone, in constant time"
    )
    compiling.add_argument(
        "--no-learn", action="store_true", help="only tune constants, which takes seconds"
    )

    export = command(
        "export", "write C, or a torch.export or ONNX program, that runs without this package"
    )
    export.add_argument(
        "model", help="a shipped name, a run's folder, a model file or a solver's file"
    )
    _add_output(export, "a .pt2 or .onnx file; for a compiled solver, a folder for its C")
    export.add_argument("--name", default="solver", help="for C: what every name begins with")
    export.add_argument("--dtype", choices=["float64", "float32"], default="float64", help="for C")
    export.add_argument("--channels", type=int, default=1, help="of the images; default: 1")
    export.add_argument("--kernel", type=Path, help="a deblurring model's kernel, to build in")
    for each in (compiling, export):
        each.add_argument(
            "--problems",
            help="for a family's network: the dotted name of a function that returns some of its "
            "problems, or a file of programs; default: those of the run",
        )
    for name in ("train", "denoise", "restore", "recover", "evaluate", "compile", "export"):
        _add_allow(commands.choices[name])
    for name in ("train", "restore", "recover", "evaluate", "compile", "export"):
        _add_matrix_options(commands.choices[name])
    return parser


def _number(text: str) -> float:
    try:
        return parse_number(text, "it")
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _add_operator(parser: argparse.ArgumentParser, kernel: str) -> argparse._ActionsContainer:
    """Returns the group of which only one may be given."""
    parser.add_argument("--scale", type=int, default=1, metavar="N", help="enlarge by 2, 3 or 4")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--kernel", type=Path, help=kernel)
    group.add_argument("--fourier-mask", type=Path, help="non-zero at the known frequencies")
    return group


def _add_output(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def _add_method(parser: argparse.ArgumentParser, model: str, weight: str) -> None:
    method = parser.add_mutually_exclusive_group()
    method.add_argument("--model", help=f"a shipped name, a run's folder or a file; {model}")
    method.add_argument("--weight", type=_number, help=weight)
    parser.add_argument(
        "--tol",
        type=_number,
        default=1e-4,
        help="the gap to reach with --weight; default: %(default)s",
    )
    _add_device(parser)


def _add_image_options(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--sigma", type=_number, help=f"the noise, as 0.1 or 25/255; {default}")
    parser.add_argument(
        "--impulses",
        action=argparse.BooleanOptionalAction,
        help="look for hot pixels, impulses or bad readings; default: where they are plain",
    )
    parser.add_argument("--white", type=_number, help="the file's value for white; default: found")
    _add_pixel_limit(parser)


def _add_pixel_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-pixels", type=int, default=MAX_PIXELS, metavar="N", help="default: %(default)s"
    )


def _add_matrix_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--decimal", choices=[".", ","], help="a CSV's decimal mark")
    parser.add_argument("--header", type=int, metavar="N", help="the rows above a CSV's numbers")
    parser.add_argument(
        "--max-values",
        type=int,
        default=MAX_VALUES,
        metavar="N",
        help="in a matrix; default: %(default)s",
    )


def _add_allow(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="NAME",
        help="a class or function of yours, such as my.Net, that a stored model or run may import",
    )


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
