"""Table 1 of Attouch and Peypouquet 2019, Figures 1 to 5 of Kim 2021, and ip-ADMM's stall.

    python examples/reproduce_papers.py FOLDER

Kim gives no seeds or scales for his random data, so Figures 3 to 5 agree in shape, not digits.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import unrolled
from unrolled import Layer, Network, algorithms, dynamics
from unrolled.accelerations import Guler, State
from unrolled.functions import L1, LeastSquares, Linear
from unrolled.operators import Dense, FiniteDifferences
from unrolled.problems import Constrained, Estimate, Inclusion, Problem
from unrolled.schedules import Nesterov, Schedule

ROTATION = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)
UNIT = torch.tensor([[1.0, 0.0]], dtype=torch.float64)


def table_1() -> str:
    start, times = torch.tensor([[10.0, 10.0]]).double(), [1.0, 100.0]
    rows = {
        "E1: ẋ + Ax = 0": ("14.141911", dynamics.flow(ROTATION, start, times)),
        "E2: ẍ + (α/t)ẋ + Ax = 0": (
            "3.186e24",
            dynamics.vanishing_damping(ROTATION, start, times, 10),
        ),
        "E3: ẋ + A_λ(t) x = 0": (
            "0.0135184",
            dynamics.flow(ROTATION, start, times, index=lambda t: 2.25 * t * t / 100),
        ),
        "E4: ẋ + A_10 x = 0": ("0.0007827", dynamics.flow(ROTATION, start, times, index=10.0)),
        "E5: ẍ + (α/t)ẋ + A_λ(t) x = 0": (
            "0.000323",
            dynamics.yosida_regularised(ROTATION, start, times),
        ),
    }
    lines = [
        f"| {name} | {printed} | {path[-1].norm():.7g} |" for name, (printed, path) in rows.items()
    ]
    return "\n".join(["| system | printed | computed |", "| --- | --- | --- |", *lines])


def rivals(plain: Layer, fast: Layer, *restarts: int, **sizes: float) -> dict[str, Layer]:
    guler = Layer(plain.step, Guler(), Schedule(inertia=Nesterov(), **sizes))
    methods = {"plain": plain, "Güler's first": guler, "accelerated": fast}
    return methods | {f"restarted every {count}": fast.restarted(count) for count in restarts}


def run(
    methods: dict[str, Layer], problem: Problem, count: int, start: Estimate | None = None
) -> dict[str, list[State]]:
    return {name: list(Network([m] * count).states(problem, start)) for name, m in methods.items()}


def plot(
    axes: Axes,
    paths: dict[str, list[State]],
    label: str,
    value: Callable[[str, State], torch.Tensor],
) -> None:
    for name, path in paths.items():
        axes.semilogy(range(1, len(path) + 1), [value(name, s).item() for s in path], label=name)
    axes.set(xlabel="iteration", ylabel=label)
    axes.legend(fontsize=8)


def plot_residuals(
    axes: Axes,
    methods: dict[str, Layer],
    problem: Problem,
    count: int,
    start: Estimate | None = None,
) -> dict[str, list[State]]:
    paths = run(methods, problem, count, start)
    plot(
        axes,
        paths,
        "squared fixed-point residual",
        lambda n, s: methods[n].residual(problem, s) ** 2,
    )
    return paths


def kim_1(figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    methods = rivals(algorithms.proximal_point(), algorithms.accelerated_proximal_point())
    paths = plot_residuals(left, methods, Inclusion(-ROTATION / math.sqrt(99), UNIT), 100)
    for path in paths.values():
        points = torch.cat([UNIT, *(state.estimate.x for state in path)])
        right.plot(*points.T, "o-", markevery=5, markersize=3)
    left.set_ylim(1e-8, 1)
    right.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", title="iterates")


def kim_2(figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    fast = algorithms.accelerated_proximal_point()
    methods = rivals(algorithms.proximal_point(), fast, 17, 34, 68, 136)
    problem = Inclusion(-ROTATION / math.sqrt(99) + 0.02 * torch.eye(2), UNIT)
    paths = plot_residuals(left, methods, problem, 200)
    plot(right, paths, "φ(u, v*) − φ(u*, v)", lambda _, s: 0.01 * s.estimate.x.square().sum())
    for axes in (left, right):
        axes.set_ylim(1e-14, 10)


def kim_3(figure: Figure) -> None:
    A, truth = torch.randn(20, 100).double(), torch.randn(1, 100).double()
    b = (truth * (truth.abs() > 1.7)) @ A.T
    problem = Constrained(L1(), None, A, c=b, x=torch.zeros_like(truth))
    fast = algorithms.accelerated_proximal_method_of_multipliers(0.01)
    methods = rivals(algorithms.proximal_method_of_multipliers(0.01), fast, 30, step_size=0.01)
    axes = figure.subplots()
    plot_residuals(axes, methods, problem, 100)
    axes.set_ylim(1e-4, 1)


def kim_4(figure: Figure) -> None:
    K, (b, v) = torch.randn(500, 1000).double(), torch.randn(2, 1, 500).double()
    start = Estimate(torch.full((1, 1000), 10.0).double(), None, torch.full_like(b, 10.0))
    problem = Constrained(Linear(v @ K), None, K, c=b, x=start.x)
    sizes = {"step_size": 0.99 / torch.linalg.matrix_norm(K, 2).item(), "relative_step": 0.99**2}
    methods = rivals(algorithms.pdhg(**sizes), algorithms.accelerated_pdhg(**sizes), 10, **sizes)
    axes = figure.subplots()
    plot_residuals(axes, methods, problem, 100, start)
    axes.set_ylim(1e-3, 1e8)


def staircase() -> torch.Tensor:
    return torch.randn(1, 5).double().repeat_interleave(20, 1)


def kim_5(figure: Figure) -> None:
    H, truth = torch.randn(5, 100).double(), 100 * staircase()  # a scale that suits his ρ and γ
    fit = LeastSquares(truth @ H.T + torch.randn(1, 5), Dense(H))
    problem = Constrained(fit, L1(3.0), torch.eye(100).double().diff(dim=0), x=0 * truth)
    methods = rivals(algorithms.admm(0.05), algorithms.accelerated_admm(0.05), 20, step_size=0.05)
    plot_residuals(figure.subplots(), methods, problem, 1000)


def stall(figure: Figure) -> None:
    noisy = staircase() + 0.3 * torch.randn(1, 100)
    problem = Constrained(LeastSquares(noisy), L1(1.0), FiniteDifferences(1), x=noisy)
    exact = unrolled.solve(problem, algorithms.relaxed_admm(5.0), tol=1e-13).x
    problem.inner_iterations = 120  # a fixed budget, since solving to a tolerance takes minutes
    paths = run({"PIMM, α = 10": algorithms.pimm()}, problem, 150)
    splittings = {
        "ip-ADMM, α = 10": algorithms.ip_admm(),
        "ip-ADMM, α = 3": algorithms.ip_admm(3.0),
        "ip-ADMM, α = 10, penalty capped at 3": algorithms.ip_admm(penalty_cap=3.0),
    }
    axes = figure.subplots()
    paths |= run(splittings, problem, 2000)
    plot(
        axes,
        paths,
        "relative distance to the solution",
        lambda _, s: (s.estimate.x - exact).norm() / exact.norm(),
    )
    axes.set_xscale("log")


FIGURES = {draw.__name__: draw for draw in (kim_1, kim_2, kim_3, kim_4, kim_5, stall)}


def drawn(name: str) -> Figure:
    torch.manual_seed(0)
    figure = Figure((9 if name in ("kim_1", "kim_2") else 5.5, 3.6), layout="constrained")
    FIGURES[name](figure)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    print(table_1())
    for name in FIGURES:
        drawn(name).savefig(folder / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
