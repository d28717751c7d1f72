"""A multiple-state model: occupancy by Kolmogorov's equations, and policy values by Thiele's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import FitError, InputError
from ..interest import Interest, YieldCurve, discount
from .durations import DurationGrid
from .histories import by_time, rising_times
from .intensities import Intensity


@dataclass(frozen=True)
class Payments:
    """What a policy pays, by state, or for `lump_sums` by the name of the transition.

    `premiums` and `annuities` are yearly amounts, paid continuously. An annuity starts once its state has
    lasted `deferred` years. `maturity` is paid at the end of the term.

    Args:
        premiums: The yearly premium in each state.
        annuities: The yearly benefit in each state.
        lump_sums: The sum paid on each transition.
        maturity: The sum paid at the end of the term, in each state.
        deferred: The years that a state must last before its annuity starts.

    Examples:
        >>> from graduant.actuarial import Payments, StateModel
        >>> model = StateModel(["alive", "dead"], {"death": ("alive", "dead", 0.01)})
        >>> cover = Payments(premiums={"alive": 1_000}, lump_sums={"death": 100_000})
        >>> abs(model.policy_values(cover, [40, 60], 0.03)["value"][0]) < 0.01
        True
    """

    premiums: Mapping[str, float] = field(default_factory=dict)
    annuities: Mapping[str, float] = field(default_factory=dict)
    lump_sums: Mapping[str, float] = field(default_factory=dict)
    maturity: Mapping[str, float] = field(default_factory=dict)
    deferred: float = 0.0


class StateModel:
    """States, and for each named transition (from, to, intensity).

    An intensity is a number, a function of an array of times, or an `Intensity`, which may depend on duration.

    Args:
        states: The states' names. A life starts in the first, unless told otherwise.
        transitions: The (from, to, intensity) of each transition, by name.

    Examples:
        >>> from graduant.actuarial import StateModel
        >>> model = StateModel(["alive", "dead"], {"death": ("alive", "dead", 0.1)})
        >>> round(model.occupancy([0, 10]).filter(time=10, state="alive")["probability"][0], 4)
        0.3679
    """

    def __init__(
        self,
        states: Sequence[str],
        transitions: Mapping[str, tuple[str, str, float | Callable[[Floats], Floats] | Intensity]],
    ) -> None:
        self.states = tuple(states)
        self.names = list(transitions)
        self.moves = [(self._at(origin), self._at(target)) for origin, target, _ in transitions.values()]
        if len(set(self.moves)) < len(self.moves) or any(origin == target for origin, target in self.moves):
            raise InputError("Each transition joins two different states, and is listed once.")
        self.intensities = [_intensity(rate) for *_, rate in transitions.values()]

    @property
    def is_markov(self) -> bool:
        return all(len(intensity.durations) == 1 for intensity in self.intensities)

    def occupancy(self, times: ArrayLike, state: str | None = None) -> pl.DataFrame:
        """The chance of being in each state at rising `times`, having just entered `state` at the first.

        It is null from the time when a life may be in a state whose intensities are not known.
        """
        times = rising_times(times)
        start = np.eye(len(self.states))[self._at(state or self.states[0])]
        # The unknown stretches are crossed with no moves, and what depends on them is blanked afterwards.
        unknown = self._unknown(times[0], times[-1])
        checks = np.union1d(times, [time for time, _, _ in unknown])
        if len(times) == 1:
            p = start[None]
        elif self.is_markov:
            p = self._solve(lambda time, p: p @ self._generator(time), start, checks)
        else:
            p = self._grid(times[0], times[-1]).forward(start, checks)
        lost = [
            begin for time, begin, at in unknown if p[np.searchsorted(checks, time), self.moves[at][0]] > 1e-9
        ]
        p = np.where((checks > min(lost, default=np.inf) + 1e-9)[:, None], np.nan, p.clip(0, 1))
        return by_time(times, "state", self.states, probability=p[np.searchsorted(checks, times)])

    def policy_values(self, payments: Payments, times: ArrayLike, interest: Interest) -> pl.DataFrame:
        """The value of benefits less premiums in each state at rising `times`, the last of which ends the term.

        Where duration matters, it is the value for a life that has just entered the state.
        """
        times = rising_times(times)
        if len(times) < 2 or payments.deferred < 0:
            raise InputError("A policy needs a start and an end, and a deferred period cannot be negative.")
        if unknown := self._unknown(times[0], times[-1]):
            _, begin, at = min(unknown)
            raise FitError(
                f"The intensity of {self.names[at]} is not known from {begin:g}, where nobody was observed in the "
                f"state {self.states[self.moves[at][0]]}. Shorten the term, widen the bands, or fit a law."
            )
        premiums, annuities, maturity = map(
            self._by_state, (payments.premiums, payments.annuities, payments.maturity)
        )
        sums = np.zeros((len(self.states),) * 2)
        for name, amount in payments.lump_sums.items():
            if name not in self.names:
                raise InputError(f"There is no transition {name!r}. Choose from {', '.join(self.names)}.")
            sums[self.moves[self.names.index(name)]] = amount
        marks = times[0] + (interest.terms if isinstance(interest, YieldCurve) else np.empty(0))
        marks = np.union1d(times[[0, -1]], marks[marks < times[-1]])
        forces = -np.diff(np.log(discount(interest, marks - times[0]))) / np.diff(marks)

        def force(at: Floats | float) -> Floats:
            return forces[np.searchsorted(marks[1:-1], at)]

        def thiele(time: float, value: Floats) -> Floats:
            rates = self._generator(time)
            return force(time) * value + premiums - annuities - (rates * sums).sum(axis=1) - rates @ value

        if self.is_markov and not payments.deferred:
            values = self._solve(thiele, maturity, times[::-1], marks)[::-1]
        else:
            grid = self._grid(times[0], times[-1], payments.deferred)
            values = grid.backward(maturity, premiums, annuities, sums, force(grid.middles), times)
        return by_time(times, "state", self.states, value=values)

    def _at(self, state: str) -> int:
        if state not in self.states:
            raise InputError(f"There is no state {state!r}. Choose from {', '.join(self.states)}.")
        return self.states.index(state)

    def _by_state(self, amounts: Mapping[str, float]) -> Floats:
        values = np.zeros(len(self.states))
        values[[self._at(state) for state in amounts]] = list(amounts.values())
        return values

    def _grid(self, start: float, end: float, deferred: float = 0.0) -> DurationGrid:
        return DurationGrid(len(self.states), self.moves, self.intensities, start, end, deferred)

    def _edges(self, low: float, high: float, more: ArrayLike = ()) -> Floats:
        breaks = np.concatenate([more, *(intensity.breaks for intensity in self.intensities)])
        return np.union1d([low, high], breaks[(breaks > low + 1e-9) & (breaks < high - 1e-9)])

    def _unknown(self, low: float, high: float) -> list[tuple[float, float, int]]:
        """The middle and start of each stretch in which an intensity is not known, and which one that is."""
        edges = self._edges(low, high)
        middles = (edges[1:] + edges[:-1]) / 2
        found = []
        for at, intensity in enumerate(self.intensities):
            rates = intensity.rate(middles)
            if np.any(rates < 0) or np.any(np.isinf(rates)):
                raise InputError(f"The intensity of {self.names[at]} is negative or infinite.")
            found += [(middles[k], edges[k], at) for k in np.flatnonzero(np.isnan(rates).any(axis=1))]
        return found

    def _generator(self, time: float) -> Floats:
        rates = np.zeros((len(self.states),) * 2)
        at = np.array([time])
        for move, intensity in zip(self.moves, self.intensities, strict=True):
            rates[move] = intensity.rate(at)[0, 0]
        rates[np.isnan(rates)] = 0
        return rates - np.diag(rates.sum(axis=1))

    def _solve(
        self, slope: Callable[[float, Floats], Floats], start: Floats, times: Floats, more: ArrayLike = ()
    ) -> Floats:
        """Integrate from the first time to the last, in either direction, afresh wherever a rate jumps."""
        from scipy.integrate import solve_ivp

        edges = self._edges(times.min(), times.max(), more)
        values = np.empty((len(times), len(start)))
        for begin, end in pairwise(edges if times[0] < times[-1] else edges[::-1]):
            low, high = sorted((begin, end))

            def within(time: float, value: Floats, low: float = low, high: float = high) -> Floats:
                return slope(min(max(time, low + 2e-9), high - 2e-9), value)

            found = solve_ivp(
                within, (begin, end), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13
            )
            if not found.success:
                raise FitError(
                    f"The equations cannot be solved between {low:g} and {high:g}. Check the intensities there."
                )
            if (inside := (times >= low) & (times <= high)).any():
                values[inside] = found.sol(times[inside]).T
            start = found.y[:, -1]
        return values

    def __repr__(self) -> str:
        kind = "Markov" if self.is_markov else "semi-Markov"
        return f"StateModel({kind}; {', '.join(self.states)}; {', '.join(self.names)})"


def _intensity(rate: float | Callable[[Floats], Floats] | Intensity) -> Intensity:
    if isinstance(rate, Intensity):
        return rate
    return Intensity(
        lambda times: np.broadcast_to(rate(times) if callable(rate) else rate, times.shape)[:, None]
    )
