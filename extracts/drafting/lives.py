"""The likeliest source for a file of individual records. It quotes no cell but status codes."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.lives import AGES
from ..columns.dates import ORDER_NAMES, confirm_origin
from ..figures.headings import names, squeezed
from ..files.layout import plain
from ..files.table import TextTable
from ..sources.lives import bare_code, dates_named_in, typed_field, unit_under
from .drafts import CHECK, SAMPLE_ROWS, Draft
from .factors import ask_issue_age_basis, basis_named_in, carry_factors
from .field_names import DIED, speaks_of_death
from .mapping import map_fields, suits

_YES = {"1", "1 0", "true", "yes", "y", "t"}
# A year that should have had this many deaths has none less than once in a thousand.
_MISSING_DEATHS = 7
_ENDS = {"exit_date", "death_date"}
NO_END = (
    "no column was recognised as the exit_date or the death_date. Name one under columns, or join the file that "
    "has it with `path: {files: ..., query: ...}`."
)
NO_ENTRY = "no column was recognised as the entry_date. Name it under columns."
NO_DEATHS = "no column says who died. Name columns.status and list its codes under `died`."


def draft_lives(table: TextTable, *, stated: bool = False) -> Draft | None:
    """None unless the file has the dates or the ages of individuals, or is `stated` to hold them."""
    sample = table.frame.head(SAMPLE_ROWS).collect()
    mapping = map_fields(table, sample)
    form = _form(set(mapping.columns))
    if not stated and (form is None or _is_select_table(form, mapping.columns)):
        return None
    found = _of_form(mapping.columns, form)
    columns = Draft({field: table.header[table.columns.index(column)] for field, column in found.items()})
    columns.remarks = {field: f"{CHECK}: {why}" for field, why in mapping.grounds.items()}
    draft = Draft({"columns": columns if found else {}}, facts={"form": form, "by_dates": form != "ages"})
    if sum("contents" in why for why in mapping.grounds.values()) > 1:
        draft.facts["doubt"] = "its columns were told apart by their contents"
    _ask_for_missing(found, form, draft)
    if "amount" in found and isinstance(multiplier := unit_under(table, found["amount"]), float):
        draft.guess("amount_multiplier", multiplier, "from the row of units.")
    elif re.search("month|mensu|monat|maand", plain(found.get("amount", ""))):
        draft.guess("amount_multiplier", 12, "the amounts seem to be monthly, and are made yearly.")
    table, typed = _typed_in_one_order(table, found, draft)
    died = _status(table, found, typed, draft)
    if form == "ages":
        _units(table, found, typed, draft)
    elif "extract_date" not in found:
        guess_extract_date(table, typed, died, draft)
    if form == "issue ages":
        ask_issue_age_basis(columns.settings["entry_age"], draft)
    draft.facts |= _contents(table, found, typed)
    draft.facts["deaths_from"] = _deaths_recorded_from(table, typed, died)
    unused = [column for column in table.columns if column not in found.values()]
    carry_factors(table, sample, _without_premium(table, sample, unused, draft), draft)
    return draft


def _form(fields: set[str]) -> str | None:
    """How the file tells a life's age, or `exits` for one that only says who left and when."""
    if "birth_date" in fields and (fields & {"entry_date", *_ENDS} or {"id", "sex"} <= fields):
        return "dates"
    if {"entry_age", "entry_date"} <= fields and (fields & {"id", *_ENDS}) and "exit_age" not in fields:
        return "issue ages" if fields & _ENDS or "time_observed" not in fields else "ages"
    if "entry_age" in fields and fields & {"exit_age", "time_observed"}:
        return "ages"
    return "exits" if "id" in fields and fields & _ENDS else None


def _is_select_table(form: str, found: dict[str, str]) -> bool:
    """An age and a duration, without a word of who died, are the axes of a table."""
    return form == "ages" and "status" not in found and names(found.get("time_observed", ""), "duration")


def _of_form(found: dict[str, str], form: str | None) -> dict[str, str]:
    if form == "ages":
        needless = [field for field in found if field.endswith("_date")]
        needless += ["time_observed"] if "exit_age" in found else []
    else:
        needless = [field for field in AGES if (field, form) != ("entry_age", "issue ages")]
    return {field: column for field, column in found.items() if field not in needless}


