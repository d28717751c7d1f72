"""Fit a portfolio's candidate models, choose one, and tabulate it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NotRequired, TypedDict

import numpy as np
import polars as pl

from ...actuarial.errors import FitError, InputError
from ...actuarial.experience import Experience
from ...actuarial.fit_tests import information_criteria
from ...actuarial.formulas import formula_columns
from ...actuarial.lives import Lives
from ...actuarial.survival.comparison import Form, nests
from ...actuarial.survival.fitted_portfolio import FittedPortfolio, GraduatedPart, LawPart
from ...actuarial.survival.fitting import risk_formula
from ...actuarial.survival.offset import Offset
from ...config.graduation import GraduationSettings
from ...config.portfolio import Criterion, PortfolioLaw
from ..sources.experience import load_lives
from ..step import Failure, OptionalOut, Out, Result, Stored, fallible, step
from .offset import load_offset

CRITERIA = ("aic", "aicc", "bic", "hqic")


def load_portfolio_fit(fit: Stored) -> FittedPortfolio:
    return FittedPortfolio.from_json(fit.json())


def labelled(rows: pl.DataFrame, **labels: str | None) -> pl.DataFrame:
    """The rows, with these columns of text in front."""
    front = {key: pl.lit(value, pl.String) for key, value in labels.items()}
    return rows.with_columns(**front).select(*front, pl.exclude(*front))


def law_of(settings: PortfolioLaw | GraduationSettings) -> str:
    """Its kind, as a reader would name it."""
    given = settings.model_dump()
    kind = given.get("law") or given["model"]
    if kind in ("gm", "lgm"):
        kind = f"{kind}({given['r'] or 0},{2 if given['s'] is None else given['s']})"
    return kind if "law" in given else f"{kind} on counts"


class FormulaColumns(Result):
    columns: Out[list[str]]


@step("portfolio.formula_needs")
@fallible
def formula_needs(formula: str) -> FormulaColumns:
    """A step, so that an unchanged run need not load the parser."""
    risk_formula(formula)
    return FormulaColumns(columns=formula_columns(formula))


class FitSummary(TypedDict):
    """`form` holds the fields of a `Form`. Each of `parts` is a sex, its log-likelihood and its parameters."""

    lives: int
    form: dict[str, Any] | None
    notes: list[str]
    parts: list[tuple[str | None, float, float]]
    maximised: NotRequired[float]


class PortfolioFit(Result):
    """`fit` is for `load_portfolio_fit`."""

    fit: Out[dict[str, Any]]
    summary: Out[FitSummary]
    coefficients: Out[pl.DataFrame]


@step("portfolio.fit_lifetimes")
@fallible
def fit_lifetimes(spells: Stored, settings: PortfolioLaw, offset: Stored | None) -> PortfolioFit:
    """Fit a law to the individual lifetimes."""
    formulas = filter(None, (settings.level, settings.slope))
    lives = load_lives(spells, [name for formula in formulas for name in formula_columns(formula)])
    known = load_offset(offset)
    parts = {}
    notes = []
    for sex, own in lives.by("sex").items() if settings.by_sex else [(None, lives)]:
        try:
            parts[sex] = LawPart.of(settings.fit(own, known), own, settings.classes or 5)
            notes += [str(_about(sex, note)) for note in parts[sex].cautions(own)]
        except FitError as error:
            raise _about(sex, error) from None
        if settings.classes and all(classes.limits is None for classes in parts[sex].groups.classes):
            raise InputError(
                "classes has no effect, as no numerical risk factor has more values than that. Remove it."
            )
    fits = {sex: part.fit for sex, part in parts.items()}
    summary: FitSummary = {
        "lives": lives.count,
        "form": asdict(Form.of(next(iter(fits.values())).model, settings.by_sex)),
        "notes": notes,
        "parts": [(sex, fit.log_likelihood, len(fit.terms)) for sex, fit in fits.items()],
    }
    return PortfolioFit(
        fit=FittedPortfolio(
            list(parts.values()), lives.ages, lives.years if settings.trend else None, known
        ).to_json(),
        summary=summary,
        coefficients=pl.concat(labelled(fit.coefficients(), sex=sex) for sex, fit in fits.items()),
    )


@step("portfolio.graduate_counts")
@fallible
def graduate_counts(
    spells: Stored, cells: Stored, settings: GraduationSettings, offset: Stored | None
) -> PortfolioFit:
    """The same outputs for a graduation of each sex. Its likelihood is that of the lifetimes, as a law's is."""
    lives = load_lives(spells, ())
    known = load_offset(offset)
    graduations = {}
    parts = []
    standings = []
    for sex, own in lives.by("sex").items():
        try:
            graduations[sex] = settings.graduate(_experience(cells.frame(), sex, own, known))
        except FitError as error:
            raise _about(sex, error) from None
        parts.append(part := GraduatedPart.of(graduations[sex], settings.calendar == "separate"))
        standings.append((sex, part.log_likelihood(own, known), part.parameters))
    dated = any(graduation.years is not None for graduation in graduations.values())
    fitted = FittedPortfolio(parts, lives.ages, lives.years if dated else None, known)
    summary: FitSummary = {
        "lives": lives.count,
        "form": _form(settings),
        "notes": [
            str(_about(sex, note)) for sex, graduation in graduations.items() for note in graduation.notes
        ],
        "parts": standings,
        # Nested graduations are tested on the likelihood that they maximise.
        "maximised": sum(graduation.log_likelihood for graduation in graduations.values()),
    }
    coefficients = pl.concat(
        labelled(graduation.coefficients, sex=sex) for sex, graduation in graduations.items()
    )
    return PortfolioFit(
        fit=fitted.to_json(),
        summary=summary,
        coefficients=(
            coefficients if coefficients["year"].is_not_null().any() else coefficients.drop("year")
        ),
    )


