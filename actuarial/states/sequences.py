"""From rows of events to spells, with a flag for each way in which a history can be impossible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import polars as pl

from ..lives import OLDEST
from .intensities import HALF_A_DAY

FLAGS = (
    "readable",
    "listed",
    "allowed",
    "follows",
    "in_order",
    "plausible",
    "has_entry",
    "has_end",
    "classed",
)


@dataclass(frozen=True)
class HistoryLayout:
    """What the rows give. `measure` is that of their times; `end` is when the extract ends, in that measure."""

    states: Sequence[str]
    transitions: Mapping[str, tuple[str, str]]
    clock: Literal["age", "time"]
    measure: Literal["date", "age", "time"]
    has_from: bool = True
    has_start: bool = False
    one_row_a_life: bool = False
    end: float | None = None
    by: Sequence[str] = ()


_FEWEST_VISITS = 10
_RUNNING = "still running"
_FIRST = pl.col("life").ne_missing(pl.col("life").shift())
_LAST = pl.col("life").ne_missing(pl.col("life").shift(-1))
_MOVES = (pl.col("from") != pl.col("to")).fill_null(False) & ~pl.col("enters")


def _before(value: pl.Expr) -> pl.Expr:
    return pl.when(~_FIRST).then(value.shift())


def sequenced(rows: pl.DataFrame, layout: HistoryLayout) -> pl.DataFrame:
    """The rows of `extracts.histories`, in order within each numbered `life`, as spells with the `FLAGS`.

    A row that only marks an entry has `enters` set. `start` and `stop` are on the clock.
    """
    dated = layout.measure == "date"
    states = list(layout.states)
    rows = rows.with_columns(life=pl.col("id").rank("dense").cast(pl.Int64)).drop("id")
    # A spell without an end, or a move to end it, is still running when the extract ends.
    stays = pl.col("to").is_null() | pl.col("to").eq_missing(pl.col("from"))
    running = pl.col("at").is_null() & stays & layout.has_start & (layout.end is not None)
    rows = rows.with_columns(running.alias(_RUNNING), at=pl.when(running).then(layout.end).otherwise("at"))
    # A row without an id is a history of its own, and unreadable.
    readable = pl.all_horizontal(
        "readable", pl.col("life", "at", *["start"] * layout.has_start).is_not_null()
    )
    rows = rows.with_columns(
        pl.col("at", "start").round(9),
        readable=readable,
        life=pl.col("life").fill_null(-1 - pl.int_range(pl.len())),
    )
    rows = _with_origins(rows, layout) if layout.has_from else _with_implied_origins(rows, layout)
    rows = rows.with_columns(
        pl.col("birth", "entry_age", *layout.by).forward_fill().backward_fill().over("life"),
        state=pl.coalesce("to", "from"),
    )
    transient = pl.col("state").is_in([origin for origin, _ in layout.transitions.values()])
    # Before its first move, a life timed from entry has been in its state since time 0.
    opening = (
        pl.when("enters")
        .then("at")
        .otherwise(
            pl.coalesce(
                "start", _before(pl.col("at")), pl.lit(0.0 if layout.measure == "time" else None, pl.Float64)
            )
        )
    )
    gap = pl.col("opening") - _before(pl.col("at"))
    ended = _before(pl.col("to").is_null())
    returns = pl.col("enters") | (gap > 5 * HALF_A_DAY)
    rows = rows.with_columns(opening=opening).with_columns(
        listed=pl.all_horizontal(pl.col("from", "to").is_in(states).fill_null(True))
        & pl.col("state").is_not_null(),
        allowed=pl.when("enters").then(transient).otherwise(~_MOVES | _rank(layout).is_not_null()),
        follows=_FIRST
        | pl.when(returns)
        .then(_before(transient) & (~pl.col("enters") | ended))
        .otherwise((pl.col("from") == _before(pl.col("state"))) & (~ended | layout.has_start)),
        in_order=((pl.col("at") >= pl.col("opening")) & (gap >= 0).fill_null(True)).fill_null(True),
        has_entry=pl.col("opening").is_not_null(),
        unclosed=_LAST & transient & (_MOVES | pl.col("enters")),
        afresh=_FIRST | returns,
    )
    # A move falls at noon, so that it has some time at risk; entry and censoring fall at the start of the day.
    stop = pl.col("at") + pl.when(_MOVES & dated).then(HALF_A_DAY).otherwise(0)
    rows = rows.with_columns(stop=stop.cum_max().over("life"))
    rows = rows.with_columns(start=pl.max_horizontal("opening", _before(pl.col("stop"))))
    entry = pl.col("start").first().over("life")
    zero = {
        ("age", "date"): pl.col("birth"),
        ("age", "time"): -pl.col("entry_age"),
        ("time", "date"): entry,
        ("time", "age"): entry,
    }.get((layout.clock, layout.measure), pl.lit(0.0))
    rows = rows.with_columns(zero=zero, since=_since(layout))
    on_clock = (pl.col("start", "stop") - pl.col("zero")).is_between(0, OLDEST).fill_null(True)
    timely = pl.col("at") < layout.end - 1e-6 if layout.end is not None else pl.lit(True)
    unchanged = [
        pl.col(name).is_not_null() & (pl.col(name) == pl.col(name).first().over("life")) for name in layout.by
    ]
    steady = (pl.col("zero") - pl.col("zero").first().over("life")).abs() < 1e-9
    rows = rows.with_columns(
        plausible=pl.all_horizontal(
            on_clock,
            timely | pl.col(_RUNNING),
            (pl.col("duration") >= 0).fill_null(True),
            steady.fill_null(~pl.col("has_entry")),
        ),
        has_end=~pl.col("unclosed") | (layout.end is not None),
        classed=pl.all_horizontal(pl.lit(True), *unchanged),
    )
    # A status file may repeat a state when something else changes, which is no end of observation.
    repeat = _LAST & transient & (pl.col("from") == pl.col("to")) & (not layout.has_from)
    early = pl.col("at") < layout.end - 3 * HALF_A_DAY if layout.end is not None else pl.lit(False)
    rows = rows.with_columns((repeat & early).fill_null(False).alias("ends on a repeat"))
    rows = rows.with_columns(_seen_at_visits(rows, transient).alias("repeats at a visit"))
    # What seems to follow from a row that cannot be read would only mislead.
    garbled = ~(pl.col("readable") & pl.col("listed")).all().over("life")
    return rows.with_columns(pl.col(FLAGS[2:]).fill_null(False) | garbled)


def _seen_at_visits(rows: pl.DataFrame, transient: pl.Expr) -> pl.Series:
    """The rows that repeat a state, if the file looks like a panel, whose times are visits and not moves.

    An exact move cuts short the wait for the next row, and falls on no round of visits.
    """
    timed = rows.select(
        wait=(pl.col("at") - pl.col("opening")).round(2),
        repeats=((pl.col("from") == pl.col("to")) & ~pl.col("enters") & transient).fill_null(False),
        moves=_MOVES,
        transient=transient,
        last=_LAST,
    )
    repeats = timed.filter("repeats").drop_nulls("wait")
    moves = timed.filter("moves").drop_nulls("wait")
    # Panels often know the exact day of a death.
    moves = moves.filter("transient") if moves["transient"].any() else moves
    if min(repeats.height, moves.height) < _FEWEST_VISITS:
        return pl.repeat(False, rows.height, eager=True)
    # A last row that repeats its state only ends the observation.
    between = repeats.filter(~pl.col("last"))
    as_long = between.height * 4 > moves.height and _median_wait(moves) > 0.75 * _median_wait(between)
    on_the_round = (moves["wait"] == repeats["wait"].mode().min()).sum() * 2 > moves.height
    return timed["repeats"] & (as_long or on_the_round)


def _median_wait(rows: pl.DataFrame) -> float:
    return rows.select(pl.median("wait")).item()


def _rank(layout: HistoryLayout) -> pl.Expr:
    """The place of a row's move among the declared ones; null if it is not declared."""
    moves = [f"{origin}\n{target}" for origin, target in layout.transitions.values()]
    joined = pl.concat_str("from", "to", separator="\n")
    return joined.replace_strict(moves, range(len(moves)), default=None, return_dtype=pl.Int64)


