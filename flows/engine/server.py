"""Find a Prefect server, or start one. Nothing here imports Prefect."""

from __future__ import annotations

import ipaddress
import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from ...actuarial.errors import InputError
from ...warehouse.disk import make_private_folder

START_SECONDS = 300
SERVER_PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
CLIENT_PASSWORD = "PREFECT_API_AUTH_STRING"
_QUIET = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_LOGGING_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_TO_API_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


@dataclass(frozen=True)
class Server:
    """`process` is set for a server that this process started."""

    api_url: str
    process: subprocess.Popen[str] | None = None
    log: Path | None = None
    temporary: bool = False
    host: str = "127.0.0.1"
    # Where Prefect's own settings would not give it to a client.
    password: str | None = field(default=None, repr=False)

    @property
    def is_exposed(self) -> bool:
        """Whether other machines can reach a server that was started here, without a password."""
        if self.process is None or self.password:
            return False
        try:
            return not ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host != "localhost"

    def restarted(self) -> Server:
        """A persistent server again, at the same address."""
        assert self.log is not None
        server = _start_persistent(self.log.parent, self.host, urlsplit(self.api_url).port or 0)
        server.wait()
        return server

    def wait(self) -> None:
        """Return once a server that was started here answers."""
        deadline = time.monotonic() + START_SECONDS
        # The first request waits for the server, unless Prefect's own command has had to take over the port.
        while self.process is not None and not _answers(self.api_url, START_SECONDS):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise InputError(
                    f"The Prefect server did not start; see {self.log}. `--direct` runs without one."
                )
            time.sleep(0.2)


def quieten() -> None:
    """Before Prefect loads: no telemetry, no log noise, and no proxy between a process and its own server."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if "127.0.0.1" not in direct and direct != "*":
        os.environ.update(dict.fromkeys(["no_proxy", "NO_PROXY"], f"{direct},127.0.0.1".lstrip(",")))


def running(home: Path) -> Server | None:
    """The server at `PREFECT_API_URL`, or the one that `graduant serve` keeps for this home."""
    if url := os.environ.get("PREFECT_API_URL"):
        return _started.get(url) or Server(url)
    if not _is_served(home):
        return None
    try:
        url = json.loads(_address_file(home).read_text(encoding="utf-8"))["api_url"]
    except (OSError, ValueError, KeyError):
        return None
    password = os.environ.get(CLIENT_PASSWORD) or os.environ.get(SERVER_PASSWORD)
    return Server(url, password=password) if _answers(url, 5) else None


def temporary() -> Server:
    """One a process. It keeps nothing: the audit log is the warehouse's."""
    if server := next((server for server in _started.values() if server.temporary), None):
        return server
    off = ("UI_ENABLED", "REGISTER_BLOCKS_ON_START", "DATABASE_MIGRATE_ON_START")
    settings = {f"PREFECT_SERVER_{name}": "false" for name in off}
    folder = Path(tempfile.mkdtemp(prefix="graduant-prefect-"))
    return _start(folder, "127.0.0.1", 0, settings, temporary=True)


def start_early(home: Path, *, direct: bool) -> None:
    """Call it before the slow imports, so that a temporary server starts meanwhile."""
    if not direct and not os.environ.get("PREFECT_API_URL") and not _is_served(home):
        temporary()


def persistent(home: Path, host: str, port: int) -> Server:
    """A server with its UI and its history, which other commands on this home will find."""
    folder = _address_file(home).parent
    make_private_folder(folder)
    claim = _claim(home)
    try:
        claim.acquire(timeout=5)
    except Timeout:
        raise InputError(
            f"Another `graduant serve` keeps a server for {home}, which does not answer yet. Try again shortly."
        ) from None
    _claims.append(claim)
    _address_file(home).unlink(missing_ok=True)
    (folder / "server.log").unlink(missing_ok=True)
    server = _start_persistent(folder, host, port)
    server.wait()
    _address_file(home).write_text(json.dumps({"api_url": server.api_url}), encoding="utf-8")
    return server


def _start_persistent(folder: Path, host: str, port: int) -> Server:
    settings = {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui")}
    if password := os.environ.get(SERVER_PASSWORD):
        settings[SERVER_PASSWORD] = password
    return _start(folder, host, port, settings)


_started: dict[str, Server] = {}
# Held until this process ends, as its server does.
_claims: list[FileLock] = []


def _claim(home: Path) -> FileLock:
    return FileLock(_address_file(home).with_suffix(".lock"), thread_local=False)


def _is_served(home: Path) -> bool:
    """An address outlives its server and is copied with the home, so it may by now be another home's."""
    if not _address_file(home).exists():
        return False
    try:
        with _claim(home).acquire(timeout=0):
            return False
    except Timeout:
        return True


def _address_file(home: Path) -> Path:
    return home.resolve() / "prefect" / "server.json"


def _start(
    folder: Path, host: str, port: int, settings: dict[str, str], *, temporary: bool = False
) -> Server:
    quieten()
    # The user's own Prefect settings may name another database.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment |= _QUIET | settings | {"PREFECT_HOME": str(folder)}
    script = Path(__file__).with_name("server_process.py")
    with (folder / "server.log").open("a", encoding="utf-8") as log:
        process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                str(script),
                str(folder),
                host,
                str(port),
                "temporary" if temporary else "persistent",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            cwd=folder.parent,
            text=True,
            # Out of reach of Ctrl+C, so that the command can still tell its server that it is stopping.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    bound = process.stdout.readline().strip() if process.stdout else ""
    if not bound:
        process.wait()
        raise InputError(
            f"A Prefect server cannot listen on {host}, port {port}; see {folder / 'server.log'}. "
            "Choose another --port, or set PREFECT_API_URL to use a server that is already there."
        )
    url = f"http://{'127.0.0.1' if host == '0.0.0.0' else host}:{bound}/api"
    _started[url] = Server(
        url, process, folder / "server.log", temporary, host, settings.get(SERVER_PASSWORD)
    )
    return _started[url]


def _answers(api_url: str, seconds: float) -> bool:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"{api_url}/health", timeout=seconds) as answer:
            return answer.read(10) == b"true"
    except (OSError, ValueError):
        return False
