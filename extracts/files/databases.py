"""Store the rows of a SQL query as Parquet. No message quotes a value from the database."""

from __future__ import annotations

import logging
import queue
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...actuarial.errors import InputError
from ...config.privacy import public_address
from ...config.remote import Query
from .pulling import PassingFault, secret

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine

BATCH_ROWS = 100_000
# How long a query may think where the study sets no `timeout`.
QUERY_SECONDS = 3600
# SQLSTATE classes of a lost connection, a deadlock, a full server and a restart, and ODBC's time-outs.
_PASSING_STATES = ("08", "40", "53", "57", "HYT")
# Oracle has codes of its own: a deadlock, a busy resource, a snapshot too old, and two for a time-out.
_PASSING_CODES = ("ORA-00060", "ORA-00054", "ORA-01555", "ORA-03156", "DPY-4024")
# Each driver's name for the time-out of a connection, by the start of the driver's own name.
_TIMEOUT_OPTIONS = {
    "connect_timeout": ("psycopg", "pymysql", "mysql"),
    "timeout": ("pg8000", "pysqlite", "pyodbc", "pymssql"),
    "tcp_connect_timeout": ("oracledb",),
}
_QUOTED = re.compile(r"""(?<!\w)(?:'[^']*'?|"[^"]*"?|«[^»]*»?|„[^“]*“?)""")


def query(location: Query, target: Path, folder: Path) -> None:
    from sqlalchemy import exc

    # It logs a traceback, with the server's words, when it closes the cursor of a failed query.
    logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)
    url = _database_url(location, folder)
    if location.database_env:
        place = f"The database in {location.database_env}"
    else:
        place = f"The database {public_address(location.database or '', mark='')}"
    fetch = _Fetch(_engine(url, location, place), location, place)
    try:
        _write_rows(fetch.receive(), iter(fetch.receive, None), target)
    except (exc.SQLAlchemyError, TimeoutError, ConnectionError) as error:
        raise _refusal(error, url, location.query, place) from None
    finally:
        fetch.stop()


def _database_url(location: Query, folder: Path) -> URL:
    from sqlalchemy import exc, make_url

    try:
        url = make_url(location.database or secret(location.database_env or ""))
    except InputError:
        raise
    except (exc.ArgumentError, ValueError):
        given = f"The value of {location.database_env}" if location.database_env else "The key database"
        raise InputError(
            f"{given} is not a SQLAlchemy URL. Write one like postgresql://user@host/name."
        ) from None
    if location.password_env:
        url = url.set(password=secret(location.password_env))
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+pg8000")
    if url.get_backend_name() == "sqlite":
        path = (folder / (url.database or "")).resolve()
        if not path.is_file():
            raise InputError(
                f"The SQLite file {path} does not exist. Its path is relative to the study file."
            )
        url = url.set(database=path.as_uri(), query={"mode": "ro", "uri": "true"})
    return url


def _engine(url: URL, location: Query, place: str) -> Engine:
    from sqlalchemy import NullPool, create_engine, exc

    try:
        driver = url.get_driver_name()
        seconds = max(1, round(location.timeout))
        options = {
            option: seconds for option, drivers in _TIMEOUT_OPTIONS.items() if driver.startswith(drivers)
        }
        return create_engine(url, poolclass=NullPool, connect_args=options)
    except (ImportError, exc.NoSuchModuleError):
        raise InputError(
            f"{place} needs a driver for {url.drivername}, which is not installed. Install it; "
            "for PostgreSQL, `pip install pg8000`."
        ) from None


