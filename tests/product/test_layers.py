import ast
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from graduant.cli.main import app

ROOT = Path(__file__).parents[2]
LAYERS = ["cli", "flows", "tasks", "reports", "expectations", "warehouse", "extracts", "config", "actuarial"]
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
