"""Sources of reference tables."""

from typing import Literal

from .base import Settings


class TableSource(Settings):
    kind: Literal["table"]
