"""`unrolled recover`."""

from argparse import Namespace

import numpy as np
import torch

from unrolled._utils.devices import choose_device
from unrolled._utils.files import require_writable
from unrolled.cli._common import describe, matrix_options, stored_model
from unrolled.errors import InputError
from unrolled.imaging.io import images
from unrolled.io import matrices
from unrolled.sparse.lasso import lasso
from unrolled.sparse.recover import DEFAULT_RECOVERER, recover


@torch.no_grad()
def run(arguments: Namespace) -> int:
    matrices.require_format(arguments.output)
    require_writable(images.file_of(arguments.output), arguments.overwrite)
    device = choose_device(arguments.device)
    options = matrix_options(arguments)
    keep_sparse = arguments.weight is not None and device.type == "cpu"
    A = matrices.read_as_stored(arguments.matrix, "A", options, keep_sparse)
    A = torch.tensor(A, device=device) if isinstance(A, np.ndarray) else A
    b = torch.tensor(matrices.read(arguments.measurements, "b", options), device=device)
    if A.ndim != 2 or b.ndim not in (1, 2):
        raise InputError(f"A must be 2-D and B 1-D or 2-D, not {tuple(A.shape)}, {tuple(b.shape)}")
    in_columns = b.ndim == 2 and _in_columns(A.shape[0], b.shape[0], b.shape[1], arguments.vectors)
    b = (b.T if in_columns else b)[None]  # which leaves no doubt about a square one
    if arguments.weight is None:
        model = stored_model(arguments.model or DEFAULT_RECOVERER, arguments, device)
        x, report = recover(A, b, model=model), ""
    else:
        solution = lasso(A, b, arguments.weight, tol=arguments.tol)
        x, report = solution.x, f", {describe(solution)}"
    matrices.write(arguments.output, (x[0].T if in_columns else x[0]).cpu().numpy())
    print(f"{arguments.output}: {x.numel() // A.shape[1]} vector(s) of {A.shape[1]}{report}")
    return 0


def _in_columns(length: int, rows: int, columns: int, choice: str | None) -> bool:
    if choice is not None:
        return choice == "columns"
    if rows == columns == length > 1:
        raise InputError("B is square: say with --vectors whether they are its rows or its columns")
    if length not in (rows, columns):
        raise InputError(f"A has {length} rows, but B is {rows}×{columns}")
    return columns != length
