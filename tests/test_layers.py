"""Imports point down the rooms and form no cycle, and the lower rooms touch arrays only."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    ["__init__", "__main__", "api", "cli", "report"],
    ["workflows"],
    ["analyses"],
    ["fitting"],
    ["risk"],
    ["simulation", "aggregation"],
    ["records"],
    ["model"],
    ["results"],
    ["job"],
    ["engine"],
    ["copulas", "distributions", "sampling"],
    ["errors", "interval", "kernel_cache", "mapping", "names", "notes", "numerics", "source", "specs", "version"],
]
DEPTH = {room: depth for depth, rooms in enumerate(LAYERS) for room in rooms}
BASE = len(LAYERS) - 1
# The deepest room that may import each library.
SURFACE_LIBRARIES = ["typer", "rich", "matplotlib", "jinja2"]
FILE_LIBRARIES = ["dask", "distributed", "zarr", "xarray", "pandas", "pydantic", "pathlib", "os", "filelock", "obstore"]
REACH = dict.fromkeys(SURFACE_LIBRARIES, 0) | dict.fromkeys(FILE_LIBRARIES, DEPTH["engine"])
ARRAYS_ONLY = ["fitting", "simulation", "aggregation"]

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text()
    for path in (ROOT / "ghdask").rglob("*.py")
}


def imports(source, modules):
    """Every import, wherever it stands: in a function or under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would slip past this check"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def room_of(module):
    return module.split(".")[1] if "." in module else "__init__"


def refuse_cycles(sources, group=lambda module: module):
    graph = {}
    for module, source in sources.items():
        # A worker imports the bare package only to read its version.
        used = {group(name) for name in imports(source, sources) if name in sources and name != "ghdask"}
        graph.setdefault(group(module), set()).update(used - {group(module)})
    TopologicalSorter(graph).prepare()


def test_imports_point_down():
    for module, source in SOURCES.items():
        room = room_of(module)
        for name in imports(source, SOURCES):
            if (module, name) == ("ghdask.kernel_cache", "pathlib"):
                continue
            assert DEPTH[room] <= REACH.get(name.split(".")[0], BASE), f"{module} imports {name}"
            assert room not in ARRAYS_ONLY or name.split(".")[0] not in FILE_LIBRARIES, f"{module} imports {name}"
            if name.startswith("ghdask."):
                assert DEPTH[room_of(name)] >= DEPTH[room], f"{module} imports {name}"
                if room == "engine":
                    assert DEPTH[room_of(name)] in (DEPTH["engine"], BASE), f"{module} knows of {name}"


def test_no_modules_and_no_rooms_form_a_cycle():
    refuse_cycles(SOURCES)
    refuse_cycles(SOURCES, room_of)


def test_a_deferred_import_does_not_hide_a_cycle():
    with pytest.raises(CycleError):
        refuse_cycles({"ghdask.a": "from ghdask.b import x", "ghdask.b": "def f():\n    from ghdask import a"})
