"""Sources of individual records, and how they are observed."""

from typing import Literal

from .base import Settings


class LivesSource(Settings):
    kind: Literal["lives"]


class Observation(Settings):
    source: str
