"""Individual records: read, check, deduplicate, observe and split into exposure cells."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from ...actuarial.errors import GateError
from ...config.deliveries import Join
from ...config.lives import LivesSource, Observation
from ...reports.sources import lives as report
from ...reports.sources.deliveries import join_section, snapshots_section
from ...reports.sources.lives_exposure import exposure_section, reconciliation_section
from ...tasks.sources import lives, lives_changes, lives_exposure, lives_sense
from ...tasks.sources.lives import CheckedLives, LinkedLives, LinkSummary, ReadLives, RecordsSummary, Totals
from ...tasks.sources.lives_changes import ComparedExtracts
from ...tasks.sources.lives_exposure import InForce, Observed, SpellsSummary
from ...tasks.sources.lives_files import SourceFiles
from ...tasks.step import Stored, SuiteResult
from ...warehouse.linking import keys_for
from ..engine.run import Run, once
from .grouped import grouped_exposure_by, grouped_source
from .lives_checks import (
    carried,
    check_cells_by,
    check_observation,
    classed_together,
    observation_of,
    sources_of,
)


@dataclass(frozen=True)
class PortfolioLives:
    """The observed lives of the portfolio block.

    `spells`, in order of life and age: life, source, sex, entry_age, exit_age, died, entry_duration. By
    dates also entry_time, exit_time, birth_year and entry_year. Where mapped: amount, amount_band, product,
    postcode_class, cause, exit_status, factors and covariates. With scaling for late reports, `unreported`:
    the years of the spell's exposure that do not count.

    `cells`: source, sex, age, year, deaths, exposure, and with amounts deaths_amount and exposure_amount.
    """

    spells: Stored
    cells: Stored
    clock: Stored
    summary: Stored[SpellsSummary]


@dataclass(frozen=True)
class _Accepted:
    read: dict[str, Stored[RecordsSummary]]
    linked: Stored[LinkSummary]
    members: Stored


def lives_preflight(run: Run) -> None:
    """Refuse settings that the sources cannot serve, before any file is read."""
    check_observation(run, _portfolio(run))


@once
def portfolio_lives(run: Run) -> PortfolioLives:
    settings = _portfolio(run)
    observed = _observed(run)
    accepted = _accepted(run, settings.sources, "portfolio.source")
    cells = run.step(
        lives_exposure.exposure_cells,
        "Split the exposure",
        spells=observed.spells,
        clock=observed.clock,
    ).cells
    run.export("exposure.csv", cells)
    checked = run.step(
        lives_sense.check_exposure,
        "Check the exposure",
        observed=observed,
        cells=cells,
        read=accepted.read,
        linked=accepted.linked,
        quality=run.study.quality.of("exposure"),
    )
    run.export("reconciliation.csv", checked.reconciliation)
    run.section(reconciliation_section, "Report on the reconciliation", reconciliation=checked.reconciliation)
    run.section(
        exposure_section,
        "Report on the exposure",
        observed=observed,
        cells=cells,
        checked=checked,
        settings=_observing(settings),
    )
    _sense_gate(run, checked, "the portfolio")
    if settings.cells_by:
        run.export("exposure_by.csv", portfolio_cells(run, settings.cells_by))
    return PortfolioLives(observed.spells, cells, observed.clock, observed.summary)


@once
def portfolio_cells(run: Run, by: Sequence[str], key: str = "portfolio.cells_by") -> Stored:
    """Exposure cells by source, sex, further factors or `duration`, age and year.

    `cause` divides the deaths only: sum the exposure over it. The study key `key` is blamed for a bad name.
    """
    further = [name for name in by if name not in ("source", "sex", "age", "year")]
    check_cells_by(run, _portfolio(run), further, key, cause=True)
    if grouped_source(run):
        return grouped_exposure_by(run, further)
    observed = _observed(run)
    if not further:
        return portfolio_lives(run).cells
    return run.step(
        lives_exposure.exposure_cells_by,
        f"Split the exposure by {', '.join(by)}",
        spells=observed.spells,
        clock=observed.clock,
        by=further,
    ).cells


@once
def lives_in_force(
    run: Run, source: str | Sequence[str], date: dt.date | None = None, key: str = "solvency"
) -> InForce:
    """The benefit records in force at the end of a date, by default the extract date.

    `lives`: life, source, row, sex, age (exact), duration, amount and product (the record's own, or null),
    birth_year, entry_year and, where mapped, the life's amount_band, postcode_class, factors and covariates.
    The struct `own terms` has the record's own duration, factors and covariates, which set its benefits,
    and `planned exit`: the years to an exit date after the extract's, or null.
    The struct `life terms` has the source, amount and product that a fit knows the life by.
    `summary`: date, time (a decimal year), records, lives, amount, `just_left` (the records that left alive
    in the week to the date), and the count (`quarantined`) and `quarantined_amount` of the records that look
    in force at the extract date but were left out.
    """
    names = [source] if isinstance(source, str) else list(source)
    if any(one.by_ages for one in sources_of(run, names, key).values()):
        raise run.refuse(key, "records given by ages do not say who is in force at a date. Map their dates.")
    accepted = _accepted(run, classed_together(run, names), key)
    observed = _observed(run) if run.study.portfolio and not grouped_source(run) else None
    return run.step(
        lives_exposure.select_in_force,
        f"Find the lives in force in {' and '.join(names)}",
        members=accepted.members,
        linked=accepted.linked,
        valued=sorted(names),
        when=date,
        clock=observed and observed.clock,
        bands=observed and observed.summary.json()["amount_limits"],
    )


def _portfolio(run: Run) -> Observation:
    if run.study.portfolio is None:
        raise run.refuse("portfolio", "this needs a portfolio block that names a lives source. Add one.")
    return observation_of(run, run.study.portfolio.sources)


def _observing(settings: Observation) -> Observation:
    """Only what shapes the spells, so that a change of models leaves them as they are."""
    used = (
        "source",
        "ages",
        "period",
        "age_basis",
        "decrement",
        "late_reporting",
        "revaluation",
        "amount_bands",
    )
    return Observation(**{name: getattr(settings, name) for name in used})


def _sense_gate(run: Run, checked: SuiteResult, subject: str) -> None:
    """A sense check judges no single row, so its own section and message say what was seen."""
    run.export("quality.csv", checked.quality)
    if message := report.blocking_sense_check(checked.quality, subject):
        raise GateError(message)


@once
def _observed(run: Run) -> Observed:
    settings = _portfolio(run)
    check_observation(run, settings)
    # Beside the sense checks, which seldom block.
    spells = run.start(_spells, run, settings)
    _accepted(run, settings.sources, "portfolio.source")
    return spells.result()


def _spells(run: Run, settings: Observation) -> Observed:
    sources = check_observation(run, settings)
    return run.step(
        lives_exposure.make_spells,
        "Observe the lives",
        members=_members(run, settings.sources),
        by_ages=any(source.by_ages for source in sources.values()),
        by_issue_age=any(source.by_issue_age for source in sources.values()),
        settings=_observing(settings),
    )


def _accepted(run: Run, names: list[str], key: str) -> _Accepted:
    sources_of(run, names, key)
    return _sense_checked(run, names)


@once
def _sense_checked(run: Run, names: list[str]) -> _Accepted:
    linked = _linked(run, names)
    gated = {name: checked_records(run, name) for name in names}
    for name, (read, checked) in gated.items():
        _sense_check(run, name, read, checked, linked.summary.json()["quarantined"][name])
    summaries = {name: read.summary for name, (read, _) in gated.items()}
    return _Accepted(summaries, linked.summary, _members(run, names))


@once
def _linked(run: Run, names: list[str]) -> LinkedLives:
    sources = sources_of(run, names, "sources")
    settings = observation_of(run, names)
    gated = {name: checked_records(run, name) for name in names}
    records = {name: read.records for name, (read, _) in gated.items()}
    fields = {field for source in sources.values() for field in source.columns.mapped()}
    by_ages = sources[names[0]].by_ages
    subject = " and ".join(names)
    # Each policy has its own policy years, so only the rows of one policy are joined.
    identities = fields & {"id"} if settings.age_basis == "policy_year" else fields
    linked = run.step(
        lives.link_lives,
        f"Deduplicate {subject}",
        records=records,
        rejected={name: checked.rejected for name, (_, checked) in gated.items()},
        keys=keys_for(settings.deduplicate, identities, "birth_date" not in fields),
        settings=settings.deduplicate,
        by_ages=by_ages,
        quality=run.study.quality.of("lives_merged"),
    )
    run.export("quarantine.csv", linked.quarantine)
    run.export("duplicates.csv", linked.duplicates)
    run.section(
        report.deduplication_section,
        f"Report on the deduplication of {subject}",
        subject=subject,
        summary=linked.summary,
    )
    run.gate(linked, f"the merged lives of {subject}")
    return linked


@once
def _members(run: Run, names: list[str]) -> Stored:
    linked = _linked(run, names)
    sources = sources_of(run, names, "sources").values()
    read = {name: checked_records(run, name)[0] for name in names}
    has_postcodes = any(source.columns.postcode for source in sources)
    lookup = observation_of(run, names).postcode_classes if has_postcodes else None
    categories, covariates = carried(sources)
    return run.step(
        lives.gather_members,
        f"Gather the accepted records of {' and '.join(names)}",
        records={name: each.records for name, each in read.items()},
        terms={name: each.terms for name, each in read.items() if each.terms},
        links=linked.links,
        dropped=linked.dropped,
        categories=categories,
        covariates=covariates,
        lookup=(run.file(lookup.path), lookup) if lookup else None,
    ).members


@once
def checked_records(run: Run, name: str) -> tuple[ReadLives, CheckedLives]:
    source = run.source(name, LivesSource)
    joins = isinstance(source.path, Join)
    files = [[run.file(location)] if joins else run.files(location) for location in source.locations]
    quality = run.study.quality
    period = run.study.portfolio.period if run.study.portfolio else None
    last_day = period[1] if period and not source.has_extract_date else None
    read = run.step(
        lives.read_lives, f"Read {name}", files=files, name=name, source=source, last_day=last_day
    )
    checked = run.step(
        lives.check_lives,
        f"Check {name}",
        records=read.records,
        name=name,
        quality=quality.of("lives", name),
    )
    run.export("quarantine.csv", checked.quarantine)
    run.export("flagged_rows.csv", checked.warnings)
    run.section(
        report.source_section,
        f"Report on the records of {name}",
        name=name,
        summary=read.summary,
        lists_alive=source.alive is not None,
        lists_died=source.died is not None,
    )
    if source.snapshots:
        run.section(
            snapshots_section,
            f"Report on the snapshots of {name}",
            name=name,
            summary=read.summary,
            quality=checked.quality,
            has_entry_dates=source.columns.entry_date is not None,
        )
    if joins:
        run.section(join_section, f"Report on the join of {name}", name=name, summary=read.summary)
    run.gate(checked, f"the source {name}")
    # A series of snapshots is its own comparison of extracts.
    if not source.snapshots and (previous := run.previous_files(name, list(chain.from_iterable(files)))):
        _compare(run, name, files, previous)
    return read, checked


def _compare(run: Run, name: str, files: SourceFiles, previous: list[Stored]) -> None:
    compared = run.step(
        lives_changes.compare_extracts,
        f"Compare {name} with its previous extract",
        files=files,
        previous=previous,
        name=name,
        source=run.source(name, LivesSource),
        quality=run.study.quality.of("lives_changes", name),
    )
    run.section(
        report.changes_section, f"Report on the changes in {name}", name=name, summary=compared.summary
    )
    if isinstance(compared, ComparedExtracts):
        run.export("extract_changes.csv", compared.changes)
        run.gate(compared, f"the changes in {name}")


def _sense_check(run: Run, name: str, read: ReadLives, checked: CheckedLives, quarantined: Totals) -> None:
    source = run.source(name, LivesSource)
    sense = run.step(
        lives_sense.sense_check,
        f"Sense-check {name}",
        records=read.records,
        rejected=checked.rejected,
        name=name,
        fields=list(source.headers),
        has_deaths=source.died != [],
        ages_unstated=source.by_ages and source.age_unit == "years" and not source.entry_age_basis,
        read=read.summary.json()["read"],
        quarantined=quarantined,
        quality=run.study.quality.of("lives_sense", name),
    )
    run.section(report.sense_section, f"Report on the sense checks of {name}", name=name, sense=sense)
    _sense_gate(run, sense, f"the source {name}")
