"""State the basis: for each class, the table, percentage, age rating and improvements, in figures and in a sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ...actuarial.basis.classes import Classification
from ...actuarial.basis.rating import Rating
from ...config.classes import for_class
from ...config.table import Table, TableProjection, for_sex
from ..step import Out, Result, Stored, step
from .layers import load_ratings

SCHEMA = {
    **dict.fromkeys(["sex", "group", "base"], pl.String),
    "age_rating": pl.Int64,
    **dict.fromkeys(["factor", "multiplier", "percentage"], pl.Float64),
    "weight": pl.String,
    **dict.fromkeys(["deaths", "ratio", "credibility"], pl.Float64),
    "projection": pl.String,
    "base_year": pl.Int64,
    **dict.fromkeys(["amount_limits", "sentence"], pl.String),
}


@dataclass(frozen=True)
class BaseFacts:
    """What the table block does not say of its base. `own_improvements` are a base's by year, in words."""

    description: str
    own_improvements: str | None
    has_select_rates: bool
    amount_limits: Sequence[float] | None


class StatedBasis(Result):
    rows: Out[pl.DataFrame]


@step("table.state_basis")
def state_basis(
    table: Stored, classes: Stored, ratings: Stored | None, settings: Table, facts: BaseFacts
) -> StatedBasis:
    """The rows of basis.csv: one for each table in table.csv, with a column for each factor of the classes."""
    classification = Classification.from_json(classes.json())
    rated = (
        load_ratings(ratings, classification, settings.experience)
        if ratings and settings.experience
        else None
    )
    by_sex = {sex: classification.levels(sex) for sex in ("male", "female")}
    limits = facts.amount_limits
    rows = []
    for sex, group in table.frame().select("sex", "group").unique(maintain_order=True).iter_rows():
        levels = {"sex": sex} | by_sex[sex].get(group, {})
        rating = rated.by_class[rated.key_of(levels)] if rated else None
        row = _figures(levels, rating, settings, facts)
        row["amount_limits"] = " ".join(f"{limit:.15g}" for limit in limits) if limits else None
        row["sentence"] = _sentence(levels, row, settings, facts)
        rows.append(levels | row | {"sex": sex, "group": group})
    factors = {name: pl.String for name in classification.factors if name not in SCHEMA}
    stated = pl.DataFrame(rows, schema=SCHEMA | factors)
    return StatedBasis(rows=stated.select("sex", "group", *factors, *list(SCHEMA)[2:]))


def _figures(
    levels: Mapping[str, str], rating: Rating | None, settings: Table, facts: BaseFacts
) -> dict[str, Any]:
    """`factor` is the experience rating's, and `percentage` is that times the multiplier."""
    multiplier = for_class(settings.multiplier, levels) or 1.0
    factor = rating.factor if rating else 1.0
    projection = settings.projection
    row = {
        "base": for_class(settings.reference, levels) or facts.description,
        "age_rating": for_class(settings.age_rating, levels) or 0,
        "factor": factor,
        "multiplier": multiplier,
        "percentage": 100 * factor * multiplier,
        "projection": _improvements(projection, levels["sex"]) if projection else facts.own_improvements,
        "base_year": projection and projection.base_year,
    }
    if rating and settings.experience:
        row |= {
            "weight": settings.experience.weight,
            "deaths": rating.deaths,
            "ratio": rating.ratio,
            "credibility": rating.credibility,
        }
    return row


def _improvements(projection: TableProjection, sex: str) -> str:
    if projection.model:
        return f"the population model {projection.model}"
    if projection.rate is not None:
        return f"{100 * projection.rate:.6g}% a year"
    return f"the scale {for_sex(projection.scale, sex)}"


def _sentence(levels: Mapping[str, str], row: Mapping[str, Any], settings: Table, facts: BaseFacts) -> str:
    """Such as: Males, type Pensioner: 86.9% of s1pma, improved by 1.5% a year from 2003."""
    who = [
        f"{levels['sex'].capitalize()}s",
        *(f"{name} {level}" for name, level in levels.items() if name != "sex"),
    ]
    scaled = settings.experience is not None or settings.multiplier is not None
    clauses = [f"{row['percentage']:.1f}% of {row['base']}" if scaled else row["base"]]
    if years := row["age_rating"]:
        clauses.append(
            f"rated {abs(years)} year{'s' * (abs(years) > 1)} {'older' if years > 0 else 'younger'}"
        )
    if settings.experience and settings.experience.fade:
        clauses.append("its rating fading out over ages {}-{}".format(*settings.experience.fade))
    if facts.has_select_rates:
        clauses.append("with select rates")
    if row["projection"] is None:
        clauses.append("without improvement")
    else:
        clauses.append(
            f"improved by {row['projection']}" + (f" from {row['base_year']}" if row["base_year"] else "")
        )
    return f"{', '.join(who)}: {', '.join(clauses)}."
