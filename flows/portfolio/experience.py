"""The portfolio's experience study: actual against expected, the effects of factors, and rates by policy year."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ...actuarial.age_bases import MEAN_EXCESS, AgeBasis, convertible, in_words
from ...actuarial.studies.levels import Dimension, Levels
from ...config.classes import values_in
from ...config.expected import Reference
from ...config.portfolio import Portfolio
from ...config.reference import TableSource
from ...reports.portfolio.effects import effects_section, policy_years_section
from ...reports.portfolio.ratios import expected_basis_section, ratios_section, side_by_side_section
from ...tasks.portfolio.experience import (
    Breakdown,
    Products,
    PublishedTable,
    Ratios,
    fit_glm,
    measure_ratios,
    rates_by_policy_year,
)
from ...tasks.step import Refusal, Stored
from ..engine.run import Run, once
from ..sources.experience import (
    by_policy_year,
    check_factors,
    clocks_of,
    experience_cells,
    has_amounts,
    is_clock,
    whole_age_bases,
)
from ..sources.grouped import grouped_source
from ..sources.lives import portfolio_lives
from ..sources.lives_checks import carried, sources_of
from ..sources.reference import published_rates, reference_improvements

_WHAT_IS_COMPARED = " The keys portfolio.ages, portfolio.period and reference.year choose what is compared."


def experience_preflight(run: Run) -> None:
    """Refuse what the sources and tables cannot serve, before any file is read."""
    block = run.block(Portfolio)
    if fixed := {"age", "year", "duration"} & set(block.by):
        raise run.refuse(
            "portfolio.by", f"results are always shown by {min(fixed)}. Remove it from the list."
        )
    check_factors(run, factors_in(block.by), "portfolio.by")
    if block.exposure_kind == "initial" and not by_policy_year(run) and not grouped_source(run):
        raise run.refuse(
            "portfolio.exposure_kind", "the annual method follows policy years. Add `age_basis: policy_year`."
        )
    if block.glm:
        check_factors(run, factors_in(block.glm.factors), "portfolio.glm")
        if block.glm.weight == "amounts" and not has_amounts(run):
            raise run.refuse(
                "portfolio.glm.weight", "the source has no amounts. Map them, or weight by lives."
            )
    for key, reference in _references(block):
        _check_reference(run, key, reference)
    _check_bands(run)


def _check_reference(run: Run, key: str, reference: Reference) -> None:
    check_factors(run, reference.factors, key)
    if clocks := [factor for factor in reference.factors if is_clock(run, factor)]:
        raise run.refuse(
            key, f"a basis differs by a factor of the source, not by {clocks[0]}. Use a select table."
        )
    if reference.rates:
        check_factors(run, ["policy_year"], f"{key}.rates")
    for name in _scales(reference):
        run.source(name, TableSource, f"{key}.projection.scale")
    for name in reference.tables:
        table = run.source(name, TableSource, key)
        for source, basis in whole_age_bases(run).items() if by_policy_year(run) else ():
            if not convertible(basis, table.age_basis):
                raise run.refuse(
                    f"sources.{name}.age_basis",
                    f"this table is by {in_words(table.age_basis)}, but {source} is by {in_words(basis)}, so "
                    "an issue age does not say which rate applies. Use a table on the same age basis, or correct "
                    f"this key or sources.{source}.entry_age_basis.",
                )


def _check_bands(run: Run) -> None:
    block = run.block(Portfolio)
    numbers = clocks_of(run)
    if not grouped_source(run):
        covariates = carried(sources_of(run, block.sources, "portfolio.source").values())[1]
        numbers += ["amount", "birth_year", "entry_year", *covariates]
    table = run.study.table
    shown = set(table.factors if table else ())
    if block.references:
        shown |= {"age", "year", "duration", *_factors(block)}
    elif table and table.experience:
        shown |= {"age", "year", "duration", *_factors(block)} - {"entry_age", "amount"}
    for name in block.bands:
        key = f"portfolio.bands.{name}"
        if name not in numbers:
            raise run.refuse(
                key, f"only numbers can be banded: {', '.join(numbers)}. Carry others as covariates."
            )
        if name not in shown:
            raise run.refuse(
                key, f"nothing is shown by {name}. List it under portfolio.by, and name a reference."
            )


def experience_quality(run: Run) -> None:
    """Read the tables and scales."""
    for key, reference in _references(run.block(Portfolio)):
        _tables(run, key, reference)


def experience_study(run: Run) -> None:
    block = run.block(Portfolio)
    if by_policy_year(run) and "policy_year" in clocks_of(run):
        rates = _policy_year_rates(run)
        run.export("policy_years.csv", rates)
        run.section(
            policy_years_section, "Report on the policy years", rates=rates, decrement=block.decrement
        )
    measured = {reference.title: _measured(run, key, reference) for key, reference in _references(block)}
    if measured and run.study.table is None:
        first = block.references[0]
        run.section(
            expected_basis_section,
            "State the expected basis",
            classes=measured[first.title].classes,
            settings=first,
        )
    if len(measured) > 1:
        ratios = {title: each.ratios for title, each in measured.items()}
        run.section(side_by_side_section, "Report on the bases side by side", ratios=ratios)
    for number, reference in enumerate(block.references):
        run.export("actual_expected.csv", measured[reference.title].ratios)
        run.section(
            ratios_section,
            f"Report on actual against expected on {reference.title}",
            ratios=measured[reference.title].ratios,
            classes=measured[reference.title].classes,
            settings=reference,
            first=number == 0,
            decrement=block.decrement,
            cautions=list(_cautions(run, measured[reference.title])),
        )
    if block.glm:
        title = block.references[0].title
        fitted = run.step(
            fit_glm,
            "Fit the Poisson GLM",
            cells=measured[title].cells,
            settings=block.glm,
            breakdown=breakdown(run),
        )
        fitted = run.accepted("portfolio.glm", fitted)
        run.export("glm.csv", fitted.effects)
        run.section(effects_section, "Report on the effects of the factors", fitted=fitted, reference=title)


def measured_cells(run: Run) -> dict[str, Stored]:
    """By each reference's title, the cells with the deaths that it expects."""
    references = _references(run.block(Portfolio))
    return {reference.title: _measured(run, key, reference).cells for key, reference in references}


