import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import unrolled
from unrolled._utils.names import HOMES
from unrolled.models._spec import MODALITIES

PACKAGE = Path(unrolled.__file__).parent
APPLICATIONS = {"imaging", "sparse", "programs"}
# A part may import only from its own line and from the lines above it.
LAYERS = [
    "errors _utils",
    "_native io modalities",
    "operators",
    "functions",
    "monotone",
    "problems schedules",
    "steps regularisers dynamics",
    "accelerations",
    "core",
    "algorithms",
    "solver worst_case",
    "models",
    "compiled",
    "training",
    " ".join(APPLICATIONS),
    "cli __main__ __init__",
]
IMAGING_LAYERS = [
    "io operators",
    "problems",
    "steps regularisers",
    "kernels noise camera models parts",
    "modalities",
    "tasks",
    "data",
    "evaluation",
    "training __init__",
]
RANK, IMAGING_RANK = (
    {part: rank for rank, line in enumerate(lines) for part in line.split()}
    for lines in (LAYERS, IMAGING_LAYERS)
)
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
# Named tuples' methods, which are public in spite of their names.
NOT_PRIVATE = {"_replace", "_make", "_fields", "_field_defaults", "_asdict"}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NOT_PRIVATE


def is_for_type_checkers(node):
    return isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"


def imports_in(nodes):
    """The dotted names, less "unrolled"."""
    for node in (each for top in nodes for each in ast.walk(top)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            for alias in node.names:
                module = [node.module] if isinstance(node, ast.ImportFrom) else []
                top, *rest = ".".join([*module, alias.name]).split(".")
                if top == "unrolled" and rest and rest[0] != "__version__":
                    yield rest


def imports():
    """(file, dotted name), but for the lazy names, which a test of their own holds to the table."""
    for path, tree in TREES.items():
        is_lazy = module_of(path) in HOMES
        body = [x for x in tree.body if not (is_lazy and is_for_type_checkers(x))]
        yield from ((path, name) for name in imports_in(body))


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def exports(folder):
    """Its `__all__`, and what it imports "as" itself, which is for other folders alone."""
    names = set()
    for node in TREES[folder / "__init__.py"].body:
        if isinstance(node, ast.Assign) and node.targets[0].id == "__all__":
            names.update(ast.literal_eval(node.value))
        elif isinstance(node, ast.ImportFrom):
            names.update(alias.name for alias in node.names if alias.asname == alias.name)
    return names


def test_imports_point_one_way():
    assert not [(path, name) for path, name in imports() if RANK[name[0]] > RANK[part_of(path)]]


def test_no_application_imports_another():
    for path, name in imports():
        assert len({part_of(path), name[0]} & APPLICATIONS) < 2, f"{path} imports {name}"


def test_imports_point_one_way_within_imaging():
    for path, name in imports():
        if part_of(path) == name[0] == "imaging":
            own = path.relative_to(PACKAGE).parts[1].removesuffix(".py")
            assert IMAGING_RANK[name[1]] <= IMAGING_RANK[own], f"{path} imports {name}"


def test_no_module_reaches_an_application_through_a_lazy_name():
    lazy = {
        (module.removeprefix("unrolled."), name)
        for module, homes in HOMES.items()
        for name in " ".join(homes.values()).split()
    }
    assert not [(path, name) for path, name in imports() if tuple(name) in lazy]


def test_type_checkers_see_the_lazy_names_where_they_are():
    for path, tree in TREES.items():
        if homes := HOMES.get(module_of(path)):
            seen = set(map(".".join, imports_in(filter(is_for_type_checkers, tree.body))))
            assert seen == {f"{home}.{x}" for home, names in homes.items() for x in names.split()}


def test_a_users_own_problem_loads_no_imaging(tmp_path):
    program = """if True:
        import sys, torch, unrolled
        from unrolled import algorithms, functions, operators, problems

        b = torch.randn(12, 8).double()
        f, g = functions.LeastSquares(b), functions.L1(1.0)
        own = problems.Constrained(f, g, operators.FiniteDifferences(1), x=b)
        for problem in (own, problems.QuadraticProgram(torch.eye(8), b, lower=0)):
            network = unrolled.unroll(algorithms.ip_admm(), 2)
            unrolled.save(unrolled.fit(network, problem, steps=2), "own.safetensors")
            unrolled.solve(problem, prefix=unrolled.load("own.safetensors"))
        print(*[name for name in sys.modules if name.startswith("unrolled.imaging")])
    """
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=tmp_path)
    assert loaded.strip() == ""


