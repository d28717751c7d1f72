"""The solvency block of a study."""

from typing import Literal

from .base import Settings


class Solvency(Settings):
    source: str
