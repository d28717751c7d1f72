"""Steps of a multiple-state study: histories, intensities, occupancy and policy values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import polars as pl
from scipy.special import chdtrc

from ...actuarial.arrays import Floats
from ...actuarial.errors import FitError, InputError
from ...actuarial.fit_tests import chi_squared, pooled_residuals
from ...actuarial.states.histories import Histories, aalen_johansen
from ...actuarial.states.intensities import TransitionFit, fit_transition, load_intensity
from ...actuarial.states.model import Payments, StateModel
from ...config.states import Policy, Start, Transition
from ..step import Failure, Out, Result, Stored, step

# Occupancy starts, by default, once this many lives are at risk: with fewer, one early move decides the curve.
ENOUGH_LIVES = 20
MOST_BANDS = 600


@dataclass(frozen=True)
class StateGraph:
    """The states and the moves between them."""

    states: Sequence[str]
    moves: Mapping[str, tuple[str, str]]

    def groups(self, spells: Stored) -> dict[str | None, Histories]:
        parts = spells.frame().sort("group", maintain_order=True).partition_by("group", as_dict=True)
        return {
            group: Histories.from_frame(rows, self.states, self.moves) for (group,), rows in parts.items()
        }

    def model(self, fits: Mapping[str, Any], low: float, high: float) -> StateModel:
        return StateModel(
            self.states,
            {name: (*move, load_intensity(fits[name], low, high)) for name, move in self.moves.items()},
        )


def _labelled(frame: pl.DataFrame, **labels: str | None) -> pl.DataFrame:
    return frame.select(*(pl.lit(label, pl.String).alias(name) for name, label in labels.items()), pl.all())


def _within(group: str | None, failure: Exception) -> str:
    return f"In the group {group}: {failure}" if group else str(failure)


def _limits(spells: Stored, bands: float | list[float]) -> Floats:
    if isinstance(bands, list):
        return np.array(bands)
    low, high = spells.scan().select(pl.min("start"), pl.max("stop")).collect().row(0)
    first = np.floor(low / bands + 1e-9)
    last = max(np.ceil(high / bands - 1e-9), first + 1)
    if last - first > MOST_BANDS:
        raise InputError(
            f"states.bands: that width makes {last - first:,.0f} bands. Use at most {MOST_BANDS}."
        )
    return np.round(np.arange(first, last + 1) * bands, 9)


def _times(start: float, end: float) -> Floats:
    """Whole years from the start, or quarters or months over a short span, and the end itself."""
    spacing = 1 if end - start >= 10 else 1 / 4 if end - start >= 2.5 else 1 / 12
    return np.append(np.arange(start, end - 1e-6, spacing), end)


class IntensityTest(TypedDict):
    group: str | None
    test: str
    statistic: float | None
    degrees: float | None
    p: float | None


class FittedIntensity(Result):
    cells: Out[pl.DataFrame]
    models: Out[pl.DataFrame]
    coefficients: Out[pl.DataFrame]
    tests: Out[list[IntensityTest]]
    fit: Out[list[tuple[str | None, dict[str, Any]]]]


class FailedIntensity(Failure):
    cells: Out[pl.DataFrame]
    models: Out[pl.DataFrame]


@step("states.fit_intensity")
def fit_intensity(
    spells: Stored, scheme: StateGraph, name: str, transition: Transition, bands: float | list[float]
) -> FittedIntensity | FailedIntensity:
    """Fit one transition in every group. If that fails, `failure` says why and the cells are still given."""
    limits = _limits(spells, bands)
    label = f"states.{name}"
    law = transition.model_dump(include={"law", "r", "s", "span"}, exclude_none=True)
    cells, models, coefficients, tests, saved, failures = [], [], [], [], [], []
    for group, histories in scheme.groups(spells).items():
        try:
            fit = fit_transition(histories, name, limits, transition.durations, **law)
            tests += _tests(fit, histories, group, name, limits, law)
        except FitError as failure:
            failures.append(_within(group, failure))
            crude = fit_transition(histories, name, limits).cells.with_columns(
                expected=pl.lit(None, pl.Float64)
            )
            cells.append(_labelled(crude, group=group, transition=name))
            models.append({"name": label, "group": group, "converged": False})
            continue
        cells.append(_labelled(fit.cells, group=group, transition=name))
        coefficients.append(_labelled(fit.coefficients, name=label, group=group))
        figures = {"log_likelihood": fit.log_likelihood, "parameters": fit.parameters, "converged": True}
        models.append(
            {"name": label, "group": group, "aic": 2 * (fit.parameters - fit.log_likelihood)} | figures
        )
        saved.append((group, fit.saved))
    rows = pl.DataFrame(models, schema_overrides={"group": pl.String})
    if failures:
        return FailedIntensity(cells=pl.concat(cells), models=rows, failure=failures[0])
    return FittedIntensity(
        cells=pl.concat(cells), models=rows, coefficients=pl.concat(coefficients), tests=tests, fit=saved
    )


def _tests(
    fit: TransitionFit,
    histories: Histories,
    group: str | None,
    name: str,
    limits: Floats,
    law: dict[str, Any],
) -> list[IntensityTest]:
    """Whether a law suits the bands, and whether duration matters."""

    tests: list[IntensityTest] = []
    extra = sum(term.startswith("in_state") for term in fit.coefficients["term"])
    if law:
        cells = fit.cells.filter(pl.col("duration").is_null())
        residuals = pooled_residuals(cells["start"], cells["events"], cells["expected"])["residual"]
        found = chi_squared(residuals, fit.parameters - extra)
        tests.append(
            {
                "group": group,
                "test": "law",
                "statistic": found.statistic,
                "degrees": found.degrees,
                "p": found.p_value,
            }
        )
    if extra:
        try:
            markov = fit_transition(histories, name, limits, **law)
        except FitError:
            return tests
        statistic = max(2 * (fit.log_likelihood - markov.log_likelihood), 0)
        tests.append(
            {
                "group": group,
                "test": "duration",
                "statistic": statistic,
                "degrees": extra,
                "p": chdtrc(extra, statistic),
            }
        )
    return tests


def _by_group(fits: Mapping[str, Stored]) -> dict[str | None, dict[str, Any]]:
    saved = {name: dict(fit.json()) for name, fit in fits.items()}
    return {group: {name: saved[name][group] for name in saved} for group in next(iter(saved.values()))}


def _first_time(groups: Mapping[str | None, Histories], state: str, low: float, high: float) -> float:
    """The first whole year, or else the first entry, at which every group has enough lives in the state."""
    entries = np.concatenate([histories.start for histories in groups.values()])
    for times in (np.arange(np.ceil(low), high), np.unique(np.clip(entries, low, None)[entries < high])):
        fewest = np.min([histories.at_risk(state, times) for histories in groups.values()], axis=0)
        if fewest.any():
            return float(times[np.argmax(fewest >= min(ENOUGH_LIVES, fewest.max()))])
    raise InputError(
        f"states.start: at no time does every group have a life in the state {state}. Choose another state, or "
        "take a factor out of states.by."
    )


class StateOccupancy(Result):
    occupancy: Out[pl.DataFrame]
    incidence: Out[pl.DataFrame]


@step("states.state_occupancy")
def state_occupancy(
    spells: Stored,
    scheme: StateGraph,
    start: Start,
    bands: float | list[float],
    fits: dict[str, Stored] | None,
) -> StateOccupancy:
    """Aalen-Johansen's estimates and, given every transition's fit, the model's own probabilities."""
    groups = scheme.groups(spells)
    limits = _limits(spells, bands)
    state = start.state or scheme.states[0]
    low = max(limits[0], min(histories.start.min() for histories in groups.values()))
    high = min(limits[-1], max(histories.stop.max() for histories in groups.values()))
    first = _first_time(groups, state, low, high) if start.at is None else start.at
    if not low - 1e-9 <= first < high:
        raise InputError(
            f"states.start.at: lives are observed from {low:.4g} to {high:.4g}. Choose a time between."
        )
    occupancy, incidence = [], []
    for group, histories in groups.items():
        end = min(high, histories.stop.max())
        times = _times(first, end) if end > first + 1e-6 else np.array([first])
        estimate = aalen_johansen(histories, times, state)
        occupancy.append(_labelled(estimate.occupancy, group=group, method="aalen_johansen"))
        incidence.append(_labelled(estimate.incidence, group=group))
        if fits and len(times) > 1:
            modelled = scheme.model(_by_group(fits)[group], first, end).occupancy(times, state)
            occupancy.append(_labelled(modelled, group=group, method="kolmogorov"))
    return StateOccupancy(occupancy=pl.concat(occupancy, how="diagonal"), incidence=pl.concat(incidence))


