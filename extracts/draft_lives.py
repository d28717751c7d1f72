"""The likeliest mapping of a file of individual records. It quotes no cell but status codes."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import replace
from typing import Any

import polars as pl

from ..actuarial.errors import InputError
from .dates import dates
from .drafts import CHECK, Draft, flow
from .headings import NAMES, squeezed
from .layout import Cells, plain
from .numbers import numbers
from .sexes import sex_of, sexes
from .tabular import Table

_DATE = "(date|dt|datum)?(of)?({})(date|dt|datum|on)?"
_AGE = "({0})?age(at|on)?({0})|({0})age"
_ENTRY = "entry|enter|entered|start|in|join|joined|joining|commencement|commence|inception|issue|retirement|"
_ENTRY += "retired|pensionstart|effective|entree|deentree|dentree|eintritts?|beginn|begin"
_EXIT = (
    "exit|end|out|leave|leaving|left|termination|cessation|cease|ceased|sortie|desortie|austritts?|ende|stop"
)
# Matched against `squeezed` headers; a column takes the first field that fits.
_FIELDS = {
    "birth_date": "dob|" + _DATE.format("birth|born|birthday|naissance|denaissance|geburts|geboorte"),
    "death_date": "dod|" + _DATE.format("death|died|deces|dedeces|sterbe|todes"),
    "transfer_date": _DATE.format("transfer|transferin|transferred|migration"),
    "report_date": _DATE.format("report|reported|notified|notification|deathreported|deathnotified"),
    "extract_date": _DATE.format("extract|extracted|extraction|asat|asof|valuation|snapshot"),
    "entry_date": _DATE.format(_ENTRY),
    "exit_date": _DATE.format(_EXIT),
    "entry_age": f"{_AGE.format(_ENTRY)}|{_ENTRY}|age",
    "exit_age": f"{_AGE.format(_EXIT + '|death')}|{_EXIT}",
    "time_observed": "futime|followup(time)?|time(observed)?|survivaltime|duration",
    "sex": "|".join(NAMES["sex"]) + "|sexcode|gendercode",
    "status": r"\w*status|(exit|leaving)(reason|type|code|mode)|reason|event|death|dead|died|deceased|"
    "cens(or|ored)?|statut|outcome",
    "national_id": "national(insurance)?(id|no|number)|ni(no|number)?|ssn|socialsecurity(no|number)|ahv(nr)?|bsn",
    "client_id": "(client|customer|person|life)(id|no|number|ref)",
    "id": "(policy|member|membership|record|contract|benefit|pension)?(id|no|number|ref|reference)|policy|member",
    "surname": "surname|lastname|familyname|nom|nachname",
    "forename": "forenames?|firstnames?|givennames?|initials?|prenom|vorname",
    "postcode": "post(al)?code|zip(code)?|plz|codepostal",
    "amount": "(annual|yearly)?(pension|benefit|annuity)?(amount|pa)?|sum(assured|insured)|montant|rente",
    "product": "product(type|code)?|(benefit|pension)type",
    "cause": "cause(ofdeath)?|icd(10)?|chapter",
}
_DIED = {
    "deceased",
    "dead",
    "died",
    "death",
    "dec",
    "deces",
    "decede",
    "verstorben",
    "tod",
    "tot",
    "overleden",
}
_YES = {"1", "1 0", "true", "yes", "y", "t"}
_PERSONAL = re.compile("name|address|street|phone|mail|birth")
_LOOKS_DATED = r"^\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|^\d{1,2}\p{L}{3}\d{2}|^\p{L}{3,9} \d|^(1[89]|20)\d{6}$"
SAMPLE_ROWS = 2000


def names_lives(cells: Cells) -> bool:
    """Whether a row could be the header of individual records."""
    headers = [squeezed(cell) for cell in cells if cell]
    return sum(any(re.fullmatch(p, header) for p in _FIELDS.values()) for header in headers) >= 3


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
    columns.remarks = dict.fromkeys(guessed, f"{CHECK}: chosen by its contents, not by its name.")
    draft = Draft({"columns": columns}, facts={"by_dates": by_dates, "sexes": ["male", "female"]})
    for field in ("entry_date", "sex") if by_dates else ("sex",):
        if field not in found:
            whole = " Or give one `sex` for the whole source." * (field == "sex")
            draft.leave_open(f"no column was recognised as the {field}. Name it under columns.{whole}")
    if by_dates and not found.keys() & {"exit_date", "death_date"}:
        draft.leave_open(
            "no column was recognised as the exit_date or the death_date. Name one under columns."
        )
    typed = _typed(table, found, draft)
    died = _status(table, found, draft)
    if "sex" in typed:
        held = table.frame.select(typed["sex"].drop_nulls().unique()).collect().to_series()
        draft.facts["sexes"] = held.sort().to_list()
    if by_dates:
        _extract_date(table, typed, died, draft)
    else:
        _units(table, typed, draft)
    if others := [column for column in table.columns if column not in found.values()]:
        factors = [c for c in others if 1 < sample[c].n_unique() <= 12 and not _PERSONAL.search(squeezed(c))]
        example = {plain(column).replace(" ", "_"): column for column in factors}
        draft.comments.append(f"Columns not used: {', '.join(others[:30])}.")
        draft.comments += ["To carry some as risk factors:", f"factors: {flow(example)}"] * bool(example)
    return draft


def _mapping(table: Table, sample: pl.DataFrame) -> tuple[dict[str, str], list[str]]:
    """Each field's column, by its name where its contents agree; then dates and the sex by contents alone."""
    found: dict[str, str] = {}
    for field, pattern in _FIELDS.items():
        named = [c for c in table.columns if squeezed(c) and re.fullmatch(pattern, squeezed(c))]
        # Of `age` and `entry_age`, the fuller name is the surer.
        for column in sorted(named, key=lambda column: squeezed(column) in ("age", "time")):
            if column not in found.values() and _suits(field, column, sample[column].drop_nulls()):
                found.setdefault(field, column)
    free = [column for column in table.columns if column not in found.values()]
    guessed = {}
    if "sex" not in found:
        coded = (
            c for c in free if {sex_of(v) for v in sample[c].drop_nulls().unique()} == {"male", "female"}
        )
        guessed |= dict(zip(["sex"], coded, strict=False))
    needed = [f for f in ("birth_date", "entry_date", "exit_date") if f not in found]
    needed = [f for f in needed if f != "exit_date" or "death_date" not in found]
    dated = [c for c in free if _share(sample[c].drop_nulls(), _LOOKS_DATED) > 0.8]
    if needed and len(dated) == len(needed):
        # Any reading of the dates gives the order of birth, entry and exit.
        loose = table.options.model_copy(update={"date_order": "dmy", "two_digit_years_from": 1930})
        head = replace(table, frame=sample.lazy(), options=loose, notes=[])
        middles = sample.select(
            dates(head, column).value.cast(pl.Int64).median().alias(column) for column in dated
        )
        guessed |= dict(zip(needed, sorted(dated, key=lambda column: middles[column][0] or 0), strict=True))
    return {field: (found | guessed)[field] for field in _FIELDS if field in found | guessed}, list(guessed)


