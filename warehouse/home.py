"""A home: the warehouse, the raw store, stored results and releases, in one folder."""

from __future__ import annotations

import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..actuarial.errors import GateError, InputError
from . import log, releases, runs
from .database import MIGRATIONS, Connection, attached, connect, migrate, pending_migrations
from .log import Entry
from .runs import RunRecord
from .store import Store, flush_to_disk

LOCK_SECONDS = 600
# The folders that only Graduant writes to.
KEPT = ("raw", "results", "releases", "pending", "scratch")


class Home:
    """Opening a home brings its warehouse up to date. Only a run creates one."""

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.folder = folder.resolve()
        self.path = self.folder / "warehouse.duckdb"
        self.raw = Store(self.folder / "raw")
        self.results = Store(self.folder / "results")
        self.releases = self.folder / "releases"
        self.pending = self.folder / "pending"
        self._head = self.folder / "log-head.txt"
        self._lock = FileLock(self.folder / "warehouse.lock", timeout=LOCK_SECONDS)
        if not create and not self.path.exists():
            raise InputError(
                f"{self.folder} holds no warehouse.duckdb. Name the home with --home or GRADUANT_HOME, "
                "or start one with `graduant run`."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.locked():
            if not self.path.exists():
                self._create()
            # Read-only first, so that a newer format is refused before anything is written.
            with self.read() as connection:
                pending = pending_migrations(connection, self.path)
            if pending:
                with connect(self.path) as connection:
                    migrate(connection, pending)
            self.settle()

    def settle(self) -> None:
        """Finish the pending releases that the log names, and discard the rest. Call it with the home locked."""
        # The home may be a folder in which its user already kept things under this name.
        if not (waiting := list(self.pending.glob("[0-9a-f]" * 16 + "/"))):
            return
        logged = {release.facts["manifest"][:16]: release for release in releases.releases(self.entries())}
        for folder in waiting:
            if folder.name not in logged:
                shutil.rmtree(folder)
                continue
            for path in folder.rglob("*"):
                if path.is_file():
                    path.chmod(stat.S_IMODE(path.stat().st_mode) & ~0o222)
            target = self.releases / logged[folder.name].id
            target.parent.mkdir(parents=True, exist_ok=True)
            folder.rename(target)

    def _create(self) -> None:
        if any(self.releases.glob("*/*/manifest.json")):
            raise InputError(
                f"{self.folder} has releases but no warehouse.duckdb. Restore it from a backup; "
                "a new one would number the releases from 1 again."
            )
        with self.scratch() as scratch:
            with connect(scratch / self.path.name) as connection:
                migrate(connection, sorted(MIGRATIONS.glob("*.sql")))
            self.releases.mkdir(exist_ok=True)
            (scratch / self.path.name).replace(self.path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """DuckDB's one writer shuts out readers too, so Graduant's processes take turns."""
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"Another Graduant command has held {self.path} for {LOCK_SECONDS} seconds. Try again when it ends."
            ) from None
        try:
            yield
        finally:
            self._lock.release()

    @contextmanager
    def read(self, **options: str) -> Iterator[Connection]:
        """With `options`, the connection has an engine of its own."""
        with (
            self.locked(),
            connect(self.path, read_only=True, **options) if options else attached(self.path) as connection,
        ):
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction. Hold it briefly."""
        with self.locked(), connect(self.path) as connection:
            connection.begin()
            yield connection
            connection.commit()
            # The work is stored by now, whatever happens to this note.
            with suppress(OSError):
                self._note_head(connection)

    def _note_head(self, connection: Connection) -> None:
        """A copy outside the warehouse shows a tail cut off the log. Once it does, it is left to go on showing it."""
        noted, (_, head) = self._noted_head(), log.head(connection)
        if noted != head and (noted == log.START or log.holds(connection, noted)):
            draft = self._head.with_suffix(".new")
            draft.write_text(f"{head}\n", encoding="ascii")
            flush_to_disk(draft)
            draft.replace(self._head)

    def _noted_head(self) -> str:
        return (
            self._head.read_text(encoding="ascii", errors="replace").strip()
            if self._head.exists()
            else log.START
        )

    def log_faults(self, entries: list[Entry]) -> list[str]:
        cut = self._noted_head() not in {log.START, *(entry.hash for entry in entries)}
        tail = (
            f"The audit log lacks the entry that {self._head.name} names: its end was cut off or rewritten."
        )
        return log.chain_faults(entries) + [tail] * cut

    def entries(self) -> list[Entry]:
        with self.read() as connection:
            return log.entries(connection)

    def trusted_entries(self) -> list[Entry]:
        """The log, for a decision that must not rest on an altered one."""
        with self.locked():
            entries = self.entries()
            if faults := self.log_faults(entries):
                raise GateError(
                    f"{faults[0]} Run `graduant audit verify`, and restore the home from a backup."
                )
        return entries

    def run(self, reference: str) -> RunRecord:
        """A run by its id, or the run behind a release."""
        with self.read() as connection:
            if releases.is_reference(reference):
                reference = releases.find(log.entries(connection), reference).facts["run"]
            return runs.find(connection, reference)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A working folder on the home's disk. Those of killed commands are cleared by the next."""
        parent = self.folder / "scratch"
        folder = parent / uuid.uuid4().hex[:12]
        claim = FileLock(folder / "claim.lock", thread_local=False)
        with self.locked():
            for other in parent.glob("[0-9a-f]" * 12 + "/"):
                if _abandoned(other):
                    shutil.rmtree(other, ignore_errors=True)
            folder.mkdir(parents=True)
            claim.acquire()
        try:
            yield folder
        finally:
            claim.release()
            shutil.rmtree(folder, ignore_errors=True)


def _abandoned(folder: Path) -> bool:
    try:
        with FileLock(folder / "claim.lock", timeout=0):
            return True
    except OSError:
        return False
