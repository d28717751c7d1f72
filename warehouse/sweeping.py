"""Delete whatever no recorded run holds, from the stores and from the warehouse's own file."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

from . import loading
from .database import Connection, connect, literal, quoted_path
from .disk import copy_rights, flush_folder, flush_to_disk, move
from .runs import RunRecord
from .store import Store


def files_in(store: Store) -> dict[str, Path]:
    return {path.name: path for path in store.folder.glob("??/" + "[0-9a-f]" * 64)}


def held_inputs(records: Sequence[RunRecord]) -> dict[str, str]:
    """The names of the raw files that these runs hold, by hash."""
    return {sha256: name for record in records for sha256, name in record.held_inputs().items()}


def held_results(records: Sequence[RunRecord]) -> dict[str, str]:
    return {sha256: name for record in records for sha256, name in record.held_results().items()}


def delete_files(store: Store, held: Collection[str]) -> None:
    unheld = [path for sha256, path in files_in(store).items() if sha256 not in held]
    for path in unheld:
        path.unlink()
    for folder in {path.parent for path in unheld}:
        flush_folder(folder)


def delete_rows(connection: Connection, records: Sequence[RunRecord]) -> None:
    """A recorded step keeps its row though its results go, since the row is the lineage."""
    fingerprints = {step["fingerprint"] for record in records for step in record.steps}
    _keep_only(connection, "steps", "fingerprint", fingerprints)
    results = held_results(records)
    for table in loading.TABLES:
        _keep_only(connection, f'loaded."{table}"', "result", results)


def _keep_only(connection: Connection, table: str, column: str, kept: Collection[str]) -> None:
    present = [row[0] for row in connection.execute(f"SELECT DISTINCT {column} FROM {table}").fetchall()]
    if unheld := [literal(key) for key in present if key not in kept]:
        connection.execute(f"DELETE FROM {table} WHERE {column} IN ({', '.join(unheld)})")


def rewrite(warehouse: Path, folder: Path) -> None:
    """DuckDB leaves deleted rows in its file, so the living ones are copied to a new file."""
    # Closing it folds in a write-ahead log, which would not fit the new file.
    connect(warehouse).close()
    draft = folder / warehouse.name
    for leftover in folder.iterdir():
        leftover.unlink()
    with connect() as connection:
        connection.execute(f"ATTACH {quoted_path(warehouse)} AS old (TYPE duckdb, READ_ONLY)")
        connection.execute(f"ATTACH {quoted_path(draft)} AS new (TYPE duckdb)")
        connection.execute("COPY FROM DATABASE old TO new")
        connection.execute("CHECKPOINT new")
    flush_to_disk(draft)
    copy_rights(warehouse, draft)
    move(draft, warehouse)
