"""Phrases that several sections share."""

from __future__ import annotations

import math
import re
from datetime import date

_SCALES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1.0, ""))


def people(sex: str | None) -> str:
    return f"{sex}s" if sex in ("male", "female") else "both sexes"


def p_words(p: float) -> str:
    return "p under 0.001" if p < 0.001 else f"p {p:.3f}"


def scale_of(amount: float) -> tuple[float, str]:
    """What to divide an amount by, and the word that then follows it."""
    return next((scale for scale in _SCALES if abs(amount) >= scale[0]), _SCALES[-1])


def money(amount: float, currency: str | None = None, digits: int = 3) -> str:
    """An amount to its significant `digits`, such as `GBP 41.3 million`."""
    rounded = float(f"{amount:.{digits}g}")
    size, word = scale_of(rounded)
    decimals = max(digits - 1 - math.floor(math.log10(abs(rounded / size))), 0) if word else 0
    return " ".join(filter(None, [currency, f"{rounded / size:z,.{decimals}f}{word}"]))


def with_dates_in_words(text: str) -> str:
    """2024-12-31 becomes 31 December 2024."""

    def in_words(found: re.Match[str]) -> str:
        day = date.fromisoformat(found[0])
        return f"{day.day} {day:%B %Y}"

    return re.sub(r"(?<=at )\d{4}-\d\d-\d\d\b", in_words, text, count=1)
