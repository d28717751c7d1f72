"""Steps from accepted records to spells, exposure cells and the lives in force."""

from __future__ import annotations

from dataclasses import asdict, replace
from datetime import date
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.reporting_delay import share_reported
from ...config.lives import Observation
from ...extracts.sources.lives import bare_code
from ...warehouse.database import literal
from ...warehouse.exposure import (
    TERM_TIMES,
    Clock,
    band_limits,
    date_of,
    day_of,
    derived_fields,
    open_file,
    split,
    study_decrement,
)
from ...warehouse.workspace import Workspace, quoted
from ..step import Out, Result, Stored, scratch, step
from .lives import LinkSummary
from .lives_files import scan

STILL_IN_FORCE = (
    "An exit falls at the start of its date. If that date only means that a record was still in force, blank it "
    "under the source's corrections."
)
_BANDS = 4
_OLDEST = 151
_MOST_CODES = 20
_NOT_FACTORS = (
    *("record", "row", "life", "merged", "entered", "source", "sex", "born", "start", "stop", "cutoff"),
    *("died", "in_force", "amount", "reported", "status", "cause", "own entry", "planned exit"),
    *("spouse born", *TERM_TIMES),
)
_TIMES = (
    "entry_age",
    "exit_age",
    "entry_time",
    "exit_time",
    "entry_duration",
    "exit_status",
    "last_spell",
    "unreported",
)


class AmountBand(TypedDict):
    amount_band: str
    lives: int
    deaths: int
    amount: float


class SpellsSummary(TypedDict):
    lives: int
    deaths: int
    exposure: float
    deaths_amount: float
    exposure_amount: float
    factors: list[str]
    covariates: list[str]
    blanks: dict[str, int]
    bands: list[AmountBand]
    by_ages: bool
    amount_limits: list[float] | None
    decrement: list[str] | None


class Observed(Result):
    """`clock` holds the fields of a `Clock`."""

    spells: Out[pl.DataFrame]
    summary: Out[SpellsSummary]
    clock: Out[dict[str, Any]]
    fates: Out[pl.DataFrame]
    delays: Out[pl.DataFrame]


@step("lives_exposure.make_spells")
def make_spells(members: Stored, by_ages: bool, by_issue_age: bool, settings: Observation) -> Observed:
    late = settings.late_reporting
    # Without a birth date, age and duration must change together, on the anniversary.
    anniversaries = by_issue_age or settings.age_basis == "policy_year"
    with Workspace(scratch()) as work:
        present = open_file(work, "members", members.path)
        _refuse_endless(work, settings)
        if settings.decrement:
            study_decrement(work, _status_codes(work, settings.decrement), by_ages)
        opens, closes = (
            (day_of(settings.period[0]), day_of(settings.period[1]) + 1) if settings.period else (None, None)
        )
        shares = _shares_reported(work, opens) if late and late.method == "scale" else np.zeros(0)
        ends = [day for day in (closes, *work.row("SELECT max(cutoff) FROM members")) if day is not None]
        clock = Clock(
            by_ages,
            anniversaries or settings.age_basis == "birthday",
            np.cumsum(1 - shares[::-1])[::-1].tolist(),
            settings.revaluation,
            min(ends, default=None),
            anniversaries,
        )
        clock.install(work)
        lowest, highest = settings.ages or (None, None)
        work.transform(
            "lives_spells",
            lowest_age=lowest,
            highest_age=highest,
            opens=opens,
            closes=closes,
            drop_months=late.months if late else None,
        )
        if clock.unreported:
            work.transform("lives_late_spells", recent=float(np.argmax(shares >= 0.99)))
        limits = _limits(work, "spells", settings.amount_bands) if "amount" in present else None
        fields = ", ".join(_spell_fields(present, clock, limits))
        path = work.save("spells", f"SELECT {fields} FROM {'late_spells' if clock.unreported else 'spells'}")
        fates = work.frame("""
            SELECT source, fate, death_fate, count(*) AS rows, count(*) FILTER (died) AS deaths,
                   coalesce(sum(amount), 0) AS amount
            FROM fates GROUP BY ALL ORDER BY ALL""")
        if fates.filter(fate="used").is_empty():
            raise InputError(_nothing_observed(work, by_ages))
        open_file(work, "saved", path)
        _refuse_impossible_ages(work)
        summary = _summary(work, scan(path).collect_schema(), by_ages, limits, settings.decrement)
    return Observed(
        spells=path,
        summary=summary,
        clock=asdict(clock),
        fates=fates,
        delays=pl.DataFrame({"days": np.arange(len(shares)), "reported": shares}),
    )


def _refuse_endless(work: Workspace, settings: Observation) -> None:
    source, count = work.row("SELECT min(source), count(*) FROM members WHERE isinf(stop)")
    if count and not settings.period:
        raise InputError(
            f"sources.{source}: {count:,} records have no exit date, and nothing says until when they were in "
            "force. Give the source an extract_date, or the portfolio a period."
        )


