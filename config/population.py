"""The population block of a study."""

from typing import Literal

from .base import Settings


class Population(Settings):
    source: str
