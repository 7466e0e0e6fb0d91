"""A user's own problems, with their solutions, split for training, validation and test."""

import inspect
import itertools
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from tqdm import tqdm

from unrolled._utils.draws import generator_for, seeded
from unrolled._utils.plugins import Registry
from unrolled._utils.tensors import epsilon, largest, norm
from unrolled._utils.warning import warn
from unrolled.core import Watch, reference_solution, require_problem
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.operators import Identity
from unrolled.problems import Constrained, Problem
from unrolled.solver import default_method, run_to_tolerance
from unrolled.training.cases import Case
from unrolled.training.joining import joined_groups
from unrolled.training.sharing import shared

Problems = Problem | Iterable[Any] | Callable[[], Any]
"""One batch, many, or a function that makes one. A batch is a `Problem`, or (problem, targets)."""

FAMILY_READERS: Registry[str, Callable[[Path, int], Problems]] = Registry("files")
"""By the name of the task. Each takes a file or a folder, and the most values that it may hold."""

# An endless source gives batches until it has given this many samples, or this many batches.
_ENOUGH_SAMPLES, _ENOUGH_BATCHES = 1024, 64
_FEWEST_WHOLE_BATCHES = 10  # with fewer, each batch is divided among the splits
_MOST_HELD_OUT = 256
_REFERENCE_ITERATIONS = 3000
_ROUGH = 1e-3  # a residual at which a reference would mislead
_LEAST_SIZE = 1e-3  # of a typical solution; it stands in for one that is zero


class ProblemBatch(NamedTuple):
    problem: Problem
    target: Tensor | None
    counted: Tensor
    """The samples that belong to this split. The others remain only if the batch cannot be cut."""
    case: Case | None = None
    """Where a model has posed the problems from measurements."""

    def part(self, samples: Tensor) -> "ProblemBatch":
        """For these positions in `counted`."""
        samples = self.counted[samples.to(self.counted.device)]
        smaller = self.problem.select_samples(samples)
        if smaller is None:
            return self._replace(counted=samples)
        target = None if self.target is None else self.target[samples]
        return ProblemBatch(smaller, target, torch.arange(len(samples), device=samples.device))

    def to(self, device: torch.device | str) -> "ProblemBatch":
        if self.counted.device == torch.device(device):
            return self
        target = None if self.target is None else self.target.to(device)
        return ProblemBatch(self.problem.to(device), target, self.counted.to(device))

    def distances(self, answer: Tensor) -> Tensor:
        """‖answer − target‖/‖target‖ for each sample that counts, and no less than rounding."""
        assert self.target is not None
        if answer.shape != self.target.shape:
            shapes = tuple(answer.shape), tuple(self.target.shape)
            raise InputError("the network gives {}, but the targets are {}".format(*shapes))
        target, sizes = self.target[self.counted], norm(self.target[self.counted])
        typical = sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(1)
        sizes = sizes.where(sizes > epsilon(sizes) ** 0.5 * typical, _LEAST_SIZE * typical)
        return norm(answer[self.counted] - target) / sizes + 4 * epsilon(answer)

    def violations(self, answer: Tensor) -> Tensor | None:
        """Each sample's largest miss of a constraint, in that row's units; None if it has none."""
        problem = self.problem
        if not isinstance(problem, Constrained):
            return None
        terms = [(problem.f, answer)]
        terms += [(problem.g, problem.left(answer))] if isinstance(problem.B, Identity) else []
        tiny = torch.finfo(answer.dtype).tiny
        misses = [largest((x - f.prox(x, tiny)).abs()) for f, x in terms if not f.finite]
        return torch.stack(misses).amax(0)[self.counted] if misses else None


def holds_problems(source: Any) -> bool:
    if isinstance(source, Problem):
        return True
    with torch.random.fork_rng(devices=[]):
        try:
            first = next(_items(source), None)
        except Exception:  # it is some other kind of data, whose own reader will say what is wrong
            return False
    return isinstance(first[0] if isinstance(first, list | tuple) and first else first, Problem)


