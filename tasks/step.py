"""What a step is: a function whose arguments are all that it may depend on, and which returns a `Result`."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar, cast, get_args, get_type_hints

import polars as pl

from ..actuarial.errors import FitError, InputError
from ..warehouse.results import OptionalOut, Out, Result
from ..warehouse.store import Stored

__all__ = [
    "Failure",
    "OptionalOut",
    "Out",
    "Refusal",
    "Result",
    "Step",
    "Stored",
    "SuiteResult",
    "among",
    "fallible",
    "scratch",
    "step",
]

P = ParamSpec("P")
R = TypeVar("R", bound=Result, covariant=True)
S = TypeVar("S", bound=Result)
Key = TypeVar("Key")
working_folder: ContextVar[Path] = ContextVar("working_folder")


class Failure(Result):
    """The settings were sound, but the fit or the calculation failed on this data."""

    failure: Out[str]


class Refusal(Result):
    """The step cannot use its input. The stage names the study key that fixes it."""

    refusal: Out[str]


class SuiteResult(Result):
    """The outcome of a quality suite, with a row for each rule."""

    quality: Out[pl.DataFrame]


@dataclass(frozen=True)
class Step(Generic[P, R]):
    """`loads` names the warehouse table that takes an output's rows. Exported rows are loaded by their export."""

    name: str
    compute: Callable[P, R]
    loads: Mapping[str, str] = field(default_factory=dict)

    @functools.cached_property
    def kinds(self) -> tuple[type[Result], ...]:
        """The kinds of result that the step can have given."""
        returned = get_type_hints(self.compute)["return"]
        return (*(get_args(returned) or [returned]), Failure, Refusal)

    def restore(self, outputs: dict[str, Stored]) -> R:
        """An earlier run's result. The names of its outputs tell its kind."""
        kind = next(kind for kind in self.kinds if kind.takes(outputs))
        return cast(R, kind.of(outputs))


def step(name: str, *, loads: Mapping[str, str] | None = None) -> Callable[[Callable[P, S]], Step[P, S]]:
    """Declare a step. The view `run_steps` shows its name, which therefore stays when the code moves."""
    return lambda compute: Step(name, compute, loads or {})


def fallible(compute: Callable[P, S]) -> Callable[P, S | Failure | Refusal]:
    """Store a failure or a refusal as the result, so that the other candidates go on and the stage can place it."""

    @functools.wraps(compute)
    def attempt(*positional: P.args, **named: P.kwargs) -> S | Failure | Refusal:
        try:
            return compute(*positional, **named)
        except FitError as error:
            return Failure(failure=str(error))
        except InputError as error:
            return Refusal(refusal=str(error))

    return attempt


def among(results: Mapping[Key, Result], kind: type[S]) -> dict[Key, S]:
    """The results of one kind, such as those that did not fail."""
    return {key: result for key, result in results.items() if isinstance(result, kind)}


def scratch() -> Path:
    """A new folder for a step's large files, on the home's disk and cleared when the run ends."""
    folder = working_folder.get() / uuid.uuid4().hex[:12]
    folder.mkdir()
    return folder
