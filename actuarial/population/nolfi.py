"""The Nolfi family: q(x,t) = q(x,t0) [A_x + (1 - A_x) exp(-L_x (t - t0)^C_x)], and its three adaptations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from ..graduation.splines import whittaker
from .cells import with_crude_rates
from .description import population_model
from .fit import Estimate, coefficient_frame
from .surface import Surface

Variant = Literal[
    "original", "generalised", "marginal", "extrapolation", "combined", "adapted_1", "adapted_2", "adapted_3"
]
SHAPES = {"marginal": ("A",), "extrapolation": ("C",), "combined": ("A", "C")}
INDICES = {"adapted_1": ("s2",), "adapted_2": ("s1",), "adapted_3": ("s1", "s2")}
BOUNDS = {"L": (-np.inf, np.inf), "A": (0.0, 0.99), "C": (0.1, 5.0)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Nolfi(Surface):
    """log q in the first year, and A, L and C by age. The index s1 multiplies q, and s2 multiplies L."""

    base: Floats
    floor: Floats
    rate: Floats
    power: Floats

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        index = {name: period[..., [place], :] for place, name in enumerate(self.index_names)}
        fall = index.get("s2", 1.0) * self.rate[:, None] * (clock - self.years[0]) ** self.power[:, None]
        floor = self.floor[:, None]
        return self.base[:, None] + np.log(index.get("s1", 1.0) * (floor + (1 - floor) * np.exp(-fall)))

    def folded(self, period: Floats) -> tuple[Floats, Floats | float]:
        # q is linear in s1, so its mean is defined although a random walk can take s1 below zero.
        if "s1" not in self.index_names:
            return period, 1.0
        return np.vstack([np.abs(period[:1]), period[1:]]), np.sign(period[0])


def _formula(options: Mapping[str, Any]) -> str:
    indices = INDICES.get(options.get("variant", ""))
    if indices is None:
        return "q = q0(x) (A(x) + (1 - A(x)) exp(-L(x) (t - t0)^C(x))) from the first year t0"
    s1, s2 = (f"{index}(t) " if index in indices else "" for index in ("s1", "s2"))
    return f"adapted, q = {s1}q0(x) exp(-{s2}L(x) (t - t0)) from the first year t0"


@population_model("Nolfi", _formula, age_groups="closed")
def nolfi(
    experience: Experience,
    weights: Floats,
    *,
    variant: Variant = "generalised",
    scale: Literal["log_q", "q"] = "log_q",
    smoothing: float = 1.5,
    survival_years: int | None = None,
    survival_ages: Sequence[int] | None = None,
) -> Estimate:
    """L, A and C come from least squares at each age, on the given `scale`.

    An adaptation's indices come from least squares across ages, or from cohorts' survival if that is given.
    """
    names, shapes = INDICES.get(variant, ()), SHAPES.get(variant, ())
    if (survival_years, survival_ages) != (None, None) and not (names and survival_years and survival_ages):
        raise InputError(
            "`survival_years` and `survival_ages` go together, and with an adapted variant only."
        )
    if survival_years:
        experience.require_single_ages("Matching cohorts' survival")
    ages, years = experience.ages, experience.years
    q = experience.as_kind("initial").rates
    logged, notes = with_crude_rates(experience, weights, "log_q")
    log_q = np.log(np.where(logged > 0, q, 1))
    if experience.grouped and logged[:, 0].all():
        # A group has added its ages together already, and its neighbours may be far away.
        smoothing = 0.0
    base, dimension = _base(log_q[:, 0], logged[:, 0] > 0, smoothing, int(years[0]))
    change = log_q - base[:, None]
    elapsed = (years - years[0]).astype(float)
    values = {
        "L": np.log(2) / np.maximum(40, experience.centres),
        "A": np.zeros(len(ages)),
        "C": np.ones(len(ages)),
    }
    if variant != "original":
        values["L"] = _rates_of_fall(ages, change, logged, elapsed, len(shapes))
    elif scale != "log_q":
        raise InputError("Nolfi's original model estimates nothing, so it has no use for `scale`. Remove it.")
    stuck = []
    if scale == "q":
        ratios = np.where(weights > 0, q, 0) / np.exp(base)[:, None]
        stuck = ages[_fit_each_age(values, shapes, ratios, weights, elapsed, lambda ratio: ratio)].tolist()
    elif shapes:
        stuck = ages[_fit_each_age(values, shapes, change, logged, elapsed, np.log)].tolist()
    surface = Nolfi(
        ages=ages,
        years=years,
        scale="log_q",
        period=np.ones((len(names), len(years))),
        index_names=names,
        base=base,
        floor=values["A"],
        rate=values["L"],
        power=values["C"],
    )
    if survival_years and survival_ages:
        surface = replace(surface, period=_by_survival(surface, q, weights, survival_ages, survival_years))
    elif names:
        surface = replace(surface, period=_across_ages(surface, q, change, weights, logged))
    notes += _cautions(ages[values["L"] <= 0].tolist(), stuck)
    known = np.isfinite(surface.period)
    rows = [("q0", ages, np.exp(base), None), *((name, ages, values[name], None) for name in ("L", *shapes))]
    rows += [(name, years[known[n]], surface.period[n, known[n]], None) for n, name in enumerate(names)]
    count = dimension + len(ages) * (len(shapes) + (variant != "original")) + int(known.sum())
    return Estimate(surface, count, coefficient_frame(rows), not stuck, notes)


def _base(log_q: Floats, seen: Bools, smoothing: float, year: int) -> tuple[Floats, float]:
    """The first year's log q, smoothed, and the smoother's effective dimension."""
    if seen.sum() < 3:
        raise FitError(
            f"Nolfi's base year, {year}, has deaths with weight at under three ages. Start in another."
        )
    units = np.eye(len(seen))
    dimension = sum(whittaker(units[age], smoothing, weights=seen)[age] for age in np.flatnonzero(seen))
    return whittaker(log_q, smoothing, weights=seen), float(dimension)


def _rates_of_fall(ages: Ints, change: Floats, weights: Floats, elapsed: Floats, shapes: int) -> Floats:
    """L by regression through the origin. Each age needs a year more than it has further parameters."""
    if (thin := np.count_nonzero(weights[:, 1:], axis=1) <= shapes).any():
        raise FitError(f"Age {ages[thin][0]} has deaths in too few years to give a trend. Narrow the ages.")
    return -(weights * change) @ elapsed / (weights @ elapsed**2)


def _cautions(rising: list[int], stuck: list[int]) -> tuple[str, ...]:
    notes = []
    if rising:
        listed = f"age{'s' * (len(rising) > 1)} {', '.join(map(str, rising))}"
        notes.append(f"L is not positive at {listed}, where mortality never falls.")
    if stuck:
        notes.append(f"Least squares did not settle at ages {', '.join(map(str, stuck))}.")
    return tuple(notes)


def _fit_each_age(
    values: dict[str, Floats],
    shapes: tuple[str, ...],
    observed: Floats,
    weights: Floats,
    elapsed: Floats,
    on_scale: Callable[[Floats], Floats],
) -> Bools:
    """Put each age's least-squares estimates into `values`, and say at which ages they did not settle."""
    stuck = np.zeros(len(observed), dtype=bool)
    for row in range(len(observed)):
        found, converged = _shape(observed[row], weights[row], elapsed, values["L"][row], shapes, on_scale)
        for name, value in found.items():
            values[name][row] = value
        stuck[row] = not converged
    return stuck