def policy_year_rates(run: Run, key: str = "portfolio", products: Products | None = None) -> Stored:
    """The rates of the portfolio's decrement: policy_year (from 1), deaths (its exits), exposure and q."""
    block = run.study.portfolio
    if block is None or not block.decrement or block.age_basis != "policy_year":
        raise run.refuse(
            key,
            "this needs a portfolio with `age_basis: policy_year` and the exits to study as its `decrement`.",
        )
    if products is None or "product" not in portfolio_lives(run).summary.json()["factors"]:
        return _policy_year_rates(run)
    cells = experience_cells(run, ["product"])
    label = "Add up the policy years of the products that lapse"
    return run.inline(rates_by_policy_year, label, cells=cells, products=products).rates


def _policy_year_rates(run: Run) -> Stored:
    return run.inline(rates_by_policy_year, "Add up the policy years", cells=_cells(run)).rates


def breakdown(run: Run, by: Sequence[Dimension] = ()) -> Breakdown:
    """How the study shows its results, with these further factors."""
    block = run.block(Portfolio)
    limits = None if grouped_source(run) else portfolio_lives(run).summary.json()["amount_limits"]
    clock_bands = {name: bands for name, bands in block.bands.items() if is_clock(run, name)}
    policy_years = ["policy_year"] if by_policy_year(run) and "policy_year" in clocks_of(run) else []
    return Breakdown(
        [*block.dimensions, *policy_years, *by], Levels(clock_bands, _shown_age_basis(run)), limits
    )


def _shown_age_basis(run: Run) -> AgeBasis:
    """The records' own, or else that of their tables."""
    stated = set(whole_age_bases(run).values()) or set(_table_age_bases(run))
    return stated.pop() if len(stated) == 1 else "exact"


def _table_age_bases(run: Run) -> list[AgeBasis]:
    references = run.block(Portfolio).references
    return [run.source(name, TableSource).age_basis for reference in references for name in reference.tables]


def _cells(run: Run) -> Stored:
    half_years = any(MEAN_EXCESS[basis] for basis in _table_age_bases(run))
    return experience_cells(run, _factors(run.block(Portfolio)), half_years=half_years)


@once
def _measured(run: Run, key: str, reference: Reference) -> Ratios:
    tables, scales = _tables(run, key, reference)
    measured = run.step(
        measure_ratios,
        f"Measure actual against expected on {reference.title}",
        cells=_cells(run),
        reference=reference,
        tables=tables,
        scales=scales,
        breakdown=breakdown(run),
    )
    # Advice on the ages and years would only distract from a class that is left out.
    lacks_class = isinstance(measured, Refusal) and measured.refusal.json().startswith("There is no")
    return run.accepted(key, run.unrefused(key, measured, "" if lacks_class else _WHAT_IS_COMPARED))


def _tables(run: Run, key: str, reference: Reference) -> tuple[dict[str, PublishedTable], dict[str, Stored]]:
    tables = {
        name: PublishedTable(published_rates(run, name, key), run.source(name, TableSource).age_basis)
        for name in reference.tables
    }
    scales = {
        name: reference_improvements(run, name, f"{key}.projection.scale") for name in _scales(reference)
    }
    return tables, scales


def _cautions(run: Run, measured: Ratios) -> Iterator[str]:
    for name, basis in {each["table"]: each for each in measured.classes.json() if each["table"]}.items():
        if by_policy_year(run):
            yield from unstated_age_basis(run, name, whole_age_bases(run).values())
        if basis["select_period"] and "duration" not in clocks_of(run):
            yield f"The table {name} has select rates, but the experience has no policy years: ultimate rates apply."


def unstated_age_basis(run: Run, table: str, of_policies: Iterable[AgeBasis]) -> Iterator[str]:
    """A caution, if policies by age last or next birthday meet a table that does not say what its ages mean."""
    shifted: list[AgeBasis] = [basis for basis in of_policies if MEAN_EXCESS[basis]]
    if shifted and "age_basis" not in run.source(table, TableSource).model_fields_set:
        yield (
            f"The policies are by {in_words(shifted[0])}, but the table {table} is read on exact ages, half a "
            f"year away. State sources.{table}.age_basis: {shifted[0]} if it is on their basis, or else exact."
        )


def _references(block: Portfolio) -> list[tuple[str, Reference]]:
    """Each reference with its key in the study."""
    if isinstance(block.reference, list):
        return [(f"portfolio.reference.{number}", each) for number, each in enumerate(block.reference)]
    return [("portfolio.reference", each) for each in block.references]


def _scales(reference: Reference) -> list[str]:
    return list(dict.fromkeys(values_in(reference.projection and reference.projection.scale)))


def _factors(block: Portfolio) -> list[str]:
    return factors_in([*block.dimensions, *(block.glm.factors if block.glm else ())])


def factors_in(dimensions: Iterable[Dimension]) -> list[str]:
    return list(
        dict.fromkeys(name for each in dimensions for name in ([each] if isinstance(each, str) else each))
    )
