"""From published rows to deaths and exposure by cause, with the figures that the suite judges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..errors import InputError
from .age_groups import OPEN, lower_open_age, regrouped, shared_limits, without_subtotals
from .codes import CauseGroups, icd10, matches
from .grouping import group_deaths, series_breaks

NO_CAUSE = "(blank)"
_KEYS = {"sex": pl.String, "year": pl.Int64, "age": pl.Int64, "code": pl.String}
CHECK_KEY = list(_KEYS)
_DEATHS = pl.sum("deaths")


@dataclass(frozen=True)
class Plan:
    """How to tabulate. `factors` divide the deaths; those that the exposures have divide the cells too."""

    groups: Mapping[str, Sequence[str]]
    rest: str = "other"
    ill_defined: Sequence[str] = ("R00-R99",)
    factors: Sequence[str] = ()
    sexes: Sequence[str] | None = None
    years: tuple[int, int] | None = None
    age_range: tuple[int, int] | None = None
    age_groups: Sequence[int] | None = None
    pool_years: bool = False
    records: bool = False
    subtotals: bool = True
    rest_from_total: bool = False
    portfolio: bool = False
    """The exposures are those of the same lives, so a cell without a row has none."""


@dataclass(frozen=True)
class Tabulated:
    """`cells` suit `CauseExperience.from_frame`. `deaths` keep every factor, `codes` show the mapping, and
    `checks` have a row for each `check`, key and `value`."""

    cells: pl.DataFrame
    deaths: pl.DataFrame
    codes: pl.DataFrame
    checks: pl.DataFrame


def tabulate(rows: pl.DataFrame, exposures: pl.DataFrame | None, plan: Plan) -> Tabulated:
    """Rows have sex, year, the factors, span, age, width, code, deaths and exposure, as the reader gives them.

    `exposures` have sex, year, age, width, deaths and exposure; without them the rows' own are used.
    """
    strata = ["sex", *plan.factors, "year"]
    cell = [*strata, "span", "age", "width"]
    if plan.years:
        rows = rows.filter(pl.col("year").is_between(*plan.years))
    rows, excess = without_subtotals(rows)
    groups = CauseGroups(plan.groups, plan.rest)
    vague = CauseGroups({"ill-defined": [*plan.ill_defined, NO_CAUSE]}, "defined")
    coded = rows.filter(pl.col("code").is_not_null())
    subtotals = plan.subtotals and not plan.records
    labelled = group_deaths(
        coded.with_columns(pl.col("deaths").fill_null(0)), cell, groups, vague, subtotals=subtotals
    )
    checks = [_check("age_subtotals", excess), _sexes_add_up(labelled)]
    present = set(coded["sex"])
    studied = pl.col("sex").is_in(list(plan.sexes or present - {"total"} or present))
    rows = rows.filter(studied)
    coded = coded.filter(studied)
    labelled = labelled.filter(studied)
    counted = labelled.filter(pl.col("mapping") != "second_axis")
    totals = (
        rows.filter(pl.col("code").is_null()).group_by(cell).agg(stated=pl.max("deaths")).drop_nulls("stated")
    )
    if plan.rest_from_total:
        counted = pl.concat([counted, _remainder(counted, totals, cell, plan.rest)], how="diagonal")
    aged = counted.filter(pl.col("span") != "all")
    if not aged.filter(pl.col("span") == "group")["deaths"].sum() > 0:
        raise InputError(
            "The deaths by cause hold no deaths at a known age for these sexes and years. Check both."
        )
    checks += [
        *_table_checks(coded, counted, totals, cell),
        *_mapping_checks(aged, coded, plan, groups.names),
    ]

    own = exposures is None
    if exposures is None:
        stated = rows.filter(span="group").group_by(*strata, "age", "width")
        exposures = stated.agg(pl.max("exposure"), value=pl.col("exposure").drop_nulls().n_unique())
        checks += [_check("exposure_values", exposures), _divided(exposures, strata, plan.factors)]
    ages = rows.filter(span="group") if not plan.records else aged
    limits = shared_limits(ages, exposures, plan.age_groups, plan.age_range, records=plan.records)
    deaths = _with_unknown_ages(aged, strata)
    if plan.age_groups is None:
        limits = lower_open_age(limits, deaths.with_columns(year=0) if plan.pool_years else deaths)
    deaths = regrouped(deaths, limits).group_by(*strata, "age", "cause").agg(_DEATHS)
    keys = [key for key in strata if key in exposures.columns]
    exposed = _exposed(exposures, deaths, keys, limits, complete=plan.portfolio, registry=not own)
    cells = exposed.join(
        pl.DataFrame({"cause": groups.names}), how="cross", maintain_order="left_right"
    ).join(
        deaths.group_by(*keys, "age", "cause").agg(_DEATHS),
        on=[*keys, "age", "cause"],
        how="left",
        nulls_equal=True,
        maintain_order="left",
    )
    cells = cells.with_columns(pl.col("deaths").fill_null(0))
    checks += _cell_checks(cells, keys, registry=not own and not plan.portfolio)
    if plan.pool_years:
        pooled = cells.with_columns(year=pl.lit(None, pl.Int64))
        cells = pooled.group_by(*keys, "age", "width", "cause", maintain_order=True).agg(
            pl.sum("deaths", "exposure")
        )
    codes = (
        labelled.filter(pl.col("span") != "all")
        .group_by("code", "cause", "mapping", "ill_defined")
        .agg(_DEATHS)
    )
    return Tabulated(
        cells.select(*keys, "age", "width", "cause", "deaths", "exposure"),
        deaths.sort(*strata, "age", "cause"),
        codes.sort("code", "cause", "mapping", "ill_defined"),
        _within(pl.concat(checks), limits) if plan.age_range else pl.concat(checks),
    )


def _within(checks: pl.DataFrame, limits: list[int]) -> pl.DataFrame:
    return checks.filter(pl.col("age").is_between(limits[0], limits[-1], closed="left").fill_null(True))


def _check(name: str, rows: pl.DataFrame, value: pl.Expr | None = None) -> pl.DataFrame:
    key = [
        (pl.col(k) if k in rows.columns else pl.lit(None)).cast(kind).alias(k) for k, kind in _KEYS.items()
    ]
    figure = (pl.col("value") if value is None else value).cast(pl.Float64).round(9)
    judged = rows.with_columns(*key, check=pl.lit(name), value=figure).select("check", *_KEYS, "value")
    return judged.sort(*_KEYS, "value")


def _joined(left: pl.DataFrame, right: pl.DataFrame, on: Sequence[str], how: Any = "left") -> pl.DataFrame:
    return left.join(right, on=list(on), how=how, nulls_equal=True, maintain_order="left")


def _remainder(counted: pl.DataFrame, totals: pl.DataFrame, cell: list[str], rest: str) -> pl.DataFrame:
    """What is left of each total by age once the listed causes are taken off."""
    if totals.filter(span="group").is_empty():
        raise InputError(
            "`rest_from_total` needs a row of all causes at each age, and there is none. Name it under `totals`."
        )
    left = _joined(totals.filter(pl.col("span") != "all"), counted.group_by(cell).agg(_DEATHS), cell)
    left = left.select(*cell, deaths=pl.col("stated") - pl.col("deaths").fill_null(0)).filter(
        pl.col("deaths") > 0
    )
    labels = {"code": "(rest of the total)", "cause": rest, "mapping": "mapped", "ill_defined": False}
    return left.with_columns(**{name: pl.lit(label) for name, label in labels.items()}).sort(cell)


def _sexes_add_up(labelled: pl.DataFrame) -> pl.DataFrame:
    signed = pl.when(pl.col("sex") == "total").then(-pl.col("deaths")).otherwise("deaths")
    years = labelled.filter(pl.col("span") != "all", pl.col("sex").n_unique().over("year") == 3)
    return _check("sexes", years.group_by("year", code="cause").agg(value=signed.sum()))


def _divided(exposures: pl.DataFrame, strata: list[str], factors: Sequence[str]) -> pl.DataFrame:
    """Whether each factor divides the exposure. One figure at every level is probably that of them all."""
    known = exposures.drop_nulls("exposure")
    differs = []
    for factor in factors:
        cells = known.group_by(*(key for key in strata if key != factor), "age")
        levels = cells.agg(pl.len(), pl.n_unique("exposure")).filter(pl.col("len") > 1)
        differs.append(levels.is_empty() or (levels["exposure"] > 1).any())
    return _check("divided", pl.DataFrame({"code": list(factors), "value": differs}))


def _table_checks(
    coded: pl.DataFrame, counted: pl.DataFrame, totals: pl.DataFrame, cell: list[str]
) -> list[pl.DataFrame]:
    """Whether the table adds up in itself."""
    strata = cell[:-3]
    by_age = pl.col("span") != "all"
    gap = pl.col("deaths").fill_null(0) - pl.col("stated")
    aged, overall = counted.filter(by_age), counted.filter(~by_age)
    sums = _joined(totals.filter(by_age), aged.group_by(cell).agg(_DEATHS), cell)
    margins = [
        _joined(totals.filter(~by_age), aged.group_by(strata).agg(_DEATHS), strata),
        _joined(
            overall.group_by(*strata, "code").agg(stated=_DEATHS),
            aged.group_by(*strata, "code").agg(_DEATHS),
            [*strata, "code"],
        ),
    ]
    # Where a total vouches for the cell, a blank can only be a zero or show up as a gap.
    unvouched = _joined(coded.filter(by_age), totals, cell, "anti")
    return [
        _check("withheld", unvouched.group_by("sex", "year", "age").agg(value=pl.col("deaths").null_count())),
        _check(
            "own_deaths",
            aged.sort("deaths", *CHECK_KEY).unique(["sex", "year", "code"], keep="first"),
            pl.col("deaths"),
        ),
        _check("total", sums, gap),
        *(_check("all_ages", margin, gap) for margin in margins),
    ]


def _mapping_checks(
    aged: pl.DataFrame, coded: pl.DataFrame, plan: Plan, causes: list[str]
) -> list[pl.DataFrame]:
    """Whether the codes fall into the groups."""

    def where(condition: pl.Expr) -> pl.Expr:
        return pl.col("deaths").filter(condition).sum()

    unmapped = pl.col("mapping") == "unmapped"
    labels = coded["code"].unique().to_list()
    entries = [entry for listed in plan.groups.values() for entry in listed if icd10(entry) is None]
    used = [sum(matches(label, [entry]) for label in labels) for entry in entries]
    by_cause = dict(aged.group_by("cause").agg(_DEATHS).rows())
    named = [cause for cause in causes if cause != plan.rest]
    return [
        _check("unmapped", aged.group_by("code").agg(value=where(unmapped))),
        _check("unmapped_share", aged.select(value=where(unmapped) / _DEATHS)),
        _check("too_wide", aged.group_by("code").agg(value=where(pl.col("mapping") == "too_wide"))),
        _check("entries", pl.DataFrame({"code": entries, "value": used})),
        _check(
            "groups", pl.DataFrame({"code": named, "value": [by_cause.get(cause, 0.0) for cause in named]})
        ),
        _check("ill_defined", aged.group_by("sex", "year").agg(value=where(pl.col("ill_defined")) / _DEATHS)),
        _check(
            "unknown_age",
            aged.group_by("sex", "year").agg(value=where(pl.col("span") == "unknown") / _DEATHS),
        ),
    ]


def _with_unknown_ages(aged: pl.DataFrame, strata: list[str]) -> pl.DataFrame:
    """Share deaths of unknown age among the ages of their cause, or else among those of all causes."""
    keys = [*strata, "cause"]
    known = aged.filter(span="group").group_by(*keys, "age", "width").agg(_DEATHS).sort(*keys, "age")
    unknown = aged.filter(span="unknown").group_by(keys).agg(stated=_DEATHS).sort(keys)
    shared = pl.col("stated") * pl.col("deaths") / _DEATHS.over(keys)
    parts = [
        _joined(unknown, known, keys, "inner"),
        _joined(_joined(unknown, known, keys, "anti"), known.drop("cause"), strata, "inner"),
    ]
    return pl.concat([known, *(part.with_columns(deaths=shared).select(known.columns) for part in parts)])


def _exposed(
    exposures: pl.DataFrame,
    deaths: pl.DataFrame,
    keys: list[str],
    limits: list[int],
    *,
    complete: bool,
    registry: bool,
) -> pl.DataFrame:
    """A row for each stratum and age group. Exposure is null unless it is known throughout the group."""
    if "total" in deaths["sex"] and "total" not in exposures["sex"]:
        whole = [pl.when(pl.col(name).count() == 2).then(pl.sum(name)) for name in ("deaths", "exposure")]
        exposures = exposures.group_by("year", "age", "width").agg(whole).with_columns(sex=pl.lit("total"))
    exposures = exposures.with_columns(stated=pl.col("deaths") if registry else pl.lit(None, pl.Float64))
    exposures = regrouped(exposures.sort(*keys, "age"), limits)
    strata = (exposures if complete or not registry else deaths).select(keys).unique().sort(keys)
    ends = pl.DataFrame({"age": limits[:-1], "end": limits[1:]})
    sums = exposures.group_by(*keys, "age").agg(
        pl.sum("exposure"),
        stated=pl.when(pl.col("stated").null_count() == 0).then(pl.sum("stated")),
        covers=pl.col("covers").filter(pl.col("exposure").is_not_null()).sum(),
    )
    years = pl.col("end") - pl.col("age")
    # Single ages that stop at 100 or later leave out next to nobody.
    known = (pl.col("covers") == years) | ((pl.col("end") == OPEN) & (pl.col("age") + pl.col("covers") > 100))
    return _joined(
        strata.join(ends, how="cross", maintain_order="left_right"), sums, [*keys, "age"]
    ).with_columns(
        width=pl.when(pl.col("end") < OPEN).then(years),
        exposure=pl.col("exposure").fill_null(0) if complete else pl.when(known).then("exposure"),
    )


def _cell_checks(cells: pl.DataFrame, keys: list[str], *, registry: bool) -> list[pl.DataFrame]:
    """Whether the deaths suit the exposures and the registry, and run on without a break."""
    whole = cells.group_by(*keys, "age", maintain_order=True).agg(_DEATHS, pl.first("exposure", "stated"))
    exposed = (pl.col("exposure") > 0) | ((pl.col("exposure") == 0) & (pl.col("deaths") == 0))
    checks = [
        _check("exposure", whole, exposed.fill_null(False)),
        _check("series", series_breaks(cells).rename({"cause": "code"}), pl.col("jump")),
    ]
    if registry:
        whole = whole.drop_nulls("stated")
        yearly = whole.group_by("sex", "year").agg(pl.sum("deaths", "stated"))
        # In a small cell, a few deaths are not a large share.
        gap = (pl.col("deaths") - pl.col("stated")) / pl.max_horizontal("stated", 100)
        checks += [_check("registry_year", yearly, gap), _check("registry_cell", whole, gap)]
    return checks
