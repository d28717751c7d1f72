"""What the home asks of the file system: renames that outlast a power cut, and privacy."""

from __future__ import annotations

import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    """A rename is only as safe as the bytes behind it."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def flush_folder(folder: Path) -> None:
    """A new or removed name is on the disk only once its folder is."""
    # Windows cannot open a folder, and some network file systems cannot sync one.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path) -> None:
    """With its parents, each of them on the disk before anything is put in it."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        flush_folder(folder.parent)


def move(source: Path, target: Path) -> None:
    """Rename a file or a folder whose contents have been flushed."""
    make_folder(target.parent)
    source.replace(target)
    flush_folder(target.parent)


def is_writable(path: Path) -> bool:
    # On Windows `os.access` knows nothing of a folder's access list.
    if sys.platform == "win32" and path.is_dir():
        try:
            os.close(os.open(path / f".{uuid.uuid4().hex}", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
        except PermissionError:
            return False
    return os.access(path, os.W_OK)


def make_private(path: Path) -> None:
    """Shut out all but the owner, and a group that may write: that is how a team shares a home."""
    mode = stat.S_IMODE(path.stat().st_mode)
    shut_out = stat.S_IRWXO if mode & stat.S_IWGRP else stat.S_IRWXO | stat.S_IRWXG
    # Not every file system has modes.
    with suppress(OSError):
        path.chmod(mode & ~shut_out)


def make_private_folder(folder: Path) -> None:
    """A folder that exists keeps the rights that its owner gave it."""
    if not folder.is_dir():
        make_folder(folder.parent)
        # On Windows, this one mode stands for an access list of the owner and the administrators.
        folder.mkdir(0o700 if sys.platform == "win32" else 0o770, exist_ok=True)
        make_private(folder)
        flush_folder(folder.parent)


def narrow_to_folder(file: Path, folder: Path) -> None:
    """A file gives no right that its folder withholds, so it stays private when a backup copies it alone."""
    with suppress(OSError):
        file.chmod(stat.S_IMODE(file.stat().st_mode & folder.stat().st_mode))


def copy_rights(source: Path, target: Path) -> None:
    """A file that replaces another stays with the same people, as far as this user can hand it over."""
    status = source.stat()
    with suppress(OSError):
        target.chmod(stat.S_IMODE(status.st_mode))
        if sys.platform != "win32":
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)


@contextmanager
def shared_lock(path: Path) -> Iterator[None]:
    """Wait for the holder of a lock file, and keep it waiting, without the right to write to that file."""
    if sys.platform == "win32" or not os.access(path, os.R_OK):
        yield
        return
    import fcntl

    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        yield
