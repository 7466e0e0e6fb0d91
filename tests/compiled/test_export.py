"""Exported C, compiled and held to the solver in Python."""

import ctypes
import re
import shutil
import subprocess
import warnings
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from families import FAMILIES, cone_model, cone_values, program_data, wide_box

import unrolled
from unrolled import algorithms
from unrolled.errors import InputError, NotApplicableError

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
LAYERS = {
    "ip_admm alone": ("terraces", algorithms.ip_admm(3.0), None),
    "Kim alone": ("lasso", algorithms.accelerated_admm(), None),
    "Anderson first": ("program", algorithms.anderson_admm(window=3), 1e-6),
    "layers and ADMM": ("blocks", algorithms.anderson_admm(), 1e-6),
}
QUICK = ["program", "cones", "lasso", "blocks", "ip_admm alone", "changing"]
KINDS = [*FAMILIES, *LAYERS, "cones", "changing cones"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"there is no {program}")


def shell(*words, folder=None):
    done = subprocess.run(
        list(map(str, words)), cwd=folder, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@cache
def solver_of(kind):
    if "cones" in kind:
        return unrolled.compile(
            unrolled.from_cvxpy(cone_model(), **cone_values(by_sample=kind != "cones")), learn=False
        )
    name, layer, tol = LAYERS.get(kind, (kind, None, 1e-6))
    return unrolled.compile(
        FAMILIES[name]().problem, layer and unrolled.unroll(layer, 6), tol=tol, learn=False
    )


class Exported:
    def __init__(self, solver, folder, dtype="float64"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "float32 cannot")
            solver.export_c(folder, dtype=dtype)
        shell(
            "cc",
            *STRICT,
            "-Wdouble-promotion",
            "-O1",
            "-shared",
            "-fPIC",
            "solver.c",
            "-o",
            "solver.so",
            "-lm",
            folder=folder,
        )
        self.library, self.dtype = ctypes.CDLL(str(folder / "solver.so")), dtype
        members = re.search(r"{([^{]*)} solver_output", (folder / "solver.h").read_text())[1]
        arrays = [
            (name, dtype, int(size)) for name, size in re.findall(r"real (\w+)\[(\d+)\]", members)
        ]
        scores = [("objective", dtype), ("residual", dtype), ("iterations", "i4"), ("status", "i4")]
        self.output, self.work = (
            np.zeros(1, [(a, b, (c,)) for a, b, c in arrays] + scores),
            np.full(10**5, np.nan),
        )

    def __call__(self, inputs, is_cold=True, most=None):
        given = np.concatenate([np.ravel(x) for x in inputs.values()]).astype(self.dtype)
        if is_cold:
            self.library.solver_reset(self.work.ctypes)
        if most:
            self.work.view("i4")[0] = most
        status = self.library.solver_solve(self.work.ctypes, given.ctypes, self.output.ctypes)
        assert status == self.output["status"][0]
        return self.output[0].copy()


def mixtures(solver, count=12):
    """New inputs between the stored ones, which are feasible where the matrices are fixed."""
    examples, rng = solver._inputs.examples, np.random.default_rng(0)
    for share in rng.dirichlet(np.full(8, 0.2), count) + 1e-9:
        yield {
            key: (share / share.sum() @ np.broadcast_to(x, (8, x.shape[1]))).reshape(
                solver.inputs[key]
            )
            for key, x in examples.items()
        }


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        pytest.param(
            x, y, marks=[pytest.mark.slow] * (x not in QUICK[: 2 if y == "float32" else None])
        )
        for x in KINDS
        for y in ("float64", "float32")
    ],
)
def test_it_gives_the_answers_of_the_solver_in_python(kind, dtype, tmp_path):
    solver = solver_of(kind)
    exported, compared = Exported(solver, tmp_path, dtype), 0
    for inputs in mixtures(solver):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", unrolled.errors.ConvergenceWarning)
            expected, found = solver(**inputs), exported(inputs)
        if expected.status == "infeasible":
            assert found["status"] > 0
            continue
        tol, compared = (
            1e-9
            if dtype == "float64" and "alone" in kind
            else 3e-5
            if dtype == "float64"
            else 1e-2,
            compared + 1,
        )
        assert found["status"] == 0 and found["objective"] == pytest.approx(
            expected.objective, tol, tol
        )
        for name, x in (expected.variables or {"x": expected.x}).items():
            assert np.allclose(found[name], np.ravel(x), 10 * tol, 10 * tol)
        if dtype == "float64" and kind in ("program", "lasso", "blocks", "ip_admm alone"):
            assert np.allclose(found["dual"], expected.dual.ravel(), 1e-4, 1e-4)
    assert compared > 4


