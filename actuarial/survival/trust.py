"""Why a fit to lifetimes cannot be trusted, in the user's terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..classical_laws import CLASSICAL_LAWS
from ..errors import FitError
from ..formulas import Design
from ..lives import Lives
from .calendar_time import LATE_TERM
from .likelihood import SINGULAR, Likelihood, NewtonResult, spectrum
from .model import Placed

FEWEST_DEATHS = 10
DEATHS_A_PARAMETER = 3
THIN_LEVEL = 10
# In years: the longest mean delay that is believed of reports of deaths.
LONGEST_DELAY = 1.0
# The standard error above which a logarithm is far from normally distributed.
VAGUE = 0.5
MISSING = {
    "makeham": "no hazard that is the same at every age",
    "beard": "no slowing of mortality's rise at old ages",
}


def deaths_by_level(design: Design, values: Sequence[np.ndarray], lives: Lives) -> dict[str, int]:
    """The deaths in each level of each factor."""
    return {
        f"{variable.name} {level!r}": int(deaths)
        for variable, codes in zip(design.variables, values, strict=True)
        if variable.levels
        for level, deaths in zip(
            variable.levels, np.bincount(codes[lives.dead], minlength=len(variable.levels)), strict=True
        )
    }


def check_deaths(deaths: int, parameters: int, levels: dict[str, int]) -> None:
    if deaths < (needed := max(FEWEST_DEATHS, DEATHS_A_PARAMETER * parameters)):
        raise FitError(
            f"Too few deaths: there are {deaths}, and {parameters} parameters need at least {needed}. "
            "Use a simpler model, or widen the ages or the period."
        )
    if empty := [level for level, count in levels.items() if not count]:
        raise FitError(
            f"There are no deaths with {_listed(empty)}, so mortality there cannot be estimated. "
            "Merge the level with another, or leave the factor out."
        )


def _levels(placed: Placed) -> dict[str, int]:
    model, lives = placed.model, placed.lives
    return deaths_by_level(model.level, placed.level, lives) | deaths_by_level(
        model.slope, placed.slope, lives
    )


def check_data(placed: Placed) -> None:
    """Refuse what can be seen to fail before any fitting."""
    model, lives = placed.model, placed.lives
    check_deaths(lives.deaths, len(model.terms), _levels(placed))
    if (model.trend or model.spline) and "birth_year" in model.level.terms:
        raise FitError(
            "The terms age, birth_year and trend are collinear, since birth year plus age is the calendar year. "
            "Leave out birth_year or the trend."
        )
    if model.season or model.trend:
        opens, closes = lives.period
        period = closes - opens
        if period < (needed := 2 if model.season and model.trend else 1) - 0.01:
            raise FitError(
                f"The lives are observed for {period:.2f} years, and {needed} are needed to tell a trend from the "
                "seasons. Widen the period, or leave out trend and season."
            )
    if model.name == "heligman_pollard":
        counts, _ = np.histogram(lives.exit[lives.died], [0, 1 + 1e-9, 10, 40, 200])
        for count, ages in zip(counts, ("under 1", "1 to 9", "10 to 39", "40 and over"), strict=True):
            if not count:
                raise FitError(
                    f"Heligman-Pollard describes the whole of life, but there are no deaths at ages {ages}. "
                    "For adults alone use another law, such as makeham_beard."
                )


def check_maximum(result: NewtonResult, likelihood: Likelihood) -> None:
    """Refuse anything but a maximum at which every parameter is determined."""
    model = likelihood.placed.model
    # As A nears 1, B and C run away along a ridge; beyond 1 the term no longer falls with age.
    if "log_A" in model.law.own_terms and result.parameters[model.terms.index("log_A")] > -0.02:
        raise _at_boundary(model.name, ["log_A"])
    if model.late_reporting:
        _check_delay(result, model.terms.index(LATE_TERM))
    if result.status == "converged" and np.abs(result.step).max() < 0.01:
        return
    if not np.isfinite(result.information).all():
        raise FitError("The fit did not converge: the hazard overflows. Rescale any numerical risk factor.")
    values, vectors, _ = spectrum(result.information)
    if model.law.log_linear and values[0] < SINGULAR and result.status == "stuck":
        raise collinear(model.terms, vectors[:, 0])
    if result.status == "stuck":
        floor = " Its hazard may be falling to zero at some age; lower r." if "added" in model.terms else ""
        raise FitError(
            f"The fit did not converge in {result.iterations} iterations.{floor} Use a law with fewer "
            "parameters, or fewer risk factors."
        )
    moves = np.abs(result.step) * likelihood.scales()
    moving = [term for term, move in zip(model.terms, moves, strict=True) if move > 0.05]
    # A logarithm that has run far enough is no longer moved, as its gradient has vanished.
    curvatures = dict(zip(model.terms, np.abs(np.diag(result.information)), strict=True))
    if edge := [term for term in model.law.logarithms if term in moving or curvatures[term] < 1e-6]:
        raise _at_boundary(model.name, edge)
    if values[0] < SINGULAR:
        raise collinear(model.terms, vectors[:, 0])
    if moving:
        raise unbounded(moving)


def _check_delay(result: NewtonResult, place: int) -> None:
    """The term at this place is minus the log of the mean delay of a report."""
    if result.parameters[place] < -np.log(LONGEST_DELAY):
        raise FitError(
            "The shortfall of deaths builds up over years, so it cannot be told from a trend. Remove late_reporting, "
            "or add a trend if the model has no effect of time."
        )
    if abs(result.step[place]) > 0.05 or abs(result.information[place, place]) < 1e-6:
        raise FitError(
            "The last months before the extract date show no shortfall of deaths that can be measured. "
            "Remove late_reporting."
        )


def unbounded(terms: Sequence[str]) -> FitError:
    return FitError(
        f"The estimate of {_listed(terms)} grows without limit, as it does when a combination of levels, a "
        "select year or the time between knots has no deaths. Merge levels, or leave the term out."
    )


def collinear(terms: Sequence[str], direction: Floats) -> FitError:
    """`direction` is the combination of the terms that leaves the likelihood unchanged."""
    involved = [term for term, share in zip(terms, np.abs(direction), strict=True) if share > 0.02]
    if len(involved) == 1:
        return FitError(f"No life is observed with {involved[0]}, so it cannot be estimated. Leave it out.")
    return FitError(
        f"The terms {_listed(involved)} are collinear: the data cannot tell their effects apart. "
        "Leave one of them out."
    )


def _at_boundary(law: str, terms: list[str]) -> FitError:
    if law not in CLASSICAL_LAWS:
        unclear = "the childhood fall or the accident hump" if law == "heligman_pollard" else "it"
        return FitError(
            f"{_listed(terms)} ran to a boundary: the data do not show {unclear} clearly enough. Use another "
            "law, or a graduation."
        )
    simpler = CLASSICAL_LAWS[law].without(terms)
    return FitError(
        f"The {' and the '.join(terms)} parameter {'is at its' if len(terms) == 1 else 'are at their'} boundary "
        f"of zero: the data show {' and '.join(MISSING[term] for term in terms)}. Use the law {simpler}."
    )


def covariance_of(information: Floats) -> Floats:
    values, vectors, scale = spectrum(information)
    root = scale[:, None] * vectors / np.sqrt(values)
    return root @ root.T


def cautions(placed: Placed, covariance: Floats) -> list[str]:
    """What a reader should know of a fit that stands."""
    model = placed.model
    deaths = placed.lives.deaths
    errors = dict(zip(model.terms, np.sqrt(np.diag(covariance)), strict=True))
    notes = [
        f"The term {term} is weakly determined (standard error {errors[term]:.2g} on a log scale), so its interval "
        "is only a rough guide."
        for term in model.logarithms
        if errors[term] > VAGUE
    ]
    if thin := [level for level, count in _levels(placed).items() if count < THIN_LEVEL]:
        notes.append(f"There are fewer than {THIN_LEVEL} deaths with {_listed(thin)}.")
    if deaths < 10 * len(model.terms):
        notes.append(
            f"{deaths} deaths are few for {len(model.terms)} parameters; intervals may be too narrow."
        )
    variables = dict.fromkeys((*model.level.variables, *model.slope.variables))
    notes += [
        f"The factor {v.name} has one level only, so it adds no term."
        for v in variables
        if len(v.levels or "..") == 1
    ]
    if model.law.polynomials and (crossing := set(model.slope.terms) - set(model.level.terms)):
        notes.append(
            f"Under slope but not under level: {_listed(sorted(crossing))}. Those curves meet at age 0."
        )
    return notes


def _listed(names: Sequence[str]) -> str:
    if len(names) > 6:
        return f"{', '.join(names[:5])} and {len(names) - 5} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
