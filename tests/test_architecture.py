import ast
import subprocess
import sys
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
    "solver worst_case",
    "kernels io",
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
    for path, part, _ in imports_of_other_parts():
        if path != PACKAGE / "__init__.py":
            assert RANK[part] <= RANK[part_of(path)], f"{path} imports {part}"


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
