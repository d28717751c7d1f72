"""Sources of registry counts."""

from typing import Literal

from .base import Settings


class PopulationSource(Settings):
    kind: Literal["population"]
