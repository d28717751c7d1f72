"""The rating layer: a portfolio's actual over expected deaths on a basis, as a factor on its hazards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from ..finishing.adjustments import times_hazard
from ..studies.cells import EXPOSURE_KIND
from ..studies.glm import fit_factors
from ..table import MortalityTable
from .classes import Classification, Key
from .layers import Basis, label_of

# Each pass leaves about q / 2 of the error in a factor.
_PASSES = 6


@dataclass(frozen=True)
class Rating:
    """Some lives against a table. `factor` multiplies the hazard where it has not begun to fade."""

    deaths: float
    actual: float
    expected: float
    ratio: float | None
    """None for a class that was not observed."""
    credibility: float
    factor: float
    deaths_outside: float
    """Deaths at ages or in years that the table lacks, which take no part."""
    reached: float
    """The part of `expected` that the factor acts on: less than all, if it fades."""
    variance: float
    """The variance of `actual`, were the lives to die at the rated table's rates."""


@dataclass(frozen=True)
class Ratings:
    """A rating for each sex as a whole, under the group None, and for each of its `classes`."""

    by_class: Mapping[Key, Rating]
    classes: Classification
    fade: tuple[int, int] | None
    glm: bool = False

    def key_of(self, levels: Mapping[str, str]) -> Key:
        """The rated class that holds lives with these levels."""
        return levels["sex"], self.classes.containing(levels["sex"], levels)

    def apply(self, table: MortalityTable, levels: Mapping[str, str]) -> MortalityTable:
        excess = self.by_class[self.key_of(levels)].factor - 1
        return times_hazard(table, 1 + excess * unfaded(table.ages, self.fade)[:, None])

    def draws(self, generator: np.random.Generator, count: int) -> dict[Key, Floats]:
        """Each factor as it might have been estimated from another sample of the same lives."""
        drawn = {}
        deaths_errors = {}
        for sex in dict.fromkeys(sex for sex, _ in self.by_class):
            whole = self.by_class[sex, None]
            parts = {key: part for key, part in self.by_class.items() if key[0] == sex and key[1] is not None}
            errors = {
                key: np.sqrt(part.variance) * generator.standard_normal(count)
                for key, part in (parts or {(sex, None): whole}).items()
            }
            deaths_errors |= errors
            # Leaning on the standard table does not make a sex's true level any better known.
            whole_error = sum(errors.values(), np.zeros(count)) / (whole.reached or 1)
            drawn[sex, None] = _positive(whole.factor, whole_error)
            for key, part in parts.items():
                own_error = errors[key] / part.reached if part.credibility else 0.0
                error = part.credibility * own_error + (1 - part.credibility) * whole_error
                drawn[key] = _positive(part.factor, error)
        return drawn | self._glm_draws(deaths_errors) if self.glm else drawn

    def _glm_draws(self, errors: Mapping[Key, Floats]) -> dict[Key, Floats]:
        """One step of scoring from the estimate, so classes that share a level share its error."""
        levels = pl.DataFrame(
            [{"sex": sex} | self.classes.levels(sex).get(group, {}) for sex, group in errors]
        )
        design = levels.to_dummies().to_numpy().astype(float)
        factors = np.array([self.by_class[key].factor for key in errors])
        fitted = factors * [self.by_class[key].expected for key in errors]
        inverse_information = np.linalg.pinv(design.T * fitted @ design, rcond=1e-12, hermitian=True)
        log_errors = design @ inverse_information @ design.T @ np.array(list(errors.values()))
        return dict(zip(errors, factors[:, None] * np.exp(log_errors), strict=True))


def _positive(factor: float, errors: Floats) -> Floats:
    """Errors on the log scale, as a law's level has them."""
    return factor * np.exp(errors / factor)


def unfaded(ages: Ints, fade: tuple[int, int] | None) -> Floats:
    """The share of a rating that is left at each age."""
    return np.ones(len(ages)) if fade is None else np.interp(ages, fade, [1, 0])


