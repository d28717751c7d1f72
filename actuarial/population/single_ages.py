"""From rates fitted to age groups to the single ages that a table needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..experience import Experience

ROUNDS = 40


@dataclass(frozen=True, eq=False)
class SingleAges:
    """log mu at single `ages` is `matrix` times that of the groups, plus `offset`. Without groups, neither is set."""

    ages: Ints
    matrix: Floats | None = None
    offset: Floats | float = 0.0

    @classmethod
    def between(cls, experience: Experience, mu: Floats) -> SingleAges:
        """Straight lines in log mu between the middles of the groups. An open group is left to the closure.

        A group's rate is not quite that of its middle age. So the lines are moved until, at the group rates `mu`,
        the single ages give those rates back, each weighted by its share in `group_shares`.
        """
        if not experience.grouped:
            return cls(experience.ages)
        ages, matrix = _interpolation(experience)
        closed = np.isfinite(experience.spans)
        shares = group_shares(experience)[1][closed]
        shift = np.zeros(len(mu))
        for _ in range(ROUNDS):
            single = np.exp(matrix @ (np.log(mu) + shift))
            shift[closed] += np.log(mu[closed] / (shares @ single))
        return cls(ages, matrix, (matrix @ shift)[:, None])

    def of(self, mu: Floats) -> Floats:
        """Hazards [..., age, year] at the single ages, from those of the fitted ones."""
        if self.matrix is None:
            return mu
        # An open group has no part in any age, even where it is missing.
        used = self.matrix.any(axis=0)
        log_mu = np.log(np.clip(mu[..., used, :], 1e-12, 1e12))
        return np.exp(self.matrix[:, used] @ log_mu + self.offset)


def group_shares(experience: Experience) -> tuple[Ints, Floats]:
    """The single ages of the closed groups, and each one's share [group, age] of its group's exposure.

    The shares follow straight lines in the log of the mean exposure. An open group's row is zero.
    """
    ages, matrix = _interpolation(experience)
    mean_exposure = np.where(experience.observed, experience.exposure, 0).mean(axis=1)
    alive = np.exp(matrix @ np.log(np.maximum(mean_exposure / experience.spans, 1e-9)))
    group = np.searchsorted(experience.ages, ages, side="right") - 1
    shares = np.zeros((len(experience.ages), len(ages)))
    shares[group, np.arange(len(ages))] = alive / np.bincount(group, alive)[group]
    return ages, shares


def _interpolation(experience: Experience) -> tuple[Ints, Floats]:
    """The single ages of the closed groups, and the weights [age, group] of lines between the groups' middles."""
    closed = np.flatnonzero(np.isfinite(experience.spans))
    if not closed.size:
        raise InputError("An open age group alone gives no rates by age. Fit younger ages too.")
    ages = experience.ages[0] + np.arange(int(experience.spans[closed].sum()))
    matrix = np.zeros((len(ages), len(experience.ages)))
    # Infant mortality says nothing of the ages that follow it.
    infant = int(ages[0] == 0 and experience.spans[0] == 1 and len(closed) > 1)
    matrix[:infant, :infant] = 1
    matrix[infant:, closed[infant:]] = _lines(experience.centres[closed[infant:]], ages[infant:])
    return ages, matrix


def _lines(knots: Floats, ages: Ints) -> Floats:
    """The weights [age, knot] of linear interpolation, carried on beyond the first and the last knot."""
    if len(knots) == 1:
        return np.ones((len(ages), 1))
    below = np.clip(np.searchsorted(knots, ages) - 1, 0, len(knots) - 2)
    share = ((ages - knots[below]) / np.diff(knots)[below])[:, None]
    unit = np.eye(len(knots))
    return (1 - share) * unit[below] + share * unit[below + 1]