class ValuedPolicy(Result):
    values: Out[pl.DataFrame]
    summary: Out[pl.DataFrame]


@step("states.value_policy")
def value_policy(scheme: StateGraph, fits: dict[str, Stored], name: str, policy: Policy) -> ValuedPolicy:
    """Thiele's equation is linear, so benefits and premiums are valued apart and the net premium follows."""
    state = policy.state or scheme.states[0]
    times = _times(*policy.term)
    benefits = Payments(**policy.model_dump(include={"annuities", "lump_sums", "maturity", "deferred"}))
    premiums = {state: 1.0} if policy.premiums is None else policy.premiums
    values, summaries = [], []
    for group, saved in _by_group(fits).items():
        try:
            model = scheme.model(saved, *policy.term)
            outgo, income = (
                model.policy_values(payments, times, policy.interest)
                for payments in (benefits, Payments(annuities=premiums))
            )
        except FitError as failure:
            raise FitError(f"The policy {name} cannot be valued. {_within(group, failure)}") from None
        cost, paid = (rows.filter(state=state)["value"][0] for rows in (outgo, income))
        scale = cost / paid if policy.premiums is None else 1.0
        rows = outgo.with_columns(value=pl.col("value") - scale * income["value"])
        values.append(_labelled(rows, policy=name, group=group))
        premium = scale * premiums.get(state, 0.0)
        summaries.append(
            {"policy": name, "group": group, "state": state, "benefits": cost, "premiums": scale * paid}
            | {
                "value": cost - scale * paid,
                "premium": premium,
                "net_premium": premium * cost / (scale * paid) if scale * paid else None,
            }
        )
    kinds = {"group": pl.String, "net_premium": pl.Float64}
    return ValuedPolicy(values=pl.concat(values), summary=pl.DataFrame(summaries, schema_overrides=kinds))