@pytest.mark.parametrize("kind", ["program", "blocks", "Anderson first"])
def test_warm_starts_limits_and_bad_input(kind, tmp_path):
    exported = Exported(solver_of(kind), tmp_path)
    inputs = max(mixtures(solver_of(kind)), key=lambda x: exported(x)["iterations"])
    cold, warm = exported(inputs), exported(inputs, False)
    assert warm["status"] == 0 and warm["iterations"] < cold["iterations"] / 2
    for name in inputs:
        broken = inputs | {name: np.where(np.arange(inputs[name].size) == 2, np.nan, inputs[name])}
        assert exported(broken, False)["status"] == -1
    assert np.allclose(exported(inputs, False)["x"], cold["x"], atol=1e-5)
    stopped = exported(inputs, most=1)
    assert (stopped["status"], stopped["iterations"]) == (1, 1)
    assert np.array_equal(exported(inputs)["x"], cold["x"])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_infeasible_problem_is_named_and_spoils_no_later_one(dtype, tmp_path):
    exported = Exported(solver_of("program"), tmp_path, dtype)
    inputs = {key: program_data(1, 1)[key][0] for key in ("q", "lower", "upper")}
    apart = {key: np.r_[inputs[key][:-1], far] for key, far in (("lower", 50), ("upper", 60))}
    assert exported(inputs | apart)["status"] == 2
    assert exported(inputs, False)["status"] == 0
    assert exported(inputs | {"lower": inputs["upper"] + 1})["status"] == -1


