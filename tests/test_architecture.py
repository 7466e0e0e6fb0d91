import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import unrolled

PACKAGE = Path(unrolled.__file__).parent
# A part may import only from its own line and from the lines above it.
LAYERS = [
    "errors _utils",
    "operators",
    "functions",
    "monotone",
    "problems schedules",
    "steps regularisers dynamics",
    "accelerations",
    "core",
    "algorithms",
    "kernels io",
    "solver worst_case",
    "noise",
    "modalities",
    "models",
    "tasks",
    "data",
    "evaluation",
    "training",
    "learning cli __main__",
]
RANK = {part: rank for rank, line in enumerate(LAYERS) for part in line.split()}
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
# Named tuples' methods, which are public in spite of their names.
NOT_PRIVATE = {"_replace", "_make", "_fields", "_field_defaults", "_asdict"}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NOT_PRIVATE


def imports_of_other_parts():
    """(file, part, the first name taken from within that part)."""
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom | ast.Import):
                for alias in node.names:
                    module = [node.module] if isinstance(node, ast.ImportFrom) else []
                    top, *rest = ".".join([*module, alias.name]).split(".")
                    if top == "unrolled" and rest and rest[0] not in (part_of(path), "__version__"):
                        yield path, rest[0], rest[1] if rest[1:] else None


def exports(part):
    """Its `__all__`, and what it imports "as" itself, which is for other folders alone."""
    names = set()
    for node in TREES[PACKAGE / part / "__init__.py"].body:
        if isinstance(node, ast.Assign) and node.targets[0].id == "__all__":
            names.update(ast.literal_eval(node.value))
        elif isinstance(node, ast.ImportFrom):
            names.update(alias.name for alias in node.names if alias.asname == alias.name)
    return names


def test_imports_point_one_way():
    upward = [
        (part_of(path), part, name)
        for path, part, name in imports_of_other_parts()
        if path != PACKAGE / "__init__.py" and RANK[part] > RANK[part_of(path)]
    ]
    assert upward == [("core", "kernels", "fused_answer")]  # at the call, for a network's kernel


def test_no_private_module_lies_at_the_root():
    assert not [path.name for path in PACKAGE.glob("*.py") if is_private(path.stem)]


def test_every_folder_says_its_job():
    for folder in {path.parent for path in TREES}:
        assert ast.get_docstring(TREES[folder / "__init__.py"]), folder


def test_other_folders_import_only_what_a_folder_exports():
    for path, part, name in imports_of_other_parts():
        if name is not None:
            assert not is_private(name), f"{path} imports {part}.{name}"
            assert not (PACKAGE / part).is_dir() or name in exports(part), f"{path}: {part}.{name}"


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
    def module(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    def run_time_imports(tree):
        body = [x for x in tree.body if not isinstance(x, ast.If)]  # without TYPE_CHECKING
        return {x.module for top in body for x in ast.walk(top) if isinstance(x, ast.ImportFrom)}

    graph = {
        module(path): run_time_imports(tree)
        for path, tree in TREES.items()
        if path.stem != "__init__"
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_only_the_modalities_ask_which_kind_a_measurement_is():
    words = {*unrolled.modalities.registered(), "gate", "grey_gate", "colour_spline", "vamp"}
    classes = {"Blur", "Coils", "SubsampledFourier", "Mask", "MessagePassing"}
    for path, tree in TREES.items():
        if RANK.get(part_of(path), 0) > RANK["modalities"]:
            for node in ast.walk(tree):
                is_test = getattr(getattr(node, "func", None), "id", "") == "isinstance"
                if is_test or isinstance(node, ast.Compare):
                    parts = list(ast.walk(node))
                    named = {x.value for x in parts if isinstance(x, ast.Constant)} & words
                    named |= {x.id for x in parts if isinstance(x, ast.Name)} & classes
                    assert not named, f"{path}:{node.lineno}"
