"""Sources of event histories, and the states block of a study."""

from typing import Literal

from .base import Settings


class HistoriesSource(Settings):
    kind: Literal["histories"]


class States(Settings):
    source: str