def test_float32_says_when_the_tolerance_is_out_of_reach(tmp_path):
    with pytest.warns(UserWarning, match="float32 cannot reach tol=1e-06"):
        solver_of("program").export_c(tmp_path, dtype="float32")
    assert "float32 cannot reach" in (tmp_path / "README.md").read_text()
    assert not [
        path for path in tmp_path.glob("solver*") if re.search(r"\bdouble\b", path.read_text())
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        unrolled.compile(FAMILIES["program"]().problem, tol=1e-3, learn=False).export_c(
            tmp_path, dtype="float32"
        )


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", pytest.param("clang", marks=needs("clang"))])
@pytest.mark.parametrize(
    "kind",
    [
        "equations",
        "changing",
        "wide lasso",
        "simplex",
        "Kim alone",
        "layers and ADMM",
        "changing cones",
    ],
)
def test_it_is_clean_under_warnings_and_sanitisers(kind, compiler, tmp_path):
    solver_of(kind).export_c(tmp_path)
    for flags in ("-O3", "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"):
        said = shell(
            "make", "-B", "check", f"CC={compiler}", f"CFLAGS=-Werror {flags}", folder=tmp_path
        )
        assert said.count("as expected") == 8


@needs("c++")
def test_two_solvers_link_into_one_cpp_program_with_no_heap_or_globals(tmp_path):
    sizes = []
    for name, kind in (("first", "program"), ("second", "cones")):
        solver_of(kind).export_c(tmp_path / name, name)
        shell(
            "cc",
            *STRICT,
            "-O2",
            "-fno-pie",
            "-fno-stack-protector",
            "-c",
            f"{name}/{name}.c",
            folder=tmp_path,
        )
        symbols = [
            line.split()[-2:] for line in shell("nm", f"{name}.o", folder=tmp_path).splitlines()
        ]
        assert {x for kind, x in symbols if kind == "T"} == {f"{name}_reset", f"{name}_solve"}
        assert {x for kind, x in symbols if kind == "U"} <= {
            "memcpy",
            "memset",
            "memmove",
            "sqrt",
            "fabs",
        }
        assert {kind for kind, _ in symbols} <= set("TtUrR")
        sizes.append(
            int(
                re.search(r"workspace \| ([\d,]+)", (tmp_path / name / "README.md").read_text())[
                    1
                ].replace(",", "")
            )
        )
    (tmp_path / "both.cpp").write_text(
        '#include <cstdio>\n#include "first/first.h"\n#include "second/second.h"\n'
        "int main() { static first_workspace a; static second_workspace b;\n"
        "first_reset(&a); second_reset(&b);\n"
        'std::printf("%zu %zu", sizeof a, sizeof b); }\n'
    )
    shell(
        "c++",
        *STRICT[1:],
        "-no-pie",
        "both.cpp",
        "first.o",
        "second.o",
        "-o",
        "both",
        folder=tmp_path,
    )
    assert list(map(int, shell(tmp_path / "both").split())) == pytest.approx(sizes, abs=16)


@pytest.mark.slow
@needs("cmake")
def test_the_command_writes_a_folder_whose_example_can_fail(cli):
    unrolled.save(solver_of("program"), "solver.safetensors")
    cli("export", "solver.safetensors", "-o", "c", "--name", "mpc")
    assert "--overwrite" in cli("export", "solver.safetensors", "-o", "c", status=2)
    shell("cmake", "c", "-B", "build")
    shell("cmake", "--build", "build")
    assert "WRONG" not in shell("build/example")
    data = Path("c/mpc_data.h")
    data.write_text(re.sub(r"(P_BY_COLUMNS\[\d+\] = {\s*)", r"\g<1>1 + ", data.read_text()))
    assert subprocess.run(["make", "-C", "c", "check"], capture_output=True).returncode


@pytest.mark.parametrize("name", ["example", "9 lives */ é", "int", "solver_input", "a$NAME"])
def test_any_names_make_safe_c(name, tmp_path):
    words = [
        "int",
        "a*/b\n#error ??/",
        "a b",
        "a_b",
        "NAN",
        "N",
        "été",
        "solver_real",
        "$NAME",
        "class",
        "H",
        "DEPTH",
        "x",
        "start",
    ]
    parameters = [cp.Parameter(name=word, value=float(k)) for k, word in enumerate(words)]
    variables = [
        cp.Variable(name=word)
        for word in ("status", "RANK", "/*", "objective", "ABS", "solver_output")
    ]
    problem = cp.Problem(
        cp.Minimize(sum(cp.square(x - sum(parameters[k:])) for k, x in enumerate(variables)))
    )
    unrolled.compile(unrolled.from_cvxpy(problem), learn=False).export_c(tmp_path, name)
    assert all(path.read_text("utf-8").isascii() for path in tmp_path.iterdir())
    assert "as expected" in shell("make", "check", "CFLAGS=-Werror", folder=tmp_path)


def test_what_cannot_be_exported_is_named(tmp_path):
    x = cp.Variable()
    solver = unrolled.compile(unrolled.from_cvxpy(cp.Problem(cp.Minimize(cp.exp(x) - x))))
    with pytest.raises(NotApplicableError, match="no kernel runs its cones"):
        solver.export_c(tmp_path)
    with pytest.raises(InputError, match="dtype must be one of"):
        solver_of("program").export_c(tmp_path, dtype="float16")
    assert not list(tmp_path.iterdir())


STARTUP = """
extern void _start(void);
static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switches the floating-point unit on */
    _start();
}
__attribute__((section(".vectors"), used))
void (*const vectors[])(void) = {(void (*)(void))0x20010000, reset};
"""


@pytest.mark.slow
@needs("arm-none-eabi-gcc")
@pytest.mark.filterwarnings("ignore:float32 cannot")
@pytest.mark.parametrize("kind", ["Anderson first", "cones"])
def test_float32_runs_on_an_emulated_cortex_m4f_with_no_double(kind, tmp_path):
    solver_of(kind).export_c(tmp_path, dtype="float32")
    compiler = [
        "arm-none-eabi-gcc",
        "-mcpu=cortex-m4",
        "-mthumb",
        "-mfloat-abi=hard",
        "-mfpu=fpv4-sp-d16",
        "-O2",
    ]
    shell(*compiler, *STRICT, "-c", "solver.c", folder=tmp_path)
    assert set(shell("arm-none-eabi-nm", "-u", "solver.o", folder=tmp_path).split()) <= {
        "U",
        "memcpy",
        "memset",
        "memmove",
        "sqrtf",
    }
    if not shutil.which("qemu-system-arm"):
        pytest.skip("it compiled, but there is no QEMU to run it")
    (tmp_path / "startup.c").write_text(STARTUP)
    link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", "example.elf"]
    shell(*compiler, "startup.c", "example.c", "solver.o", *link, folder=tmp_path)
    board = [
        "-M",
        "mps2-an386",
        "-nographic",
        "-nic",
        "none",
        "-semihosting",
        "-kernel",
        "example.elf",
    ]
    assert shell("qemu-system-arm", *board, folder=tmp_path).count("as expected") == 8


def test_a_wide_box_hides_no_contradiction(tmp_path):
    problem, lower = wide_box(1e6)
    solver = unrolled.compile(problem, learn=False)
    exported = Exported(solver, tmp_path)
    assert list(solver.inputs) == ["lower"] and exported({"lower": lower[1]})["status"] > 0
