"""Sources that are cut off, hang, ask for patience, or quote what they hold."""

import datetime
import gzip
import http.server
import ipaddress
import sqlite3
import ssl
import sys
import threading
import time
import zlib
from contextlib import contextmanager
from email.utils import formatdate
from types import SimpleNamespace

import pytest
import sqlalchemy
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from graduant.actuarial.errors import InputError
from graduant.config.remote import Download, Query
from graduant.extracts.files import databases, downloads
from graduant.extracts.files.pulling import PassingFault
from graduant.extracts.files.remote import Pull

ROWS = b"".join(b"%d,%d\n" % (number, number**3) for number in range(5000))
COMPRESSED = {
    "gzip": ("gzip", gzip.compress(ROWS)),
    "two members": ("gzip", gzip.compress(ROWS[:99]) + gzip.compress(ROWS[99:])),
    "deflate": ("deflate", zlib.compress(ROWS)),
    "bare deflate": ("Deflate", zlib.compress(ROWS, wbits=-15)),
    "twice": ("deflate, gzip", gzip.compress(zlib.compress(ROWS))),
}


@contextmanager
def serving(context=None):
    """Gives `reply`, and ends it by closing the connection, so that no length shows a cut."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            status, headers, body = server.reply
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.reply, server.paths = (200, {}, ROWS), []
        server.url = f"http{'s' if context else ''}://127.0.0.1:{server.server_port}/members.csv"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def web():
    with serving() as server:
        yield server


@pytest.fixture
def pulled(tmp_path):
    def pull(location):
        Pull(location, tmp_path).attempt(tmp_path / "pulled")
        return (tmp_path / "pulled").read_bytes()

    return pull


@pytest.mark.parametrize("kind", COMPRESSED)
def test_a_compressed_reply_is_taken_only_when_whole(web, pulled, kind, monkeypatch):
    monkeypatch.setattr(downloads, "_PIECE_BYTES", 1000)
    coding, body = COMPRESSED[kind]
    web.reply = (200, {"Content-Encoding": coding}, body)
    assert pulled(Download(url=web.url)) == ROWS
    for length in (0, 1, len(body) // 2, len(body) - 1):
        web.reply = (200, {"Content-Encoding": coding}, body[:length])
        with pytest.raises(PassingFault, match="could not be fetched whole"):
            pulled(Download(url=web.url))


@pytest.mark.parametrize("asked", [lambda: "120", lambda: formatdate(time.time() + 120, usegmt=True)])
def test_the_next_attempt_waits_as_long_as_the_server_asks(web, tmp_path, monkeypatch, asked):
    slept = []
    monkeypatch.setattr(
        "graduant.extracts.files.remote.time", SimpleNamespace(monotonic=time.monotonic, sleep=slept.append)
    )
    pull = Pull(Download(url=web.url), tmp_path)
    web.reply = (429, {"Retry-After": asked()}, b"")
    with pytest.raises(PassingFault):
        pull.attempt(tmp_path / "pulled")
    web.reply = (503, {"Retry-After": "86400"}, b"")
    with pytest.raises(InputError, match="1,440 minutes") as refusal:
        pull.attempt(tmp_path / "pulled")
    assert slept == [0, pytest.approx(120, abs=10)] and not isinstance(refusal.value, PassingFault)


def test_a_secret_query_string_comes_from_the_environment(web, pulled, monkeypatch):
    monkeypatch.setenv("SIGNATURE", "?sig=s3cret")
    pulled(Download(url=f"{web.url}?format=csv", query_env="SIGNATURE"))
    assert web.paths == ["/members.csv?format=csv&sig=s3cret"]


def test_a_certificate_is_refused_by_name_until_it_is_trusted(pulled, tmp_path, monkeypatch):
    key, today = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=Test")
    day = datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, today - day, today + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (tmp_path / "public.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "public.pem", tmp_path / "key.pem")
    for variable in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(variable, raising=False)
    with serving(context) as server:
        with pytest.raises(InputError, match=r"certificate of .* is not trusted") as refusal:
            pulled(Download(url=server.url))
        assert not isinstance(refusal.value, PassingFault)
        if sys.platform == "linux":
            # As if the firm had put it in the system's store, which is where OpenSSL looks by default.
            system = downloads._system_certificates.__wrapped__()
            with monkeypatch.context() as patch:
                patch.setenv("SSL_CERT_FILE", str(tmp_path / "public.pem"))
                patch.setattr(downloads, "trusted_certificates", lambda: system)
                assert pulled(Download(url=server.url)) == ROWS
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "public.pem"))
        assert pulled(Download(url=server.url)) == ROWS


def test_a_query_that_hangs_is_given_up_and_cancelled(pulled, tmp_path):
    (tmp_path / "admin.db").touch()
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"
    before = set(threading.enumerate())
    with pytest.raises(PassingFault, match=r"did not answer within 0\.5 seconds"):
        pulled(Query(database="sqlite:///admin.db", query=endless, timeout=0.5))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_oracle_is_given_its_time_outs(monkeypatch):
    monkeypatch.setattr(sqlalchemy, "create_engine", lambda url, poolclass, connect_args: connect_args)
    location = Query(database="oracle+oracledb://actuary@host/admin", query="SELECT 1", timeout=7)
    assert databases._engine(sqlalchemy.make_url(location.database), location, "") == {
        "tcp_connect_timeout": 7
    }


SERVER = "[Microsoft][ODBC Driver 18 for SQL Server][SQL Server]"


@pytest.mark.parametrize(
    ("arguments", "words", "passing"),
    [
        (
            ("22018", f"[22018] {SERVER}Conversion failed for the value 'Zzyzx'. (245)"),
            "SQLSTATE 22018",
            False,
        ),
        (
            ("42000", f"[42000] {SERVER}Would be truncated. Truncated value: 'O'Zzyzx'."),
            "be truncated",
            False,
        ),
        (("42S02", f"[42S02] {SERVER}Invalid object name 'dbo.members'. (208)"), "name 'dbo.members'", False),
        (("40001", f"[40001] {SERVER}Transaction was deadlocked. (1205)"), "deadlocked", True),
        (("HYT00", "[HYT00] Query timeout expired"), "timeout expired", True),
        (("08S01", "[08S01] Communication link failure"), "link failure", True),
        ((245, b"Conversion failed when converting the value 'Zzyzx' to int."), "Conversion failed", False),
        ((1292, "Truncated incorrect DOUBLE value: 'Zzyzx'"), "incorrect DOUBLE", False),
        (("ORA-01722: unable to convert string value: Zzyzx",), "ORA-01722", False),
        (("ORA-00060: deadlock detected while waiting for resource",), "deadlock", True),
    ],
)
def test_a_drivers_error_is_told_without_its_values(pulled, monkeypatch, arguments, words, passing):
    def connect():
        raise sqlite3.DatabaseError(*arguments)

    engine = sqlalchemy.create_engine("sqlite://", creator=connect)
    monkeypatch.setattr(databases, "_engine", lambda *_: engine)
    with pytest.raises(InputError, match=words) as refusal:
        pulled(Query(database="mssql+pyodbc://actuary@admin", query="SELECT * FROM dbo.members"))
    assert "Zzyzx" not in str(refusal.value) and isinstance(refusal.value, PassingFault) == passing