def _with_origins(rows: pl.DataFrame, layout: HistoryLayout) -> pl.DataFrame:
    """At one time: the entry, then the moves in their declared order, then the end of observation."""
    rows = rows.with_columns(enters=pl.col("from").is_null() & pl.col("to").is_not_null())
    order = pl.when("enters").then(-1).otherwise(_rank(layout).fill_null(len(layout.transitions)))
    rows = rows.sort("life", "at", "start", order, maintain_order=True)
    tied = _MOVES & _before(_MOVES) & (pl.col("at") == _before(pl.col("at")))
    broken = pl.col("from") != _before(pl.coalesce("to", "from"))
    places = list(range(rows.height))
    doubtful = rows.with_row_index("place").with_columns(moves=_MOVES, tied=tied, broken=broken)
    doubtful = doubtful.filter(pl.col("tied").any().over("life") & pl.col("broken").any().over("life"))
    # Where states can recur, the declared order may not join up; then take the first order that does.
    for _, history in groupby(
        doubtful.select("life", "at", "moves", "place", "from", "to").rows(), lambda row: row[0]
    ):
        state = layout.states[0]
        for _, together in groupby(history, lambda row: row[1:3]):
            waiting = list(together)
            for place in [row[3] for row in waiting]:
                chosen = next((row for row in waiting if row[4] == state), waiting[0])
                waiting.remove(chosen)
                places[place] = chosen[3]
                state = chosen[5] or chosen[4]
    rows = rows[places] if doubtful.height else rows
    # A row that ends the observation need not repeat its state.
    return rows.with_columns(
        pl.when(pl.col("to").is_null())
        .then(pl.coalesce("from", _before(pl.coalesce("to", "from"))))
        .otherwise("from")
        .alias("from")
    )