def rate_by_experience(
    basis: Basis,
    cells: pl.DataFrame,
    *,
    by: Sequence[str] = (),
    amounts: bool = False,
    full_credibility: float | None = None,
    fade: tuple[int, int] | None = None,
    glm: bool = False,
) -> Ratings:
    """The factors at which a basis expects the deaths in `cells`, for each sex and each class of the factors `by`.

    With `full_credibility`, a sex leans on the table as far as its deaths are few, and a class on its sex.
    With `glm`, a class takes the product of the effects of its sex and of its levels.
    """
    if any(table.years is not None for table in basis.tables.values()) and cells["year"].null_count():
        raise InputError(
            "The table's rates change by year, but the portfolio's records have no dates. Map their dates, "
            "or rate a table that is the same in every year."
        )

    def rated_on(expected: pl.DataFrame) -> Ratings:
        return _ratings(basis, expected, by, amounts, full_credibility, fade, glm)

    cells = basis.expected(cells)
    measured = rated_on(cells)
    if EXPOSURE_KIND not in cells.columns or cells[EXPOSURE_KIND][0] != "initial":
        return measured

    # The annual method's A/E is a ratio of q, which moves by less than the hazard does.
    solved = measured
    for _ in range(_PASSES):
        solved = rated_on(_expected_per_unit(basis, solved, cells))
    by_class = {
        key: replace(solved.by_class[key], expected=rating.expected, ratio=rating.ratio)
        for key, rating in measured.by_class.items()
    }
    return replace(solved, by_class=by_class)


def _expected_per_unit(basis: Basis, ratings: Ratings, cells: pl.DataFrame) -> pl.DataFrame:
    """The cells with the deaths that the rated basis expects, over the factor on each one's hazard."""
    rated = basis.then("rating", lambda key, table: ratings.apply(table, basis.levels(key)))
    unrated = basis.hazards(cells)
    factors = np.divide(rated.hazards(cells), unrated, out=np.ones(cells.height), where=unrated > 0)
    return rated.expected(cells).with_columns(pl.col("^expected(_amount|_square)?$") / pl.Series(factors))


def _ratings(
    basis: Basis,
    cells: pl.DataFrame,
    by: Sequence[str],
    amounts: bool,
    full_credibility: float | None,
    fade: tuple[int, int] | None,
    glm: bool,
) -> Ratings:
    """From cells that have their expected deaths."""
    classes = basis.classes.only(by)
    rows = _weighted(cells, amounts, fade)
    ratings: dict[Key, Rating] = {}
    # The GLM settles the classes' factors, so none needs deaths of its own.
    class_standard = np.inf if glm else full_credibility
    for sex in dict.fromkeys(sex for sex, _ in basis.tables):
        own = rows.filter(sex=sex)
        if own.is_empty() and full_credibility is None:
            raise FitError(
                f"The portfolio has no {sex}s to rate their table by. Set full_credibility, so that they keep the "
                "table as it stands, or give a table for the other sex alone."
            )
        whole = _rating(own, f"{sex}s", 1.0, full_credibility, amounts, may_be_empty=own.is_empty())
        ratings[sex, None] = whole
        finer = basis.classes.levels(sex)
        for group in filter(None, classes.levels(sex)):
            within = [label for label, levels in finer.items() if classes.containing(sex, levels) == group]
            part = own.filter(pl.col("group").is_in(within))
            ratings[sex, group] = _rating(
                part, label_of((sex, group)), whole.factor, class_standard, amounts, may_be_empty=True
            )
    if glm:
        ratings |= _multiplicative(ratings, classes, by)
    return Ratings(ratings, classes, fade, glm)


