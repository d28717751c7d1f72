"""A synthetic pension scheme with known mortality, and the flaws of a real administration system."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

YEAR = 365.242
FIRST_DAY = date(2010, 1, 1)  # The system holds nobody who had left before this day.
EXTRACT_DATE = date(2019, 12, 31)
# log mu = intercept + age x + trend (t - 2015) + the effects of sex, region and total pension.
TRUTH = {
    "intercept": -11.9,
    "age": 0.108,
    "trend": -0.015,
    "male": 0.42,
    "north": 0.15,
    "band_2": -0.15,
    "band_3": -0.35,
}
AMOUNT_LIMITS = (4000.0, 12000.0)
MEAN_DELAY = 50.0  # Days from a death to its report, exponentially distributed.
DUMMY_ID = "ZZ0000000X"
OFFICE_POSTCODE = "ZZ99 9ZZ"
DEFAULT_BIRTH = date(1900, 1, 1)
HEADERS = {
    "id": "Benefit No",
    "national_id": "National Id",
    "forename": "Forename",
    "surname": "Surname",
    "postcode": "Postcode",
    "sex": "Sex",
    "birth_date": "Date of Birth",
    "entry_date": "Commenced",
    "exit_date": "Ceased",
    "report_date": "Death Notified",
    "status": "Status",
    "product": "Benefit",
    "amount": "Annual Pension",
    "region": "Region",
}
SOURCE: dict[str, Any] = {
    "kind": "lives",
    "path": "synthetic-scheme.csv",
    "columns": {field: header for field, header in HEADERS.items() if field != "region"},
    "factors": {"region": HEADERS["region"]},
    "died": ["Deceased"],
    "extract_date": EXTRACT_DATE,
}
"""The file as a study's source."""
_FORENAMES = {
    "M": "Alan Albert Arthur Brian Bernard Colin Charles David Dennis Edward Eric Frank Frederick George "
    "Gordon Harold Henry John James Kenneth Keith Michael Martin Peter Paul Robert Ronald Thomas Trevor",
    "F": "Anne Alice Audrey Barbara Betty Carol Christine Doris Dorothy Edith Elsie Florence Frances Grace "
    "Gladys Helen Hilda Jean Joan Kathleen Karen Mary Margaret Pamela Patricia Ruth Rose Thelma Teresa",
}
_STEMS = "Ash Birch Cold Dun Elm Fern Gold Hart Ivel Kings Lang Marsh North Oak Pen Rush Stan Thorn Whit Yar"
_MIDDLES = ["", "er", "ing", "en", "el"]
_ENDS = "by combe dale field ford gate ham hurst leigh more ridge stead ton well wick worth"


@dataclass(frozen=True)
class Scheme:
    """The extract, and for each of its rows the person behind it and the flaws planted in it."""

    records: pl.DataFrame
    truth: pl.DataFrame


def _day(when: date) -> int:
    return (when - date(1970, 1, 1)).days


def _chance(rng: np.random.Generator, frame: pl.DataFrame, share: float) -> pl.Expr:
    return pl.lit(pl.Series(rng.random(frame.height) < share))


def _swap(condition: pl.Expr, **values: object) -> list[pl.Expr]:
    """Replace columns where a condition holds."""
    return [
        pl.when(condition)
        .then(value if isinstance(value, pl.Expr) else pl.lit(value))
        .otherwise(pl.col(name))
        .alias(name)
        for name, value in values.items()
    ]


