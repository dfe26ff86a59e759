"""Imports point one way, and each job stays in its own package."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import refobjects
from refobjects.store.file_format import format_sql

PACKAGE = Path(__file__).parents[1] / "refobjects"
# What each part stands on. It may import those, and all that lies under them.
LAYERS = {
    "asyncio": {"replica"},
    "cli": {"replica", "adopt"},
    "testing": {"replica"},
    "replica": {"migrations", "arguments"},
    "arguments": {"orm", "sync"},
    "adopt": {"orm"},
    "migrations": {"orm"},
    "orm": {"inspection"},
    "sync": {"inspection"},
    "inspection": {"membership", "results"},
    "membership": {"evolution"},
    "tidying": {"evolution"},
    "evolution": {"generators"},
    "generators": {"engine"},
    "results": {"tidying"},
    "engine": {"store"},
    "store": {"protocol"},
    "protocol": {"errors"},
    "errors": set(),
    "_pyinstaller": set(),
}
INNER_LAYERS = {
    "orm": {
        "model": {"sessions"},
        "watching": {"sessions"},
        "sessions": {"declaring", "driver"},
        "declaring": {"compat"},
        "driver": {"compat"},
        "compat": set(),
    },
    "migrations": {
        "environment": {"authoring"},
        "completing": {"running", "locating", "listening"},
        "listening": set(),
        "authoring": {"running", "locating"},
        "starting": {"running", "locating"},
        "running": {"operations"},
        "operations": {"backfills"},
        "backfills": set(),
        "locating": set(),
        "guarding": set(),
    },
}
# The module of store/ that writes each bookkeeping table.
OWNERS = {
    "store": ["state", "identity", "member"],
    "catalog": ["key"],
    "local_values": ["local"],
    "notes": ["note"],
    "log": ["log", "run", "newer"],
    "held": ["held"],
    "objects": ["object"],
    "fields": ["parked", "stamp"],
    "outrefs": ["outref", "conflict"],
    "inrefs": ["inref"],
    "deletions": ["deletion", "hidden", "reliance"],
    "feed": ["feed"],
    "merging.states": ["merged"],
    "merging.trash": ["trash"],
    "merging.cycles": ["cycle"],
}
TABLES = re.findall(r"CREATE TABLE _ro_(\w+)", format_sql())
# One table, or all of them by their prefix. Temporary triggers and functions share the prefix.
BOOKKEEPING = re.compile(rf"_ro_(?:(?:{'|'.join(TABLES)})\b|\W)")
WRITE = re.compile(r"\b(?:INTO|UPDATE|DELETE\s+FROM)\s+_ro_(\w+)")
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}
PACKAGES = sorted({path.parent for path in MODULES.values()})


def under(layers, name):
    return {lower for below in layers[name] for lower in (below, *under(layers, below))}


MAY_IMPORT = {name: under(LAYERS, name) for name in LAYERS}


def imports(path):
    """The package's modules that a file imports, within functions and for typing too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "refobjects":
            module = node.module.removeprefix("refobjects").lstrip(".")
            for alias in node.names:
                inner = f"{module}.{alias.name}".lstrip(".")
                yield inner if inner in MODULES else module
        elif isinstance(node, ast.Import):
            names = (alias.name.partition(".") for alias in node.names)
            yield from (module for top, _, module in names if top == "refobjects")


def test_each_layer_imports_only_those_below_it():
    upward = [
        (name, imported)
        for name, path in MODULES.items()
        for imported in imports(path)
        if imported.split(".")[0] not in {layer := name.split(".")[0], *MAY_IMPORT[layer]}
    ]
    assert upward == []


@pytest.mark.parametrize("package", INNER_LAYERS)
def test_so_does_each_group_within_a_package(package):
    parts = {name: name.split(".")[1] for name in MODULES if name.startswith(f"{package}.")}
    upward = [
        (name, imported)
        for name, part in parts.items()
        for imported in imports(MODULES[name])
        if parts.get(imported, part) not in {part, *under(INNER_LAYERS[package], part)}
    ]
    assert upward == []


def test_no_modules_import_each_other():
    graph = {name: set(imports(path)) - {name} for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_protocol_knows_no_database():
    for path in (PACKAGE / "protocol").glob("*.py"):
        assert "sqlite3" not in path.read_text("utf-8")


def test_only_the_store_and_the_checker_know_the_bookkeeping_tables():
    knowing = {
        name for name, path in MODULES.items() if BOOKKEEPING.search(path.read_text("utf-8"))
    }
    assert knowing >= {f"store.{owner}" for owner in OWNERS}
    assert {n for n in knowing if not n.startswith(("store.", "inspection.checker."))} == set()


def test_one_module_writes_each_bookkeeping_table():
    """Apart from `transfer`, which copies them all."""
    owners = {table: f"store.{owner}" for owner, tables in OWNERS.items() for table in tables}
    writers = {
        (table, name)
        for name, path in MODULES.items()
        for table in WRITE.findall(path.read_text("utf-8"))
        if name != "store.transfer"
    }
    assert sorted(owners) == sorted(TABLES)
    assert writers == set(owners.items())


def test_the_public_results_are_in_one_place():
    page = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    section = page.partition("## Results")[2].partition("\n## ")[0]
    listed = re.findall(r"^\| `(\w+)` \|", section, re.M)
    assert {getattr(refobjects, name).__module__ for name in listed} == {"refobjects.results"}


@pytest.mark.parametrize("folder", PACKAGES, ids=lambda folder: folder.name)
def test_a_package_is_small_and_says_where_to_start(folder):
    assert len([path for path in folder.iterdir() if path.is_file()]) <= 20
    introduction = ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))
    assert re.search(r"[Ss]tart with `", introduction)
