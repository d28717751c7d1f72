"""A Prefect server in a process of its own, which ends when the command that started it does.

Arguments: its folder, host and port (0 for any); and for a temporary server, a folder for an empty database.
"""

from __future__ import annotations

import asyncio
import os
import shutil
import socket
import sqlite3
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path


def serve(folder: Path, host: str, port: int, spares: Path | None) -> None:
    temporary = spares is not None
    # Listening before the slow imports lets the first request wait instead of fail.
    listener = socket.create_server((host, port))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # On Windows, a library that looks at standard input as it loads would wait behind the read below.
    parent = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    def end_with_parent() -> None:
        # The pipe closes even when the parent is killed outright.
        os.read(parent, 1)
        if temporary:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import uvicorn
    from prefect.server.api.server import create_app

    if spares is not None:
        _empty_database(folder / "prefect.db", spares)
    app = create_app(ephemeral=temporary, webserver_only=temporary, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run(sockets=[listener])


def _empty_database(path: Path, spares: Path) -> None:
    """Prefect's migrations take half of the start, so their result is kept for the next one."""
    import prefect
    from prefect.server.database import provide_database_interface

    spare = spares / f"empty-{prefect.__version__}.db"
    if spare.is_file():
        shutil.copyfile(spare, path)
        return
    asyncio.run(provide_database_interface().create_db())
    draft = spare.with_suffix(f".{os.getpid()}")
    with suppress(OSError, sqlite3.Error):
        spares.mkdir(exist_ok=True)
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(draft)) as copy:
            source.backup(copy)
        draft.replace(spare)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]) if sys.argv[4:] else None)
