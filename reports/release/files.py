"""The files of a release."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence

import polars as pl

from ...tasks.delimited import to_csv
from ...tasks.rates import nearest_year
from ...warehouse.home import Home
from ...warehouse.runs import RunRecord
from ...warehouse.store import Store
from ..disclosure import WholeRun, releasable
from ..layout.blocks import figure
from ..outputs import accounts
from .workbook import workbook
from .xtbml import content_type, xtbml_files

# The versions of a table that a run can write, and what each is called.
TABLES = {
    "table.csv": "",
    "table_first_order.csv": "first order",
    "table_select.csv": "select",
    "table_first_order_select.csv": "first order, select",
}


def tables_of(record: RunRecord, home: Home) -> dict[str, pl.DataFrame]:
    return {TABLES[name]: rows.frame() for name in TABLES if (rows := record.rows(name, home.results))}


def exchange_files(
    record: RunRecord, home: Home, release: str, years: Sequence[int], cohorts: Sequence[int]
) -> dict[str, bytes]:
    """XTbML of the ultimate rates. By default, for the table's year that is nearest to the run's."""
    files = {}
    for version, rows in tables_of(record, home).items():
        if "select" in version:
            continue
        lines = [{"year": year} for year in years] + [{"cohort": cohort} for cohort in cohorts]
        title = f"{record.title} {version}".strip()
        prefix = version and f"{version.replace(' ', '-')}-"
        for line in lines or [{"year": nearest_year(rows, int(record.started_at[:4]))}]:
            reference = f"Release {release}, from run {record.id}"
            made = xtbml_files(rows, title, reference, content_type(record.settings), **line)
            files |= {prefix + name: content for name, content in made.items()}
    return files


def parquet_name(output: str) -> str:
    return f"{output.removesuffix('.csv')}.parquet"


def releasable_forms(record: RunRecord, name: str, results: Store) -> dict[str, bytes] | None:
    """An output as `csv` and as Parquet `rows`, less personal data. One that loses nothing keeps its bytes."""
    stored = {form: results.get(name, sha256) for form, sha256 in record.outputs[name].items()}
    rows = stored["rows"].frame()
    kept = releasable(name, rows, WholeRun(record.settings, lambda other: _frame(record, other, results)))
    if kept is None:
        return None
    if kept is rows:
        return {form: file.path.read_bytes() for form, file in stored.items()}
    kept.write_parquet(buffer := io.BytesIO())
    return {"csv": to_csv(kept), "rows": buffer.getvalue()}


def _frame(record: RunRecord, name: str, results: Store) -> pl.DataFrame | None:
    rows = record.rows(name, results)
    return rows.frame() if rows else None


def _outputs(record: RunRecord, home: Home) -> Iterator[tuple[str, bytes]]:
    for name in record.outputs:
        if forms := releasable_forms(record, name, home.results):
            yield name, forms["csv"]
            yield parquet_name(name), forms["rows"]


def release_files(record: RunRecord, home: Home, release: str, reason: str) -> dict[str, bytes]:
    files = dict(_outputs(record, home)) | accounts(record, home)
    if tables := tables_of(record, home):
        about = {"Table": record.title, "Release": release, "Reason": reason, "Run": record.id}
        about["State"] = "A release never changes, so its approval is not shown here: see `graduant tables`."
        about |= {line["label"]: figure(line) for line in record.headlines if line["chapter"] == "table"}
        files["table.xlsx"] = workbook(about, tables)
        files |= {
            f"xtbml/{name}": content
            for name, content in exchange_files(record, home, release, [], []).items()
        }
    return files
