"""A portfolio's model and its coefficients, in words."""

from __future__ import annotations

import math
import re

from ...actuarial.graduation.methods import METHODS
from ...actuarial.survival.calendar_time import LATE_TERM
from ...actuarial.survival.fit import SurvivalFit
from ...actuarial.survival.fitted_portfolio import FittedPortfolio
from ...actuarial.survival.laws import LAWS
from ...config.graduation import GraduationSettings
from ...config.portfolio import PortfolioLaw
from ...warehouse.store import Stored

MONTHS = "January February March April May June July August September October November December"
MOST_EFFECTS = 8


def model_in_words(settings: PortfolioLaw | GraduationSettings) -> str:
    given = settings.model_dump(exclude_defaults=True)
    kind = given.pop("law", None) or given.pop("model")
    listed = "; ".join(f"{key}: {'true' if value is True else value}" for key, value in given.items())
    listed = f" ({listed})" if listed else ""
    if isinstance(settings, PortfolioLaw):
        options = {key: given[key] for key in LAWS[kind]().options if key in given}
        law = LAWS[kind](**options)
        return (
            f"{law.title}{listed}, fitted to the individual lifetimes. The hazard at age x is {law.formula}."
        )
    method = METHODS[kind]
    return f"{method.title}{listed}, fitted to each sex's deaths and exposure: {method.formula}."


def _effects(law: SurvivalFit) -> str:
    """Each level's effect as a percentage, where one figure holds at all ages and for all lives."""
    model = law.model
    terms = model.level.terms[1:]
    if model.slope_terms or model.name == "hermite" or any(":" in term for term in terms):
        return ""
    levels = [term for term in terms if re.search(r"\[.*\]$", term)][:MOST_EFFECTS]
    changes = ", ".join(
        f"{term} by {math.expm1(law.estimates[law.terms.index(term)]):+.0%}" for term in levels
    )
    return (
        changes
        and f"{'the hazard' if model.law.log_linear else 'the exponential term'} changes for {changes}"
    )


def _calendar_readings(law: SurvivalFit) -> list[str]:
    lines = []
    if spline := law.model.spline:
        first, last = spline.table_years
        lines.append(
            f"The level follows a spline with a knot every {spline.spacing:.2g} years. "
            f"The table takes its mean over {first}-{last}, so it will not expect the deaths of other years."
        )
    if law.model.late_reporting:
        months = 12 * math.exp(-law.parameters[law.terms.index(LATE_TERM)])
        lines.append(
            f"Deaths are reported {months:.1f} months late on average. The table allows for those not yet reported; "
            "crude rates and A/E against a reference do not."
        )
    return lines


def readings(fit: Stored) -> list[str]:
    """What the risk factors, the terms of time and the risk groups mean."""
    lines = []
    for part in FittedPortfolio.from_json(fit.json()).laws:
        law = part.fit
        whose = "" if len(part.sexes) > 1 else f"{part.sexes[0].capitalize()}s: "
        if effects := _effects(law):
            lines.append(f"{whose}Against each factor's reference level, {effects}.")
        if law.model.trend:
            trend = law.parameters[law.terms.index("trend")]
            lines.append(
                f"{whose}The level moves by {trend:+.2%} a year, and is stated as of 1 January 2000."
            )
        if period := law.model.selection:
            first = law.parameters[law.terms.index("selection" if law.model.fading else "duration[0]")]
            lines.append(
                f"{whose}Just after entry the level differs by {math.expm1(first):+.0%}, and after {period} "
                f"year{'s' * (period > 1)} it is the ultimate one."
            )
        if peak := law.seasonal_peak():
            month = MONTHS.split()[int(peak[1] * 12) % 12]
            lines.append(
                f"{whose}The season moves the level by {peak[0]:.1%} either way, and peaks in {month}."
            )
        lines += [f"{whose}{line}" for line in _calendar_readings(law)]
        lines += [
            f"{whose}In the table, {classes.column} is divided into {len(classes.labels)} classes, each at its median."
            for classes in part.groups.classes
            if classes.limits is not None
        ]
    return lines
