"""The percentage of a published table that gives a stated reserve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .valuation import Book

HIGHEST = 20.0


def equivalent_percentages(book: Book, reserves: Sequence[float]) -> list[float | None]:
    """For each reserve, the factor on every q of the book's table that gives it: the one nearest to 1.

    None where no factor from 5% to 2,000% does, as when annuities and cover offset each other.
    """
    from scipy.interpolate import BarycentricInterpolator
    from scipy.optimize import brentq

    known = {0.0: book.best_estimate}

    def value(log_factor: float) -> float:
        if log_factor not in known:
            scaled = book.basis.with_q(lambda q: q * np.exp(log_factor))
            known[log_factor] = float(book.values_on(scaled).sum())
        return known[log_factor]

    def bracket(reserve: float) -> tuple[float, float] | None:
        steps = np.log(HIGHEST) / 2.0 ** np.arange(3, -1, -1)
        # Annuities are the usual case, so the side on which they would reach the reserve is tried first.
        likely = -1 if reserve > known[0.0] else 1
        for near, far in zip([0.0, *steps], steps, strict=False):
            for side in (likely, -likely):
                if (value(side * near) - reserve) * (value(side * far) - reserve) <= 0:
                    return side * near, side * far
        return None

    def solve(reserve: float) -> float | None:
        if (ends := bracket(reserve)) is None:
            return None
        # A valuation is dear and the curve is smooth, so each guess interpolates the nearest values so far.
        for _ in range(6):
            inside = [point for point in known if min(ends) <= point <= max(ends)]
            nearest = sorted(inside, key=lambda point: abs(known[point] - reserve))[:5]
            if abs(known[nearest[0]] / reserve - 1) < 1e-8:
                return float(np.exp(nearest[0]))
            if len({known[point] for point in nearest}) < len(nearest):
                break
            inverse = BarycentricInterpolator([known[point] for point in nearest], nearest, rng=0)
            value(float(np.clip(inverse(reserve), min(ends), max(ends))))
        return float(np.exp(brentq(lambda point: value(point) - reserve, *ends, xtol=1e-9)))  # pyright: ignore[reportCallIssue, reportArgumentType]

    return [solve(reserve) for reserve in reserves]