def _status_codes(work: Workspace, decrement: list[str]) -> list[str]:
    """The decrement's codes as the records spell them."""
    statuses = work.frame("""
        SELECT status, min(source) AS source, min(row) FILTER (in_force AND "planned exit" IS NULL) AS undated
        FROM members WHERE status IS NOT NULL GROUP BY status ORDER BY status""")
    statuses = statuses.with_columns(code=bare_code(pl.col("status")))
    wanted = pl.DataFrame({"status": decrement}).with_columns(code=bare_code(pl.col("status")))
    if absent := wanted.join(statuses, on="code", how="anti")["status"].to_list():
        # A column of very many codes may hold anything, and is not shown.
        listed = (
            f" Its codes are {', '.join(statuses['status'])}." if 0 < statuses.height <= _MOST_CODES else ""
        )
        raise InputError(
            f"portfolio.decrement: no record has the status {absent[0]!r}.{listed} Correct the code, or remove it."
        )
    studied = statuses.join(wanted, on="code", how="semi", maintain_order="left")
    for status, source, row, _ in studied.drop_nulls("undated").rows():
        raise InputError(
            f"sources.{source}, row {row}: the status is {status}, but there is no exit date. Give the date, or "
            "change the status under the source's corrections."
        )
    return studied["status"].to_list()


def _refuse_impossible_ages(work: Workspace) -> None:
    """A weakened rule must not let one bad cell become millions of years of age."""
    source, count = work.row(f"SELECT min(source), count(*) FROM saved WHERE exit_age > {_OLDEST}")
    if count:
        raise InputError(
            f"sources.{source}: {count:,} records are observed beyond age {_OLDEST}. Let the rule "
            "lives.age_plausible quarantine them, or set portfolio.ages."
        )


def _nothing_observed(work: Workspace, by_ages: bool) -> str:
    youngest, oldest, first, last = work.row("""
        SELECT min(exact_age(born, start)), max(exact_age(born, stop)), min(start), max(stop)
        FROM (SELECT born, start, CASE WHEN isinf(stop) THEN start ELSE stop END AS stop FROM members)""")
    if youngest is None:
        return "Every record is quarantined, so nothing is observed. See quarantine.csv."
    years = "" if by_ages else f" and the years {date_of(first).year} to {date_of(last).year}"
    return (
        f"portfolio: no record is observed. The records cover the ages {youngest:.0f} to {oldest:.0f}{years}. "
        "Check portfolio.ages, portfolio.period and the sources' columns."
    )


def _shares_reported(work: Workspace, opens: float | None) -> np.ndarray:
    """From one delay a life. Deaths before the period may show the habits of an older administration."""
    delays = work.frame(f"""
        SELECT min(reported - floor(stop))::BIGINT AS delay, max(cutoff - 1 - floor(stop))::BIGINT AS time_left
        FROM members WHERE died AND reported IS NOT NULL AND stop >= {-1e9 if opens is None else opens}
        GROUP BY life""")
    return share_reported(delays["delay"].to_numpy(), delays["time_left"].to_numpy())


def _limits(work: Workspace, view: str, bands: int | list[float] | None) -> list[float]:
    return bands if isinstance(bands, list) else band_limits(work, view, bands or _BANDS)


def _factors(present: list[str]) -> list[str]:
    return [quoted(name) for name in present if name not in _NOT_FACTORS]


def _spell_fields(present: list[str], clock: Clock, limits: list[float] | None) -> list[str]:
    optional = {
        "calendar_time(start) AS entry_time, calendar_time(stop) AS exit_time": not clock.by_ages,
        "(lost(cutoff - stop) - lost(cutoff - start)) / year_length() AS unreported": clock.unreported,
        "CASE WHEN died THEN cause END AS cause": "cause" in present,
        "CASE WHEN own_exit THEN status END AS exit_status": "status" in present,
        "amount": "amount" in present,
    }
    return [
        "life, source, sex, exact_age(born, start) AS entry_age, exact_age(born, stop) AS exit_age, died",
        "round(exact_duration(entered, start), 11) AS entry_duration",
        *(sql for sql, wanted in optional.items() if wanted),
        *derived_fields(clock.by_ages, limits),
        *_factors(present),
        "born, entered, start, stop, cutoff, last_spell",
    ]


def _summary(
    work: Workspace, schema: pl.Schema, by_ages: bool, limits: list[float] | None, decrement: list[str] | None
) -> SpellsSummary:
    years = "(clock(stop, cutoff) - clock(start, cutoff)) / year_length()"
    counted = work.frame(f"""
        SELECT count(*) FILTER (last_spell) AS lives, count(*) FILTER (died) AS deaths, fsum({years}) AS exposure,
               coalesce(fsum(amount) FILTER (died), 0) AS deaths_amount,
               coalesce(fsum(amount * {years}), 0) AS exposure_amount
        FROM saved""").row(0, named=True)
    named = [
        name for name in schema if name in ("source", "sex", "amount") or name not in (*_NOT_FACTORS, *_TIMES)
    ]
    blanks = work.row(
        f"SELECT {', '.join(f'count(*) - count({quoted(name)})' for name in named)} FROM saved WHERE last_spell"
    )
    bands = """
        SELECT amount_band, count(*) AS lives, count(*) FILTER (died) AS deaths, fsum(amount) AS amount
        FROM saved WHERE last_spell AND amount IS NOT NULL GROUP BY amount_band ORDER BY amount_band::INTEGER"""
    return SpellsSummary(
        **counted,
        factors=[name for name in named if schema[name] == pl.String],
        covariates=[name for name in named if schema[name] != pl.String],
        blanks={
            name: count for name, count in zip(named, blanks, strict=True) if count and name != "amount_band"
        },
        bands=[AmountBand(**row) for row in work.frame(bands).to_dicts()] if "amount" in schema else [],
        by_ages=by_ages,
        amount_limits=limits,
        decrement=decrement,
    )


