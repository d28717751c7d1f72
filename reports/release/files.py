"""The files of a release."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence

import polars as pl

from ...tasks.delimited import to_csv
from ...tasks.rates import nearest_year
from ...warehouse.home import Home
from ...warehouse.runs import RunRecord
from ..disclosure import releasable
from ..layout.blocks import figure
from ..outputs import accounts
from .workbook import workbook
from .xtbml import xtbml_files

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
        title, prefix = f"{record.title} {version}".strip(), version and f"{version.replace(' ', '-')}-"
        for line in lines or [{"year": nearest_year(rows, int(record.started_at[:4]))}]:
            made = xtbml_files(rows, title, f"Release {release}, from run {record.id}", **line)
            files |= {prefix + name: content for name, content in made.items()}
    return files


def parquet_name(output: str) -> str:
    return f"{output.removesuffix('.csv')}.parquet"


def _outputs(record: RunRecord, home: Home) -> Iterator[tuple[str, bytes]]:
    """A file that loses nothing keeps the bytes whose hashes the run recorded."""
    individual = [name for name, source in record.settings["sources"].items() if source["kind"] == "lives"]
    for name, hashes in record.outputs.items():
        text, stored = (home.results.get(name, hashes[form]) for form in ("csv", "rows"))
        rows = stored.frame()
        if (kept := releasable(name, rows, individual)) is rows:
            yield from [(name, text.path.read_bytes()), (parquet_name(name), stored.path.read_bytes())]
        elif kept is not None:
            kept.write_parquet(buffer := io.BytesIO())
            yield from [(name, to_csv(kept)), (parquet_name(name), buffer.getvalue())]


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