def _ask_for_missing(found: dict[str, str], form: str | None, draft: Draft) -> None:
    if "sex" not in found:
        draft.leave_open(
            "no column was recognised as the sex. Name it under columns. Or give one `sex` for the whole source."
        )
    if form == "ages":
        return
    if form in (None, "exits") and "birth_date" not in found:
        draft.leave_open(
            "no column was recognised as the birth_date or the entry_age. Name one under columns, or join the "
            "file that has it with `path: {files: ..., query: ...}`."
        )
    if "entry_date" not in found:
        draft.leave_open(NO_ENTRY)
    if not found.keys() & _ENDS:
        draft.leave_open(NO_END)


def _typed_in_one_order(
    table: TextTable, found: dict[str, str], draft: Draft
) -> tuple[TextTable, dict[str, pl.Expr]]:
    """Pensions often start on the first of a month, which fits either order. The other columns then decide."""
    trial = Draft()
    typed = typed_fields(table, found, trial)
    orders = {order for order, words in ORDER_NAMES.items() if any(words in note for note in table.notes)}
    if len(orders) == 1 and any("could be day first" in comment for comment in trial.comments):
        order = orders.pop()
        draft.guess(
            "format", {"date_order": order}, "one column fits either order; the others are in this one."
        )
        table = replace(table, options=table.options.model_copy(update={"date_order": order}))
        trial = Draft()
        typed = typed_fields(table, found, trial)
    draft.comments += trial.comments
    return table, typed


def typed_fields(table: TextTable, found: dict[str, str], draft: Draft) -> dict[str, pl.Expr]:
    """Type the columns as a run would, so that whatever it would refuse is raised now."""
    typed = {}
    for field, column in found.items():
        try:
            if cells := typed_field(table, field, column):
                typed[field] = cells.value
        except InputError as error:
            draft.refused(error)
    try:
        confirm_origin(table)
    except InputError as error:
        draft.refused(error)
        return {field: value for field, value in typed.items() if not field.endswith("_date")}
    return typed


def _contents(table: TextTable, found: dict[str, str], typed: dict[str, pl.Expr]) -> dict[str, Any]:
    """The facts by which files are seen to be a series of snapshots, and blocks are drafted."""

    def values(expression: pl.Expr) -> pl.Series:
        return table.frame.select(expression).collect().to_series()

    facts: dict[str, Any] = {
        "sexes": ["female", "male"],
        "title": " ".join(c for row in table.above for c in row),
    }
    if "sex" in typed:
        facts["sexes"] = values(typed["sex"].drop_nulls().unique().sort()).to_list()
    if "id" in found:
        facts["ids"] = values(bare_code(pl.col(found["id"])).hash())
    if "extract_date" in typed:
        facts["extract_dates"] = values(typed["extract_date"].drop_nulls().n_unique()).item()
    ends = [pl.col(found[field]).str.contains("[1-8]") for field in _ENDS & found.keys()]
    facts["share_ended"] = values(pl.any_horizontal(ends).fill_null(False).mean()).item() if ends else 0
    return facts


def _without_premium(table: TextTable, sample: pl.DataFrame, unused: list[str], draft: Draft) -> list[str]:
    for column in unused:
        named = re.fullmatch("(annual|yearly|gross|office)*prem(ium)?(pa|amt|amount)?", squeezed(column))
        if named and suits("amount", column, sample[column].drop_nulls()):
            draft.settings["covariates"] = {"premium": table.header[table.columns.index(column)]}
            return [other for other in unused if other != column]
    return unused


