"""What a step is: a function whose arguments are all that it may depend on."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, ParamSpec

from ..actuarial.errors import FitError, InputError
from ..warehouse.steps import Result
from ..warehouse.store import Stored

__all__ = ["Outputs", "Result", "Step", "Stored", "failure_of", "fallible", "scratch", "step"]

P = ParamSpec("P")
Outputs = Mapping[str, Any]
working_folder: ContextVar[Path] = ContextVar("working_folder")


@dataclass(frozen=True)
class Step(Generic[P]):
    """`loads` names the warehouse table that takes an output's rows. Exported rows are loaded by their export."""

    name: str
    compute: Callable[P, Outputs]
    loads: Mapping[str, str] = field(default_factory=dict)


def step(name: str, *, loads: Mapping[str, str] | None = None) -> Callable[[Callable[P, Outputs]], Step[P]]:
    """Declare a step. The view `run_steps` shows its name, which therefore stays when the code moves."""
    return lambda compute: Step(name, compute, loads or {})


def fallible(compute: Callable[P, Outputs]) -> Callable[P, Outputs]:
    """Store a failure or a refusal as an output, so that the other candidates go on and the flow can place it."""

    @functools.wraps(compute)
    def attempt(*positional: P.args, **named: P.kwargs) -> Outputs:
        try:
            return compute(*positional, **named)
        except FitError as error:
            return {"failure": str(error)}
        except InputError as error:
            return {"refusal": str(error)}

    return attempt


def failure_of(result: Result) -> str | None:
    """Why a step gave nothing, if it did not."""
    return next((result.json(name) for name in ("failure", "refusal") if name in result), None)


def scratch() -> Path:
    """A new folder for a step's large files, on the home's disk and cleared when the run ends."""
    folder = working_folder.get() / uuid.uuid4().hex[:12]
    folder.mkdir()
    return folder
