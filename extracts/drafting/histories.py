"""The likeliest mapping of a file of moves between states. It quotes no cell but the states' codes."""

from __future__ import annotations

import re
from collections import Counter

import polars as pl

from ...config.states import HistoriesSource
from ..columns.typed import NOTHING
from ..figures.headings import squeezed
from ..files.table import TextTable
from ..sources.histories import code_of
from .drafts import SAMPLE_ROWS, Draft
from .field_names import HINTS, OF_HISTORIES, USUAL, speaks_of_death
from .lives import guess_extract_date, guess_unit, typed_fields
from .mapping import suits

Moves = dict[tuple[str, str], int]
_ENDS = (*NOTHING, *HistoriesSource.model_fields["censored"].default)
_ENTRY_OR_EXIT = "|".join(HINTS[field] for field in ("entry_date", "exit_date", "death_date"))


def draft_histories(table: TextTable, *, stated: bool = False) -> Draft | None:
    """None unless the file has an id, a time and a state, and shows lives that move; or is `stated` to."""
    found = _mapping(table)
    if not {"id", "to", "at"} <= found.keys():
        return _unmapped(found) if stated else None
    if _has_second_time(table, found) and "from" not in found and not stated:
        return None
    measure = _measure(table, found["at"])
    needless = {"birth_date": measure != "date", "entry_age": measure != "time", "start": "from" not in found}
    found = {field: column for field, column in found.items() if not needless.get(field)}
    draft = Draft()
    typed = _typed(table, found, measure, draft)
    rows = _events(table, found, typed.get("at"))
    moves = _moves(rows, has_from="from" in found)
    if not moves and not stated:
        return None
    columns = {measure if field == "at" else field: column for field, column in found.items()}
    named = {field: table.header[table.columns.index(column)] for field, column in columns.items()}
    draft.guess("columns", named, "each row is taken as a move between states, or an entry or an exit.")
    if measure == "date" and _some_still_observed(rows, moves):
        guess_extract_date(table, {"entry_date": _latest(typed)} if typed else {}, pl.lit(False), draft)
    elif measure != "date" and "at" in typed:
        _guess_unit(table, typed["at"], measure, draft)
    aged = measure == "age" or bool(found.keys() & {"birth_date", "entry_age"})
    draft.facts = {"states": _ordered_states(rows, moves), "moves": moves, "aged": aged}
    if "from" not in found:
        draft.facts["doubt"] = "ids come again with another status, as they would in a list of benefits too"
    return draft


def _unmapped(found: dict[str, str]) -> Draft:
    known = {field: column for field, column in found.items() if field != "at"}
    draft = Draft({"columns": known}, facts={"states": [], "moves": {}, "aged": True})
    draft.leave_open("name under columns the id, the state (`to`), and the date, age or time of each row.")
    return draft


def _has_second_time(table: TextTable, found: dict[str, str]) -> bool:
    """Beside a single status, a second time is the entry or the exit of an individual record."""
    unused = [squeezed(column) for column in table.columns if column not in found.values()]
    return "start" in found or any(re.search(_ENTRY_OR_EXIT, header) for header in unused)


def _measure(table: TextTable, column: str) -> str:
    cells = table.frame.select(column).head(SAMPLE_ROWS).collect().to_series().drop_nulls()
    if suits("event_date", column, cells):
        return "date"
    return "age" if re.search("age|alter", squeezed(column)) else "time"


def _typed(table: TextTable, found: dict[str, str], measure: str, draft: Draft) -> dict[str, pl.Expr]:
    """The times `at` and `start`. The typers go by the names of the fields of individual records."""
    if measure == "date":
        stand_ins = {"at": "death_date" if "start" in found else "entry_date", "start": "entry_date"}
    else:
        stand_ins = {"at": "time_observed", "start": "exit_age"}
    typed = typed_fields(
        table, {stand_ins.get(field, field): column for field, column in found.items()}, draft
    )
    return {field: typed[other] for field, other in stand_ins.items() if field in found and other in typed}


