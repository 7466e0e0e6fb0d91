"""Sparse signals as a source of problems to train on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.io.matrices import Options
from unrolled.models import Model, TaskSpec
from unrolled.operators import Dense
from unrolled.problems import Constrained
from unrolled.solver import Solution
from unrolled.sparse.lasso import lasso
from unrolled.sparse.models import UnitColumns
from unrolled.sparse.problems import Lasso
from unrolled.training.batches import Batch
from unrolled.training.cases import REFERENCE_TOL, Case, Scores
from unrolled.training.examples import read_matrix
from unrolled.training.source import Source, command_for


def nmse(recovered: Tensor, clean: Tensor) -> Tensor:
    """Decibels, pooled over the batch."""
    return (
        10 * ((recovered - clean).double().square().sum() / clean.double().square().sum()).log10()
    )


class SparseCase(Case):
    metric, higher_is_better, can_start_at_data = "nmse", False, False

    def quality(self, output: Tensor) -> Tensor:
        assert self.clean is not None
        return nmse(output, self.clean)

    @staticmethod
    def scores(outputs: Sequence[Tensor], cleans: Sequence[Tensor]) -> Scores:
        return {"nmse": nmse(torch.cat(list(outputs)), torch.cat(list(cleans))).item()}

    def solved(self) -> tuple[Constrained, Solution] | None:
        problem = self.problem
        if not (isinstance(problem, Lasso) and isinstance(problem.f.operator, Dense)):
            return None
        A, b, weight = (
            x.double() for x in (problem.f.operator.matrix, problem.f.target, problem.weight)
        )
        return Lasso(A, b, weight), lasso(A, b, weight, tol=REFERENCE_TOL)

    def draw(self, figure: Any, output: Tensor, count: int) -> None:
        for row, axes in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
            if self.clean is not None:
                axes.plot(self.clean[row], "o", fillstyle="none", label="clean")
            axes.plot(output[row], ".", label="recovered")
            axes.legend(loc="upper right")


class SparseSource(Source):
    """It keeps each matrix's SVD."""

    def __init__(self, task: TaskSpec) -> None:
        super().__init__(task)
        self._matrices: dict[tuple[int, torch.device], UnitColumns] = {}

    def data(self, config: Any, sampling: Any, dataset: Any, root: str | None) -> Any:
        from unrolled.sparse.training.data import SparseData  # it loads Lightning

        keys = config.data
        options = Options(keys.decimal, keys.header, keys.max_values)
        arrays: dict[str, Any] = {
            key: read_matrix(path, name, options)
            for key, name in {"matrix": "A", "inputs": "b", "targets": "x"}.items()
            if (path := getattr(keys, key)) is not None
        }
        return SparseData(
            self.task,
            dataset=dataset,
            harder=keys.harder,
            varied=keys.varied,
            sampling=sampling,
            **arrays,
        )

    def with_defaults(self, batch: Batch, sigma: float | None) -> Batch:
        if batch.pattern is None:
            raise InputError(
                f"operator= is needed for every task but denoising; this is {self.task.name}"
            )
        return batch

    def inputs(self, batch: Batch) -> tuple[Any, ...]:
        assert isinstance(batch.pattern, Tensor)
        key = batch.matrix, batch.measurement.device
        if key not in self._matrices:
            with torch.inference_mode(False):  # it outlives a validation that may have made it
                self._matrices[key] = UnitColumns.of(batch.pattern.clone())
                self._matrices[key].operator.svd()
        return self._matrices[key], batch.measurement

    def case(self, model: Model, batch: Batch) -> Case:
        return SparseCase(*model.pose(*self.inputs(batch)), batch.clean)

    def usage(self, model: Model, folder: Path, allow: list[str]) -> str:
        return command_for("unrolled recover A B -o X", folder, allow)
