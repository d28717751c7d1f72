"""Releases."""

import re

from .store import sha256_of

_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def folder_name(name: str) -> str:
    """A name that is safe on every file system. One that had to change ends in a hash, so no two share it."""
    plain = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:60]
    if plain == name and not _RESERVED.fullmatch(plain):
        return name
    return f"{plain}--{sha256_of(name.encode())[:8]}".lstrip("-")
