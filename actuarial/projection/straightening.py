"""Straighten Lee-Carter's b over time, so that neighbouring ages do not cross."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError

# A chord is taken to keep the sum when it must be shifted by less than this share of the mean of b.
SHIFT = 0.005


@dataclass(frozen=True)
class Straightening:
    """Move b linearly, over `years`, to a straight line on a range of `ages`, keeping its sum."""

    years: int = 20
    ages: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.years < 1:
            raise InputError("Straightening takes at least one year.")

    def target(
        self, ages: Ints, b: Floats, chosen: tuple[int, int] | None = None
    ) -> tuple[tuple[int, int], Floats]:
        """The range and the straightened b; of many [..., age] if the range is known.

        On a given range the line is the least-squares one, which keeps the sum exactly. Otherwise it joins b
        at both ends of the widest range whose chord keeps the sum, or of the range `chosen` before.
        """
        if self.ages is None:
            low, high = np.subtract(chosen, ages[0]) if chosen else _widest_chord(b)
            line = np.linspace(b[..., low], b[..., high], high - low + 1, axis=-1)
        else:
            low, high = self.ages[0] - ages[0], self.ages[1] - ages[0]
            if not 0 <= low <= high - 2 <= len(ages) - 3:
                raise InputError(
                    f"b is to be straightened on ages {self.ages[0]}-{self.ages[1]}. Give at least three ages "
                    f"within the fitted {ages[0]}-{ages[-1]}."
                )
            centred = np.arange(low, high + 1) - (low + high) / 2
            line = (b[..., low : high + 1] @ centred / (centred @ centred))[..., None] * centred
        result = b.copy()
        result[..., low : high + 1] = line + (b[..., low : high + 1] - line).mean(axis=-1, keepdims=True)
        return (int(ages[low]), int(ages[high])), result

    def shares(self, years: Ints, last_fitted: int) -> Floats:
        """How far b has moved in each year, from 0 to 1."""
        return np.clip((years - last_fitted) / self.years, 0, 1)


def _widest_chord(b: Floats) -> tuple[int, int]:
    low, high = np.triu_indices(len(b), 1)
    sums = np.append(0, np.cumsum(b))
    widths = high - low + 1
    shifts = np.abs((sums[high + 1] - sums[low]) / widths - (b[low] + b[high]) / 2)
    best = np.lexsort((shifts, -widths * (shifts <= SHIFT * np.abs(b).mean())))[0]
    return int(low[best]), int(high[best])
