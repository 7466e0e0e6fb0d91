import ast
import subprocess
import sys
from pathlib import Path

import unrolled

PACKAGE = Path(unrolled.__file__).parent
# A part may import only from its own line and from the lines above it.
LAYERS = [
    "errors _tensors _checks _limits _numbers _files _resources _devices _layout",
    "operators _arguments _tiles",
    "functions _noise io",
    "monotone",
    "problems schedules",
    "steps regularisers dynamics",
    "accelerations",
    "_layer",
    "_network algorithms _implicit",
    "_solver _certificates worst_case",
    "kernels",
    "models",
    "_tv_method _tv _tv_restoration _lasso _trained _vetting data",
    "evaluation",
    "training",
    "cli __main__",
]
RANK = {part: rank for rank, line in enumerate(LAYERS) for part in line.split()}


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("unrolled"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                for name in set(names) - {"__version__"}:
                    assert RANK[name] <= RANK[own], f"{path} imports {name}"


def test_the_public_names_load_none_of_the_heavy_edges():
    program = (
        "import sys, unrolled\n"
        "[getattr(unrolled, name) for name in unrolled.__all__]\n"
        "print(*{'lightning', 'hydra', 'matplotlib', 'numba', 'scipy', 'cvxpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_every_public_name_is_in_the_reference():
    reference = "".join(
        (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")
        for page in ("api.md", "algorithms.md")
    )
    modules = [getattr(unrolled, name) for name in unrolled._MODULES]
    names = {name for module in (unrolled, *modules) for name in module.__all__}
    assert not {
        name for name in names if f"`{name}`" not in reference and f"`{name}(" not in reference
    }
