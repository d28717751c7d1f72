"""Pull a file from an HTTP(S) address, or the rows of a SQL query. Secrets reach no message."""

from __future__ import annotations

import hashlib
import time
from pathlib import Path

from ...config.privacy import public_address
from ...config.remote import Download, Query
from .databases import query
from .downloads import download
from .pulling import PassingFault


class Pull:
    """The attempts at one source. `folder` is the study's, and `name` is how messages and reports call it."""

    def __init__(self, location: Download | Query, folder: Path) -> None:
        self.location = location
        self.folder = folder
        if isinstance(location, Download):
            self.name = public_address(location.url, mark="")
        else:
            self.name = f"query-{hashlib.sha256(location.query.encode()).hexdigest()[:8]}.parquet"
        self._not_before = 0.0

    def attempt(self, target: Path) -> None:
        """It first waits out what is left of the pause that the source last asked for."""
        time.sleep(max(0.0, self._not_before - time.monotonic()))
        try:
            if isinstance(self.location, Download):
                download(self.location, self.name, target)
            else:
                query(self.location, target, self.folder)
        except PassingFault as fault:
            self._not_before = time.monotonic() + fault.pause
            raise
