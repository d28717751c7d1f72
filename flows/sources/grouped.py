"""Grouped experience as a portfolio's source: read, check, and observe."""

from __future__ import annotations

from collections.abc import Sequence

from ...config.experience import ExperienceSource
from ...config.loading import suggest
from ...config.portfolio import Portfolio, PortfolioLaw
from ...reports.sources.grouped import grouped_section
from ...tasks.sources.experience import ReadExperience, grouped_exposure, observe_grouped, read_grouped
from ...tasks.step import Stored
from ..engine.run import Run, once

_FOR_RECORDS = (
    *("decrement", "deduplicate", "late_reporting", "revaluation", "amount_bands", "postcode_classes"),
    *("curves", "cox", "financial_test"),
)


def grouped_source(run: Run) -> ExperienceSource | None:
    """The portfolio's source, if that is grouped experience."""
    names = run.study.portfolio.sources if run.study.portfolio else []
    grouped = [
        source for name in names if isinstance(source := run.study.sources.get(name), ExperienceSource)
    ]
    if grouped and len(names) > 1:
        raise run.refuse(
            "portfolio.source",
            "grouped experience must be the only source. A pattern in its path reads several files.",
        )
    return grouped[0] if grouped else None


def check_grouped(run: Run, source: ExperienceSource) -> None:
    """Refuse settings that grouped experience cannot serve, before its file is read."""
    block = run.block(Portfolio)
    columns = source.columns
    for key in _FOR_RECORDS:
        if getattr(block, key) != Portfolio.model_fields[key].default:
            raise run.refuse(
                f"portfolio.{key}", "this needs individual records, not grouped experience. Remove it."
            )
    for name, model in block.models.items():
        if isinstance(model, PortfolioLaw):
            raise run.refuse(
                f"portfolio.models.{name}",
                "a law is fitted to individual lifetimes. Graduate the counts instead, as in {model: gompertz}.",
            )
        if not columns.year and model.calendar_or("pooled") != "pooled":
            raise run.refuse(
                f"portfolio.models.{name}.calendar", "this needs columns.year. Map it, or remove this."
            )
    days = [(day.month, day.day) for day in block.period or ()]
    faults = {
        "period": (
            block.period and (not columns.year or days != [(1, 1), (12, 31)]),
            "grouped experience is observed in whole calendar years. Map columns.year, and run the period from "
            "1 January to 31 December.",
        ),
        "age_basis": (
            block.age_basis == "policy_year" and not columns.policy_year,
            "this needs columns.policy_year. Map it, or remove age_basis.",
        ),
        "exposure_kind": (
            block.exposure_kind not in (None, source.exposure_kind),
            f"the source says that its exposure is {source.exposure_kind}. State the file's own kind on the source, "
            "and remove this.",
        ),
    }
    for key, (faulty, problem) in faults.items():
        if faulty:
            raise run.refuse(f"portfolio.{key}", problem)
    check_grouped_factors(run, source, block.cells_by, "portfolio.cells_by")


def check_grouped_factors(run: Run, source: ExperienceSource, names: Sequence[str], key: str) -> None:
    known = [*source.categories, *(("duration", "policy_year") if source.columns.policy_year else ())]
    for name in names:
        if name in ("source", "sex", "age", "year"):
            raise run.refuse(key, f"the cells are always divided by {name}. Remove it from the list.")
        if name not in known:
            advice = how_to_carry(name, run.block(Portfolio).sources[0], source.categories, known)
            raise run.refuse(key, f"the experience has no factor {name!r}. {advice}")


def how_to_carry(name: str, source: str, carried: dict[str, str], known: Sequence[str]) -> str:
    """Advice on a factor that a source does not carry."""
    for factor, header in carried.items():
        if header.casefold() == name.casefold():
            return f"That column is carried as {factor}; use that name."
    if name in ("duration", "policy_year", "product"):
        return f"Map its column under sources.{source}.columns."
    own_name = "_".join(name.lower().split())
    carry = (
        f"If it is a column of the file, carry it with `factors: {{{own_name}: {name}}}` under sources.{source}, "
        f"and call it {own_name} here."
    )
    return f"{suggest(name, known)} {carry}" if known else carry


def checked_rows(run: Run, name: str, source: ExperienceSource) -> ReadExperience:
    read = run.step(
        read_grouped,
        f"Read and check {name}",
        files=run.files(source.path),
        name=name,
        source=source,
        quality=run.study.quality.of("experience", name),
    )
    run.export("quarantine.csv", read.quarantine)
    run.export("flagged_rows.csv", read.warnings)
    run.gate(read, f"the source {name}")
    return read


@once
def grouped_cells(run: Run) -> Stored:
    """The accepted rows within the study, as cells by every factor."""
    block = run.block(Portfolio)
    name = block.sources[0]
    source = run.source(name, ExperienceSource, "portfolio.source")
    check_grouped(run, source)
    read = checked_rows(run, name, source)
    observed = run.step(
        observe_grouped,
        f"Observe {name}",
        rows=read.rows,
        source=source,
        ages=block.ages,
        years=block.period and (block.period[0].year, block.period[1].year),
    )
    exposure = _exposure(run, observed.cells, [])
    run.export("exposure.csv", exposure)
    if block.cells_by:
        run.export("exposure_by.csv", _exposure(run, observed.cells, block.cells_by))
    run.section(
        grouped_section,
        f"Report on the experience in {name}",
        name=name,
        source=source,
        files=read.files,
        totals=observed.totals,
        exposure=exposure,
    )
    return observed.cells


def grouped_exposure_by(run: Run, by: Sequence[str]) -> Stored:
    """Deaths and central exposure by source, sex, these factors, age last birthday and year."""
    return _exposure(run, grouped_cells(run), by)


def _exposure(run: Run, cells: Stored, by: Sequence[str]) -> Stored:
    label = f"Add up the exposure by {', '.join([*by, 'age'])}"
    return run.inline(grouped_exposure, label, cells=cells, by=list(by)).cells
