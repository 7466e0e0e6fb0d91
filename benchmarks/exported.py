"""Exported C beside DAQP, OSQP's generated code and CVXPYgen.

    python benchmarks/exported.py FOLDER [--only control cones custom]

FOLDER is as in compiled.py. All C is built by `cc -O3`, in float64, and starts cold. DAQP counts
its own time; install it with `CFLAGS=-O3 pip install --no-binary daqp daqp`. It also needs
osqp, cvxpygen and CMake. The last job is for CVXPYgen's QOCOGEN, which takes many minutes to build.
"""

import contextlib
import io
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import compiled
import cones as cone_benchmark
import numpy as np
import programs
import scipy.sparse
import torch
from common import run_jobs, show

DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
{includes}
int main(int count, char **words) {{
    static double in[{samples}][{inputs}], out[{samples}][{outputs} + 1];
    double tol = atof(words[1]);
    int rounds = atoi(words[2]), round, s, i;
    size_t given_count = fread(in, sizeof in[0], {samples}, stdin);
    {setup}
    for (round = 0; round < rounds; round++)
        for (s = 0; s < (int)given_count; s++) {{
            struct timespec a, b;
            double *given = in[s], seconds;
            clock_gettime(CLOCK_MONOTONIC, &a);
            {solve}
            clock_gettime(CLOCK_MONOTONIC, &b);
            seconds = (b.tv_sec - a.tv_sec) + 1e-9 * (b.tv_nsec - a.tv_nsec);
            for (i = 0; i < {outputs}; i++) out[s][i] = {answer}[i];
            if (round == 0 || seconds < out[s][{outputs}]) out[s][{outputs}] = seconds;
        }}
    return fwrite(out, sizeof out[0], given_count, fopen(words[3], "wb")) != given_count;
}}
"""


def run(program, rows, tol=0.0, rounds=5):
    """The answers, and each problem's least time."""
    found = program.with_suffix(".out")
    words = [program, repr(tol), str(rounds), found]
    subprocess.run(
        words, input=np.ascontiguousarray(rows).tobytes(), check=True, capture_output=True
    )
    table = np.fromfile(found).reshape(len(rows), -1)
    return table[:, :-1], table[:, -1]


def built(folder, rows, outputs, sources, include=(), **parts):
    text = DRIVER.format(samples=len(rows), inputs=rows.shape[1], outputs=outputs, **parts)
    (folder / "driver.c").write_text(text)
    flags = ["-O3", "-w", *(f"-I{x}" for x in include)]
    subprocess.run(
        ["cc", *flags, folder / "driver.c", *sources, "-lm", "-o", folder / "driver"], check=True
    )
    return folder / "driver"


def ours(folder, solver, rows, answer, outputs):
    solver.export_c(folder)
    return built(
        *(folder, rows, outputs, [folder / "solver.c"]),
        includes='#include "solver.h"\nsolver_workspace work; solver_output output;',
        setup="",
        solve="solver_reset(&work); solver_solve(&work, (solver_input *)given, &output);",
        answer=f"output.{answer}",
    )


def by_osqp(folder, family, rows):
    import osqp

    solver, first, (m, n) = osqp.OSQP(), family.part(0), family.A.shape
    P, A = map(scipy.sparse.csc_matrix, (first.P, first.A))
    solver.setup(P, first.q, A, *first[3:], eps_abs=1e-6, eps_rel=1e-6, verbose=False)
    solver.solve(raise_error=False)  # the generated code begins at this penalty, and adapts it
    solver.update_settings(warm_starting=False)
    solver.codegen(
        str(folder), parameters="matrices", extension_name=None, include_codegen_src=True
    )
    return built(
        *(folder, rows, n, [folder / "workspace.c", *folder.glob("src/*.c")]),
        [folder, folder / "inc/public", folder / "inc/private"],
        includes='#include "osqp.h"\n#include "workspace.h"',
        setup="",
        solve=f"osqp_update_data_vec(&solver, given, given + {n}, given + {n + m});"
        " osqp_solve(&solver);",
        answer="solver.solution->x",
    )


def cell(times):
    mean, tail = 1e6 * times.mean(), 1e6 * np.percentile(times, 99)
    return f"{mean:,.{int(mean < 100)}f} ({tail:,.0f})"