def _share(cells: pl.Series, pattern: str) -> float:
    return int(cells.str.contains(pattern).sum()) / len(cells) if len(cells) else 0


def _suits(field: str, column: str, cells: pl.Series) -> bool:
    if field.endswith("_date"):
        named = bool(re.search("dat[eu]|^do[bd]$", squeezed(column)))
        serial = r"^\d{5}(\.\d+)?$" if not named else r"^-?\d{5,8}(\.\d+)?$"
        return (named and cells.is_empty()) or _share(cells, f"{_LOOKS_DATED}|{serial}") > 0.5
    if field.endswith("_age") or field == "time_observed":
        return _share(cells, r"^\d{1,5}([.,]\d+)?$") > 0.8
    if field == "amount":
        return _share(cells, r"\d") > 0.5
    return field not in ("status", "sex") or cells.n_unique() <= 20


def _typed(table: Table, found: dict[str, str], draft: Draft) -> dict[str, pl.Expr]:
    """Type the columns as a run would, so that whatever it would refuse is raised now."""
    typed = {}
    for field, column in found.items():
        is_number = field.endswith(("_age", "time_observed", "amount"))
        typer = (
            dates if field.endswith("_date") else sexes if field == "sex" else numbers if is_number else None
        )
        try:
            typed |= {field: typer(table, column).value} if typer else {}
        except InputError as error:
            draft.leave_open(str(error))
    return typed


def _status(table: Table, found: dict[str, str], draft: Draft) -> pl.Expr:
    """Choose the codes that mean death, and say which rows have them."""
    if "status" not in found:
        if "death_date" not in found:
            draft.leave_open("no column says who died. Name columns.status and list its codes under `died`.")
        return pl.lit(False)
    status = pl.col(found["status"])
    codes = table.frame.select(status.drop_nulls().unique().sort().head(20)).collect().to_series().to_list()
    died = [
        code for code in codes if _DIED & set(plain(code).split()) and not re.match("(?i)no[tn]?\\b", code)
    ]
    if not died and (squeezed(found["status"]) in _DIED or squeezed(found["status"]) == "event"):
        died = [code for code in codes if plain(code) in _YES] if len(codes) <= 2 else []
    listed = ", ".join(code[:20] for code in codes)
    if died:
        draft.guess("died", died, f"the codes in {found['status']} are {listed}.")
    else:
        draft.leave_open(
            f"which of the codes in {found['status']} mean death? They are {listed}.", "died: [...]"
        )
    return status.is_in(died) if died else pl.lit(False)


def _extract_date(table: Table, typed: dict[str, pl.Expr], died: pl.Expr, draft: Draft) -> None:
    if "extract_date" in draft.settings["columns"].settings:
        return
    events = [typed[field] for field in ("entry_date", "death_date") if field in typed]
    events += [pl.when(died).then(typed["exit_date"])] if "exit_date" in typed else []
    past = [event.filter(event <= dt.date.today()).max() for event in events]
    last: Any = table.frame.select(pl.max_horizontal(past)).collect().item() if past else None
    if last is None:
        draft.leave_open("on which day was the extract taken?", "extract_date: YYYY-MM-DD")
    else:
        why = "this is only the last entry or death in the file. Lives in force are observed up to this day."
        draft.guess("extract_date", last.isoformat(), why)


def _units(table: Table, typed: dict[str, pl.Expr], draft: Draft) -> None:
    def unit(field: str, years: float) -> str:
        """The largest unit in which nearly all the values are within so many years."""
        high = table.frame.select(typed[field].quantile(0.99)).collect().item() or 0
        return "years" if high <= years else "months" if high <= 12 * years else "days"

    if "entry_age" in typed and (ages := unit("entry_age", 125)) != "years":
        draft.guess("age_unit", ages, "judged from the size of the ages.")
    if "time_observed" in typed:
        draft.guess("time_unit", unit("time_observed", 80), "judged from the size of the times.")
