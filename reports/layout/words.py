"""Phrases that several sections share."""

from __future__ import annotations


def people(sex: str | None) -> str:
    return f"{sex}s" if sex in ("male", "female") else "both sexes"


def p_words(p: float) -> str:
    return "p under 0.001" if p < 0.001 else f"p {p:.3f}"
