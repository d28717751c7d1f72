"""The mis-estimation risk of a table that is rated by the portfolio's experience."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..basis.classes import Classification
from ..basis.rating import Ratings, unfaded
from .mis_estimation import DrawnBasisRisk
from .revaluation import Revaluation


class RatingRisk(DrawnBasisRisk):
    """Each table's hazards move with the factor of its rated class. A draw is a factor for each of those."""

    def __init__(self, pooled: Revaluation, ratings: Ratings, classes: Classification, seed: int = 0) -> None:
        super().__init__(pooled, seed)
        self.ratings = ratings
        self.columns = {}
        for table in pooled.tables:
            sex, group = pooled.groups[table]
            levels = {"sex": str(sex)} | classes.levels(str(sex)).get(group, {})
            self.columns[table] = list(ratings.by_class).index(ratings.key_of(levels))

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        drawn = self.ratings.draws(random, count)
        return np.column_stack([drawn[key] for key in self.ratings.by_class])

    def changes(self, draws: Floats) -> dict[int, Floats]:
        factors = [rating.factor for rating in self.ratings.by_class.values()]
        share = unfaded(self.pooled.ages, self.ratings.fade)[:, None, None]
        return {
            table: share * (draws[:, column] - factors[column]) / (1 + share * (factors[column] - 1))
            for table, column in self.columns.items()
        }
