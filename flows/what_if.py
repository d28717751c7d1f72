"""What-ifs and reruns that are asked for in Prefect's form."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..actuarial.errors import InputError
from ..config.loading import StudyFile
from ..config.study import Study
from ..warehouse import runs
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .engine.inputs import require_repeatable
from .study import Request


def linked_request(
    home: Home, study: str, reference: str | None, changes: list[str], actor: str, **others: Any
) -> Request:
    """What `graduant rerun` would do, on a run of this study, and with nowhere new to read from or to send to."""
    if changes and not (others.get("reason") or "").strip():
        raise InputError("A what-if needs its reason, for the audit log. Fill in reason.")
    earlier = _latest(home, study) if reference in (None, "latest") else home.run(reference)
    if earlier.study != study:
        raise InputError(
            f"Run {earlier.id} is of the study {earlier.study}, and this deployment serves {study}. "
            "Start it from that study's deployment."
        )
    require_repeatable(earlier)
    request = Request.repeating(earlier, changes, actor, **others)
    request.validate()
    known = _places(StudyFile(Path(earlier.study_file), earlier.settings))
    if any(place not in known for place in _places(request.source)):
        raise InputError(
            f"These changes name a file, an address or a query that run {earlier.id} did not, which the form "
            "does not allow. Change the study file, or use `graduant rerun --set`."
        )
    return request


def _latest(home: Home, study: str) -> RunRecord:
    """The newest finished run of the study as it was written."""
    with home.read() as connection:
        for entry in runs.of_study(connection, study):
            if entry.facts["status"] == "done" and not (record := runs.load(connection, entry)).overrides:
                return record
    raise InputError(f"The study {study} has no finished run to start from. Run it once without changes.")


def _places(source: StudyFile) -> list[Any]:
    """Every file, address and query in a study and in its sensitivities."""
    places: list[Any] = []
    study = Study.model_validate(source.settings, context={"locations": places})
    for changes in study.table.variants().values() if study.table else []:
        # The table's stage refuses a sensitivity that is not valid, before any file is read.
        with suppress(InputError, ValidationError):
            Study.model_validate(source.with_changes(changes).settings, context={"locations": places})
    if study.solvency and study.solvency.scheduler:
        places.append(("scheduler", study.solvency.scheduler))
    return places
