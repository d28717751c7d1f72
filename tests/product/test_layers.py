import ast
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import typer.main

from graduant.cli.main import app

ROOT = Path(__file__).parents[2]
LAYERS = [
    "api",
    "cli",
    "flows",
    "reports",
    "tasks",
    "expectations",
    "warehouse",
    "extracts",
    "config",
    "actuarial",
]
SUBJECTS = {
    "engine": 0,
    "sources": 1,
    "population": 2,
    "portfolio": 2,
    "states": 2,
    "table": 3,
    "solvency": 4,
    "causes": 4,
}
HEAVY = [
    "prefect",
    "great_expectations",
    "duckdb",
    "polars",
    "pandas",
    "numpy",
    "scipy",
    "matplotlib",
    "pydantic",
]


def imports(path):
    package = ["graduant", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else []
            yield from (
                [*start, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    found = [(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports(path)]
    above = LAYERS[: LAYERS.index(layer)]
    assert (
        found and [(file, name) for file, name in found if name[0] == "graduant" and name[1] in above] == []
    )
    if layer == "actuarial":
        assert not {name[0] for _, name in found} & {
            "prefect",
            "duckdb",
            "pathlib",
            "os",
            "great_expectations",
        }


def modules():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for layer in LAYERS
        for path in (ROOT / layer).rglob("*.py")
        if path.name != "__init__.py"
    }


def import_graph():
    """Imports inside functions and for type checking count too."""
    known = modules()
    graph = {}
    for module, path in known.items():
        names = [name[1:] for name in imports(path) if name[0] == "graduant"]
        graph[module] = {".".join(part) for name in names for part in (name, name[:-1])} & set(known)
    return graph


def test_no_import_circle():
    graph = import_graph()
    assert "flows.engine.run" in graph["flows.study"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("layer", ["flows", "reports", "tasks"])
def test_subjects_import_downwards(layer):
    def rank(module):
        parts = module.split(".")
        return SUBJECTS.get(parts[1]) if parts[0] == layer and len(parts) > 2 else None

    pairs = [(module, other) for module, used in import_graph().items() for other in used]
    ranked = [(module, other) for module, other in pairs if None not in (rank(module), rank(other))]
    assert ranked and [(module, other) for module, other in ranked if rank(other) > rank(module)] == []


def test_no_folder_has_more_than_thirty_modules():
    sizes = Counter(path.parent for path in modules().values())
    assert {folder: size for folder, size in sizes.items() if size >= 30} == {}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    folders = [path.parent.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
    assert set(listed) == {"graduant"} | {".".join(["graduant", *folder.parts]) for folder in folders}


def loaded_by(code):
    listing = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return subprocess.run(
        [sys.executable, "-P", "-c", listing], capture_output=True, text=True, check=True
    ).stderr.split()


def test_help_imports_no_heavy_library():
    modules = loaded_by("from graduant.cli.main import main; main(['--help'])")
    assert "typer" in modules and not set(HEAVY) & set(modules)


def test_the_notebook_api_loads_no_pipeline():
    modules = loaded_by("from graduant.actuarial import *")
    assert "polars" in modules and not {"prefect", "duckdb", "great_expectations"} & set(modules)


def commands(group, path=()):
    for name, command in getattr(group, "commands", {}).items():
        yield (*path, name)
        yield from commands(command, (*path, name))


@pytest.mark.parametrize("command", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_every_command_has_an_example(graduant, command):
    assert f"Example: graduant {' '.join(command)}" in graduant(*command, "--help").stdout