def _multiplicative(
    ratings: Mapping[Key, Rating], classes: Classification, by: Sequence[str]
) -> dict[Key, Rating]:
    """The classes' ratings by a Poisson GLM. A class's credibility is the weight of its own deaths in its factor."""
    parts = {key: rating for key, rating in ratings.items() if key[1] is not None}
    levels = pl.DataFrame([{"sex": sex} | classes.levels(sex)[group] for sex, group in parts])
    # Until now a class has had the factor of its sex.
    squares = [rating.variance / rating.factor for rating in parts.values()]
    cells = levels.with_columns(
        deaths=pl.Series([rating.deaths for rating in parts.values()]),
        deaths_amount=pl.Series([rating.actual for rating in parts.values()]),
        expected_amount=pl.Series([rating.expected for rating in parts.values()]),
        expected_square=pl.Series(squares),
    )
    model = fit_factors(cells, ["sex", *by], weight="amounts")
    for factor, level in model.effects.filter(effect=0).select("factor", "level").rows():
        raise FitError(
            f"The portfolio has no deaths for {factor} {level}, so the GLM cannot rate it. Join it to another level, "
            "or use full_credibility in place of the GLM."
        )
    figures = zip(parts.items(), model.fitted.tolist(), model.leverage.tolist(), squares, strict=True)
    return {
        key: replace(rating, factor=factor, credibility=leverage, variance=factor * square)
        for (key, rating), factor, leverage, square in figures
    }


def _weighted(rows: pl.DataFrame, amounts: bool, fade: tuple[int, int] | None) -> pl.DataFrame:
    """Columns actual, expected and square in the chosen weight, and the part of expected that is reached."""
    actual = pl.col("deaths_amount" if amounts else "deaths").fill_null(0)
    expected = pl.col("expected_amount" if amounts else "expected")
    square = expected
    if amounts and "expected_square" in rows.columns:
        square = pl.col("expected_square")
    elif amounts:
        # The amounts within a cell are then taken to be equal.
        square = (expected**2 / pl.col("expected")).fill_nan(0)
    share = pl.Series(unfaded(rows["age"].to_numpy(), fade))
    return rows.select(
        "sex", "group", "deaths", actual=actual, expected=expected, square=square, reached=expected * share
    )


def _rating(
    rows: pl.DataFrame,
    who: str,
    prior: float,
    full_credibility: float | None,
    amounts: bool,
    may_be_empty: bool,
) -> Rating:
    used = rows.drop_nulls("expected")
    deaths, actual, expected, square, reached = (
        float(used[name].to_numpy().sum()) for name in ("deaths", "actual", "expected", "square", "reached")
    )
    outside = float(rows["deaths"].sum()) - deaths
    if may_be_empty and not expected > 0:
        return Rating(deaths, actual, expected, None, 0.0, prior, outside, reached, 0.0)
    borrows = may_be_empty and full_credibility is not None
    if not (actual > 0 or borrows):
        fix = (
            "Set full_credibility, so that it borrows from the whole." if may_be_empty else "Widen the table."
        )
        raise FitError(
            f"The portfolio has too few deaths{' with amounts' * amounts} within the ages and years of the "
            f"table for {who} to scale it. {fix}"
        )
    ratio = actual / expected
    # Unequal amounts scatter as a smaller number of equal ones would.
    effective_deaths = ratio * expected**2 / square
    credibility = 1.0 if full_credibility is None else min((effective_deaths / full_credibility) ** 0.5, 1.0)
    own_factor = 1 + (actual - expected) / reached if reached else -np.inf
    factor = prior + credibility * (own_factor - prior) if credibility else prior
    if not (factor if borrows else own_factor) > 0:
        raise FitError(
            f"The ages before the ratio has faded hold {reached / expected:.0%} of the expected deaths for {who}, "
            "too little to carry the portfolio's difference from the table. Fade at older ages."
        )
    variance = square * (1 + (factor - 1) * reached / expected)
    return Rating(deaths, actual, expected, ratio, credibility, factor, outside, reached, variance)
