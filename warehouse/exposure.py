"""From accepted records to spells, exposure cells and the lives in force."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from ..extracts.sources.staging import YEAR
from .database import literal
from .workspace import Workspace, parquet, quoted

_EPOCH = date(1970, 1, 1)
TERM_TIMES = ("terms from", "terms until", "terms dated")
"""When a record's amount and factors start and cease to hold, and were last seen. Only snapshots have them."""
_OPTIONAL = {
    **dict.fromkeys(TERM_TIMES, "DOUBLE"),
    "amount": "DOUBLE",
    "reported": "DOUBLE",
    **dict.fromkeys(["status", "cause", "product"], "VARCHAR"),
}


@dataclass(frozen=True)
class Clock:
    """How time is counted. `unreported[k]` is the days of exposure lost up to k days before the cutoff.

    Amounts move at the yearly rate `revaluation` to the day `revalued_to`. With `anniversaries`, durations
    change on calendar anniversaries of entry, and `birthday` must be set too.
    """

    by_ages: bool = False
    birthday: bool = False
    unreported: list[float] = field(default_factory=list)
    revaluation: float | None = None
    revalued_to: float | None = None
    anniversaries: bool = False

    def install(self, work: Workspace) -> None:
        work.transform(
            "lives_time",
            year_length=1.0 if self.by_ages else YEAR,
            birthday=self.birthday,
            anniversaries=self.anniversaries,
            scaled=bool(self.unreported),
            unreported=self.unreported,
            revaluation=self.revaluation,
            revalued_to=self.revalued_to,
        )


def day_of(when: date) -> float:
    return float((when - _EPOCH).days)


def date_of(day: float) -> date:
    return _EPOCH + timedelta(days=int(day // 1))


def open_file(work: Workspace, view: str, path: Path) -> list[str]:
    """Make a view of members or spells, with nulls for the optional fields. Return the file's own columns."""
    present = work.columns(f"(FROM {parquet(path)})")
    absent = "".join(
        f", NULL::{kind} AS {quoted(name)}" for name, kind in _OPTIONAL.items() if name not in present
    )
    work.run(f"CREATE VIEW {view} AS SELECT *{absent} FROM {parquet(path)}")
    return present


def study_decrement(work: Workspace, codes: Sequence[str], by_ages: bool) -> None:
    """Let `died` in the view `members` mark the exits with these status codes.

    An exit on the day of entry is given half a day, as a death is.
    """
    half_day = 0.5 / YEAR if by_ages else 0.5
    listed = ", ".join(map(literal, codes))
    work.run(f"""
        ALTER VIEW members RENAME TO members_as_read;
        CREATE VIEW members AS
        SELECT * EXCLUDE ("is studied") REPLACE (
            "is studied" AS died,
            CASE WHEN "is studied" AND stop = start AND "terms from" IS NULL
                 THEN stop + {half_day}::DOUBLE ELSE stop END AS stop
        )
        FROM (SELECT *, NOT in_force AND coalesce(status IN ({listed}), false) AS "is studied" FROM members_as_read)""")


def band_limits(work: Workspace, view: str, bands: int) -> list[float]:
    """Limits, to three figures, that put about equally many lives in each band. Equal limits become one."""
    shares = [number / bands for number in range(1, bands)]
    lowest, limits = work.row(
        f"SELECT min(amount), quantile_disc(amount, {shares}) FROM {view} WHERE last_spell"
    )
    return sorted({limit for limit in (float(f"{exact:.3g}") for exact in limits or []) if limit > lowest})


def derived_fields(by_ages: bool, limits: Sequence[float] | None) -> list[str]:
    """SQL for the fields that spells and lives in force share. `limits` is None where there are no amounts."""
    fields = [] if by_ages else ["year(date_of(born)) AS birth_year", "year(date_of(entered)) AS entry_year"]
    if limits is not None:
        band = "".join(f" + (amount >= '{limit!r}'::DOUBLE)::INTEGER" for limit in limits)
        fields.append(f"CASE WHEN amount IS NOT NULL THEN (1{band})::VARCHAR END AS amount_band")
    return fields


def split(work: Workspace, clock: Clock, by: Sequence[str], *, squares: bool = False) -> pl.DataFrame:
    """Deaths and exposure of the view `spells`, by lives and amounts, for the columns `by`, age and year.

    With `squares`, `exposure_square` is the exposure weighted by the square of the amount.
    """
    # A factor of the records may be called policy_year too.
    firsts = {"duration": 0} if "policy_year" in work.columns("spells") else {"duration": 0, "policy_year": 1}
    named = [quoted(name) for name in by if name not in firsts]
    same = " AND ".join(f"s.{name} IS NOT DISTINCT FROM c.{name}" for name in named)
    work.run(f"""
        CREATE TABLE classes AS
        SELECT *, row_number() OVER (ORDER BY {", ".join(named)}) AS "class number"
        FROM (SELECT DISTINCT {", ".join(named)} FROM spells);
        CREATE VIEW classed AS
        SELECT "class number" AS class, born, entered, start, stop, cutoff, died, s.amount
        FROM spells s JOIN classes c ON {same}""")
    by_duration = bool(firsts.keys() & set(by))
    if clock.by_ages:
        work.transform("lives_durations")
        work.run(
            f"CREATE VIEW pieces AS {'FROM by_duration' if by_duration else 'SELECT *, 0 AS duration FROM classed'}"
        )
        work.transform("lives_cells_by_ages")
    else:
        first, last = work.row("SELECT year(date_of(min(start))), year(date_of(max(stop))) FROM spells")
        work.transform("lives_cells_by_dates", first_year=first, last_year=last, by_duration=by_duration)
    labels = [
        f"cells.duration + {firsts[name]} AS {name}" if name in firsts else f"classes.{quoted(name)}"
        for name in by
    ]
    return work.frame(f"""
        SELECT {", ".join(labels)}, cells.* EXCLUDE (class, duration{"" if squares else ", exposure_square"})
        FROM cells JOIN classes ON "class number" = cells.class
        ORDER BY ALL""")