def _with_implied_origins(rows: pl.DataFrame, layout: HistoryLayout) -> pl.DataFrame:
    """Each row leaves the state of the row before. At one time, states are entered in their declared order."""
    order = pl.col("to").replace_strict(
        layout.states, range(len(layout.states)), default=None, return_dtype=pl.Int64
    )
    rows = rows.sort("life", "at", order, nulls_last=True, maintain_order=True)
    # A state that the life is already in is entered again only after leaving it, as in a claim of under a day.
    moment = ("life", "at")
    moves = [f"{origin}\n{target}" for origin, target in layout.transitions.values()]
    under_way = pl.lit(layout.one_row_a_life) | (pl.lit(layout.measure == "time") & (pl.col("at") > 0))
    origin = pl.when(_FIRST & under_way).then(pl.lit(layout.states[0])).otherwise(_before(pl.col("to")))
    rows = rows.with_columns(state=origin).with_columns(pl.first("state").over(moment))
    back = pl.concat_str(pl.col("to").last(ignore_nulls=True).over(moment), "to", separator="\n").is_in(moves)
    again = ((pl.col("to") == pl.col("state")) & back).fill_null(False)
    order = pl.when(again).then(len(layout.states)).otherwise(order)
    rows = rows.sort(*moment, order, nulls_last=True, maintain_order=True)
    return rows.with_columns(origin.alias("from"), enters=origin.is_null() & pl.col("to").is_not_null())


def _since(layout: HistoryLayout) -> pl.Expr:
    """When the state of each row's spell was entered; NaN if that is not known."""
    begun = pl.when("enters").then("to").otherwise("from") == layout.states[0]
    assumed = pl.when(_FIRST & begun).then(0.0 if layout.measure == "time" else pl.col("start"))
    seen = pl.coalesce(pl.col("start") - pl.col("duration"), assumed, float("nan"))
    return pl.when("afresh").then(seen).when(_before(_MOVES)).then(_before(pl.col("stop"))).forward_fill()


def spells_of(rows: pl.DataFrame, layout: HistoryLayout) -> pl.DataFrame:
    """Sound rows as spells for `Histories.from_frame`, carried on to the extract's end where none closes them."""
    spells = rows.with_columns(to=pl.when(_MOVES).then("to"), place=2 * pl.int_range(pl.len()))
    tails = spells.filter("unclosed").with_columns(
        pl.col("state").alias("from"),
        to=pl.lit(None, pl.String),
        start="stop",
        stop=pl.lit(layout.end, pl.Float64),
        since=pl.when("enters").then("since").otherwise("stop"),
        place=pl.col("place") + 1,
    )
    transient = pl.col("from").is_in([origin for origin, _ in layout.transitions.values()])
    return (
        pl.concat([spells.filter(~pl.col("enters"), transient), tails])
        .sort("place")
        .select(
            "life",
            *layout.by,
            "from",
            "to",
            pl.col("start", "stop") - pl.col("zero"),
            duration=(pl.col("start") - pl.col("since")).fill_nan(None),
        )
    )
