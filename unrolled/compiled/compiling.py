"""`compile`."""

import copy
from typing import cast

import torch

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_positive
from unrolled._utils.warning import warn
from unrolled.compiled.finishing import require_sound
from unrolled.compiled.guarantee import fingerprints
from unrolled.compiled.inputs import inputs_of
from unrolled.compiled.matching import Template
from unrolled.compiled.networks import as_started, layers_of
from unrolled.compiled.reading import read, require_suited
from unrolled.compiled.runner import runner_for
from unrolled.compiled.solver import Solver
from unrolled.core import Network, require_problem
from unrolled.errors import InputError, NotApplicableError
from unrolled.problems import Constrained, Problem


@in_full_precision
def compile(
    problems: Problem,
    network: Network | None = None,
    *,
    tol: float | None = 1e-6,
    learn: bool = True,
    progress: bool = True,
) -> Solver:
    """Make the fastest solver that the library can for a family of problems, as native code.

    It factors the matrices once, and chooses the method and its settings by the work that they take
    on these problems. After any layers comes a method that is sure to converge, so each sample's
    status is true however unlike the family it is. It needs no C compiler.

    Args:
        problems: A batch that stands for the family: a `QuadraticProgram`, a `ConeProgram`, a
            `Lasso`, or a `Constrained` problem with a quadratic or linear f. Its g may be made of
            boxes, ℓ1 and group norms, balls, simplices and cones, on separate blocks. The data that
            have a batch axis become the solver's inputs.
        network: Trained layers to run first. Those that no kernel has run in PyTorch, with a
            warning.
        tol: The relative error to reach, as in `qp`. With None only the network runs, in the same
            time for every problem.
        learn: Whether to train penalties and layers as well as tune constants. That takes up to a
            minute, and is kept only if held-out problems show a gain.
        progress: Whether to show a bar while it learns, and what that gained.

    Returns:
        A `Solver`.

    Example:
        >>> family = unrolled.problems.QuadraticProgram(torch.eye(2), torch.randn(9, 2), upper=1.0)
        >>> solver = compile(family, learn=False)
        >>> solver.inputs, solver(q=[-3.0, 0.5]).x.tolist()
        ({'q': (2,)}, [1.0, -0.5])
    """
    require_problem(problems)
    require_suited(problems)
    if not (network is None or isinstance(network, Network)):
        raise InputError(f"network must be a Network, not a {type(network).__name__}")
    if tol is None and network is None:
        raise InputError("with tol=None only a network runs, so give one")
    if tol is not None:
        require_positive(tol, "tol")
    with torch.no_grad():
        problem, layers = cast(Constrained, problems.to("cpu")), None
        form, layout = read(problem, network is not None and "start" in vars(problem))
        require_sound(form)
        if network is not None:
            network = copy.deepcopy(network).cpu().requires_grad_(False).eval()
            network[:1](problem)  # so that layers which do not suit it say why
            try:
                layers, network = layers_of(network, problem, form, layout), None
            except NotApplicableError as reason:
                warn(f"the network will run in PyTorch, and not as native code, because {reason}")
        none = form.q[:1, :0]
        form = (
            form._replace(x0=none, y0=none) if layers is None else as_started(form, layers, problem)
        )
        inputs, paths = inputs_of(problem, form, layers)
        runner = runner_for(form, layers, tol, learn, progress)
        shared = {key: x[:1] for key, x in runner.form.fields().items() if key not in inputs.maps}
        runner.form = runner.form.with_fields(shared, runner.form.samples)
        template = Template(problem, paths, layers is not None) if paths else None
        return Solver(
            runner, inputs, layout, tol and float(tol), network, fingerprints(form), template
        )
