"""How long deaths take to be reported."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Ints
from .errors import InputError

FEWEST_DEATHS = 30


def share_reported(delays: Ints, time_left: Ints) -> Floats:
    """The share of deaths reported within 0, 1, 2, ... days, up to the longest delay seen.

    A death is in the data only if its delay fitted into the time left before the extract date, so
    recent deaths show only short delays. Kaplan-Meier in reversed time allows for that.
    """
    if len(delays) < FEWEST_DEATHS:
        raise InputError(
            f"Only {len(delays)} deaths have a report date between the death and the extract date, and "
            f"{FEWEST_DEATHS} are needed to estimate the delay. Use `late_reporting: {{method: drop, months: 3}}`."
        )
    size = int(delays.max()) + 1
    reported = np.bincount(delays, minlength=size)
    out_of_time = np.bincount(np.minimum(time_left + 1, size), minlength=size + 1)[:size]
    at_risk = np.cumsum(reported - out_of_time)
    earlier = 1 - reported / np.maximum(at_risk, 1)
    share = np.append(np.cumprod(earlier[:0:-1])[::-1], 1.0)
    if share[delays.min()] == 0:
        raise InputError(
            "The oldest deaths all have long reporting delays, so the share reported so far cannot be "
            "estimated. Check the report dates, or use `late_reporting: {method: drop, months: 3}`."
        )
    return share
