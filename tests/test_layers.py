"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "refobjects"
LAYERS = [
    ["errors"],
    ["protocol"],
    ["store"],
    ["engine"],
    ["generators"],
    ["evolution"],
    ["membership"],
    ["results"],
    ["inspection"],
    ["orm", "sync"],
    ["migrations"],
    ["adopt"],
    ["replica"],
    ["cli"],
]
MAY_IMPORT = {
    name: {lower for below in LAYERS[:at] for lower in below}
    for at, layer in enumerate(LAYERS)
    for name in layer
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imports(path):
    """The package's modules that a file imports, within functions and for typing too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "refobjects":
            module = node.module.removeprefix("refobjects").lstrip(".")
            for alias in node.names:
                inner = f"{module}.{alias.name}".lstrip(".")
                yield inner if inner in MODULES else module


def test_each_layer_imports_only_those_below_it():
    upward = [
        (name, imported)
        for name, path in MODULES.items()
        for imported in imports(path)
        if imported.split(".")[0] not in {layer := name.split(".")[0], *MAY_IMPORT[layer]}
    ]
    assert upward == []


def test_no_modules_import_each_other():
    graph = {name: set(imports(path)) - {name} for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_protocol_knows_no_database():
    for path in (PACKAGE / "protocol").glob("*.py"):
        assert "sqlite3" not in path.read_text("utf-8")
