"""Kolmogorov's and Thiele's equations where duration in a state matters, on a grid of time by duration."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..arrays import Floats
from ..contingencies import time_lived
from .intensities import Intensity

STEPS_A_YEAR = 48
# Steps are cut finer, though not beyond this many times, until a stay in the briefest state spans a dozen.
STEPS_A_STAY, FINEST = 12, 16


class DurationGrid:
    """Rates are constant within a step. Lives that move in a step start their new state half at its beginning
    and half at its end, which makes both schemes accurate to second order.

    Durations beyond the last that matters share one column.
    """

    def __init__(
        self,
        size: int,
        moves: Sequence[tuple[int, int]],
        intensities: Sequence[Intensity],
        start: float,
        end: float,
        deferred: float = 0.0,
    ) -> None:
        count = max(int(np.ceil((end - start) * STEPS_A_YEAR - 1e-6)), STEPS_A_YEAR)
        leaving = np.zeros((size, count))
        middles = start + (np.arange(count) + 0.5) * (end - start) / count
        for (origin, _), intensity in zip(moves, intensities, strict=True):
            leaving[origin] += np.nan_to_num(intensity.rate(middles)).max(axis=1)
        count *= int(np.clip(np.ceil(leaving.max() * STEPS_A_STAY * (end - start) / count), 1, FINEST))
        self.size = size
        self.moves = moves
        self.step = (end - start) / count
        self.times = np.linspace(start, end, count + 1)
        self.middles = self.times[:-1] + self.step / 2
        longest = max(deferred, *(intensity.durations[-1] for intensity in intensities))
        self.lags = np.arange(min(int(np.ceil(longest / self.step)), count) + 2)
        self.rates = [np.nan_to_num(intensity.rate(self.middles)) for intensity in intensities]
        self.shares = [
            -np.diff(self._beyond([*intensity.durations, np.inf]), axis=1) for intensity in intensities
        ]
        self.paying = self._beyond([deferred])[:, 0]

    def _beyond(self, durations: Sequence[float]) -> Floats:
        """The share of a step that is spent beyond each duration, by the whole steps already spent."""
        return np.clip(self.lags[:, None] + 1 - np.array(durations) / self.step, 0, 1)

    def _intensities(self, at: int) -> Floats:
        """By state left, duration and state entered."""
        mu = np.zeros((self.size, len(self.lags), self.size))
        for (origin, target), shares, rates in zip(self.moves, self.shares, self.rates, strict=True):
            mu[origin, :, target] = shares @ rates[at]
        return mu

    def _steps(self, order: Iterable[int], forces: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each step, by state and duration: the share that stays, the time lived and the moves, discounted."""
        inputs = np.column_stack([forces, *self.rates]).tolist()
        before = None
        found = None
        for at in order:
            # Rates by band hold for hundreds of steps of a fine grid.
            if found is None or inputs[at] != before:
                mu = self._intensities(at)
                before = inputs[at]
                total = (mu.sum(axis=2) + forces[at]) * self.step
                lived = self.step * time_lived(total)
                found = np.exp(-total), lived, mu * lived[..., None]
            yield found

    def _at(self, values: Floats, times: Floats) -> Floats:
        return np.stack([np.interp(times, self.times, column) for column in values.T], axis=1)

    def forward(self, start: Floats, times: Floats) -> Floats:
        """Occupancy at these times."""
        mass = np.zeros((self.size, len(self.lags)))
        history = [start]
        mass[:, 0] = start
        one = np.eye(self.size)
        for stays, _, moving in self._steps(range(len(self.middles)), np.zeros(len(self.middles))):
            arriving = np.linalg.solve(one - moving[:, 0].T / 2, mass.ravel() @ moving.reshape(-1, self.size))
            mass[:, 0] += arriving / 2
            staying = mass * stays
            mass[:, 0], mass[:, 1:] = arriving / 2, staying[:, :-1]
            mass[:, -1] += staying[:, -1]
            history.append(mass.sum(axis=1))
        return self._at(np.array(history), times)

    def backward(
        self,
        maturity: Floats,
        premiums: Floats,
        annuities: Floats,
        sums: Floats,
        forces: Floats,
        times: Floats,
    ) -> Floats:
        """The value at these times on entering each state, given the force of interest in each step."""
        value = np.repeat(maturity[:, None], len(self.lags), axis=1)
        history = [maturity]
        income = annuities[:, None] * self.paying - premiums[:, None]
        one = np.eye(self.size)
        older = np.minimum(self.lags + 1, self.lags[-1])
        for stays, lived, moving in self._steps(reversed(range(len(self.middles))), forces):
            known = stays * value.take(older, axis=1) + lived * income
            known += (moving @ (sums + value[:, 0] / 2)[..., None])[..., 0]
            entering = np.linalg.solve(one - moving[:, 0] / 2, known[:, 0])
            value = known + moving @ entering / 2
            history.append(entering.astype(float))
        return self._at(np.array(history[::-1]), times)
