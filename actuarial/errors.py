"""The refusals that reach a user as one message, without a traceback."""


class GraduantError(Exception):
    """A refusal. Its text names the place, the cause and the mend."""


class InputError(GraduantError, ValueError):
    """A study, a file or an argument is wrong. The command line exits with 2."""


class GateError(GraduantError):
    """A quality, convergence, table or audit check stopped the work. The command line exits with 1."""


class FitError(GateError):
    """A model cannot be fitted to this data, or its fit cannot be trusted."""
