"""What decides the simulation of mis-estimation risk, for each kind of estimated basis."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from ...actuarial.basis.classes import Classification
from ...actuarial.solvency.mis_estimation import DrawnBasisRisk, GraduationRisk, MisEstimationRisk, Parents
from ...actuarial.solvency.rating_risk import RatingRisk
from ...actuarial.solvency.revaluation import Revaluation
from ...actuarial.survival.fitted_portfolio import FittedPortfolio, GraduatedPart
from ...config.classes import AgeRatingsByClass, for_class
from ...config.closures import ClosureSettings
from ...config.table import ExperienceRating
from ..step import Stored
from ..table.layers import ClosureCounts, built_closure, load_ratings, usual_closure
from .valuation import BookInputs, Pools, book_of, load_pools


@dataclass(frozen=True)
class RatingJob:
    pools: Pools
    classes: Stored
    ratings: Stored
    settings: ExperienceRating
    seed: int

    def build(self) -> DrawnBasisRisk:
        classes = Classification.from_json(self.classes.json())
        ratings = load_ratings(self.ratings, classes, self.settings)
        return RatingRisk(load_pools(self.pools), ratings, classes, self.seed)


@dataclass(frozen=True)
class MisEstimationJob:
    """`projected` says that a projection takes over from any fitted trend, in `base_year` or when the data ends."""

    valuing: BookInputs
    pools: Pools
    fit: Stored
    age_rating: AgeRatingsByClass | None
    closure: ClosureSettings | None
    counts: ClosureCounts | None
    projected: bool
    base_year: int | None
    seed: int

    def build(self) -> DrawnBasisRisk:
        fit = FittedPortfolio.from_json(self.fit.json())
        pooled = load_pools(self.pools)
        return self._of_law(fit, pooled) if fit.is_law else self._of_graduation(fit, pooled)

    def _of_law(self, fit: FittedPortfolio, pooled: Revaluation) -> MisEstimationRisk:
        ages = self.valuing.basis.rates[0].scan().select(low=pl.min("age"), high=pl.max("age") - 1).collect()
        low, high = ages.row(0)
        closures = None
        if closure := self.closure:
            high = max(fit.ages[1], closure.join_age or 0, (getattr(closure, "fit_ages", None) or (0, 0))[1])
            closures = {sex: built_closure(closure, sex, self.counts) for sex, _ in fit.keys}
        return MisEstimationRisk(
            book_of(self.valuing),
            fit,
            closures=closures,
            ages=(min(low, fit.ages[0]), high),
            last_year=(self.base_year or fit.years[1]) if self.projected and fit.years else None,
            parents=self._parents(fit, pooled),
            pooled=pooled,
            seed=self.seed,
        )

    def _of_graduation(self, fit: FittedPortfolio, pooled: Revaluation) -> GraduationRisk:
        parts = {part.sexes[0]: part for part in fit.parts if isinstance(part, GraduatedPart)}
        closures = {
            sex: built_closure(self.closure, sex, self.counts) if self.closure else usual_closure(part.table)
            for sex, part in parts.items()
        }
        return GraduationRisk(pooled, parts, closures, self._parents(fit, pooled), self.seed)

    def _parents(self, fit: FittedPortfolio, pooled: Revaluation) -> Parents:
        classes = self.valuing.basis.classification()
        parents = {}
        for table in pooled.tables:
            sex, group = pooled.groups[table]
            assert sex
            levels = classes.levels(sex).get(group, {})
            years_older = for_class(self.age_rating, {"sex": sex, **levels}) or 0
            parents[table] = ((sex, fit.classes.containing(sex, levels)), years_older)
        return parents


LevelJob = MisEstimationJob | RatingJob
