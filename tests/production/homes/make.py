"""Keep a small synthetic home of the present storage format. Run it once for each new format; never replace one."""

import contextlib
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import polars as pl

from graduant.cli.main import main
from graduant.extracts.synthetic import population, scheme
from graduant.warehouse import runs
from graduant.warehouse.database import MIGRATIONS

STUDY = """\
name: kept
synthetic: true
sources:
  nation: {kind: population, path: nation.csv}
  scheme:
    kind: lives
    path: synthetic-scheme.csv
    columns: {id: Benefit No, sex: Sex, birth_date: Date of Birth, entry_date: Commenced, exit_date: Ceased,
              status: Status, amount: Annual Pension}
    died: [Deceased]
    extract_date: 2019-12-31
population:
  source: nation
  ages: [60, 90]
  years: [2005, 2019]
  models: {lc: {model: lee_carter}}
  comparison: {backtest: false}
portfolio:
  source: scheme
  ages: [60, 100]
  period: [2010-01-01, 2018-12-31]
  models: {gompertz: {law: gompertz, level: sex}}
table:
  first_age: 50
  projection: {model: lc}
  closure: {method: flat, final_age: 110}
solvency:
  interest: 0.02
  valuation: {date: 2019-12-31}
  standard_formula: {}
reasons:
  table.closure: Few lives reach these ages.
"""
COMMANDS = [
    "run study.yaml --direct --by preparer",
    "publish latest --reason First --by preparer",
    "keys new approver.key",
    "keys trust approver.key.pub --holder approver --reason Appointed --by preparer",
    "approve kept/v1 --effective 2020-01-01 --key approver.key --reason Reviewed --by approver",
    "rerun latest --direct --set solvency.interest=0.03 --reason Yields --by preparer",
    "publish latest --reason Second --by preparer",
    "approve kept/v2 --effective 2021-01-01 --key approver.key --reason Reviewed --by approver",
    "withdraw kept/v2 --reason Mistaken --by approver",
]


def save_without_path(connection, record, save=runs.save):
    record.study_file = "study.yaml"
    save(connection, record)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"format-{len(list(MIGRATIONS.glob('*.sql')))}")
    assert not target.with_suffix(".tar.xz").exists()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(runs, "save", save_without_path),
    ):
        cells = population.cells(1).filter(
            pl.col("age").is_between(60, 90), pl.col("year").is_between(2005, 2019)
        )
        cells.select("sex", "age", "year", "deaths", "exposure").write_csv("nation.csv")
        scheme.write(Path(), 1, 1500)
        Path("study.yaml").write_text(STUDY, encoding="utf-8")
        for command in COMMANDS:
            try:
                main(command.split() + ["--home", "home"] * ("new" not in command))
            except SystemExit as end:
                assert not end.code, command
        shutil.rmtree("home/reports")
        shutil.make_archive(str(target), "xztar", ".", "home")
