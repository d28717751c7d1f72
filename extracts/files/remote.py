"""Pull a file from an HTTP(S) address, or the rows of a SQL query. Secrets reach no message."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from ...actuarial.errors import InputError
from ...config.remote import Download, Query

if TYPE_CHECKING:
    from sqlalchemy import URL

MAX_BYTES = 64 * 2**30
BATCH_ROWS = 100_000
# SQLSTATE classes of a lost connection, a deadlock, a full server and a restart.
_PASSING_STATES = ("08", "40", "53", "57")


class PassingFault(InputError):
    """A source did not answer, and may do so if asked again."""


def name_of(location: Download | Query) -> str:
    """How messages and reports name what was pulled."""
    if isinstance(location, Download):
        return urlsplit(location.url)._replace(query="", fragment="").geturl()
    return f"query-{hashlib.sha256(location.query.encode()).hexdigest()[:8]}.parquet"


def pull(location: Download | Query, target: Path, folder: Path) -> None:
    if isinstance(location, Download):
        _download(location, target)
    else:
        _query(location, target, folder)


def secret(variable: str) -> str:
    if not (value := os.environ.get(variable)):
        raise InputError(
            f"The study takes a secret from the environment variable {variable}, which is not set. Set it."
        )
    return value


def _download(location: Download, target: Path) -> None:
    import httpx

    name = name_of(location)
    headers = {"Authorization": f"Bearer {secret(location.token_env).strip()}"} if location.token_env else {}
    try:
        with (
            httpx.stream(
                "GET", location.url, headers=headers, timeout=location.timeout, follow_redirects=True
            ) as answer,
            target.open("wb") as file,
        ):
            if answer.status_code != 200:
                passing = answer.status_code >= 500 or answer.status_code in (408, 429)
                mend = (
                    "Try again later." if passing else "Check the address, and token_env if it needs a token."
                )
                raise (PassingFault if passing else InputError)(
                    f"{name} answered {answer.status_code} {answer.reason_phrase}. {mend}"
                )
            for chunk in answer.iter_bytes():
                file.write(chunk)
                if file.tell() > MAX_BYTES:
                    raise InputError(
                        f"{name} is larger than {MAX_BYTES:,} bytes. Split it into several files."
                    )
    except httpx.TimeoutException:
        raise PassingFault(
            f"{name} did not answer within {location.timeout:g} seconds. Try again later, or raise timeout."
        ) from None
    except (httpx.NetworkError, httpx.RemoteProtocolError) as error:
        raise PassingFault(
            f"{name} could not be fetched whole: {error}. Check the address, or try again later."
        ) from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise InputError(
            f"{name} could not be fetched ({type(error).__name__}). Check the address and token."
        ) from None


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


def _query(location: Query, target: Path, folder: Path) -> None:
    from sqlalchemy import NullPool, create_engine, exc

    # It logs a traceback, with the server's words, when it closes the cursor of a failed query.
    logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)
    url = _database_url(location, folder)
    place = (
        f"The database in {location.database_env}"
        if location.database_env
        else f"The database {location.database}"
    )
    try:
        driver = url.get_driver_name()
        option = "connect_timeout" if driver.startswith(("psycopg", "pymysql", "mysql")) else "timeout"
        known = driver.startswith(("psycopg", "pymysql", "mysql", "pg8000", "pysqlite", "pyodbc", "pymssql"))
        engine = create_engine(
            url, poolclass=NullPool, connect_args={option: max(1, round(location.timeout))} if known else {}
        )
    except (ImportError, exc.NoSuchModuleError):
        raise InputError(
            f"{place} needs a driver for {url.drivername}, which is not installed. Install it; "
            "for PostgreSQL, `pip install pg8000`."
        ) from None
    try:
        with engine.connect() as connection:
            if url.get_backend_name() == "postgresql":
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            rows = connection.execution_options(no_parameters=True, stream_results=True).exec_driver_sql(
                location.query
            )
            _write_rows(list(rows.keys()), rows.partitions(BATCH_ROWS), target)
    except (exc.SQLAlchemyError, TimeoutError, ConnectionError) as error:
        cause = getattr(error, "orig", None) or error
        fields = cause.args[0] if cause.args and isinstance(cause.args[0], dict) else {}
        state = fields.get("C") or getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None) or ""
        # A data exception quotes the offending value, which may be personal.
        detail = (
            f"a value cannot be converted (SQLSTATE {state})"
            if state.startswith("22")
            else fields.get("M", str(cause))
        )
        detail = (
            detail.splitlines()[0].replace(url.password or "\0", "***") if detail else type(cause).__name__
        )
        if url.get_backend_name() == "sqlite":
            passing = "locked" in detail
        else:
            passing = (
                state.startswith(_PASSING_STATES)
                if state
                else isinstance(error, exc.OperationalError | exc.InterfaceError | OSError)
            )
        if passing:
            raise PassingFault(
                f"{place} did not answer: {detail}. Check the address, or try again later."
            ) from None
        raise InputError(f"{place} refused the query: {detail}. Check the query and the login.") from None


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
