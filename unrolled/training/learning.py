"""Learning a solver for a family of problems, and judging it.

Lightning, SciPy and Matplotlib load only with the call that needs them.
"""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from unrolled import algorithms
from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_choice, require_count
from unrolled.core import Layer, Network
from unrolled.errors import InputError
from unrolled.problems import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Problems = Problem | Iterable[Any] | Callable[[], Any]

_VALIDATIONS = 10


@in_full_precision
def fit(
    network: Network,
    problems: Problems,
    *,
    targets: Tensor | Sequence[Tensor] | None = None,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "rms_distance",
    steps: int = 600,
    batch_size: int = 64,
    learning_rate: float = 0.1,
    validation: float = 0.15,
    seed: int = 0,
    progress: bool = True,
) -> Network:
    """Train a network to solve problems like these. It needs no labels, and no tuning.

    It solves each problem once, for x*. Then it gives the layers `Units`, so that the scale of the
    data does not matter, searches for good constants, and from there minimises

        the root mean square of ‖network(problem) − x*‖/‖x*‖

    which the hardest problems decide. The network then remembers the family, and warns once of a
    problem that has another size or very different data.

    Args:
        network: From `unroll`. It is trained in place, on the problems' device.
        problems: A `Problem` that holds a batch; many of them; or a function that makes one, which
            is called until it has given 1,024 samples or 64 batches. Each may be a pair (problem,
            targets).
        targets: The answers to learn in place of x*, such as clean signals: one tensor for each
            batch.
        loss: Any that `Learner` takes, such as "objective", or a function of (output, target).
            "distance" is the geometric mean, which favours the easy problems.
        steps: The number of steps of Adam.
        batch_size: The most samples in a step.
        learning_rate: The peak rate. Lower it for layers that hold weights of their own.
        validation: The share of the problems, up to 256, that is held out to pick the best weights.
        seed: Fixes the split, the batches, and what a function draws.
        progress: Whether to show bars, and at the end the errors on the held-out problems.

    Returns:
        The network.

    Example:
        >>> problem = unrolled.problems.Lasso(torch.randn(10, 20), torch.randn(50, 10), 0.5)
        >>> network = unrolled.unroll(unrolled.algorithms.ip_admm(), depth=5)
        >>> fit(network, problem, steps=20, progress=False)(problem).shape
        torch.Size([50, 20])
    """
    from unrolled.training.data import Sampling
    from unrolled.training.fitting import train_in_memory
    from unrolled.training.learner import Learner
    from unrolled.training.problem_data import ProblemData
    from unrolled.training.tuning import in_words, scores_by_layer

    if not isinstance(network, Network):
        raise InputError(f"fit takes a Network, as unroll makes one, not {type(network).__name__}")
    require_count(steps, "steps")
    epochs = math.gcd(steps, _VALIDATIONS)
    sampling = Sampling(batch_size, steps // epochs, seed=seed, held_out_seed=seed)
    learner = Learner(network, loss, learning_rate=learning_rate)
    solved = loss not in ("objective", "gap")
    data = ProblemData(
        problems,
        targets,
        solved=solved,
        validation=validation,
        sampling=sampling,
        progress=progress,
    )
    train_in_memory(learner, data, epochs, progress)
    if progress and all(batch.target is not None for batch in data.batches["val"]):
        scores = scores_by_layer(network, data.batches["val"])[-1]
        print(f"held-out error: {in_words(scores)}", file=sys.stderr)
    return network


@in_full_precision
def tune(
    problems: Problems,
    algorithm: Callable[..., Layer] | Layer = algorithms.relaxed_admm,
    depth: int = 10,
    *,
    targets: Tensor | Sequence[Tensor] | None = None,
    loss: str = "rms_distance",
) -> Network:
    """Find an algorithm's best constant settings, as the baseline for a learned network.

    It chooses the `step_size`, and the `relaxation` if there is one, that give the least error at
    the last layer, on up to 256 of the problems. It also chooses any coefficient of your `Own`.

    Args:
        problems: As in `fit`.
        algorithm: A function from `unrolled.algorithms`, or one of yours that returns a `Layer`.
            It may also be a `Layer`, of which every constant coefficient is tuned.
        depth: The number of iterations.
        targets: As in `fit`.
        loss: "rms_distance" or "distance", as in `fit`.

    Returns:
        A `Network` with nothing to learn. Its `coefficients()` are the settings.

    Example:
        >>> problem = unrolled.problems.Lasso(torch.randn(10, 20), torch.randn(8, 10), 0.5)
        >>> list(tune(problem, depth=3).coefficients())
        ['step_size', 'relaxation']
    """
    from unrolled.training.families import gathered, joined
    from unrolled.training.tuning import tuned

    require_count(depth, "depth")
    require_choice(loss, ("rms_distance", "distance"), "loss")
    if isinstance(algorithm, Network) or not callable(algorithm):
        raise InputError("algorithm must be a Layer, or a function such as algorithms.admm")
    return tuned(algorithm, joined(gathered(problems, targets, solved=True)), depth, loss)


@in_full_precision
def plot_errors(
    network: Network,
    problems: Problems,
    path: str | PathLike[str] | None = None,
    *,
    targets: Tensor | Sequence[Tensor] | None = None,
) -> "Figure":
    """Plot the error after each layer, beside ADMM and over-relaxed ADMM.

    The panels show the median problem, the 95th percentile and the worst, and the worst violation
    of a constraint if there is one. Both baselines are tuned on these very problems, which favours
    them.

    Args:
        network: The network.
        problems: As in `fit`. Give ones that it was not trained on.
        path: A file to write the picture to.
        targets: As in `fit`.

    Returns:
        A Matplotlib figure, with a labelled line for each method.

    Example:
        >>> problem = unrolled.problems.Lasso(torch.randn(10, 20), torch.randn(8, 10), 0.5)
        >>> figure = plot_errors(unrolled.unroll(unrolled.algorithms.admm(), 3), problem)
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['tuned ADMM', 'tuned over-relaxed ADMM', 'learned']
    """
    from unrolled.training import pictures
    from unrolled.training.families import gathered, joined
    from unrolled.training.tuning import scores_by_layer, tuned_baselines

    batches = joined(gathered(problems, targets, solved=True))
    methods = tuned_baselines(batches, len(network)) | {"learned": network}
    errors = {name: scores_by_layer(each, batches) for name, each in methods.items()}
    return _written(pictures.errors_figure(errors), path)


def plot_coefficients(
    network: Network, path: str | PathLike[str] | None = None, *, level: float | None = None
) -> "Figure":
    """Plot what `network.coefficients` gives, such as α, s and λₖ, against the layer.

    Args:
        network: The network.
        path: A file to write the picture to.
        level: The problem's level, if the coefficients depend on one.

    Returns:
        A Matplotlib figure, with a panel for each coefficient.

    Example:
        >>> len(plot_coefficients(unrolled.unroll(unrolled.algorithms.ip_admm(), 10)).axes)
        4
    """
    from unrolled.training import pictures

    return _written(pictures.coefficients_figure(network, None, level), path)


def _written(figure: "Figure", path: str | PathLike[str] | None) -> "Figure":
    from unrolled.training import pictures

    if path is not None:
        pictures.save(figure, Path(path))
    return figure
