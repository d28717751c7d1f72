"""Split age groups into single ages by the penalised composite link model (Eilers, 2007).

Grouped counts y are Poisson with mean C g, where C adds ages into groups and g = offset exp(B z) is smooth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from ..optimising import halved_step, poisson_deviances
from .splines import spline_axis

AGES_A_KNOT = 2
# From stiff to supple, so that each fit starts near its answer.
PENALTIES = 10 ** np.arange(7, -0.1, -0.5)
MOST_ROUNDS = 100
FEWEST_GROUPS = 4


def ungroup(experience: Experience, last_age: int = 110, exposure: Floats | None = None) -> Experience:
    """Deaths and central exposure by single age, from those of age groups.

    Each year's exposure is split first, unless `exposure` [single age, year] gives it, and then its deaths with
    that as their offset. The penalty is chosen by BIC, and every group keeps its totals. An open group is taken to
    end at `last_age`. Age 0 stays apart, since no smooth curve passes through it.
    """
    if not experience.grouped:
        return experience
    experience = experience.as_kind("central")
    group = _group_of_each_age(experience, last_age)
    ages = experience.ages[0] + np.arange(len(group))
    if exposure is not None and np.shape(exposure) != (len(ages), len(experience.years)):
        raise InputError(f"Give the exposure as {len(ages)} single ages by {len(experience.years)} years.")
    deaths, exposed = np.full((2, len(ages), len(experience.years)), np.nan)
    for column, year in enumerate(experience.years):
        try:
            if exposure is None:
                # Numbers alive fall ever faster in old age, which a third-order penalty carries into an open group.
                exposed[:, column] = _split(
                    experience.exposure[:, column], ages, group, np.ones(len(ages)), 3
                )
            else:
                exposed[:, column] = exposure[:, column]
            deaths[:, column] = _split(experience.deaths[:, column], ages, group, exposed[:, column], 2)
        except FitError as error:
            raise FitError(f"The age groups of {year} cannot be split. {error}") from None
    return replace(experience, ages=ages, deaths=deaths, exposure=exposed, widths=None)


def _group_of_each_age(experience: Experience, last_age: int) -> Ints:
    experience.require_adjacent_ages("Ungrouping")
    ages = experience.ages
    spans = experience.spans.copy()
    if ages[0] == 0 and spans[0] > 1:
        raise InputError(
            f"The group {experience.age_labels[0]} holds infant deaths, which no smooth curve can split off. Give "
            "age 0 on its own, or start the ages above that group."
        )
    if np.isinf(spans[-1]):
        if last_age < ages[-1]:
            raise InputError(
                f"The open group starts at {ages[-1]}, so it cannot end at {last_age}. Raise last_age."
            )
        spans[-1] = last_age - ages[-1] + 1
    return np.repeat(np.arange(len(ages)), spans.astype(int))


def _split(counts: Floats, ages: Ints, group: Ints, offset: Floats, order: int) -> Floats:
    """Each group's count, shared among its ages in proportion to the smooth curve. A missing group stays missing."""
    exposed = np.bincount(group, offset) > 0
    smoothed = np.isfinite(counts) & exposed
    smoothed[0] &= ages[0] > 0
    shares = np.ones(len(ages))
    if counts[smoothed].any():
        if smoothed.sum() < FEWEST_GROUPS:
            raise FitError(f"It takes {FEWEST_GROUPS} groups with figures, besides age 0. Widen the ages.")
        rows = ages > 0
        sums = (group[rows] == np.flatnonzero(smoothed)[:, None]) * np.nan_to_num(offset[rows])
        curve = _CompositeLink.on(counts[smoothed], sums, ages[rows], order).best_curve()
        shares[rows] = np.where(smoothed[group[rows]], curve * offset[rows], 1)
    return counts[group] * shares / np.bincount(group, shares)[group]


@dataclass(frozen=True, eq=False)
class _CompositeLink:
    """`sums` [group, age] is C times the offset."""

    counts: Floats
    sums: Floats
    basis: Floats
    differences: Floats

    @classmethod
    def on(cls, counts: Floats, sums: Floats, ages: Ints, order: int) -> _CompositeLink:
        axis = spline_axis(ages, max(len(ages) // AGES_A_KNOT, 1), order=order)
        return cls(counts, sums, axis.basis, axis.differences)

    def best_curve(self) -> Floats:
        """exp(B z) at the penalty with the lowest BIC."""
        coefficients = np.full(self.basis.shape[1], np.log(self.counts.sum() / self.sums.sum()))
        fits = []
        for penalty in PENALTIES:
            if found := self._fit(coefficients, penalty):
                fits.append(found)
                coefficients = found[1]
        if not fits:
            raise FitError("No smooth curve fits them. Leave out ages with hardly any deaths.")
        return np.exp(self.basis @ min(fits, key=lambda fit: fit[0])[1])

    def _fit(self, coefficients: Floats, penalty: float) -> tuple[float, Floats] | None:
        """The BIC and the coefficients, by Fisher scoring."""
        roughness = penalty * self.differences.T @ self.differences

        def evaluate(point: Floats) -> tuple[float, Floats]:
            with np.errstate(over="ignore", invalid="ignore"):
                curve = np.exp(self.basis @ point)
                deviance = poisson_deviances(self.counts, self.sums @ curve).sum()
            return float(deviance + penalty * np.sum((self.differences @ point) ** 2)), curve

        loss, curve = evaluate(coefficients)
        for _ in range(MOST_ROUNDS):
            means = np.maximum(self.sums @ curve, 1e-200)
            design = (self.sums * curve) @ self.basis / means[:, None]
            information = design.T @ (design * means[:, None])
            score = design.T @ (self.counts - means) - roughness @ coefficients
            try:
                step = np.linalg.solve(information + roughness, score).astype(float)
            except np.linalg.LinAlgError:
                return None
            if step @ score < 1e-6:
                dimension = np.trace(np.linalg.solve(information + roughness, information))
                deviance = poisson_deviances(self.counts, means).sum()
                return float(deviance + np.log(len(self.counts)) * dimension), coefficients
            trial = halved_step(evaluate, coefficients, step, loss)
            if trial is None:
                return None
            coefficients = trial.point
            loss = trial.loss
            curve = trial.state
        return None
