"""Any error as an exit status and one message."""

from __future__ import annotations

import errno

from ...actuarial.errors import GateError, GraduantError

OUR_FAULT = 3
_FULL = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_FULL_IN_WORDS = ("no space left", "file too large", "quota exceeded", "not enough space on the disk")


def explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, GraduantError):
        return 1 if isinstance(error, GateError) else 2, str(error)
    # DuckDB and polars report the system's faults as text.
    if getattr(error, "errno", None) in _FULL or any(words in str(error).lower() for words in _FULL_IN_WORDS):
        return (
            2,
            "The disk is full. Nothing stored before was lost. Free some space and run the command again.",
        )
    if isinstance(error, OSError) and error.filename:
        return (
            2,
            f"{error.filename}: {error.strerror}. Check the path and its permissions, and close any open copy.",
        )
    if isinstance(error, MemoryError):
        return 2, "Memory ran out. Close other programs, or narrow the study; finished steps are kept."
    # The error's own text may quote personal data.
    return OUR_FAULT, (
        f"Graduant met a fault of its own ({type(error).__name__}). Nothing stored was lost. "
        "Set GRADUANT_DEBUG=1 and run the command again to see where, and please report it."
    )
