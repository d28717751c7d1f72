"""What downloads and queries share."""

from __future__ import annotations

import os

from ...actuarial.errors import InputError


class PassingFault(InputError):
    """A source did not answer, and may do so if asked again. It may have asked for a `pause`, in seconds."""

    def __init__(self, message: str, pause: float = 0.0) -> None:
        super().__init__(message)
        self.pause = pause


def secret(variable: str) -> str:
    if not (value := os.environ.get(variable)):
        raise InputError(
            f"The study takes a secret from the environment variable {variable}, which is not set. Set it."
        )
    return value
