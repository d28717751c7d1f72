"""Spells in states, and the Aalen-Johansen estimate of where lives are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats, Frame, Ints, as_polars
from ..errors import InputError

CENSORED = -1


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """Spells (start, stop] in the state `origin`, each ending in the state `target` or censored.

    `duration` is the time already spent in the state at `start`, NaN if unknown. A spell may have no length:
    a life can make two moves at one time.

    Attributes:
        states: The states' names.
        transitions: The (from, to) of each allowed transition, by name.
        life: The number of each spell's life.
        origin: The position of each spell's state among `states`.
        target: The position of the state that it ends in; negative if it is censored.
        start: When each spell starts.
        stop: When it stops.
        duration: The time already spent in the state at `start`.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import Histories
        >>> spells = pl.DataFrame({"life": [1, 2], "from": "well", "to": ["ill", None], "start": 0, "stop": [1, 3]})
        >>> histories = Histories.from_frame(spells, ["well", "ill"], {"onset": ("well", "ill")})
        >>> histories.at_risk("well", [0, 2]).tolist()
        [2, 1]
    """

    states: tuple[str, ...]
    transitions: dict[str, tuple[str, str]]
    life: Ints
    origin: Ints
    target: Ints
    start: Floats
    stop: Floats
    duration: Floats

    @classmethod
    def from_frame(
        cls, frame: Frame, states: Sequence[str], transitions: Mapping[str, tuple[str, str]]
    ) -> Histories:
        """Read columns life, from, to (null if censored), start, stop and optionally duration.

        A life's spells at one time are taken in the order of their rows. Without durations, a spell that
        follows a move starts at duration 0, as does one in the first state; that of any other is unknown.
        """
        rows = as_polars(frame, ["life", "from", "to", "start", "stop"]).with_row_index("_row", 1)
        if rows.is_empty():
            raise InputError("The frame of histories has no rows.")
        if dated := [name for name in ("start", "stop") if rows[name].dtype.is_temporal()]:
            raise InputError(f"The column {dated[0]} holds dates or spans. Give ages or times in years.")
        # pandas makes floats of numbered states that have a blank among them.
        rows = rows.with_columns(
            pl.col(name).cast(pl.String).str.strip_suffix(".0")
            for name in ("from", "to")
            if rows[name].dtype.is_float() and not any(state.endswith(".0") for state in states)
        )
        if unknown := {state for move in transitions.values() for state in move} - set(states):
            raise InputError(f"A transition names {min(unknown)!r}, but the states are {', '.join(states)}.")
        origin, target = (
            pl.col(name)
            .cast(pl.String)
            .replace_strict(states, range(len(states)), default=None, return_dtype=pl.Int64)
            for name in ("from", "to")
        )
        rows = rows.with_columns(
            pl.col("start", "stop").cast(pl.Float64).round(9), origin=origin, target=target
        ).sort("life", "start", "stop", maintain_order=True)
        allowed = [states.index(a) * len(states) + states.index(b) for a, b in transitions.values()]
        move = pl.col("origin") * len(states) + pl.col("target")
        follows = pl.col("life").eq_missing(pl.col("life").shift())
        moved = follows & (pl.col("start") == pl.col("stop").shift()) & pl.col("to").shift().is_not_null()
        faults = {
            "no life, start or stop": pl.col("life").is_null()
            | ~(pl.col("stop") - pl.col("start")).is_finite().fill_null(False),
            "a stop before its start": pl.col("stop") < pl.col("start"),
            "a state that is not listed": pl.col("origin").is_null()
            | (pl.col("to").is_not_null() & pl.col("target").is_null()),
            "a transition that is not allowed": ~move.is_in(allowed),
            "a start before the life's last spell stopped": follows
            & (pl.col("start") < pl.col("stop").shift()),
            "another state than the life had just entered": moved
            & (pl.col("origin") != pl.col("target").shift()),
        }
        for fault, wrong in faults.items():
            if (found := rows.filter(wrong)).height:
                raise InputError(f"Row {found['_row'].min()} of the histories has {fault}. Correct it.")
        if "duration" not in rows.columns:
            stayed = (
                follows & pl.col("to").shift().is_null() & (pl.col("origin") == pl.col("origin").shift())
            ).fill_null(False)
            entered = (
                pl.when(moved.fill_null(False) | (pl.col("origin") == 0)).then("start").otherwise(np.nan)
            )
            rows = rows.with_columns(duration=pl.col("start") - pl.when(~stayed).then(entered).forward_fill())
        return cls(
            tuple(states),
            dict(transitions),
            rows["life"].rank("dense").to_numpy().astype(np.int64),
            rows["origin"].to_numpy(),
            rows["target"].fill_null(CENSORED).to_numpy(),
            rows["start"].to_numpy(),
            rows["stop"].to_numpy(),
            rows["duration"].cast(pl.Float64).fill_null(np.nan).to_numpy(),
        )

    def state_at(self, state: str) -> int:
        if state not in self.states:
            raise InputError(f"There is no state {state!r}. Choose from {', '.join(self.states)}.")
        return self.states.index(state)

    def at_risk(self, state: str, times: ArrayLike) -> Ints:
        """The lives observed in a state just after each time."""
        inside = self.origin == self.state_at(state)
        entered, left = (
            np.searchsorted(np.sort(t[inside]), times, side="right") for t in (self.start, self.stop)
        )
        return entered - left

    def __repr__(self) -> str:
        return (
            f"Histories({len(np.unique(self.life)):,} lives in {len(self.life):,} spells, "
            f"{np.sum(self.target != CENSORED):,} moves among {', '.join(self.states)})"
        )


@dataclass(frozen=True, eq=False)
class AalenJohansen:
    """`occupancy`: time, state, probability, standard_error and at_risk. `incidence`: time, transition and
    `expected`, the moves made so far by one life; for a move that cannot recur, its cumulative incidence."""

    occupancy: pl.DataFrame
    incidence: pl.DataFrame


def aalen_johansen(histories: Histories, times: ArrayLike, state: str | None = None) -> AalenJohansen:
    """Follow a life that is in `state` (by default the first) at the first of the rising `times`.

    Risk sets are (entry, exit]. Standard errors are of Greenwood's type.

    Args:
        histories: The spells.
        times: Rising ages or times.
        state: The state at the first of them.

    Returns:
        Two frames: `occupancy`, each state's probability at each time, and `incidence`, the moves made so far.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import Histories, aalen_johansen
        >>> spells = pl.DataFrame({"life": [1, 2], "from": "well", "to": ["ill", None], "start": 0, "stop": [1, 3]})
        >>> histories = Histories.from_frame(spells, ["well", "ill"], {"onset": ("well", "ill")})
        >>> aalen_johansen(histories, [0, 2]).occupancy.filter(time=2)["probability"].to_list()
        [0.5, 0.5]
    """
    times = np.round(rising_times(times), 9)
    size = len(histories.states)
    instants, opens, closes, rounds = _ordered(histories)
    # Moves made at the moment of entry count from that moment; others at that time are already past.
    first = np.searchsorted(instants, times[0]) * rounds + (times[0] in instants)
    ends = np.searchsorted(instants, times, side="right") * rounds
    moving = (histories.target != CENSORED) & (closes >= first) & (closes < ends[-1])
    events, event = np.unique(closes[moving], return_inverse=True)
    counts = np.zeros((len(events), size, size))
    np.add.at(counts, (event, histories.origin[moving], histories.target[moving]), 1)
    risk = np.stack(
        [
            np.searchsorted(np.sort(opens[inside]), events) - np.searchsorted(np.sort(closes[inside]), events)
            for inside in (histories.origin == at for at in range(size))
        ],
        axis=1,
    ).clip(min=1)
    steps = counts / risk[..., None]
    steps[:, range(size), range(size)] = 1 - steps.sum(axis=2)
    p = np.zeros((len(events) + 1, size))
    covariance = np.zeros((size, size))
    p[0, histories.state_at(state or histories.states[0])] = 1
    for at, step in enumerate(steps):
        p[at + 1] = p[at] @ step
    # Each state's moves at one time are multinomial.
    weighted = (p[:-1] ** 2 / risk)[..., None] * steps
    noise = -np.swapaxes(weighted, 1, 2) @ steps
    noise[:, range(size), range(size)] += weighted.sum(axis=1)
    variances = np.zeros(p.shape)
    for at, step in enumerate(steps):
        covariance = step.T @ covariance @ step + noise[at]
        variances[at + 1] = covariance.diagonal()
    done = np.searchsorted(events, ends)
    at_risk = np.stack([histories.at_risk(name, times) for name in histories.states], axis=1)
    moves = [tuple(map(histories.state_at, move)) for move in histories.transitions.values()]
    made = np.stack([np.cumsum(np.append(0, p[:-1, i] * steps[:, i, j]))[done] for i, j in moves], axis=1)
    errors = np.sqrt(np.maximum(variances[done], 0))
    return AalenJohansen(
        by_time(
            times, "state", histories.states, probability=p[done], standard_error=errors, at_risk=at_risk
        ),
        by_time(times, "transition", list(histories.transitions), expected=made),
    )


def _ordered(histories: Histories) -> tuple[Floats, Ints, Ints, int]:
    """Put every start and stop on one scale of whole numbers: so many rounds for each distinct time.

    Round 0 takes the moves of lives that were already there, and then the entries. Each further round takes
    the moves of those who have only just arrived in their state. Censoring comes last.
    """
    life = histories.life
    start = histories.start
    stop = histories.stop
    moves = histories.target != CENSORED
    instants, place = np.unique(np.append(start, stop), return_inverse=True)
    joined = np.append(False, (life[1:] == life[:-1]) & (start[1:] == stop[:-1]))
    sudden = (start == stop) & moves
    total = np.cumsum(sudden)
    depth = total - np.maximum.accumulate(np.where(joined & (start == stop), 0, total - sudden))
    rounds = int(depth.max()) + 1
    goes_on = np.append(joined[1:], False)
    opens = np.where(joined, np.roll(depth, 1), 0)
    closes = np.where(moves | goes_on, depth, rounds - 1)
    return instants, place[: len(life)] * rounds + opens, place[len(life) :] * rounds + closes, rounds


def rising_times(times: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values)) or np.any(np.diff(values) <= 0):
        raise InputError("The times must be finite and rising, each given once.")
    return values


def by_time(times: Floats, kind: str, names: Sequence[str], **columns: np.ndarray) -> pl.DataFrame:
    """A long frame from arrays of times by names."""
    axes = {"time": np.repeat(times, len(names)), kind: list(names) * len(times)}
    return pl.DataFrame(axes | {name: values.ravel() for name, values in columns.items()}, nan_to_null=True)
