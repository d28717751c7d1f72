"""What a stage works with: the study, its files, and steps that are reused when nothing has changed."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Concatenate, ParamSpec, TypeVar

import polars as pl

from ...actuarial.errors import FitError, GateError, InputError
from ...config.loading import StudyFile, suggest
from ...config.remote import Location
from ...config.study import Study
from ...reports.layout.blocks import CHAPTERS, SectionStep, StoredSection
from ...reports.quality import blocking_message, quality_section
from ...tasks.step import Failure, Refusal, Result, Step, Stored, SuiteResult
from ...warehouse import runs
from ...warehouse.steps import describe
from .branches import Branch, note
from .inputs import Inputs, listed
from .ledger import Call, Ledger

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R", bound=Result)
Key = TypeVar("Key", bound=Hashable)


@dataclass
class Findings:
    """What the stages hand to the report and to the exported files, each once and in order."""

    sections: dict[str, StoredSection] = field(default_factory=dict)
    exports: dict[str, dict[str, Stored]] = field(default_factory=dict)

    def by_chapter(self) -> dict[str, StoredSection]:
        """The sections in the report's order, by the hashes under which they are stored."""
        return dict(sorted(self.sections.items(), key=lambda item: list(CHAPTERS).index(item[1]["chapter"])))

    def headlines(self) -> list[dict[str, Any]]:
        lines = {
            line["key"]: {**line, "chapter": section["chapter"]}
            for section in self.by_chapter().values()
            for line in section["headlines"]
        }
        return list(lines.values())