def _latest(typed: dict[str, pl.Expr]) -> pl.Expr:
    return pl.max_horizontal(typed.values())


def _events(table: TextTable, found: dict[str, str], time: pl.Expr | None) -> pl.DataFrame:
    """id, at, from and to, in order."""
    states = {field: _states(table, found[field]) for field in ("from", "to") if field in found}
    rows = table.frame.select(id=found["id"], at=pl.col("row") if time is None else time, **states).collect()
    rows = rows.drop_nulls("id").sort("id", "at", nulls_last=True, maintain_order=True)
    return rows if "from" in found else rows.with_columns(pl.col("to").shift().over("id").alias("from"))


def _moves(rows: pl.DataFrame, *, has_from: bool) -> Moves:
    moves = Counter(rows.filter(pl.col("from") != pl.col("to")).select("from", "to").rows())
    # A list of members may repeat an id now and then, with another status.
    if not has_from and moves.total() * 50 < rows["id"].n_unique():
        return {}
    return {move: count for move, count in moves.most_common() if not speaks_of_death(move[0])}


def _some_still_observed(rows: pl.DataFrame, moves: Moves) -> bool:
    ends = rows.group_by("id").agg(pl.last("from", "to"))
    unclosed = pl.col("to").is_in([origin for origin, _ in moves]) & pl.col("to").ne_missing(pl.col("from"))
    return bool(ends.filter(unclosed).height) or rows["at"].has_nulls()


def _guess_unit(table: TextTable, times: pl.Expr, measure: str, draft: Draft) -> None:
    unit = guess_unit(table, times, 125 if measure == "age" else 80)
    if unit != "years" or measure == "time":
        draft.guess("unit", unit, "judged from the size of the times.")


def _ordered_states(rows: pl.DataFrame, moves: Moves) -> list[str]:
    """The state in which most lives start comes first, and those that nobody leaves come last."""
    first = rows.group_by("id", maintain_order=True).agg(pl.coalesce("from", "to").first().alias("state"))
    usual = [state for state, _ in Counter(first["state"].drop_nulls()).most_common()]
    left = [origin for origin, _ in moves]
    entered = [target for _, target in moves]
    return list(dict.fromkeys([*(state for state in usual if state in left), *left, *entered]))


def _mapping(table: TextTable) -> dict[str, str]:
    """Each field's column, by its name. `at` is the time of a row, however it is measured."""
    sample = table.frame.head(SAMPLE_ROWS).collect()
    found: dict[str, str] = {}
    patterns = {"id": f"{USUAL['id']}|{USUAL['client_id']}|{HINTS['id']}|(subject|patient)(id)?"}
    patterns |= {
        "birth_date": f"{USUAL['birth_date']}|.*({HINTS['birth_date']}).*",
        "sex": USUAL["sex"],
    } | OF_HISTORIES
    for field, pattern in patterns.items():
        for column in table.columns:
            fits = field not in ("from", "to") or sample[column].n_unique() <= 30
            if fits and column not in found.values() and re.fullmatch(pattern, squeezed(column) or " "):
                found.setdefault(field, column)
    return found


def _states(table: TextTable, column: str) -> pl.Expr:
    """A column's codes as a run compares them, and null for those that end the observation."""
    labels = table.frame.select(pl.col(column).drop_nulls().unique()).collect().to_series()
    codes = {label: code_of(label)[:40] for label in labels if code_of(label) not in _ENDS}
    return pl.col(column).replace_strict(codes, default=None, return_dtype=pl.String)


def states_block(name: str, source: Draft) -> Draft:
    block = Draft({"source": name})
    moves = source.facts["moves"]
    block.guess("states", source.facts["states"], "the file's codes. Lives start in the first.")
    if not source.facts["aged"]:
        block.guess("clock", "time", "the file gives no ages, so the clock is the time since entry.")
    counts = ", ".join(f"{count:,}" for count in moves.values())
    transitions = {f"{origin}_to_{target}": {"from": origin, "to": target} for origin, target in moves}
    block.guess("transitions", transitions, f"the moves in the file ({counts}). Delete any that is an error.")
    return block
