"""The end of a run: the test scores beside tuned baselines, and the pictures."""

import math
import shlex
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._utils.targets import foreign_targets
from unrolled.core import Network
from unrolled.data.batches import Batch, Batches, seeded
from unrolled.evaluation.baselines import Baseline, tune
from unrolled.evaluation.cases import Case, score
from unrolled.evaluation.families import errors_by_layer, tuned_baselines
from unrolled.evaluation.protocols import ADMM_BASELINES, Rows
from unrolled.evaluation.risk import noise_like, risk_with_noise
from unrolled.evaluation.tables import COLUMNS, score_table
from unrolled.models import Model, build, names_no_foreign_code
from unrolled.problems import Problem
from unrolled.training import pictures
from unrolled.training._data import Data
from unrolled.training._problem_data import ProblemData


@torch.no_grad()
def summarise(model: Model, data: Data, folder: Path) -> Rows:
    """Baselines are tuned on the validation split; everything is scored on the test split."""
    tests = [data.splits["test"][index] for index in range(data.sampling.held_out_batches)]
    cases = [_case(model, data.splits["test"], batch) for batch in tests]
    with seeded(data.sampling.seed):
        untrained = build(model.task, model.spec).eval()
    # A solve to equilibrium has no depth; its baselines get as many layers as the default.
    depth = len(model.network) if model.spec.equilibrium is None else 10
    if cases[0].clean is None and not model.task.minimises_objective:
        rows = _estimated_scores({"untrained": untrained, "learned": model}, data, tests)
    else:
        rows = _scores_beside_baselines(model, untrained, depth, data, cases, folder)
    pictures.draw_examples(cases[0], model.answer(cases[0].problem), folder / "examples.png")
    _draw_schedules(model.network, untrained.network, cases[0].problem, folder)
    print(f"\nOn the test split, after {depth} layers:\n\n{score_table(rows)}\n")
    print(f"{_verdict(rows, model.task.minimises_objective)}\n")
    print(f"The run is in {folder}. To use its model:\n\n  {_usage(model, folder)}\n")
    return rows


@torch.no_grad()
def summarise_family(network: Network, untrained: Network, data: ProblemData, folder: Path) -> Rows:
    """The same for a family of problems."""
    batches = {name: [batch.to("cpu") for batch in each] for name, each in data.batches.items()}
    baselines = tuned_baselines(batches["train"], len(network))
    methods = {"untrained": untrained, **baselines, "learned": network}
    errors = {name: errors_by_layer(each, batches["test"]) for name, each in methods.items()}
    rows: Rows = {name: {"distance": values[-1]} for name, values in errors.items()}
    for name, baseline in baselines.items():
        settings = {key: values[0].item() for key, values in baseline.coefficients().items()}
        rows[name]["settings"] = str(Baseline(name, len(network), settings))
    pictures.save(pictures.errors_figure(errors), folder / "error_by_layer.png")
    _draw_schedules(network, untrained, batches["test"][0].problem, folder)
    print(f"\nOn the test split, after {len(network)} layers:\n\n{score_table(rows)}\n")
    if baselines:
        lead = min(errors[name][-1] for name in baselines) / errors["learned"][-1]
        print(f"The best tuned baseline ends {lead:.3g}× as far from the solution.\n")
    usage = f"unrolled.load({str(folder)!r})(problem)"
    print(f"The run is in {folder}. To use its network:\n\n  {usage}\n")
    return rows


def _draw_schedules(learned: Network, start: Network, problem: Problem, folder: Path) -> None:
    level = None if problem.level is None else problem.level.median().item()
    pictures.save(pictures.coefficients_figure(learned, start, level), folder / "schedules.png")


