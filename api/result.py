"""What a run concluded, as Python values."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import polars as pl

from ..actuarial.errors import GateError, InputError
from ..actuarial.plotting import html_table
from ..actuarial.studies.results import ActualToExpected
from ..actuarial.table import MortalityTable
from ..config.schema import suggest
from ..reports.layout.blocks import figure


class Result:
    """A run's figures and files. `run` and `load` give one.

    Attributes:
        id (str): The run's id, which every command takes.
        study (str): The study's name.
        status (str): `done`, `checked` or `blocked`.
        headlines (dict[str, float]): The figures that open the report, by their keys in the SQL view `headlines`.
        attention (list[str]): What the report says needs attention, the weightiest first.
        names (list[str]): The output files that `frame` can give.

    Examples:
        >>> from graduant import api
        >>> result = api.run(api.write_example("pension-scheme", "scheme"), direct=True)
        >>> result.study, result.status
        ('pension-scheme', 'done')
        >>> result.frame("best_estimate")["sex"].to_list()
        ['female', 'male']
        >>> result.table("male", member_type="Pensioner", amount_band=2).ages[[0, -1]].tolist()
        [55, 120]
    """

    def __init__(
        self, record: Mapping[str, Any], files: Sequence[str], read: Callable[[str], pl.DataFrame]
    ) -> None:
        self._record = record
        self._read = read
        self.id: str = record["id"]
        self.study: str = record["study"]
        self.status: str = record["status"]
        self.headlines: dict[str, float] = {line["key"]: line["value"] for line in record["headlines"]}
        self.attention: list[str] = list(record["attention"])
        self.names: list[str] = sorted(name.removesuffix(".csv") for name in files)

    def frame(self, name: str) -> pl.DataFrame:
        """An output file as a polars frame, at full precision. A frame of A/E has `plot()`.

        Args:
            name: One of `names`, with or without `.csv`.
        """
        stem = name.removesuffix(".csv")
        if stem not in self.names:
            raise InputError(f"Run {self.id} has no output {name!r}. {suggest(stem, self.names)}")
        rows = self._read(f"{stem}.csv")
        return ActualToExpected(rows) if stem.endswith("actual_expected") else rows

    def table(self, sex: str | None = None, /, **levels: object) -> MortalityTable:
        """The best-estimate table of one sex and class, with any select rates.

        Args:
            sex: Needed if the table has more than one. It can be given by keyword too.
            **levels: The class, as in `member_type="Pensioner"`. Without them, the table of the whole sex.
        """
        if self.status == "blocked":
            raise GateError(
                f"Run {self.id} was blocked, so it has no table to use. {self._record['message']}"
            )
        files = ["table", *["table_select"] * ("table_select" in self.names)]
        rows = pl.concat(map(self.frame, files), how="diagonal_relaxed")
        rows = of_sex(rows, sex or levels.pop("sex", None), f"The table of run {self.id}")
        if "group" not in rows.columns:
            rows = rows.with_columns(group=pl.lit(None, pl.String))
        group = _group(rows["group"].unique(maintain_order=True).to_list(), levels)
        name = f"{self.study}: {group}" if group else self.study
        return MortalityTable.from_frame(rows.filter(pl.col("group").eq_missing(group)), name=name)

    def __repr__(self) -> str:
        synthetic = " (synthetic data)" if self._record["synthetic"] else ""
        return f"Result({self.study}{synthetic}, run {self.id}, {self.status})"

    def _repr_html_(self) -> str:
        lines = [(line["label"], figure(line), line["key"]) for line in self._record["headlines"]]
        figures = pl.DataFrame(lines, ["Figure", "Value", "Key"], orient="row")
        notes = [self._record["message"], *self.attention]
        listed = "".join(f"<li>{html.escape(note)}</li>" for note in notes if note)
        title = f"<p><strong>{html.escape(repr(self))}</strong></p>"
        return f"{title}{html_table(figures)}<ul>{listed}</ul>"


def of_sex(rows: pl.DataFrame, sex: object, subject: str) -> pl.DataFrame:
    """The rows of one sex. Those without a sex serve for either."""
    held = rows["sex"].drop_nulls().unique().sort().to_list()
    if not held:
        return rows.with_columns(sex=pl.lit(sex, pl.String))
    if sex is None and len(held) == 1:
        return rows
    if sex not in held:
        raise InputError(f"{subject} is for {' and '.join(held)}. Choose one, as in sex={held[0]!r}.")
    return rows.filter(pl.col("sex").is_null() | (pl.col("sex") == sex))


def _group(held: list[str | None], levels: Mapping[str, object]) -> str | None:
    """The label, such as `region=north, amount_band=2`, of the class with these levels in any order."""
    parts = [f"{factor}={level}" for factor, level in levels.items()]
    for label in held:
        text = label or ""
        if len(text) == len(", ".join(parts)) and all(f", {part}, " in f", {text}, " for part in parts):
            return label
    classes = "; ".join(label or "the whole sex" for label in held)
    raise InputError(
        f"There is no table for {', '.join(parts) or 'the whole sex'}. Give each factor's level by keyword; "
        f"the classes are: {classes}."
    )