@torch.no_grad()
def gathered(
    problems: Problems,
    targets: Tensor | Sequence[Tensor] | None,
    solved: bool,
    seed: int = 0,
    progress: bool = False,
) -> list[ProblemBatch]:
    """The batches. With `solved`, a batch that has no targets gets its solutions."""
    is_endless = callable(problems) or not isinstance(problems, Problem | Sized)
    own = itertools.repeat(None) if targets is None else _listed(targets)
    batches: list[ProblemBatch] = []
    with nullcontext() if isinstance(problems, Problem | list) else all_seeded(seed):
        for item in _items(problems):
            batch = as_batch(item, next(own, ...))
            if is_endless and batches and _are_same(batch.problem, batches[0].problem):
                break  # a function with a seed of its own
            batches.append(batch)
            samples = sum(len(each.counted) for each in batches)
            if is_endless and (samples >= _ENOUGH_SAMPLES or len(batches) == _ENOUGH_BATCHES):
                break
    if not batches:
        raise InputError("there are no problems to learn from")
    if targets is not None and not is_endless and next(own, None) is not None:
        raise InputError(f"there are more batches of targets than the {len(batches)} of problems")
    return _with_solutions(batches, progress) if solved else batches


def divided(
    batches: list[ProblemBatch], shares: Sequence[float], seed: int
) -> list[list[ProblemBatch]]:
    """The training split, and then one for each of the `shares` that are held out."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [len(batch.counted) for batch in batches]
    by_batch = len(batches) >= _FEWEST_WHOLE_BATCHES
    count = len(batches) if by_batch else sum(sizes)
    if count <= len(shares):
        warn(
            f"{count} problem(s) are too few to hold any out, so the scores are not of unseen ones"
        )
        return [batches] * (1 + len(shares))
    most = max(1, _MOST_HELD_OUT * count // sum(sizes))
    held = [min(max(1, round(share * count)), most, count // (len(shares) + 1)) for share in shares]
    numbers = torch.repeat_interleave(torch.tensor([count - sum(held), *held]))
    numbers = numbers[torch.randperm(count, generator=generator)]
    splits: list[list[ProblemBatch]] = [[] for _ in range(1 + len(shares))]
    for batch, own in zip(batches, numbers.split(1 if by_batch else sizes), strict=True):
        for number in own.unique().tolist():
            splits[number].append(
                batch if by_batch else batch.part((own == number).nonzero()[:, 0])
            )
    return splits


class FamilyBatches(Dataset[ProblemBatch]):
    """Any `size` samples of one batch, as a function of the seed and the index."""

    def __init__(self, batches: list[ProblemBatch], size: int, seed: int) -> None:
        self.batches, self.size, self.seed = batches, size, seed

    def __getitem__(self, index: int) -> ProblemBatch:
        sizes = torch.tensor([float(len(batch.counted)) for batch in self.batches])
        draws = generator_for(self.seed, index)  # another thread may use the global one
        batch = self.batches[int(torch.multinomial(sizes, 1, generator=draws))]
        if len(batch.counted) <= self.size:
            return batch
        fewer = batch.part(torch.randperm(len(batch.counted), generator=draws)[: self.size])
        return batch if fewer.problem is batch.problem else fewer


def _items(source: Any) -> Iterator[Any]:
    is_pair = isinstance(source, tuple) and len(source) == 2 and isinstance(source[1], Tensor)
    if isinstance(source, Problem) or is_pair:
        return iter([source])
    if (
        isinstance(source, Dataset)
        and isinstance(source, Sized)
        and not isinstance(source, Iterable)
    ):
        return map(source.__getitem__, range(len(source)))
    if callable(source):
        return iter(source, None)
    if isinstance(source, Tensor | np.ndarray) or not isinstance(source, Iterable):
        return iter([source])  # to be refused by name
    return iter(source)


def _listed(targets: Any) -> Iterator[Any]:
    return iter([targets] if isinstance(targets, Tensor | np.ndarray) else targets)


def as_batch(item: Any, target: Any) -> ProblemBatch:
    if target is ...:
        raise InputError("there are fewer batches of targets than of problems")
    if isinstance(item, list | tuple) and len(item) == 2 and not isinstance(item[1], Problem):
        item, target = item
    if not isinstance(item, Problem):
        if type(item).__module__.startswith("cvxpy."):
            require_problem(item)
        raise InputError(
            "problems must be a Problem, many of them, or a function that makes one; "
            f"found {type(item).__name__}"
        )
    x = item.answer(item.start)
    if target is not None:
        target = torch.as_tensor(target).detach().to(x.device, x.dtype)
        if target.shape != x.shape or not target.isfinite().all():
            raise InputError(
                f"targets must be finite and shaped as the answers, {tuple(x.shape)}; "
                f"they are {tuple(target.shape)}"
            )
    return ProblemBatch(item, target, torch.arange(len(x), device=x.device))


def _are_same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.layout != torch.strided or torch.equal(first, second)
    if type(first) is not type(second):
        return False
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_are_same, first, second))
    if isinstance(first, dict):
        return _are_same(list(first.items()), list(second.items()))
    if inspect.isroutine(first):
        return first is second
    if hasattr(first, "__dict__"):
        names = vars(first).keys() & vars(second).keys()
        return all(_are_same(vars(first)[name], vars(second)[name]) for name in names)
    return bool(np.all(first == second))


@contextmanager
def all_seeded(seed: int) -> Iterator[None]:
    """So that every process of a run, and a resumed run, draws the same problems."""
    states = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        with seeded(seed):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def joined(batches: list[ProblemBatch]) -> list[ProblemBatch]:
    """With the small ones that are alike as one."""
    found = []
    for problem, numbers in joined_groups([batch.problem for batch in batches]):
        members = [batches[number] for number in numbers]
        targets = [batch.target for batch in members if batch.target is not None]
        if len(members) == 1 or 0 < len(targets) < len(members):
            found += members
            continue
        size = len(members[0].problem.start.x)
        counted = torch.cat([x.counted + size * place for place, x in enumerate(members)])
        found.append(ProblemBatch(problem, torch.cat(targets) if targets else None, counted))
    return found


def _with_solutions(batches: list[ProblemBatch], progress: bool) -> list[ProblemBatch]:
    unsolved = [batch.problem for batch in batches if batch.target is None]
    solutions = iter(shared(partial(_all_solutions, unsolved, progress), unsolved))
    kept, count, rough = [], sum(len(batch.counted) for batch in batches), 0
    for batch in batches:
        if batch.target is None:
            target, is_rough, has_solution = (x.to(batch.counted.device) for x in next(solutions))
            rough += int((has_solution & is_rough).sum())
            batch = batch._replace(target=target)
            if not has_solution.any():
                continue
            batch = batch if has_solution.all() else batch.part(has_solution.nonzero()[:, 0])
        kept.append(batch)
    lost = count - sum(len(batch.counted) for batch in kept)
    if lost == count:
        raise InputError("none of the problems has a solution: each is infeasible or unbounded")
    if lost:
        warn(f"{lost} of {count} problems are infeasible or unbounded, and were left out")
    if rough:
        message = f"{rough} of {count} problems could be solved only roughly; give targets"
        warn(f"{message}, as those solutions are what the network learns", ConvergenceWarning)
    return kept


def _all_solutions(problems: list[Problem], progress: bool) -> list[tuple[Tensor, ...]]:
    found: dict[int, tuple[Tensor, ...]] = {}
    groups = joined_groups(problems)
    is_one = len(groups) == 1  # which shows its iterations instead
    for problem, numbers in tqdm(groups, "solving", unit="batch", disable=is_one or not progress):
        with Watch((len(problem.start.x),), _tol_for(problem), False, progress and is_one, False):
            parts = (x.chunk(len(numbers)) for x in _solutions(problem))
        found |= zip(numbers, zip(*parts, strict=True), strict=True)
    return [found[number] for number in range(len(problems))]


def _tol_for(problem: Problem) -> float:
    return 2e-6 if problem.start.x.real.dtype == torch.float32 else 1e-9


def _solutions(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """x, whether it is only rough, and whether there is a solution at all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the caller words its own
        own = reference_solution(problem)
    if own is not None:
        x, status = own.x.to(problem.start.x.dtype), own.status
        error = own.gap.sqrt() if own.residual is None else own.residual
    else:
        try:  # on the residual, since a gap leaves x as far off as its square root
            method = default_method(problem).to(problem.start.x.device)
            found = run_to_tolerance(
                problem, method, None, None, _tol_for(problem), _REFERENCE_ITERATIONS, by_gap=False
            )
        except NotApplicableError as cause:
            raise InputError(
                f"the problems cannot be solved for their targets ({cause}); give targets, "
                'or use loss="objective"'
            ) from cause
        x, status, error = problem.answer(found.estimate), found.status, found.measure
    has_solution = torch.as_tensor(np.isin(status, ["solved", "stopped"]), device=x.device)
    return x, error > _ROUGH, has_solution & ~error.isnan()
