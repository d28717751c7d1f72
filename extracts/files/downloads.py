"""Fetch a file from an HTTP(S) address, whole or not at all."""

from __future__ import annotations

import os
import ssl
import time
import zlib
from collections.abc import Iterable, Iterator
from email.utils import mktime_tz, parsedate_tz
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ...actuarial.errors import InputError
from ...config.remote import Download
from . import limits
from .pulling import PassingFault, secret

if TYPE_CHECKING:
    import httpx

# A server that asks for more is not waited for, as every other schedule would wait too.
LONGEST_PAUSE = 900
_PIECE_BYTES = 2**22
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32


def trusted_certificates() -> ssl.SSLContext | bool:
    """For httpx's `verify`. It reads these two variables itself, and then trusts nothing else."""
    return bool(os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")) or _system_certificates()


@cache
def _system_certificates() -> ssl.SSLContext:
    """A firm's own authority is in the system's store. A bare container has none, so the public ones are added."""
    import certifi
    import truststore

    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certifi.where())
    return context


def download(location: Download, name: str, target: Path) -> None:
    import httpx

    headers = {"Accept-Encoding": "gzip, deflate"}
    if location.token_env:
        headers["Authorization"] = f"Bearer {secret(location.token_env).strip()}"
    try:
        with httpx.stream(
            "GET",
            _address(location),
            headers=headers,
            timeout=location.timeout,
            follow_redirects=True,
            verify=trusted_certificates(),
        ) as answer:
            _require_success(answer, name)
            _save(_content(answer, name), target, name)
    except httpx.TimeoutException:
        raise PassingFault(
            f"{name} did not answer within {location.timeout:g} seconds. Try again later, or raise timeout."
        ) from None
    except (httpx.NetworkError, httpx.RemoteProtocolError, EOFError, zlib.error) as error:
        raise _not_fetched(name, error) from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise InputError(
            f"{name} could not be fetched ({type(error).__name__}). Check the address and token."
        ) from None


def _address(location: Download) -> str:
    if location.query_env is None:
        return location.url
    parts = urlsplit(location.url)
    hidden = secret(location.query_env).strip().removeprefix("?")
    return parts._replace(query="&".join(filter(None, [parts.query, hidden]))).geturl()


def _require_success(answer: httpx.Response, name: str) -> None:
    if answer.status_code == 200:
        return
    said = f"{name} answered {answer.status_code} {answer.reason_phrase}"
    if answer.status_code < 500 and answer.status_code not in (408, 429):
        raise InputError(f"{said}. Check the address, and token_env if it needs a token.")
    pause = _pause_asked(answer.headers)
    if pause > LONGEST_PAUSE:
        raise InputError(f"{said}, and asks to be left alone for {pause / 60:,.0f} minutes. Try again then.")
    raise PassingFault(f"{said}. Try again later.", pause)


def _pause_asked(headers: httpx.Headers) -> float:
    """`Retry-After` gives seconds, or a time by the server's clock."""
    asked = headers.get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    if (until := parsedate_tz(asked)) is None:
        return 0.0
    now = parsedate_tz(headers.get("Date", ""))
    try:
        return mktime_tz(until) - (mktime_tz(now) if now else time.time())
    except (ValueError, OverflowError):
        return 0.0


def _content(answer: httpx.Response, name: str) -> Iterable[bytes]:
    """httpx would decompress it too, but takes a stream that is cut off for a whole one."""
    pieces: Iterable[bytes] = answer.iter_raw()
    for coding in reversed(answer.headers.get_list("Content-Encoding", split_commas=True)):
        if coding.lower() in ("gzip", "x-gzip", "deflate"):
            pieces = _inflated(pieces)
        elif coding.lower() in ("br", "zstd", "compress"):
            raise InputError(
                f"{name} came compressed with {coding}, which was not asked for. Download it, and give its path."
            )
    return pieces


def _inflated(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """One compressed stream, or several in a row as gzip allows."""
    stream = None
    waiting = b""
    for piece in pieces:
        waiting += piece
        while waiting:
            if stream is None or stream.eof:
                # Its first two bytes say how a stream is wrapped.
                if len(waiting) < 2:
                    break
                stream = zlib.decompressobj(_ZLIB_OR_GZIP if _has_header(waiting) else -zlib.MAX_WBITS)
            yield stream.decompress(waiting, _PIECE_BYTES)
            waiting = stream.unused_data if stream.eof else stream.unconsumed_tail
    if stream is not None:
        yield stream.flush()
    if stream is None or not stream.eof or waiting:
        raise EOFError("its compressed stream is cut off")


def _has_header(start: bytes) -> bool:
    """Some servers send `deflate` without zlib's header."""
    return start.startswith(b"\x1f\x8b") or (start[0] & 0x0F == 8 and int.from_bytes(start[:2]) % 31 == 0)


def _save(pieces: Iterable[bytes], target: Path, name: str) -> None:
    with target.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            if file.tell() > limits.FILE_BYTES:
                raise InputError(
                    f"{name} is larger than {limits.FILE_BYTES:,} bytes. Split it into several files."
                )


def _not_fetched(name: str, error: Exception) -> InputError:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        return PassingFault(
            f"{name} could not be fetched whole: {error}. Check the address, or try again later."
        )
    why = getattr(cause, "verify_message", None) or cause
    return InputError(
        f"The certificate of {name} is not trusted: {str(why).rstrip('.')}. If your firm issues its own, add its "
        "authority to this system's certificates, or name that authority's PEM file in SSL_CERT_FILE."
    )
