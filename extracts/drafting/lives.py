"""The likeliest mapping of a file of individual records. It quotes no cell but status codes."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ..columns.dates import ORDER_NAMES, confirm_origin, dates
from ..columns.numbers import numbers
from ..columns.sexes import sex_of, sexes
from ..figures.headings import squeezed
from ..files.layout import Cells, plain
from ..files.tabular import Table
from ..sources.lives import EVENTS, event_dates
from .drafts import CHECK, Draft, flow
from .field_names import ANOTHER_PERSON, DIED, HINTS, USUAL, speaks_of_death

_YES = {"1", "1 0", "true", "yes", "y", "t"}
_PERSONAL = re.compile("name|title|address|street|phone|mail|birth")
_LOOKS_DATED = r"^\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|^\d{1,2}\p{L}{3}\d{2}|^\p{L}{3,9} \d|^(1[89]|20)\d{6}$"
_LOOKS_DATED += r"|^\d{4} ?[年년]"
_NO_DATE = r"(?i)^([-–/. 0]*|null|na|n/a|99991231)$"
SAMPLE_ROWS = 2000


def names_lives(cells: Cells) -> bool:
    """Whether a row could be the header of individual records."""
    headers = [squeezed(cell) for cell in cells if cell]
    patterns = [f"^({pattern})$" for pattern in USUAL.values()] + list(HINTS.values()) * names_birth(cells)
    return sum(any(re.search(pattern, header) for pattern in patterns) for header in headers) >= 3


def names_birth(cells: Cells) -> bool:
    return any(re.search(HINTS["birth_date"], squeezed(cell)) for cell in cells)


def draft_lives(table: Table) -> Draft | None:
    """None unless the file has the dates or the ages of individuals."""
    sample = table.frame.head(SAMPLE_ROWS).collect()
    found, guessed = _mapping(table, sample)
    by_dates = "birth_date" in found and bool(found.keys() & {"entry_date", "exit_date", "death_date"})
    if not by_dates and not ("entry_age" in found and found.keys() & {"exit_age", "time_observed"}):
        return None
    unused = (
        ("_age", "_observed") if by_dates else ("_date", "_observed") if "exit_age" in found else ("_date",)
    )
    found = {field: column for field, column in found.items() if not field.endswith(unused)}
    columns = Draft({field: table.header[table.columns.index(column)] for field, column in found.items()})
    columns.remarks = {field: f"{CHECK}: {why}" for field, why in guessed.items()}
    draft = Draft({"columns": columns}, facts={"by_dates": by_dates, "sexes": ["male", "female"]})
    for field in ("entry_date", "sex") if by_dates else ("sex",):
        if field not in found:
            whole = " Or give one `sex` for the whole source." * (field == "sex")
            draft.leave_open(f"no column was recognised as the {field}. Name it under columns.{whole}")
    if by_dates and not found.keys() & {"exit_date", "death_date"}:
        draft.leave_open(
            "no column was recognised as the exit_date or the death_date. Name one under columns."
        )
    if re.search("month|mensu|monat|maand", plain(found.get("amount", ""))):
        draft.guess("amount_multiplier", 12, "the amounts seem to be monthly, and are made yearly.")
    typed = typed_fields(table, found, trial := Draft())
    orders = {order for order, words in ORDER_NAMES.items() if any(words in note for note in table.notes)}
    if len(orders) == 1 and any("could be day first" in comment for comment in trial.comments):
        # Pensions often start on the first of a month, which fits either order.
        order = orders.pop()
        draft.guess(
            "format", {"date_order": order}, "one column fits either order; the others are in this one."
        )
        table = replace(table, options=table.options.model_copy(update={"date_order": order}))
        typed = typed_fields(table, found, trial := Draft())
    draft.comments += trial.comments
    died = _status(table, found, draft)
    if "sex" in typed:
        held = table.frame.select(typed["sex"].drop_nulls().unique()).collect().to_series()
        draft.facts["sexes"] = held.sort().to_list()
    if not by_dates:
        _units(table, typed, draft)
    elif "extract_date" not in found:
        guess_extract_date(table, typed, died, draft)
    if others := [column for column in table.columns if column not in found.values()]:
        factors = [c for c in others if 1 < sample[c].n_unique() <= 12 and not _PERSONAL.search(squeezed(c))]
        example = {plain(column).replace(" ", "_"): column for column in factors}
        draft.comments.append(f"Columns not used: {', '.join(others[:30])}.")
        draft.comments += ["To carry some as risk factors:", f"factors: {flow(example)}"] * bool(example)
    return draft


def _mapping(table: Table, sample: pl.DataFrame) -> tuple[dict[str, str], dict[str, str]]:
    """Each field's column, and the grounds of each guess.

    Columns are taken by their names, then by parts of their names, and last by their contents alone.
    """
    found: dict[str, str] = {}
    for field, pattern in USUAL.items():
        named = [c for c in table.columns if squeezed(c) and re.fullmatch(pattern, squeezed(c))]
        # Of `age` and `entry_age`, the fuller name is the surer.
        for column in sorted(named, key=lambda column: squeezed(column) in ("age", "time")):
            if column not in found.values() and suits(field, column, sample[column].drop_nulls()):
                found.setdefault(field, column)
    grounds, own = {}, [column for column in table.columns if not re.search(ANOTHER_PERSON, squeezed(column))]
    for field, pattern in HINTS.items():
        left = [c for c in own if c not in found.values() and re.search(pattern, squeezed(c))]
        left = [column for column in left if suits(field, column, sample[column].drop_nulls())]
        if field not in found and len(left) == 1:
            found[field], grounds[field] = left[0], "chosen by a part of its name."
    free = [column for column in own if column not in found.values()]
    guessed = {}
    if "sex" not in found:
        coded = (c for c in free if {sex_of(code) for code in _usual(sample[c])} == {"male", "female"})
        guessed |= dict(zip(["sex"], coded, strict=False))
    needed = [f for f in ("birth_date", "entry_date", "exit_date") if f not in found]
    needed = [f for f in needed if f != "exit_date" or "death_date" not in found]
    dated = [c for c in free if _share(_dated(sample[c]), _LOOKS_DATED) > 0.8]
    if needed and len(dated) == len(needed):
        # Any reading of the dates gives the order of birth, entry and exit.
        loose = table.options.model_copy(update={"date_order": "dmy", "two_digit_years_from": 1930})
        head = replace(table, frame=sample.lazy(), options=loose, notes=[])
        middles = sample.select(
            dates(head, column).value.cast(pl.Int64).median().alias(column) for column in dated
        )
        guessed |= dict(zip(needed, sorted(dated, key=lambda column: middles[column][0] or 0), strict=True))
    grounds |= dict.fromkeys(guessed, "chosen by its contents, not by its name.")
    return {field: (found | guessed)[field] for field in USUAL if field in found | guessed}, grounds


def _usual(cells: pl.Series) -> list[str]:
    """The codes of a column, but for stray ones."""
    counts = cells.drop_nulls().alias("code").value_counts()
    return counts.filter(pl.col("count") * 50 > len(cells))["code"].to_list()


def _dated(cells: pl.Series) -> pl.Series:
    return cells.filter(~cells.str.contains(_NO_DATE))


def _share(cells: pl.Series, pattern: str) -> float:
    return int(cells.str.contains(pattern).sum()) / len(cells) if len(cells) else 0


def suits(field: str, column: str, cells: pl.Series) -> bool:
    if field.endswith("_date"):
        named, cells = bool(re.search("dat[eu]|dt$|^do[bd]$", squeezed(column))), _dated(cells)
        serial = r"^\d{5}(\.\d+)?$" if not named else r"^-?\d{1,8}(\.\d+)?$"
        return (named and cells.is_empty()) or _share(cells, f"{_LOOKS_DATED}|{serial}") > 0.5
    if field.endswith("_age") or field == "time_observed":
        return _share(cells, r"^\d{1,5}([.,]\d+)?$") > 0.8
    if field == "amount":
        figures = _share(cells, r"^\D{0,4}\d[\d\s.,'’]*\D{0,4}$") > 0.5
        return figures and _share(cells, r"^\d+\.\d+\.\d{4}$|^(19|20)\d{6}$") < 0.5
    return field not in ("status", "sex") or cells.n_unique() <= 20


def typed_fields(table: Table, found: dict[str, str], draft: Draft) -> dict[str, pl.Expr]:
    """Type the columns as a run would, so that whatever it would refuse is raised now."""
    typed = {}
    for field, column in found.items():
        is_number = field.endswith(("_age", "time_observed", "amount"))
        typer = (
            dates if field.endswith("_date") else sexes if field == "sex" else numbers if is_number else None
        )
        typer = event_dates if field in EVENTS else typer
        try:
            typed |= {field: typer(table, column).value} if typer else {}
        except InputError as error:
            draft.leave_open(str(error))
    try:
        confirm_origin(table)
    except InputError as error:
        draft.leave_open(str(error))
        return {field: value for field, value in typed.items() if not field.endswith("_date")}
    return typed


def _status(table: Table, found: dict[str, str], draft: Draft) -> pl.Expr:
    """Choose the codes that mean death, and say which rows have them."""
    if "status" not in found:
        if "death_date" not in found:
            draft.leave_open("no column says who died. Name columns.status and list its codes under `died`.")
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


def guess_extract_date(table: Table, typed: dict[str, pl.Expr], died: pl.Expr, draft: Draft) -> None:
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


def _stated_date(table: Table) -> dt.date | None:
    """The one date that the title or the file's name gives, if its day and month cannot be confused."""
    text = " ".join([PurePath(table.name).stem.replace("_", " "), *(c for row in table.above for c in row)])
    written = re.findall(r"\b(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d? [A-Za-z]{3,9} \d{4}|20\d{6})\b", text)
    frame = pl.DataFrame({"day": written}, {"day": pl.String}).with_row_index("row")
    title = replace(table, frame=frame.lazy(), header=["day"], columns=["day"], notes=[])
    try:
        days = frame.select(dates(title, "day").value).to_series().drop_nulls().unique() if written else []
    except InputError:
        return None
    return days[0] if len(days) == 1 else None


def guess_unit(table: Table, values: pl.Expr, years: float) -> str:
    """The largest unit in which nearly all the values are within so many years."""
    high = table.frame.select(values.quantile(0.99)).collect().item() or 0
    return "years" if high <= years else "months" if high <= 12 * years else "days"


def _units(table: Table, typed: dict[str, pl.Expr], draft: Draft) -> None:
    if "entry_age" in typed and (ages := guess_unit(table, typed["entry_age"], 125)) != "years":
        draft.guess("age_unit", ages, "judged from the size of the ages.")
    if "time_observed" in typed:
        unit = guess_unit(table, typed["time_observed"], 80)
        draft.guess("time_unit", unit, "judged from the size of the times.")