def _status(table: TextTable, found: dict[str, str], typed: dict[str, pl.Expr], draft: Draft) -> pl.Expr:
    """Choose the codes that mean death, and say which rows have them."""
    if "status" not in found:
        if "death_date" in found:
            return pl.lit(False)
        if "exit_date" in typed and table.first_row(typed["exit_date"].is_not_null()) is None:
            draft.guess("died", [], "no record has ended, so the file is taken as a list of those in force.")
        else:
            draft.leave_open(NO_DEATHS)
        return pl.lit(False)
    status = pl.col(found["status"])
    codes = table.frame.select(status.drop_nulls().unique().sort().head(20)).collect().to_series().to_list()
    died = list(filter(speaks_of_death, codes))
    if not died and (squeezed(found["status"]) in DIED or squeezed(found["status"]) == "event"):
        died = [code for code in codes if plain(code) in _YES] if len(codes) <= 2 else []
    listed = ", ".join(code[:20] for code in codes)
    if died:
        draft.guess("died", died, f"the codes in {found['status']} are {listed}.")
    else:
        draft.leave_open(
            f"which of the codes in {found['status']} mean death? They are {listed}.", "died: [...]"
        )
    return status.is_in(died) if died else pl.lit(False)


def guess_extract_date(table: TextTable, typed: dict[str, pl.Expr], died: pl.Expr, draft: Draft) -> None:
    events = [typed[field] for field in ("entry_date", "death_date") if field in typed]
    events += [pl.when(died).then(typed["exit_date"])] if "exit_date" in typed else []
    past = [event.filter(event <= dt.date.today()).max() for event in events]
    last: Any = table.frame.select(pl.max_horizontal(past)).collect().item() if past else None
    if (stated := _stated_date(table)) and stated >= (last or stated):
        why = "from the file's title or name. Lives in force are observed up to this day."
        draft.guess("extract_date", stated.isoformat(), why)
    elif last is None:
        draft.leave_open("on which day was the extract taken?", "extract_date: YYYY-MM-DD")
    else:
        why = "this is only the last entry or death in the file. Lives in force are observed up to this day."
        draft.guess("extract_date", last.isoformat(), why)


def _deaths_recorded_from(table: TextTable, typed: dict[str, pl.Expr], died: pl.Expr) -> dt.date | None:
    """The month of the first death, if the year before it had so many lives that its deaths must be missing."""
    ends = [typed["death_date"]] if "death_date" in typed else []
    ends += [pl.when(died).then(typed["exit_date"])] if "exit_date" in typed else []
    if not ends or "entry_date" not in typed:
        return None
    entry = typed["entry_date"]
    death = pl.coalesce(ends)
    first = death.filter(death >= entry).min()
    start, lives_before, lives_after, deaths_after = (
        table.frame.select(
            start=first.dt.month_start(),
            lives_before=(entry <= first.dt.offset_by("-1y")).sum(),
            lives_after=(entry <= first.dt.offset_by("2y")).sum(),
            deaths_after=(death <= first.dt.offset_by("2y")).sum(),
        )
        .collect()
        .row(0)
    )
    missing = start and lives_before * deaths_after / (2 * lives_after)
    return start if missing and missing >= _MISSING_DEATHS else None


def _stated_date(table: TextTable) -> dt.date | None:
    """The one date that the title or the file's name gives, if its day and month cannot be confused."""
    days = dates_named_in(
        " ".join([PurePath(table.name).stem, *(cell for row in table.above for cell in row)])
    )
    return days[0] if len(days) == 1 else None


def guess_unit(table: TextTable, values: pl.Expr, years: float) -> str:
    """The largest unit in which nearly all the values are within so many years."""
    high = table.frame.select(values.quantile(0.99)).collect().item() or 0
    return "years" if high <= years else "months" if high <= 12 * years else "days"


def _units(table: TextTable, found: dict[str, str], typed: dict[str, pl.Expr], draft: Draft) -> None:
    if "entry_age" in typed:
        unit = guess_unit(table, typed["entry_age"], 125)
        if unit != "years":
            draft.guess("age_unit", unit, "judged from the size of the ages.")
        elif table.first_row(typed["entry_age"] % 1 != 0) is None:
            why = "every age at entry is a whole number. Its age basis may be last, nearest or next birthday, or exact."
            draft.guess("entry_age_basis", basis_named_in(found["entry_age"]) or "last", why)
    if "time_observed" in typed:
        unit = unit_under(table, found["time_observed"]) or guess_unit(table, typed["time_observed"], 80)
        draft.guess("time_unit", unit, "judged from the times' size, or from a row of units.")
