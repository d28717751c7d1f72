"""A Prefect server in a process of its own, which ends when the command that started it does.

Arguments: its folder, host, port (0 for any), and `temporary` or `persistent`.
"""

from __future__ import annotations

import os
import shutil
import socket
import sys
import threading


def serve(folder: str, host: str, port: int, temporary: bool) -> None:
    # Listening before the slow imports lets the first request wait instead of fail.
    listener = socket.create_server((host, port))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    def end_with_parent() -> None:
        # The pipe closes even when the parent is killed outright.
        os.read(sys.stdin.fileno(), 1)
        if temporary:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=temporary, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run(sockets=[listener])


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4] == "temporary")
