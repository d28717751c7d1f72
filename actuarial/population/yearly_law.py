"""A law of mortality fitted to each year, whose parameters become time series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import FitError
from ..experience import Experience
from ..graduation.graduate import graduate
from ..graduation.laws import CLASSICAL, law_hazard
from .fit import Estimate, coefficient_frame
from .surface import Surface

Law = Literal["gompertz", "makeham", "perks", "beard", "makeham_perks", "makeham_beard"]


@dataclass(frozen=True, eq=False, kw_only=True)
class YearlyLaw(Surface):
    """A law whose parameters are the indices."""

    law: str

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        terms = dict(zip(self.index_names, np.moveaxis(period, -2, 0), strict=True))
        return np.log(np.swapaxes(law_hazard(self.law, terms, self.ages), -1, -2))


def yearly_law(experience: Experience, weights: Floats, *, law: Law = "gompertz") -> Estimate:
    """Each year by Poisson likelihood, on the age label x."""
    names, fitted = CLASSICAL[law], weights.any(axis=0)
    estimates, errors = np.full((2, len(names), len(experience.years)), np.nan)
    for column in np.flatnonzero(fitted):
        year = int(experience.years[column])
        try:
            curve = graduate(
                experience.subset(years=(year, year)), law, calendar="separate", weights=weights[:, [column]]
            )
        except FitError as error:
            raise FitError(f"In {year}: {error}") from None
        estimates[:, column], errors[:, column] = (
            curve.coefficients["estimate"],
            curve.coefficients["standard_error"],
        )
    surface = YearlyLaw(
        ages=experience.ages,
        years=experience.years,
        scale="log_mu",
        period=estimates,
        index_names=names,
        law=law,
    )
    rows = [
        (name, experience.years[fitted], estimates[n, fitted], errors[n, fitted])
        for n, name in enumerate(names)
    ]
    return Estimate(surface, float(len(names) * fitted.sum()), coefficient_frame(rows))
