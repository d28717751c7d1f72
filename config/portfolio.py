"""The portfolio block of a study."""

from typing import Literal

from .base import Settings


class Portfolio(Settings):
    source: str
