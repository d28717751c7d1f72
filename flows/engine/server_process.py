"""A Prefect server in a process of its own, which ends when the command that started it does.

Arguments: its folder, its host, its port (0 for any), and `temporary` or `persistent`.
"""

from __future__ import annotations

import gc
import os
import shutil
import socket
import subprocess
import sys
import threading
import traceback
from pathlib import Path


def serve(folder: Path, host: str, port: int, temporary: bool) -> None:
    # Listening before the slow imports lets the first request wait instead of fail.
    listener = socket.create_server((host, port))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # On Windows, a library that looks at standard input as it loads would wait behind the read below.
    parent = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    children: list[subprocess.Popen[bytes]] = []
    ending = threading.Lock()

    def end_with_parent() -> None:
        # The pipe closes even when the parent is killed outright.
        os.read(parent, 1)
        ending.acquire()
        for child in children:
            child.kill()
            child.wait()
        if temporary:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    port = listener.getsockname()[1]
    try:
        _serve_quickly(listener, folder, temporary)
    except (Exception, SystemExit):
        traceback.print_exc()
        print("This version of Prefect is started by its own command instead, which is slower.", flush=True)
        gc.enable()
        listener.close()
        children.append(_start_by_command(folder, host, port, temporary))
        children[0].wait()
        # If it ended with the parent, the folder is still being cleared.
        ending.acquire()


def _start_by_command(folder: Path, host: str, port: int, temporary: bool) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "true"}
    if temporary:
        # Away from any tables that were half made.
        environment["PREFECT_HOME"] = str(folder / "afresh")
        (folder / "afresh").mkdir()
    command = [sys.executable, "-P", "-m", "prefect", "server", "start", "--host", host, "--port", str(port)]
    return subprocess.Popen(command, env=environment)


def _serve_quickly(listener: socket.socket, folder: Path, temporary: bool) -> None:
    """This rests on Prefect's internals, which any version may change."""
    # Searching for cycles among what is loaded would take a quarter of the start.
    gc.disable()
    import uvicorn
    from prefect.server.api import server as api

    if temporary:
        _create_tables(folder / "prefect.db")
        # A request prepares every route that stands before its own, and a run needs only these.
        needed = ("/admin", "/csrf-token", "/flows", "/flow_runs", "/events")
        api.API_ROUTERS = tuple(sorted(api.API_ROUTERS, key=lambda router: router.prefix not in needed))
    app = api.create_app(ephemeral=temporary, webserver_only=temporary, final=not temporary)
    gc.freeze()
    gc.enable()
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
    server.run(sockets=[listener])
    if not server.started:
        raise RuntimeError("The application did not start.")


def _create_tables(path: Path) -> None:
    """A database that is never upgraded needs none of Prefect's migrations, which take half of the start."""
    from prefect.server.database.orm_models import Base
    from sqlalchemy import URL, create_engine
    from sqlalchemy.schema import CreateTable

    engine = create_engine(URL.create("sqlite", database=str(path)))
    with engine.begin() as connection:
        connection.exec_driver_sql("PRAGMA synchronous = OFF")
        for table in Base.metadata.tables.values():
            connection.execute(CreateTable(table))
            # The other indexes only save time in a large database, and two of them share a name.
            for index in table.indexes:
                if index.unique:
                    index.create(connection)
    engine.dispose()


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), sys.argv[4] == "temporary")