def control(data):
    families, table, ratios = programs.families(data, 2000), [], []
    families["long masses"] = programs.masses(2000, np.random.default_rng(1), 12, 24)
    for name, family in families.items():
        _, solver, _, unseen = compiled.compiled(family)
        rows, peer = (
            np.hstack([unseen.q, unseen.lower.clip(min=-1e30), unseen.upper]),
            compiled.Daqp(unseen),
        )
        exact = np.stack([x[0] for x in peer.results()])
        with tempfile.TemporaryDirectory() as folder:
            own = ours(Path(folder, "ours"), solver, rows, "x", exact.shape[1])
            theirs, their_times = run(
                by_osqp(Path(folder, "osqp"), unseen, rows[:200]), rows[:200], rounds=2
            )
            turns = [(*run(own, rows), peer.own_times()) for _ in range(7)]
        times, daqp = (np.min([turn[place] for turn in turns], 0) for place in (1, 2))
        assert np.linalg.norm(turns[0][0] - exact) < 1e-5 * np.linalg.norm(exact)
        right = np.linalg.norm(theirs - exact[:200], axis=1) < 1e-3 * np.linalg.norm(
            exact[:200], axis=1
        )
        ratios.append((daqp.mean() / times.mean(), their_times.mean() / times.mean()))
        table.append(
            [
                name,
                *map(cell, (times, daqp, their_times)),
                f"{right.mean():.0%}",
                *(f"{x:.1f}×" for x in ratios[-1]),
            ]
        )
    table.append(
        [
            "geometric mean",
            *[""] * 4,
            *(f"{statistics.geometric_mean(x):.1f}×" for x in zip(*ratios, strict=True)),
        ]
    )
    header = ["µs: mean (99th percentile)", "exported", "DAQP", "OSQP", "OSQP's within 1e-3"]
    show([*header, "against DAQP", "against OSQP"], table)


TOLERANCE_NAMES = {
    "ECOS": ["feastol", "abstol", "reltol"],
    "SCS": ["eps_abs", "eps_rel"],
    "QOCO": ["abstol", "reltol"],
    "QOCOGEN": ["abstol", "reltol"],
}


def by_cvxpygen(folder, problem, batch, kind):
    """It keeps matrices by columns."""
    from cvxpygen import cpg

    updates, first = [], 0
    for name, values in batch.values.items():
        problem.param_dict[name].value, size = values[0], values[0].size
        updates.append(f"for (i = 0; i < {size}; i++) cpg_update_{name}(i, given[{first} + i]);")
        first += size
    with contextlib.redirect_stdout(io.StringIO()):
        cpg.generate_code(problem, str(folder), kind, wrapper=False)
    settings = [f"cpg_set_solver_{key}(tol);" for key in TOLERANCE_NAMES[kind]]
    settings += ["cpg_set_solver_warm_start(0);"] * (kind == "SCS")
    text = DRIVER.format(
        **{"samples": len(batch.samples), "inputs": first, "outputs": batch.truth.shape[1]},
        includes='#include "cpg_workspace.h"\n#include "cpg_solve.h"',
        setup=" ".join(settings),
        solve=" ".join([*updates, "cpg_solve();"]),
        answer=f"CPG_Result.prim->{batch.name}",
    )
    (folder / "c/src/cpg_example.c").write_text(text)
    build = ["cmake", "--build", folder / "build", "--target", "cpg_example", "-j2"]
    for words in (
        ["cmake", folder / "c", "-B", folder / "build", "-DCMAKE_BUILD_TYPE=Release"],
        build,
    ):
        subprocess.run(words, check=True, capture_output=True)
    shape = problem.var_dict[batch.name].shape

    def solve(own, tol, rounds=1):
        rows = np.hstack([x.reshape(len(x), -1, order="F") for x in own.values.values()])
        answers, times = run(folder / "build/cpg_example", rows, tol, rounds)
        return answers.reshape(len(rows), *shape, order="F"), times

    return solve


def cones(data, kinds=("ECOS", "SCS", "QOCO")):
    table, ratios = [], []
    for family in cone_benchmark.FAMILIES:
        problem, seen, few, unseen = cone_benchmark.batches_of(family)
        trial = cone_benchmark.trained(seen)
        tol = cone_benchmark.loosest(partial(cone_benchmark.by_compiled, trial), few)
        rows = np.hstack(
            [unseen.values[name].reshape(len(unseen.samples), -1) for name in trial.inputs]
        )
        with tempfile.TemporaryDirectory() as folder:
            solver, found = cone_benchmark.trained(seen, tol), {}
            program = ours(Path(folder, "ours"), solver, rows, unseen.name, unseen.truth.shape[1])
            for kind in kinds:
                solve = by_cvxpygen(Path(folder, kind), problem, unseen, kind)
                own = cone_benchmark.loosest(
                    lambda batch, x, solve=solve: [lambda: solve(batch, x)[0]], few
                )
                found[kind] = solve(unseen, own, 2)
            found = {"exported": run(program, rows, rounds=3), **found}
        ratios.append(min(found[x][1].mean() for x in kinds) / found["exported"][1].mean())
        cells = [
            f"{cell(times)}, {unseen.share_right(answers):.0%}" for answers, times in found.values()
        ]
        table.append([family.__name__, *cells, f"{ratios[-1]:.1f}×"])
    table.append(
        ["geometric mean", *[""] * (1 + len(kinds)), f"{statistics.geometric_mean(ratios):.1f}×"]
    )
    show(
        [
            "µs: mean (99th percentile), share within 1e-4",
            "exported",
            *kinds,
            "against the fastest",
        ],
        table,
    )


def custom(data):
    cones(data, ["QOCOGEN"])


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_jobs(__doc__, [control, cones, custom])
