"""A law of mortality fitted to each year, whose parameters become time series.

Makeham's constant and Beard's factor are 0 in many years, where their logarithms have no estimate. So they
are kept on their own scale, on which a year at that boundary is an ordinary point of the series.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..arrays import Floats, Ints
from ..classical_laws import CLASSICAL_LAWS
from ..errors import FitError
from ..experience import Experience
from ..graduation.graduate import graduate
from .description import population_model
from .fit import Estimate, coefficient_frame
from .surface import Surface

AGEING_LAWS = tuple(name for name, law in CLASSICAL_LAWS.items() if law.ageing)
if TYPE_CHECKING:
    AgeingLaw = str
else:
    AgeingLaw = Literal[AGEING_LAWS]
BOUNDED = {"makeham": "makeham_constant", "beard": "beard_factor"}
# A term whose score is under this many standard deviations would add nothing to the likelihood.
NEGLIGIBLE_SCORE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class YearlyLaw(Surface):
    """A law whose parameters are the indices."""

    law: str
    centres: Floats

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        return np.log(np.swapaxes(_hazard(self.law, np.moveaxis(period, -2, 0), self.centres), -1, -2))


def _formula(options: Mapping[str, Any]) -> str:
    return f"mu = {CLASSICAL_LAWS[options.get('law', 'gompertz')].formula()}"


@population_model("A law of mortality fitted to each year", _formula, age_groups="closed")
def yearly_law(experience: Experience, weights: Floats, *, law: AgeingLaw = "gompertz") -> Estimate:
    """Each year by Poisson likelihood, on the age label x. A projected constant or factor stops at 0."""
    names = tuple(BOUNDED.get(term) or term for term in CLASSICAL_LAWS[law].terms)
    fitted = weights.any(axis=0)
    estimates, errors = np.full((2, len(names), len(experience.years)), np.nan)
    for column in np.flatnonzero(fitted):
        year = int(experience.years[column])
        try:
            found = _one_year(
                experience.subset(years=(year, year)).as_kind("central"), weights[:, [column]], law
            )
        except FitError as error:
            raise FitError(f"In {year}: {error}") from None
        estimates[:, column], errors[:, column] = found
    surface = YearlyLaw(
        ages=experience.ages,
        years=experience.years,
        scale="log_mu",
        period=estimates,
        index_names=names,
        law=law,
        centres=experience.centres,
    )
    rows = [
        (name, experience.years[fitted], estimates[n, fitted], errors[n, fitted])
        for n, name in enumerate(names)
    ]
    notes = tuple(
        f"{name} is at its boundary, 0, in {count} of {fitted.sum()} years."
        for name, count in zip(names, (estimates == 0).sum(axis=1), strict=True)
        if count
    )
    return Estimate(surface, float(len(names) * fitted.sum()), coefficient_frame(rows), notes=notes)


def _hazard(law: str, values: Floats, ages: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        terms = {
            term: np.log(np.maximum(value, 0)) if term in BOUNDED else value
            for term, value in zip(CLASSICAL_LAWS[law].terms, values, strict=True)
        }
    return np.asarray(CLASSICAL_LAWS[law].hazard(terms, ages), dtype=float)


def _one_year(year: Experience, weights: Floats, law: str) -> tuple[Floats, Floats]:
    """Estimates and standard errors. A simpler law stands in only where the missing terms would not help."""
    try:
        return _fitted(year, weights, law, law)
    except FitError:
        for simpler in _at_boundaries(law):
            with suppress(FitError):
                found = _fitted(year, weights, simpler, law)
                if _at_boundary(year, weights, law, *found):
                    return found
        raise


def _at_boundaries(law: str) -> list[str]:
    """What a law becomes as one of its own terms reaches zero, and then as both do."""
    own_terms = CLASSICAL_LAWS[law].own_terms[::-1]
    return [CLASSICAL_LAWS[law].without(lost) for count in (1, 2) for lost in combinations(own_terms, count)]


def _fitted(year: Experience, weights: Floats, simpler: str, law: str) -> tuple[Floats, Floats]:
    rows = graduate(year, simpler, calendar="separate", weights=weights).coefficients
    found = {
        term: (np.exp(value), np.exp(value) * error) if term in BOUNDED else (value, error)
        for term, value, error in rows.select("term", "estimate", "standard_error").iter_rows()
    }
    estimates, errors = np.transpose([found.get(term, (0.0, np.nan)) for term in CLASSICAL_LAWS[law].terms])
    return estimates, errors


def _at_boundary(year: Experience, weights: Floats, law: str, estimates: Floats, errors: Floats) -> bool:
    used = weights[:, 0] > 0
    mu = _hazard(law, estimates, year.centres[used])
    weight = weights[used, 0]
    deaths = year.deaths[used, 0]
    expected = year.exposure[used, 0] * mu
    for place in np.flatnonzero(np.isnan(errors)):
        slope = (
            _hazard(law, estimates + 1e-8 * (np.arange(len(errors)) == place), year.centres[used]) / mu - 1
        )
        if weight @ (slope * (deaths - expected)) > NEGLIGIBLE_SCORE * np.sqrt(
            weight @ (slope**2 * expected)
        ):
            return False
    return True