def _people(rng: np.random.Generator, count: int, first: int) -> pl.DataFrame:
    """Pensioners since 1965, among them twins and couples who share almost every detail."""
    person = first + np.arange(count)
    kin = rng.choice(["", "twin", "spouse"], count, p=[0.87, 0.01, 0.12])
    kin[::2] = ""
    twin = kin == "twin"
    spouse = kin == "spouse"
    related = kin != ""

    def shared(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.where(where, np.roll(values, 1), values)

    male = shared(rng.random(count) < 0.55, related) ^ spouse
    last = _day(EXTRACT_DATE)
    entry = shared(last - (55 * YEAR * rng.random(count) ** 1.15).astype(int), related)
    born = entry - (YEAR * (55 + 13 * rng.beta(2, 1.6, count))).astype(int)
    born = shared(born, twin | (spouse & (rng.random(count) < 0.05)))
    names = {sex: text.split() for sex, text in _FORENAMES.items()}
    choice = rng.integers(0, len(names["M"]), count)
    # The next name in the list often has the same initial: the hardest twins to tell apart.
    choice = np.where(twin, (np.roll(choice, 1) + 1) % len(names["M"]), choice)
    surnames = pl.Series(["".join(parts) for parts in product(_STEMS.split(), _MIDDLES, _ENDS.split())])
    street = pl.lit(pl.Series(shared(rng.integers(first, first + count, count) // 5, related)))
    return pl.select(
        person=pl.Series(person),
        twin=pl.Series(twin | np.roll(twin, -1)),
        spouse=pl.Series(spouse | np.roll(spouse, -1)),
        sex=pl.Series(["F", "M"]).gather(male.astype(int)),
        born=pl.Series(born),
        entry=pl.Series(entry),
        forename=pl.Series(names["F"] + names["M"]).gather(choice + male * len(names["F"])),
        surname=surnames.gather(shared((len(surnames) * rng.random(count) ** 2).astype(int), related)),
        postcode=pl.format("ZZ{} {}AB", street // 10, street % 10),
        national_id=pl.format("ZZ{}A", pl.lit(pl.Series(person + 10_000_000))),
        region=pl.when(street % 5 < 2).then(pl.lit("north")).otherwise(pl.lit("south")),
        product=pl.Series(["pension", "dependant"]).gather((spouse | (rng.random(count) < 0.08)).astype(int)),
        amount=pl.Series(np.round(rng.lognormal(8.3 + 0.4 * male, 0.95), 2)),
    )


def _lifetimes(rng: np.random.Generator, people: pl.DataFrame) -> pl.DataFrame:
    """Draw each death from the true hazard, and keep those who were alive when the system began."""
    born, entry = people["born"].to_numpy(), people["entry"].to_numpy()
    band = np.searchsorted(AMOUNT_LIMITS, people["amount"].to_numpy(), side="right")
    at_entry = np.exp(
        TRUTH["intercept"]
        + TRUTH["age"] * (entry - born) / YEAR
        + TRUTH["trend"] * (entry - _day(date(2015, 1, 1))) / YEAR
        + TRUTH["male"] * (people["sex"] == "M").to_numpy()
        + TRUTH["north"] * (people["region"] == "north").to_numpy()
        + np.array([0, TRUTH["band_2"], TRUTH["band_3"]])[band]
    )
    slope = TRUTH["age"] + TRUTH["trend"]
    death = entry + (YEAR * np.log1p(slope * rng.exponential(size=len(born)) / at_entry) / slope).astype(int)
    report = death + rng.exponential(MEAN_DELAY, len(born)).astype(int)
    return people.with_columns(death=death, report=report).filter(pl.col("death") >= _day(FIRST_DAY))


def _benefits(rng: np.random.Generator, people: pl.DataFrame) -> pl.DataFrame:
    """Split some pensions over two or three records, keyed in by different hands."""
    parts = pl.Series(rng.choice([1, 2, 3], people.height, p=[0.91, 0.08, 0.01]))
    records = people.with_columns(parts=parts, part=pl.int_ranges(parts)).explode("part")
    extra = pl.col("part") > 0
    share = pl.when(extra).then(0.2).otherwise(1 - 0.2 * (pl.col("parts") - 1))
    records = records.with_columns(
        *_swap(extra, product="top_up"), amount=(pl.col("amount") * share).round(2)
    )
    surname, postcode = pl.col("surname"), pl.col("postcode")
    for odds, change in [
        (0.3, {"surname": surname.str.replace("e", "é", literal=True)}),
        (0.1, {"surname": surname.str.replace(r"([lnrt])", "${1}${1}")}),
        (0.3, {"surname": surname.str.to_uppercase()}),
        (0.3, {"forename": pl.col("forename").str.head(1) + "."}),
        (0.3, {"postcode": postcode.str.replace(" ", "").str.to_lowercase()}),
        (0.01, {"postcode": postcode + "X"}),
        (0.25, {"national_id": None}),
    ]:
        records = records.with_columns(_swap(extra & _chance(rng, records, odds), **change))
    return records


def _flawed(rng: np.random.Generator, records: pl.DataFrame) -> pl.DataFrame:
    """What the administration system shows on the extract date."""
    last = _day(EXTRACT_DATE)
    dead = pl.col("report") <= last
    single = pl.col("parts") == 1
    odds = {
        "dummy_id": (pl.lit(True), 0.02),
        "dummy_name": (single, 0.001),
        "default_birth_date": (single, 0.002),
        "heaped_birth_date": (single, 0.015),
        "zeroed_pension": (dead, 0.03),
        "office_postcode": (dead & single, 0.3),
        "missed_death": ((pl.col("part") == 1) & (pl.col("report") < last - 1), 0.02),
        "unreal_date": (single, 0.0005),
        "unknown_sex": (single, 0.0005),
        "negative_amount": (single & ~dead, 0.0005),
        "exit_before_entry": (single & dead, 0.002),
    }
    records = records.with_columns(
        late_report=(pl.col("death") <= last) & ~dead,
        **{flaw: where & _chance(rng, records, share) for flaw, (where, share) in odds.items()},
    )
    shown = dead & ~pl.col("missed_death")
    records = records.with_columns(
        birth_date=pl.col("born").cast(pl.Date),
        entry_date=pl.col("entry").cast(pl.Date),
        exit_date=pl.when(shown).then(pl.col("death").cast(pl.Date)),
        report_date=pl.when(shown).then(pl.col("report").cast(pl.Date)),
        status=pl.when(shown).then(pl.lit("Deceased")).otherwise(pl.lit("In payment")),
    )
    for flaw, change in {
        "dummy_id": {"national_id": DUMMY_ID},
        "dummy_name": {"surname": "UNKNOWN"},
        "heaped_birth_date": {"birth_date": pl.col("birth_date").dt.truncate("1y")},
        "default_birth_date": {"birth_date": DEFAULT_BIRTH},
        "zeroed_pension": {"amount": 0.0},
        "office_postcode": {"postcode": OFFICE_POSTCODE},
        "unknown_sex": {"sex": "U"},
        "negative_amount": {"amount": -pl.col("amount")},
        "exit_before_entry": {"exit_date": pl.col("entry_date") - pl.duration(days=30)},
    }.items():
        records = records.with_columns(_swap(pl.col(flaw), **change))
    records = records.with_columns(pl.col(pl.Date).dt.strftime("%d/%m/%Y"))
    return records.with_columns(
        _swap(pl.col("unreal_date"), entry_date="31/02" + pl.col("entry_date").str.tail(5))
    )


def make_scheme(seed: int = 0, records: int = 50_000, first: int = 0) -> Scheme:
    """A scheme of about `records` rows. Numbering starts at `first`, so that a large one can be made in parts."""
    rng = np.random.default_rng(seed)
    people = _lifetimes(rng, _people(rng, int(records * 1.5), first))
    rows = _flawed(rng, _benefits(rng, people))
    rows = rows[rng.permutation(rows.height)].with_columns(id=pl.format("B{}", first + 1 + pl.row_index()))
    return Scheme(
        rows.select(pl.col(field).alias(header) for field, header in HEADERS.items()),
        rows.select("person", pl.col(pl.Boolean)),
    )


def write(folder: Path, seed: int = 0, records: int = 50_000) -> Path:
    """Write `synthetic-scheme.csv` into a folder, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / SOURCE["path"]
    make_scheme(seed, records).records.write_csv(path, float_precision=2)
    return path
