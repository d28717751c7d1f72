"""From bytes to text: what kind of file this is, its compression and its encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, cast

from ...actuarial.errors import InputError
from . import limits

Kind = Literal["text", "workbook", "parquet", "xml"]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMPRESSED = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_COMPRESSED |= {b"BZh%d1AY&" % level: bz2.open for level in range(1, 10)}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
# The byte pairs of each script's everyday characters. Korean's lie within those of Chinese, so it comes first.
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\x7e\x80-\xfc]",
}
# Czech and Polish, where the Western code page would have ³, ¹, ¿, ì or ù within a word, or è or ø before á or í.
_CENTRAL = rb"[A-Za-z][\xb3\xb9\xbf\xec\xf9][a-z]|[\xc8\xe8\xf8][\xe1\xed][a-z]"

WHOLE_TEXT_BYTES = 200 * 2**20
"""The limit for a format that is held in memory whole."""
STRAY_BYTES = "graduant.stray_bytes"
"""An error handler that reads whatever is not UTF-8 as Windows' Western code page."""
codecs.register_error(
    STRAY_BYTES,
    lambda fault: (fault.object[fault.start : fault.end].decode("cp1252", "replace"), fault.end),  # pyright: ignore
)


@contextmanager
def open_bytes(path: Path, name: str) -> Iterator[BinaryIO]:
    """The file's content, decompressed. The kind is told from the content, as raw copies have no suffix."""
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(path.open("rb"))
            start = stream.peek(8)
            for magic, opener in _COMPRESSED.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            if start.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if not _is_workbook(archive):
                    stream = stack.enter_context(archive.open(_only_member(archive, name)))
                stream.seek(0)
            yield cast(BinaryIO, stream)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check the path.") from None
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError):
        raise InputError(f"{name}: the file is cut short or damaged. Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror or error}). Check the path.") from None


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(member.startswith("xl/") or member == "content.xml" for member in archive.namelist())


def _only_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files. Unpack it and name one of them.")
    if members[0].flag_bits & 1 or members[0].compress_type not in (0, 8, 12, 14):
        raise InputError(f"{name}: the archive is encrypted or packed in an unusual way. Unpack it first.")
    return members[0]


def first_bytes(path: Path, name: str, count: int = 4096) -> bytes:
    with open_bytes(path, name) as stream:
        return stream.read(count)


def first_text(path: Path, name: str) -> str:
    start = first_bytes(path, name)
    return start.decode(marked_encoding(start) or "latin-1", errors="ignore")


def whole_text(path: Path, name: str, encoding: str | None = None, limit: int = WHOLE_TEXT_BYTES) -> str:
    """An editor that saves as UTF-8 leaves a declared `encoding` as it was, so the bytes come first."""
    with open_bytes(path, name) as stream:
        content = stream.read(limit + 1)
    check_size(path, name, len(content), limit)
    marked = marked_encoding(content[:4096])
    try:
        return content.decode(marked or "utf-8")
    except UnicodeError:
        return content.decode(marked or encoding or "utf-8", STRAY_BYTES)


def file_kind(path: Path, name: str) -> Kind:
    start = first_bytes(path, name)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start.startswith(b"PAR1"):
        return "parquet"
    text = start.decode(marked_encoding(start) or "latin-1", errors="ignore").lstrip()
    if not text and len(start) < 4096:
        raise InputError(f"{name}: the file is empty. Export or download it again.")
    if text.lower().startswith(("<!doctype html", "<html")):
        raise InputError(
            f"{name}: this is a web page, perhaps a login page saved in place of the data. "
            "Download the file again, or save the table as CSV."
        )
    if "\0" in text or text.startswith("%PDF"):
        raise InputError(f"{name}: this is not text, a workbook or Parquet. Save the data as CSV.")
    return "xml" if text.startswith(("<?xml", "<XTbML", "<!")) else "text"


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, declare."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def code_pages(path: Path, name: str) -> list[str]:
    """The legacy encodings that could have written the file, likeliest first; none if it is mostly UTF-8."""
    from charset_normalizer import from_bytes

    sample = bytearray()
    with open_bytes(path, name) as stream:
        while len(sample) < 2**16 and (lines := stream.readlines(2**20)):
            sample += b"".join(line for line in lines if not line.isascii())[: 2**16]
    # Legacy text is seldom valid UTF-8 by chance.
    text = sample.decode(errors="replace")
    if sum(not letter.isascii() for letter in text) >= 3 * text.count("\ufffd"):
        return []
    matches = from_bytes(bytes(sample), cp_isolation=_CODE_PAGES, threshold=1.0)
    mess = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    # A few accents say little, so the commoner code page wins unless it reads clearly worse.
    tolerable = min(mess.values(), default=0) + 0.1
    if re.search(rb"(?i)[\xc7\xe7](?:[\xc3\xe3]o|[\xd5\xf5]es)", sample):  # Portuguese scores as a mess
        mess["cp1252"] = 0
    elif re.search(_CENTRAL, sample) and "cp1250" in mess:
        mess |= {"cp1250": 0, "cp1252": 2}
    western = sorted(_CODE_PAGES, key=lambda page: mess.get(page, 1) > tolerable)
    shares = {page: _everyday_share(bytes(sample), page) for page in _EVERYDAY}
    eastern = sorted((page for page in shares if shares[page] > 0.8), key=lambda page: -shares[page])
    return list(dict.fromkeys([*eastern, *western, *_EVERYDAY]))


def _everyday_share(sample: bytes, page: str) -> float:
    """How well text reads in a two-byte code page. Statistics of language need far more text than this."""
    try:
        text = sample.rpartition(b"\n")[0].decode(page) or sample.decode(page)
    except UnicodeError:
        return 0
    # An accent and its neighbour can pass for one character, but then it stands inside a Latin word.
    apart = re.findall(r"(?<![A-Za-z])[^\0-\x7f](?![A-Za-z])", text)
    everyday = sum(bool(re.fullmatch(_EVERYDAY[page], letter.encode(page))) for letter in apart)
    share = everyday / max(sum(not letter.isascii() for letter in text), 1)
    return share + 0.1 * (share > 0.8 and {"男", "女"} <= set(apart))


def check_size(path: Path, name: str, size: int, limit: int) -> None:
    """Refuse content past a limit, or far larger than the compressed file that holds it."""
    if size > limit:
        raise InputError(f"{name}: holds more than the limit of {limit // 2**20:,} MB. Split the file.")
    if size > max(limits.EXPANSION_FLOOR, limits.EXPANSION * path.stat().st_size):
        raise InputError(
            f"{name}: expands to more than {limits.EXPANSION} times its size, the limit for a compressed "
            "file. If it is sound, unpack it or save it as CSV."
        )
