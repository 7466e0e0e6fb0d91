"""What each section of the C source needs: its constants, its workspace, and its arithmetic."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unrolled.compiled import settings
from unrolled.compiled.engine import elimination_for
from unrolled.compiled.export.precision import SINGLE_SHIFT
from unrolled.compiled.export.text import Constants
from unrolled.compiled.form import LEEWAY, ROUNDED_ZERO, ROUNDING, TINY, Array, Entries, Form, Kind
from unrolled.compiled.kernels.algebra import mixed
from unrolled.compiled.kernels.dense_layout import accuracy_of, capacity_of, dense_weights
from unrolled.compiled.kernels.factors import Elimination, elimination_of
from unrolled.compiled.kernels.layers import LayerPlans
from unrolled.compiled.measure import SINGLE_FLOORS, weights_of
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import ActiveSet, Layers, SplittingSettings
from unrolled.functions import NO_BOUND

_REFINEMENTS = 3


@dataclass
class Program:
    constants: Constants
    sections: list[str] = field(default_factory=list)
    arrays: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """Those of the workspace."""
    members: int = 0
    """The capacity of the working set."""
    chosen: int = 0
    """The room for the places of a sparse vector."""
    limit: int = 0
    """Of the iterations."""
    once: float = 0
    """Multiplications and additions in a solve, at most. `each` is those of an iteration."""
    each: float = 0

    @property
    def is_single(self) -> bool:
        return self.constants.dtype == np.float32


def program_of(runner: Runner, tol: float | None, is_single: bool) -> Program:
    form, method, program = runner.form, runner.method, Program(Constants(is_single))
    layers, (m, n), c = (
        runner.layers or getattr(method, "guess", None),
        form.A.shape,
        program.constants,
    )
    _common(program, form, method)
    c.switches(HAS_LAYERS=layers is not None, HAS_METHOD=method is not None)
    if tol is not None:
        c.real(TOLERANCE=tol)
    history = method.memory if isinstance(method, SplittingSettings) else 0
    if layers is not None or isinstance(method, SplittingSettings):
        program.sections.append("prox")
        program.arrays |= {"w": (m,), "b": (n + m,)}
    if memory := max(history, layers.window if layers else 0):
        program.sections.append("anderson")
        c.whole(MEMORY=memory)
        length = n + 2 * m if layers and layers.window else m
        program.arrays |= {
            "results": (memory + 1, length),
            "residuals": (memory + 1, m),
            "changes": (memory, m),
        }
        program.arrays |= {"system": (memory, memory), "weights": (memory,), "scales": (memory,)}
    mixing = memory * (memory + 5) * m + 3 * memory * (n + 2 * m) + memory**3
    plans = layers and LayerPlans(form, False)
    elimination = plans.elimination if plans else None
    if isinstance(method, SplittingSettings):
        elimination = elimination_of(form.P, form.A)
    if elimination is not None:
        program.sections.append("substitute")
        c.comment("The pattern of the factors.")
        c.whole(L_SIZE=len(elimination.mirrors))
        c.places_named(
            ORDER=elimination.forward.targets,
            L_START=elimination.forward.starts,
            L_COLUMN=elimination.forward.sources,
        )
    if layers and plans:
        _layers(program, form, layers, plans, runner.layers is None, mixing)
    if isinstance(method, SplittingSettings):
        _splitting(program, form, method, elimination, mixing)  # type: ignore[arg-type]
    elif method is not None:
        _active_set(program, form, method)
    program.limit += settings.most_iterations(form, method) if method else 0
    return program


def _runs(c: Constants, name: str, matrix: Entries) -> None:
    is_first = np.append(True, (np.diff(matrix.places) != 1) | (np.diff(matrix.rows) != 0))
    (starts,) = is_first[: len(matrix.rows)].nonzero()
    first_runs = np.searchsorted(matrix.rows[starts], np.arange(matrix.shape[0] + 1))
    ends = [len(matrix.rows)] * (1 if len(starts) else 2)  # or a compiler warns of a dead read
    parts = {
        "FIRST_RUN": first_runs,
        "COLUMN": matrix.columns[starts],
        "START": np.append(starts, ends),
    }
    c.places_named(**{f"{name}_{key}": x for key, x in parts.items()})


def _product(matrix: Entries) -> int:
    """The entries that a product visits, with the zeros of its dense rows."""
    own = mixed(matrix.compressed())
    return max(len(matrix.rows), int(own.dense.size + own.entries.size))


def _checking(form: Form) -> float:
    """The arithmetic of one test of an answer."""
    return (
        2 * _product(form.P) + 2 * _product(form.A) + 6 * len(form.A.rows) + 30 * sum(form.A.shape)
    )


def _common(program: Program, form: Form, method: Any) -> None:
    c, (m, n), is_single = program.constants, form.A.shape, program.is_single
    program.sections.append("common")
    program.arrays |= dict.fromkeys(("x", "slope", "pushed", "column_spans"), (n,))
    program.arrays |= dict.fromkeys(("y", "z", "v", "row_spans"), (m,))
    c.comment("N unknowns and M rows. A block is the kind, size and number of a run of groups.")
    c.whole(
        N=n, M=m, PLAIN=form.plain, BLOCKS=len(form.blocks), HAS_SLOPES=form.slopes.shape[1] > 0
    )
    c.whole(ANSWERS_WITH_Y=form.answers_with_y, IS_SINGLE=is_single)
    c.whole(**{kind.name: kind for kind in Kind if kind < Kind.TANGENT})
    c.places_named(BLOCK=np.ravel(form.blocks))
    c.comment("The floors and the weights in the test of an answer.")
    c.real(
        NO_BOUND=NO_BOUND,
        ROUNDING=SINGLE_FLOORS[0] if is_single else ROUNDING,
        LEAST_GAP=SINGLE_FLOORS[1] if is_single else ROUNDING,
        TINY=1e-30 if is_single else TINY,
        LEEWAY=LEEWAY,
        ROUNDED_ZERO=ROUNDED_ZERO,
    )
    rows, columns = weights_of(form)
    if isinstance(method, ActiveSet):
        P, A = (x.compressed().toarray() for x in (form.P, form.A))
        rows, columns = dense_weights(P, A, elimination_for(form, method))
    c.reals_named(ROW_WEIGHTS=rows, COLUMN_WEIGHTS=columns)
    c.comment("The patterns of P and A.")
    for name, matrix in ("P", form.P), ("A", form.A):
        _runs(c, name, matrix)
        first, last = mixed(matrix.compressed()).layout[2:4] * (not form.is_by_sample)
        c.whole(**{f"{name}_FIRST": first, f"{name}_LAST": last})
        c.whole(**{f"{name}_ONE_A_ROW": np.array_equal(matrix.rows, np.arange(matrix.shape[0]))})
        c.reals_named(**{f"{name}_BY_COLUMNS": matrix.compressed()[first:last].toarray().T})
    program.once += _checking(form)


def _layers(
    program: Program, form: Form, layers: Layers, plans: LayerPlans, only_guess: bool, mixing: float
) -> None:
    c, (m, n), depth = program.constants, form.A.shape, len(layers.penalties)
    solvers, which = plans.solvers(layers)
    if plans.elimination is None:
        solvers = solvers[..., :n].reshape(len(solvers), -1)
    else:  # C needs no copy of L by columns
        count = len(plans.elimination.mirrors)
        solvers = np.delete(solvers, np.s_[count : 2 * count], 1)
    program.sections.append("layers")
    program.arrays |= dict.fromkeys(("query", "image", "old_query", "old_result"), (n + 2 * m,))
    c.comment(
        "A layer's row holds its proximal weight, memory, relaxation, inertia and correction."
    )
    c.switches(LAYERS_ARE_SPARSE=plans.elimination is not None, WINDOW=layers.window)
    c.whole(
        DEPTH=depth,
        IS_PROXIMAL=layers.is_proximal,
        STARTS_FREELY=layers.starts_freely,
        LAYERS_ONLY_GUESS=only_guess,
    )
    c.whole(HAS_X0=form.x0.shape[1] > 0, HAS_Y0=form.y0.shape[1] > 0, SOLVER_SIZE=solvers.shape[1])
    c.real(LAYER_RIDGE=max(layers.ridge, 7e-5 * program.is_single))
    c.reals_named(
        LAYER_TABLE=layers.table(), LAYER_PENALTIES=layers.penalties, LAYER_STEPS=layers.steps()[1]
    )
    c.reals_named(LAYER_SOLVERS=solvers, FREE_START=plans.free_start(layers))
    c.places_named(WHICH_SOLVER=which)
    program.limit += depth
    program.once += 2 * n * n * layers.starts_freely + _checking(form)
    each = 4 * solvers.shape[1] + 4 * _product(form.A) + 10 * (n + 2 * m) + _prox_work(form)
    program.once += depth * (each + mixing * bool(layers.window))


def _prox_work(form: Form) -> float:
    simplices = sum(3 * x.groups * x.size**2 for x in form.blocks if x.kind == Kind.SIMPLEX)
    return 12 * form.A.shape[0] + simplices


def _splitting(
    program: Program, form: Form, method: SplittingSettings, e: Elimination, mixing: float
) -> None:
    c, (m, n) = program.constants, form.A.shape
    shifts = settings.proximal_weights(form, method.penalties) * (
        SINGLE_SHIFT if program.is_single else 1
    )
    program.sections.append("admm")
    program.arrays |= {"before": (m,), "old_y": (m,), "factors": (len(e.origins),)}
    c.comment("ADMM. An origin is one more than an entry's place among those of P and then A.")
    c.switches(HISTORY=method.memory)
    c.whole(
        INTERVAL=method.interval,
        PATIENCE=max(method.patience // method.interval, 1) * method.interval,
        P_SIZE=len(form.P.rows),
    )
    c.real(
        RELAXATION=method.relaxation,
        RUNG=settings.RUNG,
        WIDEST=settings.RUNG ** (2 if program.is_single else settings.MOST_RUNGS),
    )
    c.real(MOST_GROWTH=settings.MOST_GROWTH, RIDGE=1e-4 if program.is_single else settings.RIDGE)
    c.reals_named(PENALTIES=method.penalties, STEPS=1 / method.penalties, SHIFTS=shifts)
    c.places_named(ORIGIN=e.origins + 1, PLACE=e.places)
    lengths: Array = np.diff(e.forward.starts)[e.places]
    factoring = 2 * lengths[e.forward.sources].sum() + 4 * len(e.origins) + 8 * m
    program.once += factoring + _checking(form) + _prox_work(form) + 2 * len(form.A.rows)
    residuals = program.is_single * (2 * _product(form.P) + 4 * _product(form.A))
    program.each = 4 * len(e.mirrors) + residuals + 10 * (n + m) + _prox_work(form)
    program.each += (
        _checking(form) + _prox_work(form) + mixing
    ) / method.interval + factoring / method.patience


def _active_set(program: Program, form: Form, method: ActiveSet) -> None:
    c, (m, n), E = program.constants, form.A.shape, elimination_for(form, method)
    most, wide, is_single = capacity_of(m, n), len(E.inverse), program.is_single
    program.sections.append("active_set")
    program.members = most
    program.arrays |= dict.fromkeys(("floor", "ceiling", "base", "excess"), (m,))
    program.arrays |= {
        "move": (wide,),
        "wanted": (most,),
        "inverses": (most,),
        "triangle": (most * (most - 1) // 2 + 1,),
    }
    c.comment("The active-set method.")
    c.switches(BY_SAMPLE=form.is_by_sample)
    c.whole(EQUATIONS=len(E.equations), CAPACITY=most, IS_SINGULAR=E.is_singular)
    c.whole(
        BOLD_ROUNDS=method.rounds.bold,
        PROXIMAL_STEPS=settings.PROXIMAL_STEPS,
        REFINEMENTS=_REFINEMENTS,
    )
    c.real(
        FIRST_SHARE=method.rounds.first_share,
        LATER_SHARE=method.rounds.later_share,
        REACH=30 if is_single else 1e6,
        LEAST_PIVOT=1e-3,
    )
    c.real(DEPENDENT=2e-6 if is_single else 1e-11, SLACK=2e-7 if is_single else 1e-11)
    P, A = (x.compressed().toarray() for x in (form.P, form.A))
    columns = dense_weights(P, A, E)[1]
    c.real(
        ACCURACY=min(accuracy_of(P, E, columns, form.is_by_sample), 1e30),
        LEAST_WEIGHT=columns.min(),
    )
    program.arrays["factors"], program.chosen = (m + wide,), m + wide
    c.places_named(EQUATION=E.equations)
    c.reals_named(PROXIMAL=E.proximal)
    priorities = method.rounds.priorities * np.ones(m)
    if form.is_by_sample:
        program.arrays |= {
            "inverse": (n * n,),
            "response": (m * n,),
            "products": (m * m,),
            "rank": (m,),
            "urgency": (m,),
        }
        c.reals_named(PRIORITIES=priorities)
        program.once += 4 * n**3 + 2 * len(form.A.rows) * (n + m)
    else:
        c.reals_named(
            INVERSE=E.inverse, RESPONSE=E.to_rows, H=E.H, RANK=E.rank, URGENCY=E.rank * priorities
        )
    passes = _REFINEMENTS + (settings.PROXIMAL_STEPS if E.is_singular or form.is_by_sample else 1)
    sloped = 2 * m * m * bool(form.slopes.shape[1])
    program.once += passes * (2 * wide * (wide + m) + 2 * most**2 + sloped + 2 * _checking(form))
    program.each = most**3 / 3 + 4 * most**2 + 2 * most * m * (1 + 2 * bool(sloped)) + 10 * m