class Run:
    """One pass of a study through the stages. `scheduler` is the Dask address given on the command line."""

    def __init__(
        self, source: StudyFile, study: Study, ledger: Ledger, inputs: Inputs, scheduler: str | None = None
    ) -> None:
        self.study_file = source
        self.study = study
        self.ledger = ledger
        self.inputs = inputs
        self.scheduler = scheduler
        self.findings: Findings | None = Findings()
        self.memo: dict[str, Branch[Any]] = {}

    def start(self, part: Callable[P, T], /, *positional: P.args, **named: P.kwargs) -> Branch[T]:
        """Begin a part of a stage beside the caller. Its steps and findings count where `result()` is called.

        If that is never called, the part only computes ahead the steps that the stage comes to later.
        """
        branch = Branch(lambda: part(*positional, **named))
        self.ledger.threads.start(branch)
        return branch

    def variant(self, changes: Mapping[str, Any]) -> Run:
        """The same run on a changed study. Its steps are recorded; its sections and exports are dropped."""
        other = copy.copy(self)
        other.study_file = self.study_file.with_changes(changes)
        other.study = other.study_file.validate()
        other.findings = None
        other.memo = {}
        return other

    def block(self, kind: type[T]) -> T:
        """The study's block of this kind, which the caller knows to be there."""
        return next(block for _, block in self.study if isinstance(block, kind))

    def refuse(self, key: str, problem: str) -> InputError:
        """An error that names the study file, and the line of a dotted key."""
        keys = tuple(int(part) if part.isdecimal() else part for part in key.split("."))
        return self.study_file.refusal(keys, problem)

    def unrefused(self, key: str, result: R | Refusal, advice: str = "") -> R:
        """A step's result, which may be a failure. Its refusal is raised at the study key that fixes it."""
        if isinstance(result, Refusal):
            raise self.refuse(key, result.refusal.json() + advice)
        return result

    def accepted(self, key: str, result: R | Failure | Refusal) -> R:
        """The same for a result that the run cannot do without, so that a failure is raised too."""
        found = self.unrefused(key, result)
        if isinstance(found, Failure):
            raise FitError(f"{key}: {found.failure.json()}")
        return found

    def source(self, name: str, kind: type[T] | tuple[type[T], ...], key: str = "sources") -> T:
        """The source that the dotted `key` names, which must be of this kind, or of one of these."""
        suitable = {label: source for label, source in self.study.sources.items() if isinstance(source, kind)}
        if name in suitable:
            return suitable[name]
        if name in self.study.sources:
            problem = (
                f"the source {name!r} is of kind {self.study.sources[name].kind}, which cannot be used here."
            )
        else:
            problem = f"there is no source {name!r}."
        raise self.refuse(
            key, f"{problem} {suggest(name, suitable) if suitable else 'Add a suitable one under sources.'}"
        )

    def files(self, location: Location) -> list[Stored]:
        """Snapshots of the files at a location, in order of name."""
        return self.inputs.files(location)

    def file(self, location: Location) -> Stored:
        """The snapshot of a location that must be one file."""
        files = self.files(location)
        if len(files) > 1:
            raise InputError(
                f"{self.study_file.path}: a pattern matches {len(files)} files ({files[0].name} to "
                f"{files[-1].name}) where one is needed. Write {{pattern: ..., take: latest}} to take the last "
                "by name."
            )
        return files[0]

    def previous_files(self, source: str, files: list[Stored]) -> list[Stored]:
        """The last different extract that passed a run of this study, if there was one."""
        if self.findings is not None:
            note(lambda: self.inputs.record.extracts.update({source: listed(files)}))

        def find() -> list[Stored]:
            with self.ledger.home.read() as connection:
                seen: set[str] = set()
                for entry in runs.of_study(connection, self.study.name):
                    # Beside a blocked extract, the next one with the same fault would look sound.
                    if entry.facts["status"] == "blocked" or entry.facts["basis"] in seen:
                        continue
                    record = runs.load(connection, entry)
                    if record.parent is not None:
                        continue
                    seen.add(entry.facts["basis"])
                    earlier = self.inputs.stored(record.extracts.get(source, []))
                    if earlier and [file.sha256 for file in earlier] != [file.sha256 for file in files]:
                        return earlier
            return []

        return self.inputs.recall(f"previous extract of {source}", find)

    def step(self, step: Step[P, R], label: str, /, *_: P.args, **arguments: P.kwargs) -> R:
        """Reuse or compute a step. Its arguments are given by keyword."""
        return self.ledger.result(Call.of(step, label, arguments), "job")

    def map(
        self, step: Step[..., R], calls: Mapping[Key, Mapping[str, Any]], label: Callable[[Key], str] = str
    ) -> dict[Key, R]:
        """The same for several sets of arguments, side by side."""
        planned = {key: Call.of(step, label(key), arguments) for key, arguments in calls.items()}
        for call in planned.values():
            self.ledger.start(call, "job")
        return {key: self.ledger.result(call, "job") for key, call in planned.items()}

    def inline(self, step: Step[P, R], label: str, /, *_: P.args, **arguments: P.kwargs) -> R:
        """The same for a step too quick to be worth a Prefect task."""
        return self.ledger.result(Call.of(step, label, arguments), "inline")

    def lookup(self, step: Step[P, R], label: str, /, *_: P.args, **arguments: P.kwargs) -> R | None:
        """A step's stored result, for work that is computed elsewhere and handed to `record`."""
        return self.ledger.lookup(Call.of(step, label, arguments))

    def record(
        self,
        step: Step[P, R],
        label: str,
        computed: R,
        seconds: float,
        /,
        *_: P.args,
        **arguments: P.kwargs,
    ) -> R:
        call = Call.of(step, label, arguments)
        result = self.ledger.record(call, computed, seconds)
        self.ledger.executor.link(call.reads, result.hashes.values())
        self.ledger.lookup(call)
        return result

    def progress(self, label: str, done: int, total: int) -> None:
        """Report on long work, which ends here if the run no longer wants it."""
        self.ledger.threads.require_wanted()
        self.ledger.watcher.advanced(label, done, total)

    def export(self, name: str, rows: Stored[pl.DataFrame] | None) -> None:
        """Add a stored frame, if the step gave one, to a CSV file of `--out` and of any release."""
        if (findings := self.findings) is not None and rows is not None:
            note(lambda: findings.exports.setdefault(name, {}).update({rows.sha256: rows}))

    def section(self, drawn: SectionStep[P], label: str, /, *_: P.args, **arguments: P.kwargs) -> None:
        """Add a section to the report. Drawing it is a step like any other, but the stage does not wait for it."""
        if (findings := self.findings) is None:
            return
        call = Call.of(drawn.step, label, arguments)
        self.ledger.start(call, "drawing")

        def add() -> None:
            section = self.ledger.enter_now(call, "drawing").section
            findings.sections[section.sha256] = section.json()

        note(add)

    def gate(self, result: SuiteResult, subject: str, *, chapter: str = "data") -> None:
        """Report a step's `quality` output, and stop the run if a rule blocks."""
        self.export("quality.csv", result.quality)
        self.section(
            quality_section,
            f"Report on the checks of {subject}",
            quality=result.quality,
            subject=subject,
            chapter=chapter,
        )
        if message := blocking_message(result.quality, subject):
            raise GateError(message)


def once(stage: Callable[Concatenate[Run, P], T]) -> Callable[Concatenate[Run, P], T]:
    """Remember a stage's answer, so that a later stage can simply call the earlier ones that it needs."""

    @functools.wraps(stage)
    def remembered(run: Run, /, *positional: P.args, **named: P.kwargs) -> T:
        key = repr((stage.__module__, stage.__name__, describe(positional), describe(named)))
        return run.memo.setdefault(key, Branch(lambda: stage(run, *positional, **named))).result()

    return remembered
