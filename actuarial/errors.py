"""The refusals that reach a user as one message, without a traceback."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_filtering = threading.RLock()


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """One thread at a time, since the filters belong to the whole process."""
    with _filtering, warnings.catch_warnings(action="ignore", category=category):
        yield


class GraduantError(Exception):
    """A refusal. Its text names the place, the cause and the fix.

    Examples:
        >>> from graduant.actuarial import GraduantError, synthetic_table
        >>> try:
        ...     synthetic_table().hazard(10)
        ... except GraduantError as refusal:
        ...     print(str(refusal).partition(",")[0])
        Rates are needed for age 10
    """


class InputError(GraduantError, ValueError):
    """A study, a file or an argument is wrong. The command line exits with 2.

    Examples:
        >>> from graduant.actuarial import InputError, MortalityTable
        >>> try:
        ...     MortalityTable([60, 62], None, [0.01, 0.02])
        ... except InputError as refusal:
        ...     print(refusal)
        The ages of the table must be consecutive, without gaps or groups.
    """


class GateError(GraduantError):
    """A quality, convergence, table or audit check stopped the work. The command line exits with 1.

    Examples:
        >>> from graduant.actuarial import FitError, GateError
        >>> issubclass(FitError, GateError)
        True
    """


class FitError(GateError):
    """A model cannot be fitted to this data, or its fit cannot be trusted.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import FitError, Lives, fit_law
        >>> lives = Lives.from_frame(pl.DataFrame({"entry_age": [60, 70], "exit_age": [65, 75], "died": False}))
        >>> try:
        ...     fit_law(lives)
        ... except FitError:
        ...     print("Nobody died, so nothing can be fitted.")
        Nobody died, so nothing can be fitted.
    """
