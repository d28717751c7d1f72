import json
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from graduant.tasks.step import Failure, OptionalOut, Out, Refusal, Result, fallible, step
from graduant.warehouse.store import Store

ROOT = Path(__file__).parents[2]
READER = """
from graduant.tasks.solvency.valuation import BookTotal, Valued
from graduant.tasks.step import Failure


def read(valued: Valued, total: BookTotal | Failure) -> None:
    valued.summary.json()["lives"] + valued.cash_flows.frame().height
    BookTotal(best_estimate=1.0)
    valued.sumary  # wrong: an output that is misspelt
    valued.summary.json()["lifes"]  # wrong: a key that is misspelt
    valued.summary.frame()  # wrong: JSON read as a frame
    total.best_estimate  # wrong: a failure that is not allowed for
    BookTotal(best_estimate="high")  # wrong: an output of another type
"""


class Counted(Result):
    count: Out[int]
    rows: OptionalOut[pl.DataFrame]


@step("test.count")
@fallible
def count(number: int) -> Counted:
    return Counted(count=number, rows=pl.DataFrame({"n": range(number)}) if number else None)


@pytest.mark.parametrize(
    "result", [count.compute(2), count.compute(0), Failure(failure="a"), Refusal(refusal="b")]
)
def test_a_stored_result_comes_back_as_its_own_kind(result, tmp_path):
    stored = result.stored_in(Store(tmp_path), tmp_path)
    restored = count.restore(stored.outputs)
    assert type(restored) is type(result) and restored.hashes == stored.hashes


def test_an_output_given_as_none_is_not_stored(tmp_path):
    stored = count.compute(0).stored_in(Store(tmp_path), tmp_path)
    assert (stored.count.json(), stored.rows, list(stored.hashes)) == (0, None, ["count"])


def test_pyright_refuses_a_misspelt_output_and_a_misspelt_key(tmp_path):
    # Pyright finds the package through its relative imports, so the reader goes into a copy of it.
    package = tmp_path / "graduant"
    for layer in ("actuarial", "config", "expectations", "extracts", "tasks", "warehouse"):
        shutil.copytree(ROOT / layer, package / layer, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "reader.py").write_text(READER.replace("from graduant.", "from ."), encoding="utf-8")
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable, "reader.py"]
    checked = subprocess.run(command, cwd=package, capture_output=True, text=True)
    found = json.loads(checked.stdout)["generalDiagnostics"]
    refused = {each["range"]["start"]["line"] for each in found if each["severity"] == "error"}
    assert refused == {number for number, line in enumerate(READER.splitlines()) if "# wrong" in line}
