"""The direction of imports between the rooms of the package. docs/developing.md draws the same map."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"ctqmc": "ctqmc", "kernels": "ctqmc.kernels", "postproc": "ctqmc.postproc"}

# A room may import those that it lists, and whatever they may.
MAY_IMPORT = {
    "kernels": [],
    "postproc.base": [],
    "postproc.data": ["postproc.base"],
    "postproc.statistics": ["postproc.data"],
    "postproc.vertex": ["postproc.statistics"],
    "postproc.result": ["postproc.vertex"],
    "postproc.ladder": ["postproc.result"],
    "postproc.dga": ["postproc.ladder"],
    "postproc.io": ["postproc.result"],
    "postproc.report": ["postproc.result"],
    "postproc": ["postproc.io"],
    "version": [],
    "system": ["postproc.base"],
    "impurity": ["postproc.data"],
    "qmc": ["impurity", "system", "kernels", "postproc.vertex"],
    "lattice": ["impurity", "system", "postproc", "postproc.dga"],
    "case": ["lattice", "kernels"],
    "dmft": ["case"],
    "ed": ["dmft"],
    "exchange": ["case"],
    "job": ["qmc", "dmft", "postproc.report"],
    "commands": ["job", "ed", "exchange", "version"],
    "cli": ["commands"],
    "__main__": ["cli"],
    "": ["job", "version"],
}


def source_modules():
    for folder, package in FOLDERS.items():
        for path in sorted((ROOT / folder).rglob("*.py")):
            parts = [package, *path.relative_to(ROOT / folder).with_suffix("").parts]
            yield ".".join(parts).removesuffix(".__init__"), ".".join(parts[:-1]), ast.parse(path.read_text())


MODULES = {name: (package, tree) for name, package, tree in source_modules()}


def imported_by(name):
    """Those inside functions and under TYPE_CHECKING too."""
    package, tree = MODULES[name]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{a.name}" if f"{source}.{a.name}" in MODULES else source for a in node.names)


IMPORTS = {name: set(imported_by(name)) for name in MODULES}


def room_of(module):
    parts = module.split(".")[1:]
    return ".".join(parts[: 2 if parts[:1] == ["postproc"] else 1])


def within_reach(room):
    return {room}.union(*map(within_reach, MAY_IMPORT[room]))


def test_the_map_has_every_room_and_no_cycle():
    assert {room_of(name) for name in MODULES} == set(graphlib.TopologicalSorter(MAY_IMPORT).static_order())


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_follow_the_map(room):
    strays = [
        (name, target)
        for name in MODULES
        for target in IMPORTS[name] & MODULES.keys()
        if room_of(name) == room and room_of(target) not in within_reach(room)
    ]
    assert strays == []


def test_no_modules_import_each_other():
    own = {name: (targets & MODULES.keys()) - {name} for name, targets in IMPORTS.items()}
    assert set(graphlib.TopologicalSorter(own).static_order()) == MODULES.keys()


def test_one_module_imports_mpi4py():
    users = [name for name, targets in IMPORTS.items() if any(target.startswith("mpi4py") for target in targets)]
    assert users == ["ctqmc.system.parallel"]
