"""Join benefit records into lives, in passes from the strictest key to the loosest."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypedDict

import polars as pl

from ..config.lives import Deduplication
from .workspace import Workspace

IDS = ("id", "client_id", "national_id")
STANDARD_KEYS = (
    *((name,) for name in IDS),
    ("surname", "forename", "postcode"),
    ("surname", "initial", "postcode"),
    ("surname_sound", "initial", "postcode"),
)
_DIGESTED = (*IDS, "postcode")
_MADE_FROM = {"surname_sound": "surname", "initial": "forename"}
# Records by ages have no birth date to tell people apart, but few people have this many spells.
_SPELLS_A_PERSON = 20


class LinkPass(TypedDict):
    key: list[str]
    joined: int
    kept_apart: int


class SharedValues(TypedDict):
    """The values of a field that more than `most` people share, and the records that have them."""

    field: str
    most: int
    values: int
    records: int


@dataclass(frozen=True)
class Links:
    """`records` has the record, life, entered and conflict of each record that was joined to another."""

    records: pl.DataFrame
    passes: list[LinkPass]
    shared: list[SharedValues]


def field_of(part: str) -> str:
    """The field from which a part of a key is made."""
    return _MADE_FROM.get(part, part)


def keys_for(settings: Deduplication, fields: Collection[str], by_ages: bool) -> list[tuple[str, ...]]:
    if settings.keys is not None:
        return [tuple(key) for key in settings.keys]
    usable = [key for key in STANDARD_KEYS if all(field_of(part) in fields for part in key)]
    return [key for key in usable if not by_ages or key[0] in IDS]


def link(work: Workspace, keys: Sequence[Sequence[str]], settings: Deduplication, by_ages: bool) -> Links:
    """Link the view `accepted`. A life takes the number of its first record."""
    work.transform("lives_identities")
    parts = {part for key in keys for part in key}
    limits = dict.fromkeys(IDS, settings.most_per_id) | {"postcode": settings.most_per_postcode}
    # A national id also keeps people apart, so its dummies must go even when no key holds it.
    shared = [
        _forget_shared(work, field, most, by_ages)
        for field, most in limits.items()
        if field in {*parts, "national_id"}
    ]
    _find_candidates(work, keys)
    _add_sounds(work, "surname_sound" in parts)
    for number, key in enumerate(keys):
        work.run(f"INSERT INTO all_matches {_matches(number, key)}")
    work.run("""
        CREATE TABLE linked AS
        SELECT record, record AS life, national_id, forename, entered, stop, died
        FROM candidates SEMI JOIN all_matches USING (record)""")
    passes: list[LinkPass] = []
    for number, key in enumerate(keys):
        work.run(f"CREATE OR REPLACE VIEW matches AS FROM all_matches WHERE pass = {number}")
        joined = moved = kept_apart = 0
        while True:
            work.transform("lives_merge", by_id=any(part in IDS for part in key))
            moved, kept_apart = work.row(
                "SELECT count(*) FILTER (allowed), count(*) FILTER (NOT allowed) FROM moves"
            )
            if not moved:
                break
            joined += moved
        passes.append({"key": list(key), "joined": joined, "kept_apart": kept_apart})
    records = work.frame("""
        SELECT record, life, min(entered) OVER one AS entered,
               coalesce(max(stop) OVER one > min(stop) FILTER (died) OVER one, false) AS conflict
        FROM linked
        WINDOW one AS (PARTITION BY life)
        QUALIFY count(*) OVER one > 1
        ORDER BY record""")
    return Links(records, passes, [entry for entry in shared if entry["values"]])


def _forget_shared(work: Workspace, field: str, most: int, by_ages: bool) -> SharedValues:
    """Blank the values that implausibly many people share."""
    people = "count(DISTINCT (born, male))"
    if by_ages:
        people = f"greatest(count(DISTINCT stop) FILTER (died), count(*) / {_SPELLS_A_PERSON})"
    work.run(f"""
        CREATE OR REPLACE TABLE shared AS
        SELECT {field}, count(*) AS records
        FROM identities
        WHERE {field} IN (
            SELECT {field} FROM identities WHERE {field} IS NOT NULL GROUP BY ALL HAVING count(*) > {most}
        )
        GROUP BY ALL
        HAVING {people} > {most}""")
    values, records = work.row("SELECT count(*), sum(records) FROM shared")
    if values:
        work.run(f"UPDATE identities SET {field} = NULL WHERE {field} IN (SELECT {field} FROM shared)")
    return {"field": field, "most": most, "values": values, "records": records}


def _find_candidates(work: Workspace, keys: Sequence[Sequence[str]]) -> None:
    """The records that share all of some key but its names with another. No other record can match."""
    tests = []
    for parts in dict.fromkeys(tuple(part for part in key if part in _DIGESTED) for key in keys):
        digest = f"hash({', '.join(['born', 'male', *parts])})"
        known = " AND ".join(["true", *(f"{part} IS NOT NULL" for part in parts)])
        tests.append(
            f"{digest} IN (SELECT {digest} FROM identities WHERE {known} GROUP BY ALL HAVING count(*) > 1)"
        )
    work.run(f"""
        CREATE TABLE candidates AS
        SELECT * REPLACE (
            letters(surname) AS surname, letters(regexp_extract(strip_accents(forename), '\\pL+')) AS forename
        )
        FROM identities WHERE {" OR ".join(tests) or "false"};
        DROP TABLE identities""")


def _add_sounds(work: Workspace, needed: bool) -> None:
    import jellyfish

    surnames = work.frame(f"SELECT DISTINCT surname FROM candidates WHERE surname IS NOT NULL AND {needed}")
    # Metaphone gives nothing for a name in another script, which then stands for itself.
    sounds = pl.Series([jellyfish.metaphone(name) or name for name in surnames["surname"]], dtype=pl.String)
    work.table("sounds", surnames.with_columns(surname_sound=sounds))


def _matches(number: int, key: Sequence[str]) -> str:
    """The records that share a key with another, in groups named by their first record."""
    rows = "candidates JOIN sounds USING (surname)" if "surname_sound" in key else "candidates"
    parts = ["left(forename, 1)" if part == "initial" else part for part in key]
    known = " AND ".join(f"{part} IS NOT NULL" for part in parts)
    values = ", ".join(["born", "male", *parts])
    # Counting hashes first spares the sort all the records that stand alone.
    return f"""
        SELECT {number}, min(record) OVER (PARTITION BY {values}), record
        FROM {rows}
        WHERE {known} AND hash({values}) IN (
            SELECT hash({values}) FROM {rows} WHERE {known} GROUP BY ALL HAVING count(*) > 1
        )"""
