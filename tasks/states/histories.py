"""Steps that turn event histories, or a portfolio's exits, into checked spells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.states.sequences import FLAGS, HistoryLayout, sequenced, spells_of
from ...config.quality import Quality
from ...config.states import HistoriesSource
from ...expectations.checking import check
from ...extracts.questions import read_each
from ...extracts.sources.histories import UNLISTED, code_of, read_histories
from ..step import Out, Result, Stored, SuiteResult, step

MOST_GROUPS = 50
_KEY = ["file", "row"]


def _grouped(spells: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Replace the factors by one label, such as `sex=male, region=north`."""
    parts = [
        pl.format("{}={}", pl.lit(name), pl.col(name).cast(pl.String).fill_null("unknown")) for name in by
    ]
    spells = spells.with_columns(
        group=pl.concat_str(parts, separator=", ") if by else pl.lit(None, pl.String)
    )
    if (count := spells["group"].n_unique()) > MOST_GROUPS:
        raise InputError(
            f"states.by makes {count:,} groups, over the limit of {MOST_GROUPS}. Use fewer or wider factors."
        )
    return spells.select("life", "group", "from", "to", "start", "stop", "duration")


class ReadHistories(Result):
    rows: Out[pl.DataFrame]
    notes: Out[list[str]]


@step("state_histories.read_history_files")
def read_history_files(files: list[Stored], source: HistoriesSource, codes: dict[str, str]) -> ReadHistories:
    read = read_each(lambda file: read_histories(file.path, file.name, source, codes), files)
    notes = [f"{file.name}: {note}" for file, (_, said) in zip(files, read, strict=True) for note in said]
    rows = pl.concat(rows for rows, _ in read)
    # A number in place of the id keeps the id out of every later step.
    return ReadHistories(rows=rows.with_columns(pl.col("id").rank("dense")), notes=notes)


class CheckedHistories(SuiteResult):
    quarantine: Out[pl.DataFrame]
    spells: Out[pl.DataFrame]
    count: Out[int]


@step("state_histories.check_histories")
def check_histories(rows: Stored, layout: HistoryLayout, quality: Quality, source: str) -> CheckedHistories:
    events = sequenced(rows.frame(), layout)
    # With one row a life, a row of the file holds several events.
    judged = events.group_by(_KEY, maintain_order=True).agg(
        pl.col(FLAGS).all(), pl.exclude(*_KEY, *FLAGS).first()
    )
    sound = pl.all_horizontal(FLAGS)
    judged = judged.with_columns(
        pl.col("from", "to").replace(UNLISTED, None), whole=~sound | sound.all().over("life")
    )
    checked = check("histories", judged.sort(_KEY), quality, key=_KEY, source=source)
    # A study's own rule may quarantine single rows; their histories go with them.
    struck = judged.join(checked.quarantine, on=_KEY, how="semi").select("life")
    quarantine = (
        judged.join(struck, on="life", how="semi").join(checked.quarantine, on=_KEY, how="left").sort(_KEY)
    )
    reason = pl.col("reason").fill_null("Another row of this history is quarantined")
    spells = spells_of(events.join(struck, on="life", how="anti", maintain_order="left"), layout)
    return CheckedHistories(
        quality=checked.results,
        quarantine=quarantine.select(pl.lit(source).alias("source"), "row", reason, "file"),
        spells=_grouped(spells, layout.by),
        count=spells.height,
    )


class PortfolioHistories(Result):
    spells: Out[pl.DataFrame]
    notes: Out[list[str]]


@step("state_histories.portfolio_histories")
def portfolio_histories(
    lives: Stored,
    first: str,
    codes: Mapping[str, str],
    death: str,
    exits: list[str],
    clock: str,
    by: list[str],
) -> PortfolioHistories:
    """Every life is in the `first` state until it leaves for one of the `exits`, by its status code or by death."""
    frame = lives.frame()
    if "exit_status" not in frame.columns:
        frame = frame.with_columns(exit_status=pl.lit(None, pl.String))
    statuses = frame["exit_status"].unique().drop_nulls().sort().to_list()
    reasons = {status: state for status in statuses if (state := codes.get(code_of(status), first)) != first}
    coded = pl.col("exit_status").replace_strict(reasons, default=None, return_dtype=pl.String)
    frame = frame.with_columns(to=pl.coalesce(coded, pl.when("died").then(pl.lit(death))))
    if stray := set(frame["to"].drop_nulls()) - set(exits):
        raise InputError(
            f"states.transitions: lives of the portfolio leave {first} for {min(stray)}, which is not declared. Add "
            "that transition, or name the state of the deaths under states.death."
        )
    offset = pl.col("entry_duration") - pl.col("entry_age") if clock == "time" else 0
    spells = frame.with_columns(
        pl.lit(first).alias("from"),
        start=pl.col("entry_age") + offset,
        stop=pl.col("exit_age") + offset,
        duration="entry_duration",
    )
    # A life may leave and come back with a new policy, so each spell stands alone.
    spells = spells.with_columns(life=pl.int_range(pl.len()))
    ended = frame.filter(pl.col("to").is_null()).drop_nulls("exit_status")["exit_status"].value_counts()
    listed = ", ".join(f"{status} ({count:,})" for status, count in ended.sort("exit_status").head(20).rows())
    notes = [f"These exits are not states, and only end the observation: {listed}."] if listed else []
    return PortfolioHistories(spells=_grouped(spells, by), notes=notes)
