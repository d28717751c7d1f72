"""A home: the warehouse, the raw store, stored results and releases, in one folder."""

from __future__ import annotations

import shutil
import stat
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..actuarial.errors import GateError, InputError
from . import disk, log, purges, releases, runs, sweeping
from .database import (
    MIGRATIONS,
    Connection,
    attached,
    connect,
    migrate,
    pending_migrations,
    reporting_damage,
    write_ahead_log,
)
from .log import Entry
from .runs import RunRecord
from .store import Store

LOCK_SECONDS = 600
# The folders that only Graduant writes to.
KEPT = ("raw", "results", "releases", "pending", "scratch")
_PRIVATE = ("raw", "results", "scratch")


class Home:
    """Opening a home brings its warehouse up to date. Only a run creates one."""

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.folder = folder.resolve()
        self.path = self.folder / "warehouse.duckdb"
        self.raw = Store(self.folder / "raw")
        self.results = Store(self.folder / "results")
        self.releases = self.folder / "releases"
        self.reports = self.folder / "reports"
        self.pending = self.folder / "pending"
        self._head = self.folder / "log-head.txt"
        lock_file = self.folder / "warehouse.lock"
        self._lock = FileLock(lock_file, timeout=LOCK_SECONDS)
        if not create and not self.path.exists():
            raise InputError(
                f"{self.folder} holds no warehouse.duckdb. Name the home with --home or GRADUANT_HOME, "
                "or start one with `graduant run`."
            )
        disk.make_private_folder(self.folder)
        self.writable = all(map(disk.is_writable, filter(Path.exists, (self.folder, self.path, lock_file))))
        if create:
            self.require_writable()
        with self.locked():
            if not self.path.exists():
                self._create()
            self._migrate()
            self.settle()

    def require_writable(self) -> None:
        if not self.writable:
            raise InputError(
                f"The home {self.folder} is read-only for you, and this command writes to it. "
                "Ask for the right to write, or work on a copy."
            )

    def _create(self) -> None:
        if any(self.releases.glob("*/*/manifest.json")) or self._head.exists():
            raise InputError(
                f"{self.folder} has been used, but has no warehouse.duckdb. Restore it from a backup; "
                "a new one would lack the audit log, and number the releases from 1 again."
            )
        for name in _PRIVATE:
            disk.make_private_folder(self.folder / name)
        with self.scratch() as scratch:
            draft = scratch / self.path.name
            with connect(draft) as connection:
                migrate(connection, sorted(MIGRATIONS.glob("*.sql")))
            self.releases.mkdir(exist_ok=True)
            disk.make_private(draft)
            disk.move(draft, self.path)

    def _migrate(self) -> None:
        # Read-only first, so that a newer format is refused before anything is written.
        with self.read() as connection:
            pending = pending_migrations(connection, self.path)
        if not pending:
            return
        if not self.writable:
            # An archived home of an older format is read through a copy of its warehouse.
            folder = Path(tempfile.mkdtemp(prefix="graduant-"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.path = self._copy_warehouse(folder)
        with reporting_damage(self.path), connect(self.path) as connection:
            migrate(connection, pending)

    def _copy_warehouse(self, folder: Path) -> Path:
        with self.locked():
            for file in (self.path, write_ahead_log(self.path)):
                if file.exists():
                    shutil.copyfile(file, folder / file.name)
        return folder / self.path.name

    def settle(self) -> None:
        """Finish the pending releases and purges that the log names, and discard the rest. Call it locked."""
        if not (self.writable and self.path.exists()):
            return
        # The home may be a folder in which its user already kept things under this name.
        for folder in list(self.pending.glob("[0-9a-f]" * 16 + "/")):
            self._settle_release(folder)
        for folder in list(self.pending.glob("purge-[0-9]*/")):
            self._settle_purge(folder)

    def _settle_release(self, folder: Path) -> None:
        logged = {release.facts["manifest"][:16]: release for release in releases.releases(self.entries())}
        if folder.name not in logged:
            shutil.rmtree(folder)
            return
        for path in folder.rglob("*"):
            if path.is_file():
                path.chmod(stat.S_IMODE(path.stat().st_mode) & ~0o222)
        disk.move(folder, self.releases / logged[folder.name].id)

    def purge_folder(self, sequence: int) -> Path:
        """While it exists, the purge that has this place in the log is unfinished."""
        return self.pending / f"purge-{sequence}"

    def _settle_purge(self, folder: Path) -> None:
        # What to keep is read from the log, so nothing is deleted on the word of an altered one.
        self.trusted_entries()
        with self.read() as connection:
            logged = [self.purge_folder(purge.entry.sequence) for purge in purges.purges(connection)]
            records = runs.load_all(connection)
        if folder in logged:
            self._clear_scratch()
            sweeping.delete_files(self.raw, sweeping.held_inputs(records))
            sweeping.delete_files(self.results, sweeping.held_results(records))
            for record in records:
                if record.purged:
                    (self.reports / f"{record.id}.html").unlink(missing_ok=True)
                    self.kept_sheets(record.study).unlink(missing_ok=True)
            with reporting_damage(self.path):
                sweeping.rewrite(self.path, folder)
        shutil.rmtree(folder)
        disk.flush_folder(self.pending)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """DuckDB's one writer shuts out readers too, so Graduant's processes take turns."""
        if not self.writable:
            with disk.shared_lock(Path(self._lock.lock_file)):
                yield
            return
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
    def alone(self, waiting: Callable[[], None]) -> Iterator[None]:
        """Locked, once no other command is at work on the stored files. `waiting` is called if one is."""
        self.require_writable()
        deadline = time.monotonic() + LOCK_SECONDS
        announced = False
        while time.monotonic() < deadline:
            with self.locked():
                if not self._clear_scratch():
                    self.settle()
                    yield
                    return
            if not announced:
                waiting()
                announced = True
            time.sleep(0.2)
        raise InputError(
            f"Other commands have been at work in {self.folder} for {LOCK_SECONDS} seconds. Try again when they end."
        )

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.locked(), reporting_damage(self.path), attached(self.path) as connection:
            yield connection

    @contextmanager
    def snapshot(self, **options: str) -> Iterator[Connection]:
        """A copy of the warehouse with an engine of its own, to be read for as long as need be."""
        with (
            self.scratch() as folder,
            reporting_damage(self.path),
            connect(self._copy_warehouse(folder), read_only=True, **options) as connection,
        ):
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction. Hold it briefly."""
        self.require_writable()
        with self.locked(), reporting_damage(self.path), connect(self.path) as connection:
            connection.begin()
            yield connection
            connection.commit()
            # The work is stored by now, whatever happens to this note.
            with suppress(OSError):
                self._note_head(connection)

    def _note_head(self, connection: Connection) -> None:
        """A copy outside the warehouse shows a tail cut off the log. Once it does, it is left to go on showing it."""
        noted = self._noted_head()
        (_, head) = log.head(connection)
        if noted != head and (noted == log.START or log.holds(connection, noted)):
            draft = self._head.with_suffix(".new")
            draft.write_text(f"{head}\n", encoding="ascii")
            disk.flush_to_disk(draft)
            disk.move(draft, self._head)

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

    def kept_sheets(self, study: str) -> Path:
        """Where the sheets of a study's last workbook are kept. Like the reports, they can be made again."""
        return self.reports / f"{releases.folder_name(study)}.sheets"

    def run(self, reference: str) -> RunRecord:
        """A run by its id, or the run behind a release."""
        with self.read() as connection:
            if releases.is_reference(reference):
                reference = releases.find(log.entries(connection), reference).facts["run"]
            return runs.find(connection, reference)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A working folder on the home's disk. Nothing is purged while one is in use."""
        if not self.writable:
            with tempfile.TemporaryDirectory(prefix="graduant-") as elsewhere:
                yield Path(elsewhere)
            return
        folder = self.folder / "scratch" / uuid.uuid4().hex[:12]
        claim = FileLock(folder / "claim.lock", thread_local=False)
        with self.locked():
            # An unfinished purge would take this command's new files for leftovers.
            self.settle()
            self._clear_scratch()
            disk.make_private_folder(folder.parent)
            folder.mkdir()
            claim.acquire()
        try:
            yield folder
        finally:
            # Under the lock, so that no other command clears it or looks into it meanwhile.
            with self.locked():
                claim.release()
                shutil.rmtree(folder, ignore_errors=True)

    def _clear_scratch(self) -> list[Path]:
        """Clear the working folders of killed commands, and give those that are in use."""
        in_use = []
        for folder in (self.folder / "scratch").glob("[0-9a-f]" * 12 + "/"):
            if _abandoned(folder):
                shutil.rmtree(folder, ignore_errors=True)
            else:
                in_use.append(folder)
        return in_use


def _abandoned(folder: Path) -> bool:
    try:
        with FileLock(folder / "claim.lock", timeout=0):
            return True
    except OSError:
        return False
