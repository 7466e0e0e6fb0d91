"""The end of a run: the test scores beside tuned baselines, and the pictures."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._utils.draws import seeded
from unrolled.compiled.timing import microseconds_to_tolerance
from unrolled.core import Network
from unrolled.models import Model, build, described, own_code
from unrolled.problems import Problem
from unrolled.training import pictures
from unrolled.training.baselines import ADMM_BASELINES, Baseline, tuned_on_cases
from unrolled.training.cases import Case, score
from unrolled.training.data import Data
from unrolled.training.problem_data import ProblemData
from unrolled.training.sharing import shared
from unrolled.training.source import source_of
from unrolled.training.tables import COLUMNS, Rows, score_table
from unrolled.training.tuning import scores_by_layer, tuned_baselines


@torch.no_grad()
def summarise(model: Model, data: Data, folder: Path) -> Rows:
    """Baselines are tuned on the validation split; everything is scored on the test split."""
    tests = [data.splits["test"][index] for index in range(data.sampling.held_out_batches)]
    source = source_of(model.task)
    cases = [source.case(model, batch) for batch in tests]
    with seeded(data.sampling.seed):
        untrained = build(model.task, model.spec).eval()
    # A solve to equilibrium has no depth; its baselines get as many layers as the default.
    depth = len(model.network) if model.spec.equilibrium is None else 10
    if cases[0].clean is None and not model.task.minimises_objective:
        rows = source.scores_without_truth({"untrained": untrained, "learned": model}, tests)
    else:
        rows = _scores_beside_baselines(model, untrained, depth, data, cases, folder)
    pictures.draw_examples(cases[0], model.answer(cases[0].problem), folder / "examples.png")
    _draw_schedules(model.network, untrained.network, cases[0].problem, folder)
    print(f"\nOn the test split, after {depth} layers:\n\n{score_table(rows)}\n")
    print(f"{_verdict(rows, model.task.minimises_objective)}\n")
    usage = source.usage(model, folder, own_code(asdict(model.spec)))
    print(f"The run is in {folder}. To use its model:\n\n  {usage}\n")
    return rows


@torch.no_grad()
def summarise_family(
    network: Network, untrained: Network, data: ProblemData, folder: Path, loss: str
) -> Rows:
    """The same for a family of problems. The baselines are tuned for the same `loss`."""
    batches = {name: [batch.to("cpu") for batch in each] for name, each in data.batches.items()}
    baselines = tuned_baselines(batches["train"], len(network), loss)
    methods = {"untrained": untrained, **baselines, "learned": network}
    errors = {name: scores_by_layer(each, batches["test"]) for name, each in methods.items()}
    rows: Rows = {name: dict(by_layer[-1]) for name, by_layer in errors.items()}
    for name in reversed(methods):  # the others are of no interest if the learned one has no time
        time = microseconds_to_tolerance(methods[name], batches["test"][0].problem)
        if time is not None:
            rows[name]["compiled"] = time
        elif name == "learned":
            break
    for name, baseline in baselines.items():
        settings = {key: values[0].item() for key, values in baseline.coefficients().items()}
        rows[name]["settings"] = str(Baseline(name, len(network), settings))
    pictures.save(pictures.errors_figure(errors), folder / "error_by_layer.png")
    _draw_schedules(network, untrained, batches["test"][0].problem, folder)
    print(f"\nOn the test split, after {len(network)} layers:\n\n{score_table(rows)}\n")
    if baselines:
        leads = [
            min(rows[name][key] for name in baselines) / rows["learned"][key]
            for key in ("median_distance", "p95_distance")
        ]
        print(
            "The best tuned baseline ends {:.3g}× as far from the solution in the median, and "
            "{:.3g}× at the 95th percentile.\n".format(*leads)
        )
    own = own_code(described(network))
    usage = f"unrolled.load({str(folder)!r}{f', allow={own}' if own else ''})(problem)"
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
    source = source_of(model.task)
    tuning = [source.case(model, validation[index]) for index in range(count)]
    names = ADMM_BASELINES if source.has_baselines(model) else ()
    baselines = {f"tuned {name}": _tuned_once(name, depth, tuning, objective) for name in names}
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


def _tuned_once(method: str, depth: int, cases: list[Case], objective: bool) -> Baseline:
    def fields() -> dict[str, Any]:
        return asdict(tuned_on_cases(method, depth, cases, objective))

    data = [(case.problem, case.units, case.clean) for case in cases]
    return Baseline(**shared(fields, method, depth, data, objective))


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


def _outputs(model: Model, case: Case) -> list[Tensor]:
    if model.spec.equilibrium is not None:
        return [model.answer(case.problem)]
    return model.network.outputs(case.problem)
