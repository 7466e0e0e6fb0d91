"""The end of a run: the test scores beside tuned baselines, and the pictures."""

import shlex
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from unrolled.data.batches import Batches
from unrolled.evaluation.baselines import tune
from unrolled.evaluation.cases import Case, score
from unrolled.evaluation.protocols import ADMM_BASELINES, Rows
from unrolled.evaluation.tables import score_table
from unrolled.models import Model, build
from unrolled.training import pictures

_COMMANDS = {
    "tv": "unrolled denoise IN -o OUT",
    "sparse": "unrolled recover A B -o X",
    "deblur": "unrolled restore IN --kernel KERNEL -o OUT",
    "inpaint": "unrolled restore IN --mask MASK -o OUT",
    "mri": "unrolled restore KSPACE --fourier-mask MASK -o OUT",
}


@torch.no_grad()
def summarise(model: Model, splits: Mapping[str, Batches], folder: Path) -> Rows:
    """Baselines are tuned on the validation split; everything is scored on the test split."""
    tuning, case = (_first_case(model, splits[name]) for name in ("val", "test"))
    objective = model.task.minimises_objective
    # A solve to equilibrium has no depth; its baselines get as many layers as the default.
    depth = len(model.network) if model.spec.equilibrium is None else 10
    baselines = {name: tune(name, depth, [tuning], objective) for name in ADMM_BASELINES}
    outputs = {"untrained": _outputs(build(model.task, model.spec), case)}
    outputs |= {f"tuned {name}": list(run.outputs(case.problem)) for name, run in baselines.items()}
    outputs["learned"] = _outputs(model, case)

    rows: Rows = {name: {**score([case], each[-1:], objective)} for name, each in outputs.items()}
    for name, run in baselines.items():
        rows[f"tuned {name}"]["settings"] = str(run)
    pictures.draw_examples(case, outputs["learned"][-1], folder / "examples.png")
    pictures.draw_errors(case, outputs, objective, folder / "error_by_layer.png")
    pictures.draw_schedules(model.network, case.problem.level, folder / "schedules.png")
    print(f"\nOn the test split, after {depth} layers:\n\n{score_table(rows)}\n")
    command = f"{_COMMANDS[model.task.name]} --model {shlex.quote(str(folder))}"
    print(f"The run is in {folder}. To use its model:\n\n  {command}\n")
    return rows


def _first_case(model: Model, batches: Batches) -> Case:
    batch = batches[0]
    return Case(*model.pose(*batches.inputs(batch)), batch.clean)


def _outputs(model: Model, case: Case) -> list[Tensor]:
    if model.spec.equilibrium is not None:
        return [model.answer(case.problem)]
    return model.network.outputs(case.problem)
