"""Discounting at a flat rate or on a yield curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import InputError


@dataclass(frozen=True, eq=False)
class YieldCurve:
    """Annual effective spot rates by term in years. The forward rate is constant between two terms.

    Args:
        terms: Rising terms in years.
        rates: The spot rate at each, with 2% as 0.02.

    Examples:
        >>> from graduant.actuarial import YieldCurve, synthetic_table
        >>> curve = YieldCurve([1, 10, 60], [0.02, 0.03, 0.035])
        >>> round(synthetic_table().annuity(65, interest=curve), 2)
        13.83
    """

    terms: Floats
    rates: Floats

    def __post_init__(self) -> None:
        terms, rates = np.asarray(self.terms, dtype=float), np.asarray(self.rates, dtype=float)
        if terms.ndim != 1 or not terms.size or terms.shape != rates.shape:
            raise InputError("A yield curve needs one rate for each term.")
        if not np.all(np.diff(terms, prepend=0) > 0):
            raise InputError("The terms of a yield curve must be positive and rising, each given once.")
        _check_rates(rates)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "rates", rates)


Interest: TypeAlias = float | YieldCurve


def discount(interest: Interest, times: ArrayLike) -> Floats:
    """The present value of 1 due at each time. A curve is never extrapolated."""
    times = np.asarray(times, dtype=float)
    if not isinstance(interest, YieldCurve):
        _check_rates(np.array([interest]))
        return np.exp(-np.log1p(interest) * times)
    if times.size and times.max() > interest.terms[-1] + 1e-9:
        raise InputError(
            f"The yield curve ends at {interest.terms[-1]:g} years, but payments run for "
            f"{times.max():g}. Extend the curve."
        )
    accumulated = interest.terms * np.log1p(interest.rates)
    return np.exp(-np.interp(times, np.append(0, interest.terms), np.append(0, accumulated)))


def _check_rates(rates: Floats) -> None:
    if (wrong := ~(np.abs(rates) < 1)).any():
        raise InputError(f"An interest rate of {rates[wrong][0]:g} is not plausible. Write 1% as 0.01.")