class _Fetch:
    """A query in a thread of its own, so that any driver that hangs can be left behind.

    `receive` gives the names of the columns, then each batch of rows, and then None.
    """

    def __init__(self, engine: Engine, location: Query, place: str) -> None:
        self.engine = engine
        self.location = location
        self.place = place
        self.patience = location.timeout if "timeout" in location.model_fields_set else QUERY_SECONDS
        self._parts: queue.Queue[Any] = queue.Queue(maxsize=1)
        self._stopped = threading.Event()
        self._connection: Any = None
        threading.Thread(target=self._work, daemon=True).start()

    def receive(self) -> Any:
        try:
            part = self._parts.get(timeout=self.patience)
        except queue.Empty:
            raise PassingFault(
                f"{self.place} did not answer within {self.patience:g} seconds. Try again later, or raise timeout."
            ) from None
        if isinstance(part, Exception):
            raise part
        return part

    def stop(self) -> None:
        self._stopped.set()
        with suppress(queue.Empty):
            self._parts.get_nowait()
        # Asking the server to give up can hang too.
        threading.Thread(target=self._cancel, daemon=True).start()

    def _cancel(self) -> None:
        for name in ("interrupt", "cancel"):
            with suppress(Exception):
                getattr(self._connection, name)()

    def _work(self) -> None:
        try:
            for part in self._fetched():
                if self._stopped.is_set():
                    return
                self._parts.put(part)
        except Exception as error:
            if not self._stopped.is_set():
                self._parts.put(error)

    def _fetched(self) -> Iterator[Any]:
        with self.engine.connect() as connection:
            self._connection = connection.connection.dbapi_connection
            try:
                self._limit_on_server()
                if self.engine.dialect.name == "postgresql":
                    connection.exec_driver_sql("SET TRANSACTION READ ONLY")
                streaming = connection.execution_options(no_parameters=True, stream_results=True)
                rows = streaming.exec_driver_sql(self.location.query)
                yield list(rows.keys())
                yield from rows.partitions(BATCH_ROWS)
            finally:
                self._connection = None
        yield None

    def _limit_on_server(self) -> None:
        """Where the driver can, the server too gives up a query that is no longer waited for."""
        seconds = max(1, round(self.patience))
        if self.engine.dialect.name == "oracle":
            self._connection.call_timeout = 1000 * seconds
        elif self.engine.dialect.driver == "pyodbc":
            self._connection.timeout = seconds


def _refusal(error: Exception, url: URL, sent: str, place: str) -> InputError:
    from sqlalchemy import exc

    cause = getattr(error, "orig", None) or error
    state, words = _state_and_words(cause)
    if state.startswith(("22", "23")) or isinstance(error, exc.DataError | exc.IntegrityError):
        detail = "a value cannot be converted" + (f" (SQLSTATE {state})" if state else "")
    else:
        first_line = words.partition("\n")[0].replace(url.password or "\0", "***")
        detail = _without_values(first_line, f"{sent} {url}") or type(cause).__name__
    if url.get_backend_name() == "sqlite":
        passing = "locked" in detail
    elif state:
        passing = state.startswith(_PASSING_STATES)
    else:
        lost = isinstance(error, exc.OperationalError | exc.InterfaceError | OSError)
        passing = lost or words.startswith(_PASSING_CODES) or getattr(error, "connection_invalidated", False)
    if passing:
        return PassingFault(f"{place} did not answer: {detail}. Check the address, or try again later.")
    return InputError(f"{place} refused the query: {detail}. Check the query and the login.")


def _state_and_words(cause: BaseException) -> tuple[str, str]:
    """The SQLSTATE, if the driver gives one, and the server's message."""
    match cause.args:
        case [dict() as fields, *_]:  # pg8000
            return fields.get("C", ""), fields.get("M", "")
        case [str() as state, str() as words] if re.fullmatch(r"[0-9A-Z]{5}", state):  # pyodbc
            return state, words
        case [int(), bytes() as words] | [(int(), bytes() as words)]:  # pymssql
            return "", words.decode(errors="replace")
        case [int(), str() as words]:  # MySQL's drivers
            return getattr(cause, "sqlstate", None) or "", words
        case _:
            return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None) or "", str(cause)


def _without_values(message: str, ours: str) -> str:
    """A server quotes names from the query, and values from its tables. The message ends at the first of those."""
    known = set(re.findall(r"[^\W_]+", ours.casefold()))
    for quoted in _QUOTED.finditer(message):
        if not known.issuperset(re.findall(r"[^\W_]+", quoted[0].casefold())):
            return f"{message[: quoted.start()]}(withheld)"
    # Oracle gives a value that it cannot convert without quotes.
    return re.sub(r"(?i)\b(value:).*", r"\1 (withheld)", message).rstrip(".")


def _write_rows(names: list[str], batches: Iterable[Sequence[Sequence[Any]]], target: Path) -> None:
    """Every value as text, since a column of SQLite can hold any mixture of types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The query returns two columns named {twice}. Rename one with AS.")
    schema = pa.schema([(name, pa.string()) for name in names])
    with pq.ParquetWriter(target, schema) as writer:
        for batch in batches:
            writer.write_table(
                pa.table(
                    [[_text(value) for value in column] for column in zip(*batch, strict=True)], schema=schema
                )
            )


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, float | Decimal):
        number = float(value)
        if number.is_integer():
            return str(int(value))
        # A fourth decimal keeps 1.234 from looking like a grouped thousand.
        whole, point, decimals = format(Decimal(str(value)), "f").partition(".")
        return whole + point + (decimals + "0" if len(decimals) == 3 else decimals)
    return str(value)