def _scores_beside_baselines(
    model: Model, untrained: Model, depth: int, data: Data, cases: list[Case], folder: Path
) -> Rows:
    objective, validation = model.task.minimises_objective, data.splits["val"]
    # One batch is enough to tune on, unless each has another kernel or mask.
    count = min(len(cases), max(1, len(getattr(validation, "patterns", ()))))
    tuning = [_case(model, validation, validation[index]) for index in range(count)]
    # These would need thousands of exact solves for every operator; `evaluate` compares with TV.
    names = () if model.reads_noise and model.task.modality.has_operator else ADMM_BASELINES
    baselines = {f"tuned {name}": tune(name, depth, tuning, objective) for name in names}
    methods: dict[str, Callable[[Any], Tensor]] = {
        "untrained": untrained.answer,
        **baselines,
        "learned": model.answer,
    }
    rows: Rows = {
        name: {**score(cases, [run(case.problem) for case in cases], objective)}
        for name, run in methods.items()
    }
    outputs: dict[str, Any] = {"untrained": partial(_outputs, untrained)}
    for name, run in baselines.items():
        rows[name]["settings"] = str(run)
        outputs[name] = lambda case, run=run: run.outputs(case.problem)
    outputs["learned"] = partial(_outputs, model)
    pictures.draw_errors(cases, outputs, objective, folder / "error_by_layer.png")
    return rows


def _estimated_scores(models: Mapping[str, Model], data: Data, tests: list[Batch]) -> Rows:
    """With no clean images there is only Stein's estimate, which trusts the noise level."""
    errors: dict[str, list[Tensor]] = {name: [] for name in ("input", *models)}
    for index, batch in enumerate(tests):
        noisy, noise, _ = data.splits["test"].inputs(batch)
        with seeded(index):
            errors["input"].append(variance := noise_like(noisy, noise).square().mean())
        for name, model in models.items():
            denoiser = partial(model, sigma=noise)
            with seeded(index):
                risk = risk_with_noise(denoiser, noisy, denoiser(noisy), noise)
            errors[name].append(risk.mean() - variance)
    means = {name: torch.stack(values).mean().item() for name, values in errors.items()}
    return {
        name: {"estimated_psnr": -10 * math.log10(mean)} if mean > 0 else {}
        for name, mean in means.items()
    }


def _verdict(rows: Rows, objective: bool) -> str:
    """What it was trained for, and how it stands there against the best baseline."""
    keys = ("objective_error", "objective") if objective else ("psnr", "nmse")
    key = next((key for key in keys if key in rows["learned"]), None)
    if key is None:
        return (
            "It was trained for the estimated PSNR, which is only as good as the noise's estimate."
        )
    own = cast(float, rows["learned"][key])
    rivals = [cast(float, row[key]) for name, row in rows.items() if name.startswith("tuned")]
    if not rivals:
        standing = "`unrolled evaluate` compares it with TV"
    elif objective:
        standing = f"the best tuned baseline's is {min(rivals) / max(own, 1e-300):.3g}× as large"
    else:
        lead = own - max(rivals) if key == "psnr" else min(rivals) - own
        side = "ahead of" if lead > 0 else "behind"
        standing = f"it is {abs(lead):.2f} dB {side} the best tuned baseline"
    return f"It was trained for {COLUMNS[key][0].removesuffix(', dB')}: {standing}."


def _usage(model: Model, folder: Path) -> str:
    own = foreign_targets(asdict(model.spec), names_no_foreign_code)
    if (command := model.task.modality.command) is None:
        allow = f", allow={own}" if own else ""
        loaded = f"unrolled.load({str(folder)!r}{allow})"
        if not model.task.modality.is_general:
            return f"unrolled.restore(measurement, modality={model.task.name!r}, model={loaded})"
        if model.reads_noise:
            return f"unrolled.restore(measurement, kernel=KERNEL, model={loaded})"
        return f"{loaded}(measurement, operator)"
    words = ["--model", str(folder), *(word for name in own for word in ("--allow", name))]
    return f"{command} {shlex.join(words)}"


def _case(model: Model, batches: Batches, batch: Batch) -> Case:
    return Case(*model.pose(*batches.inputs(batch)), batch.clean)


def _outputs(model: Model, case: Case) -> list[Tensor]:
    if model.spec.equilibrium is not None:
        return [model.answer(case.problem)]
    return model.network.outputs(case.problem)