def _cells(spells: Stored, clock: Stored, by: list[str]) -> pl.DataFrame:
    time = Clock(**clock.json())
    with Workspace(scratch()) as work:
        time.install(work)
        present = open_file(work, "spells", spells.path)
        cells = split(work, time, ["source", "sex", *by])
    if "amount" not in present:
        return cells.drop("deaths_amount", "exposure_amount")
    return cells


class ExposureCells(Result):
    cells: Out[pl.DataFrame]


@step("lives_exposure.exposure_cells")
def exposure_cells(spells: Stored, clock: Stored) -> ExposureCells:
    return ExposureCells(cells=_cells(spells, clock, []))


@step("lives_exposure.exposure_cells_by")
def exposure_cells_by(spells: Stored, clock: Stored, by: list[str]) -> ExposureCells:
    return ExposureCells(cells=_cells(spells, clock, by))


class InForceSummary(TypedDict):
    time: float
    records: int
    lives: int
    amount: float | None
    just_left: int
    date: str
    quarantined: int
    quarantined_amount: float


class InForce(Result):
    lives: Out[pl.DataFrame]
    summary: Out[InForceSummary]


@step("lives_exposure.select_in_force")
def select_in_force(
    members: Stored,
    linked: Stored[LinkSummary],
    valued: list[str],
    when: date | None,
    clock: Stored | None,
    bands: list[float] | None,
) -> InForce:
    """The records of the sources `valued`. `clock` and `bands` are those of the portfolio, if the study has one."""
    with Workspace(scratch()) as work:
        present = open_file(work, "members", members.path)
        replace(Clock(**clock.json()) if clock else Clock(), by_ages=False).install(work)
        work.run(f"CREATE MACRO is_valued(source) AS source IN ({', '.join(map(literal, valued))})")
        source, cutoff = work.row(
            "SELECT coalesce(arg_min(source, cutoff), min(source)), min(cutoff) FROM members WHERE is_valued(source)"
        )
        if when is None and cutoff is None:
            raise InputError(f"sources.{source}: give an extract_date, or a date for the valuation.")
        end = day_of(when) + 1 if when else cutoff
        if cutoff is not None and end > cutoff:
            raise InputError(
                f"sources.{source}: the extract ends on {date_of(cutoff - 1)}, so it cannot say who is in force on "
                f"{when}. Value on the extract date at the latest, or use a later extract."
            )
        work.transform("lives_in_force", valued_at=end)
        limits = _limits(work, "in_force", bands) if "amount" in present else None
        factors = _factors([name for name in present if name != "product"])
        terms = [f'duration := ({end}::DOUBLE - own."own entry") / year_length()']
        terms += [f'"planned exit" := (own."planned exit" - {end}::DOUBLE) / year_length()']
        if "spouse born" in present:
            terms += [f'"spouse age" := exact_age(own."spouse born", {end}::DOUBLE)']
        terms += [f"{name} := own.{name}" for name in factors]
        fields = [
            f"life, own.source, own.row, sex, exact_age(born, {end}::DOUBLE) AS age",
            f"({end}::DOUBLE - entered) / year_length() AS duration",
            'own."own amount" AS amount, own.product',
            *derived_fields(False, limits),
            *factors,
            f'struct_pack({", ".join(terms)}) AS "own terms"',
            'struct_pack(in_force.source, in_force.amount, in_force.product) AS "life terms"',
        ]
        path = work.save("lives", f"SELECT {', '.join(fields)} FROM in_force")
        counted = work.frame(f"""
            SELECT calendar_time({end}::DOUBLE) AS time, count(*) AS records, count(*) FILTER (last_spell) AS lives,
                   fsum(own."own amount") AS amount, (SELECT count(*) FROM just_left) AS just_left
            FROM in_force""").row(0, named=True)
    if not counted["lives"]:
        fix = STILL_IN_FORCE if counted["just_left"] else "Choose another date."
        raise InputError(f"sources.{source}: no life is in force on {date_of(end - 1)}. {fix}")
    left_out = [linked.json()["quarantined_in_force"][name] for name in valued]
    summary = InForceSummary(
        **counted,
        date=date_of(end - 1).isoformat(),
        quarantined=sum(each["rows"] for each in left_out),
        quarantined_amount=sum(each["amount"] for each in left_out),
    )
    return InForce(lives=path, summary=summary)