def _about(sex: str | None, problem: FitError | str) -> FitError:
    return FitError(f"{sex.capitalize()}s: {problem}" if sex else str(problem))


def _experience(cells: pl.DataFrame, sex: str, lives: Lives, offset: Offset | None) -> Experience:
    """One sex's cells from all sources, on a grid without gaps. An offset multiplies the exposure."""
    own = cells.filter(cells["sex"] == sex)
    found = own["age"].to_numpy().astype(np.int64), own["year"].fill_null(0).to_numpy().astype(np.int64)
    ages, years = (
        np.arange(min(axis.min(), ends[0]), max(axis.max(), ends[1]) + 1)
        for axis, ends in zip(found, (lives.ages, lives.years or (0, 0)), strict=True)
    )
    deaths, exposure = np.zeros((2, len(ages), len(years)))
    for grid, column in ((deaths, "deaths"), (exposure, "exposure")):
        np.add.at(grid, (found[0] - ages[0], found[1] - years[0]), own[column].to_numpy())
    if offset is not None:
        exposure *= offset.grid(sex, ages, years)
    return Experience(ages, years, deaths, exposure, sex=sex)


def _form(settings: GraduationSettings) -> dict[str, Any] | None:
    """The structure of a graduation that maximises the Poisson likelihood of a law; others nest in nothing."""
    given = settings.model_dump()
    law = given["model"]
    r = given.get("r")
    s = given.get("s")
    if law == "polynomial" and isinstance(given["degree"], int) and given["link"] in (None, "log"):
        law = "gm"
        s = given["degree"] + 1
    if not nests(law) or given["estimator"] != "poisson" or settings.calendar == "smooth":
        return None
    return asdict(Form(f"counts, {settings.calendar or 'pooled'}", law, r, s, [], True))


class Choice(TypedDict):
    name: str
    stands: bool
    why: str
    criterion: str


class RankedCandidates(Result):
    ranking: Out[pl.DataFrame]
    choice: Out[Choice]


@step("portfolio.rank_candidates")
def rank_candidates(
    fits: Mapping[str, PortfolioFit | Failure], criterion: Criterion, named: tuple[str, str] | None
) -> RankedCandidates:
    """`ranking` has a row a candidate, best first. `choice` has the name chosen, if its fit stands, and why.

    `named` is a candidate that the study names, with the key that names it.
    """
    rows = []
    for name, fit in fits.items():
        if isinstance(fit, Failure):
            rows.append({"name": name, "converged": False, "note": fit.failure.json()})
            continue
        summary = fit.summary.json()
        likelihood = sum(part[1] for part in summary["parts"])
        parameters = sum(part[2] for part in summary["parts"])
        rows.append(
            {"name": name, "converged": True, "note": " ".join(summary["notes"]) or None}
            | {"log_likelihood": likelihood, "parameters": parameters}
            | information_criteria(likelihood, parameters, summary["lives"])
        )
    numbers = dict.fromkeys(("log_likelihood", "parameters", *CRITERIA), pl.Float64)
    ranking = pl.DataFrame(
        rows, schema={"name": pl.String, "converged": pl.Boolean, **numbers, "note": pl.String}
    )
    # Two forms of one model differ only by rounding, which must not decide between them.
    ranking = ranking.sort(
        ~pl.col("converged"), pl.col(criterion).round(6), nulls_last=True, maintain_order=True
    )
    wanted = named[0] if named else ranking["name"][0]
    why = f"named by {named[1]}" if named else f"the lowest {criterion.upper().replace('CC', 'Cc')}"
    chosen = (pl.col("name") == wanted) & pl.col("converged")
    ranking = ranking.with_columns(
        rank=pl.when("converged").then(pl.int_range(1, pl.len() + 1)),
        behind=pl.col(criterion) - pl.col(criterion).min(),
        chosen=chosen,
        chosen_by=pl.when(chosen).then(pl.lit(why)),
    )
    choice: Choice = {"name": wanted, "stands": ranking["chosen"].any(), "why": why, "criterion": criterion}
    return RankedCandidates(ranking=ranking, choice=choice)


class TabulatedFit(Result):
    rates: Out[pl.DataFrame]
    select: Out[pl.DataFrame]
    groups: OptionalOut[pl.DataFrame]


@step("portfolio.tabulate_fit")
@fallible
def tabulate_fit(fit: Stored, ages: tuple[int, int] | None, years: tuple[int, int] | None) -> TabulatedFit:
    """The ultimate and the select rates, and the values at which each risk group is tabulated."""
    fitted = load_portfolio_fit(fit)
    rates, select = fitted.rates(ages, years)
    groups = [
        part.groups.frame(sex).with_columns(group=pl.Series(part.groups.labels, dtype=pl.String))
        for part in fitted.laws
        for sex in part.sexes
        if part.groups.classes
    ]
    if not groups:
        return TabulatedFit(rates=rates, select=select, groups=None)
    stacked = pl.concat(groups, how="vertical_relaxed").select("sex", "group", pl.exclude("sex", "group"))
    return TabulatedFit(rates=rates, select=select, groups=stacked)
