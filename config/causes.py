"""Sources of deaths by cause, and the causes block of a study."""

from typing import Literal

from .base import Settings


class CausesSource(Settings):
    kind: Literal["causes"]


class Causes(Settings):
    source: str
