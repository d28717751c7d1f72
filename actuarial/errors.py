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
    """A refusal. Its text names the place, the cause and the mend."""


class InputError(GraduantError, ValueError):
    """A study, a file or an argument is wrong. The command line exits with 2."""


class GateError(GraduantError):
    """A quality, convergence, table or audit check stopped the work. The command line exits with 1."""


class FitError(GateError):
    """A model cannot be fitted to this data, or its fit cannot be trusted."""
