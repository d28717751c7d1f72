"""The table block of a study."""

from typing import Literal

from .base import Settings


class Table(Settings):
    source: str