def _shape(
    observed: Floats,
    weights: Floats,
    elapsed: Floats,
    rate: float,
    shapes: tuple[str, ...],
    on_scale: Callable[[Floats], Floats],
) -> tuple[dict[str, float], bool]:
    """L, and A or C if among the `shapes`, at one age. `observed` is the ratio to the base year, `on_scale`."""
    from scipy.optimize import least_squares

    names = ("L", *shapes)
    span = elapsed[-1]
    # Time is counted in spans of the data, so that a change in C does not swamp L.
    start = {"L": rate * span, "A": 1e-3, "C": 1.0}
    time = elapsed / span
    root = np.sqrt(weights)

    def named(point: Floats) -> dict[str, float]:
        return {"A": 0.0, "C": 1.0, **dict(zip(names, point, strict=True))}

    def misfit(point: Floats) -> Floats:
        p = named(point)
        return root * (on_scale(p["A"] + (1 - p["A"]) * np.exp(-p["L"] * time ** p["C"])) - observed)

    bounds = np.transpose([BOUNDS[name] for name in names])
    with np.errstate(all="ignore"):
        result = least_squares(
            misfit, [start[name] for name in names], bounds=bounds, x_scale="jac", ftol=1e-10, max_nfev=2000
        )
    found = named(result.x)
    return found | {"L": found["L"] / span ** found["C"]}, bool(result.success)