def test_no_private_module_lies_at_the_root():
    assert not [path.name for path in PACKAGE.glob("*.py") if is_private(path.stem)]


def test_every_folder_says_its_job():
    for folder in {path.parent for path in TREES}:
        assert ast.get_docstring(TREES[folder / "__init__.py"]), folder


def test_other_folders_import_only_what_a_folder_exports():
    for path, (part, *rest) in imports():
        folder = PACKAGE / part
        while rest and (folder / rest[0]).is_dir():
            folder /= rest.pop(0)
        if rest and folder != path.parent:
            assert not any(map(is_private, rest)), f"{path} imports {folder.name}.{rest}"
            is_module = not folder.is_dir() or (folder / f"{rest[0]}.py").exists()
            assert is_module or rest[0] in exports(folder), f"{path}: {folder.name}.{rest}"


def test_no_folder_uses_the_private_members_of_another():
    homes = {}
    for path, tree in TREES.items():
        for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            methods = [node.name for node in kind.body if isinstance(node, ast.FunctionDef)]
            stored = [
                getattr(node, "attr", getattr(node, "id", ""))
                for node in ast.walk(kind)
                if isinstance(getattr(node, "ctx", None), ast.Store)
            ]
            for name in filter(is_private, methods + stored):
                homes.setdefault(name, set()).add(part_of(path))
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr in homes:
                assert part_of(path) in homes[node.attr], f"{path} uses {node.attr}"


def test_the_public_names_load_none_of_the_heavy_edges():
    program = (
        "import sys, unrolled\n"
        "[getattr(unrolled, name) for name in unrolled.__all__]\n"
        "print(*{'lightning', 'hydra', 'matplotlib', 'numba', 'scipy', 'cvxpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_a_class_name_has_one_meaning():
    classes = [x for tree in TREES.values() for x in tree.body if isinstance(x, ast.ClassDef)]
    counts = Counter(kind.name for kind in classes if not is_private(kind.name))
    assert not [name for name, count in counts.items() if count > 1]


def test_the_modules_of_a_folder_form_no_cycle():
    def run_time_imports(tree):
        body = [x for x in tree.body if not isinstance(x, ast.If)]  # without TYPE_CHECKING
        return {x.module for top in body for x in ast.walk(top) if isinstance(x, ast.ImportFrom)}

    graph = {
        module_of(path): run_time_imports(tree)
        for path, tree in TREES.items()
        if path.stem != "__init__"
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_only_the_modalities_ask_which_kind_a_measurement_is():
    words = {*MODALITIES.everything(), "gate", "grey_gate", "colour_spline", "vamp"}
    classes = {"Blur", "Coils", "SubsampledFourier", "Mask", "MessagePassing"}
    for path, tree in TREES.items():
        inner = path.relative_to(PACKAGE).parts[1] if part_of(path) == "imaging" else None
        is_above = IMAGING_RANK.get(inner, 0) > IMAGING_RANK["modalities"]
        if is_above or (not inner and RANK[part_of(path)] >= RANK["models"]):
            for node in ast.walk(tree):
                is_test = getattr(getattr(node, "func", None), "id", "") == "isinstance"
                if is_test or isinstance(node, ast.Compare):
                    parts = list(ast.walk(node))
                    named = {x.value for x in parts if isinstance(x, ast.Constant)} & words
                    named |= {x.id for x in parts if isinstance(x, ast.Name)} & classes
                    assert not named, f"{path}:{node.lineno}"
