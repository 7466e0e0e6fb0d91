"""`SparseData`."""

from dataclasses import replace
from typing import Any

from unrolled.errors import InputError
from unrolled.models import TaskSpec, profile_range
from unrolled.sparse.models import UnitColumns, matrix_profile
from unrolled.sparse.training.vectors import SparseBatches, VariedSparseBatches
from unrolled.training import examples
from unrolled.training.batches import SPLITS
from unrolled.training.data import Data, Sampling, settings_of
from unrolled.training.examples import DatasetItems, MatrixLike


class SparseData(Data):
    """Batches of sparse-recovery problems for a `Learner`.

        b = Ax + noise

    Give as much as you have, and the rest is generated as the task says. With measurements but no
    signals, train on the objective. Its attribute `task` then also records the matrix, so build
    the model from that.

    Args:
        task: The density, the SNR, and the size of a generated matrix.
        matrix: A, as a file or an array. By default each split has its own Gaussian matrices.
        inputs: Your measurements b, as the rows or columns of a file or an array.
        targets: Your signals x, likewise. A tenth are held out to validate, and as many to test.
        dataset: In place of those two. An item is x, or (b, x).
        harder: Generated training signals are this many times as dense.
        varied: Whether each batch has its own kind of matrix, noise and density, up to the task's.
        sampling: The sizes and seeds of the batches.
    """

    def __init__(
        self,
        task: TaskSpec,
        matrix: MatrixLike | None = None,
        *,
        inputs: MatrixLike | None = None,
        targets: MatrixLike | None = None,
        dataset: Any = None,
        harder: float = 1.0,
        varied: bool = False,
        sampling: Sampling | None = None,
    ) -> None:
        super().__init__(sampling)
        if varied:
            if any(own is not None for own in (matrix, inputs, targets, dataset)):
                raise InputError("varied generates all of its own data")
            self.task = task
            self.splits = {
                split: VariedSparseBatches(*settings_of(self, split)) for split in SPLITS
            }
            return
        A = None if matrix is None else examples.read_matrix(matrix, "A")
        b = None if inputs is None else examples.read_matrix(inputs, "b")
        x = None if targets is None else examples.read_matrix(targets, "x")
        signals, measurements = None, None
        if dataset is not None:
            if inputs is not None or targets is not None:
                raise InputError("give a dataset, or inputs and targets, but not both")
            items = DatasetItems(dataset)
            signals = examples.split_lazily(items.last, items.count)
            measurements = (
                examples.split_lazily(items.first, items.count) if items.is_paired else None
            )
        if A is None and (b is not None or measurements is not None):
            raise InputError("your own measurements need the matrix behind them: give data.matrix")
        if A is not None:
            profile = profile_range([matrix_profile(UnitColumns.of(A).operator)])
            task = replace(task, rows=len(A), columns=A.shape[1], operator_profile=profile)
        elif x is not None:
            task = replace(task, columns=x.shape[1])
        elif signals is not None:
            task = replace(task, columns=len(signals[0][0]))
        if x is not None:
            x = examples.as_rows(x, task.columns, "targets")
            signals = examples.split_lazily(x.__getitem__, len(x))
        if b is not None:
            b = examples.as_rows(b, task.rows, "inputs")
            if x is not None and len(x) != len(b):
                raise InputError(f"there are {len(b)} inputs, but {len(x)} targets")
            measurements = examples.split_lazily(b.__getitem__, len(b))
        self.task = task
        self.splits = {
            split: SparseBatches(
                *settings_of(self, split),
                harder,
                A,
                signals[number] if signals else None,
                measurements[number] if measurements else None,
            )
            for number, split in enumerate(SPLITS)
        }