def _across_ages(surface: Nolfi, q: Floats, change: Floats, weights: Floats, logged: Floats) -> Floats:
    trend = -np.outer(surface.rate, surface.years - surface.years[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        if surface.index_names == ("s1",):
            ratio = np.where(weights > 0, q, 0) / np.exp(surface.base)[:, None]
            fall = np.exp(trend)
            return ((weights * ratio * fall).sum(axis=0) / (weights * fall**2).sum(axis=0))[None]
        if surface.index_names == ("s2",):
            return ((logged * change * trend).sum(axis=0) / (logged * trend**2).sum(axis=0))[None]
        centre, mean = ((logged * each).sum(axis=0) / logged.sum(axis=0) for each in (trend, change))
        s2 = (logged * (trend - centre) * change).sum(axis=0) / (logged * (trend - centre) ** 2).sum(axis=0)
        return np.array([np.exp(mean - np.nan_to_num(s2) * centre), s2])


def _by_survival(surface: Nolfi, q: Floats, weights: Floats, starts: Sequence[int], span: int) -> Floats:
    """Each year's indices give cohorts, from these ages, their survival over the `span` years that end in it."""
    from scipy.optimize import least_squares

    ages = surface.ages
    years = surface.years
    count = len(surface.index_names)
    if (
        len(set(starts)) < count
        or min(starts) < ages[0]
        or max(starts) + span - 1 > ages[-1]
        or span >= len(years)
    ):
        raise InputError(
            f"Matching survival needs {count} or more `survival_ages` from which {span} years stay within the "
            f"fitted ages {ages[0]}-{ages[-1]}, and more fitted years than that. Change the ages or the span."
        )
    steps = np.arange(span)
    rows = np.array(starts)[:, None] - ages[0] + steps
    period = np.full((count, len(years)), np.nan)

    def misfit(indices: Floats, columns: Ints) -> Floats:
        held = np.repeat(indices[:, None], span, axis=1)
        fitted = np.exp(surface.predictor(years[columns], held, None, years[columns].astype(float)))[
            rows, steps
        ]
        gaps = np.log1p(-fitted) - np.log1p(-q[rows, columns])
        return np.where(weights[rows, columns] > 0, weights[rows, columns] * gaps, 0).sum(axis=1)

    for last in range(max(span - 1, 1), len(years)):
        columns = last - span + 1 + steps
        if not weights[rows[:, -1], last].all():
            continue
        with np.errstate(all="ignore"):
            usable = np.isfinite(misfit(np.ones(count), columns)).all()
            result = (
                least_squares(misfit, np.ones(count), args=(columns,), gtol=1e-14, ftol=1e-14)
                if usable
                else None
            )
        if result is None or not result.success:
            raise FitError(
                f"No index matches the cohorts' survival up to {years[last]}. Choose younger ages."
            )
        period[:, last] = result.x
    return period
