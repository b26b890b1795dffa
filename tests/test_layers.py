"""Imports run one way."""

import ast
from pathlib import Path

import maxent_irl

PACKAGE = Path(maxent_irl.__file__).parent
LAYERS = [
    *("errors", "limits", "network", "io", "utilities", "coefficients", "recipes", "rewards", "bellman"),
    *("classes", "preset", "mixing", "model", "blueprints", "saving"),
    *("estimation", "prediction", "baselines", "report", "runners", "__main__"),
]


def imports():
    """(file, its layer, the parts of a module's name that it imports)"""
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    yield path, layer, [*filter(None, getattr(node, "module", "").split(".")), *alias.name.split(".")]


def test_no_module_imports_a_later_layer():
    ours = [(path, layer, name[1]) for path, layer, name in imports() if name[0] == "maxent_irl" and name[1:]]
    ours = [entry for entry in ours if entry[1] != "__init__" and entry[2] in LAYERS]
    assert [(path, other) for path, layer, other in ours if LAYERS.index(other) > LAYERS.index(layer)] == []
    assert [path for path, layer, other in ours if layer == "bellman" and other in ("io", "rewards")] == []


def test_only_the_runners_import_hydra():
    assert {layer for _, layer, name in imports() if name[0] in ("hydra", "omegaconf")} == {"runners"}
