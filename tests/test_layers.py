"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import pyomo_sonc

PACKAGE = Path(pyomo_sonc.__file__).parent
LAYERS = [
    {"__init__", "__main__", "cli", "explain", "plots", "formats", "toolkit"},
    {"plugins"},
    {"translate"},
    {"search"},
    {"proof"},
    {"relax"},
    {"sonc"},
    {"presolve", "lp", "nlp"},
    {"algebra"},
    {"support", "errors", "tolerances"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    path.relative_to(PACKAGE).with_suffix("").parts: [n.split(".") for n in imported_names(path)]
    for path in PACKAGE.rglob("*.py")
}


def own_imports(module):
    """The project's modules that this one imports."""
    for package, *rest in IMPORTS[module]:
        if package == "pyomo_sonc":
            prefixes = [tuple(rest[:k]) for k in range(len(rest), -1, -1)]
            options = [o for prefix in prefixes for o in (prefix, (*prefix, "__init__"))]
            yield next(option for option in options if option in IMPORTS)


def test_imports_point_down_the_layers():
    upward = [
        (module, target)
        for module in IMPORTS
        for target in own_imports(module)
        if LEVEL[target[0]] < LEVEL[module[0]]
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(own_imports(module)) - {module} for module in IMPORTS}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(IMPORTS)


def test_pyomo_stays_in_the_top_three_layers():
    users = {module[0] for module, names in IMPORTS.items() if any(n[0] == "pyomo" for n in names)}
    assert "plugins" in users
    assert users <= LAYERS[0] | LAYERS[1] | LAYERS[2]
