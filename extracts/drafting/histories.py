"""The likeliest mapping of a file of moves between states. It quotes no cell but the states' codes."""

from __future__ import annotations

import re
from collections import Counter

import polars as pl

from ...config.states import HistoriesSource
from ..columns.typed import NOTHING
from ..figures.headings import squeezed
from ..files.tabular import Table
from ..sources.histories import code_of
from .drafts import Draft
from .field_names import HINTS, OF_HISTORIES, USUAL, speaks_of_death
from .lives import SAMPLE_ROWS, guess_extract_date, guess_unit, suits, typed_fields

_ENDS = (*NOTHING, *HistoriesSource.model_fields["censored"].default)
_ENTRY_OR_EXIT = "|".join(HINTS[field] for field in ("entry_date", "exit_date", "death_date"))


def draft_histories(table: Table) -> Draft | None:
    """None unless the file has an id, a time and a state, and shows lives that move."""
    found = _mapping(table)
    # Beside a single status, a second time is the entry or the exit of an individual record.
    unused = [squeezed(column) for column in table.columns if column not in found.values()]
    spans = "start" in found or any(re.search(_ENTRY_OR_EXIT, header) for header in unused)
    if not {"id", "to", "at"} <= found.keys() or (spans and "from" not in found):
        return None
    sample = table.frame.head(SAMPLE_ROWS).collect()
    dated = suits("event_date", found["at"], sample[found["at"]].drop_nulls())
    measure = "date" if dated else "age" if re.search("age|alter", squeezed(found["at"])) else "time"
    needless = {"birth_date": not dated, "entry_age": measure != "time"}
    found = {field: column for field, column in found.items() if not needless.get(field)}
    # The typers go by the names of the fields of individual records.
    timed = "time_observed" if not dated else "death_date" if "start" in found else "entry_date"
    draft, fields = Draft(), {"at": timed, "start": "entry_date" if dated else "exit_age"}
    typed = typed_fields(table, {fields.get(field, field): column for field, column in found.items()}, draft)
    rows = table.frame.select(
        id=found["id"],
        at=typed.get(timed, pl.col("row")),
        **{field: _states(table, found[field]) for field in ("from", "to") if field in found},
    ).collect()
    rows = rows.drop_nulls("id").sort("id", "at", nulls_last=True, maintain_order=True)
    if "from" not in found:
        rows = rows.with_columns(pl.col("to").shift().over("id").alias("from"))
    moves = Counter(rows.filter(pl.col("from") != pl.col("to")).select("from", "to").rows())
    # A list of members may repeat an id now and then, with another status.
    if "from" not in found and moves.total() * 50 < rows["id"].n_unique():
        return None
    moves = {move: count for move, count in moves.most_common() if not speaks_of_death(move[0])}
    if not moves:
        return None
    columns = {measure if field == "at" else field: column for field, column in found.items()}
    named = {field: table.header[table.columns.index(column)] for field, column in columns.items()}
    draft.guess("columns", named, "each row is taken as a move between states, or an entry or an exit.")
    ends = rows.group_by("id").agg(pl.last("from", "to"))
    still_open = pl.col("to").is_in([origin for origin, _ in moves]) & pl.col("to").ne_missing(pl.col("from"))
    if dated and (ends.filter(still_open).height or rows["at"].has_nulls()):
        guess_extract_date(table, typed, pl.lit(False), draft)
    elif not dated and timed in typed:
        unit = guess_unit(table, typed[timed], 125 if measure == "age" else 80)
        if unit != "years" or measure == "time":
            draft.guess("unit", unit, "judged from the size of the times.")
    first = rows.group_by("id", maintain_order=True).agg(pl.coalesce("from", "to").first().alias("state"))
    usual = [state for state, _ in Counter(first["state"].drop_nulls()).most_common()]
    left = [origin for origin, _ in moves]
    states = [*(state for state in usual if state in left), *left, *(target for _, target in moves)]
    aged = measure == "age" or bool(found.keys() & {"birth_date", "entry_age"})
    draft.facts = {"states": list(dict.fromkeys(states)), "moves": moves, "aged": aged}
    return draft


def _mapping(table: Table) -> dict[str, str]:
    """Each field's column, by its name. `at` is the time of a row, however it is measured."""
    sample, found = table.frame.head(SAMPLE_ROWS).collect(), {}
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


def _states(table: Table, column: str) -> pl.Expr:
    """A column's codes as a run compares them, and null for those that end the observation."""
    labels = table.frame.select(pl.col(column).drop_nulls().unique()).collect().to_series()
    codes = {label: code_of(label)[:40] for label in labels if code_of(label) not in _ENDS}
    return pl.col(column).replace_strict(codes, default=None, return_dtype=pl.String)
