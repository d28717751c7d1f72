"""The portfolio block: from checked lives to a chosen basis."""

from __future__ import annotations

from .run import Run


def portfolio_quality(run: Run) -> None:
    from .lives import portfolio_lives

    portfolio_lives(run)


def portfolio_stage(run: Run) -> None:
    portfolio_quality(run)
