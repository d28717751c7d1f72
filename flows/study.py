"""Carry a study through its stages, and record the run."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..actuarial.errors import GateError
from ..config.keys import within
from ..config.loading import StudyFile, parse_changes
from ..config.study import Study
from ..expectations import rules
from ..reports.layout.blocks import by_stake
from ..tasks.exports import export_step
from ..warehouse import log, runs, steps
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .causes import stage as causes
from .change import change_stage
from .checking import check_other_sources, unread_sources
from .engine.branches import Threads, worker_count
from .engine.executors import Executor
from .engine.inputs import Inputs
from .engine.ledger import Ledger, Watcher
from .engine.process import one_import_at_a_time
from .engine.run import Findings, Run
from .exploring import explore_portfolio
from .population import stage as population
from .portfolio import stage as portfolio
from .shocks import shocks_stage
from .solvency import stage as solvency
from .states import stage as states
from .table import stage as table
from .table.review import finishes_a_table, review_table


@dataclass(frozen=True)
class Stage:
    """What is done for one block of a study.

    `preflight` refuses bad settings before the long work. `quality` is all that `check` does. `work` is the rest.
    The stages work side by side, but for one that comes `after_others`.
    """

    block: str
    preflight: Callable[[Run], None]
    quality: Callable[[Run], None]
    work: Callable[[Run], None]
    title: str = ""
    after_others: bool = False


STAGES = (
    Stage(
        "population",
        population.population_preflight,
        population.population_quality,
        population.population_stage,
    ),
    Stage("portfolio", portfolio.portfolio_preflight, portfolio.portfolio_quality, portfolio.portfolio_stage),
    Stage("table", table.table_preflight, table.table_quality, table.table_stage),
    Stage("causes", causes.causes_preflight, causes.causes_quality, causes.causes_stage),
    Stage("states", states.states_preflight, states.states_quality, states.states_stage),
    Stage("solvency", solvency.solvency_preflight, solvency.solvency_quality, solvency.solvency_stage),
    # Last, since it sets the results of the others beside those without the shock years.
    Stage(
        "population",
        population.population_preflight,
        population.population_quality,
        shocks_stage,
        "Shock years",
        after_others=True,
    ),
)


@dataclass(frozen=True)
class Request:
    """With `earlier`, inputs are those stored by that run. With `fresh`, no step is reused."""

    source: StudyFile
    actor: str
    check_only: bool = False
    scheduler: str | None = None
    earlier: RunRecord | None = None
    changes: list[str] = field(default_factory=list)
    reason: str | None = None
    fresh: bool = False

    @classmethod
    def of(cls, path: Path, changes: list[str], actor: str, **others: Any) -> Request:
        return cls(
            StudyFile.read(path).with_changes(parse_changes(changes)), actor, changes=changes, **others
        )

    @classmethod
    def repeating(cls, earlier: RunRecord, changes: list[str], actor: str, **others: Any) -> Request:
        source = StudyFile(Path(earlier.study_file), earlier.settings).with_changes(parse_changes(changes))
        return cls(
            source, actor, earlier.check_only, earlier=earlier, changes=changes, fresh=not changes, **others
        )

    def validate(self) -> Study:
        """The refusals that need no data."""
        study = self.source.validate()
        rules.validate(study.quality)
        for key in study.reasons:
            # A stored run may have had the key removed by --set.
            if self.earlier is None and not self.source.has(key):
                raise self.source.refusal(
                    ("reasons", key), "the study sets no such key. Set it, or correct its name."
                )
        blocks = dict.fromkeys(stage.block for stage in STAGES)
        if all(getattr(study, block) is None for block in blocks):
            raise self.source.refusal(
                (), f"the study asks for nothing. Add one of the blocks {', '.join(blocks)}."
            )
        return study


@contextmanager
def opened(request: Request, home: Home, executor: Executor, watcher: Watcher) -> Iterator[Run]:
    """A run that is ready for its stages. Finished steps are kept however it ends."""
    study = request.validate()
    earlier = request.earlier
    changes = [change.partition("=")[0].strip() for change in request.changes]
    inherited = earlier.overrides if earlier else {}
    standing = {key: why for key, why in inherited.items() if not any(within(key, new) for new in changes)}
    record = RunRecord(
        id=runs.new_id(),
        study=study.name,
        actor=request.actor,
        started_at=log.now(),
        study_file=request.source.path.absolute().as_posix(),
        settings=request.source.settings,
        code=steps.code_hash(),
        versions=steps.library_versions(),
        environment=steps.environment(),
        synthetic=study.synthetic,
        check_only=request.check_only,
        parent=earlier.id if earlier else None,
        reason=request.reason,
        changes=changes,
        overrides=standing | dict.fromkeys(changes, request.reason or ""),
    )
    executor.name(f"{record.study} {record.id}")
    threads = Threads(worker_count())
    with home.scratch() as scratch, one_import_at_a_time():
        content = request.source.content
        record.study_copy = earlier.study_copy if earlier else home.raw.put("study", content, scratch).sha256
        ledger = Ledger(home, scratch, executor, threads, watcher, fresh=request.fresh)
        inputs = Inputs(home, record, scratch, executor, earlier)
        try:
            with threads.running():
                yield Run(request.source, study, ledger, inputs, request.scheduler)
        finally:
            ledger.flush()


@contextmanager
def reopened(stored: RunRecord, home: Home, watcher: Watcher) -> Iterator[Run]:
    """A run on stored settings and inputs, for its table and its reserve. It reports and records nothing."""
    settings = stored.settings | {"table": stored.settings.get("table") or {}}
    request = Request(StudyFile(Path(stored.study_file), settings), stored.actor, earlier=stored)
    with opened(request, home, Executor(), watcher) as run:
        run.findings = None
        yield run


def carry_out(request: Request, home: Home, executor: Executor, watcher: Watcher) -> RunRecord:
    """A run that a gate stops is recorded as blocked. One refused for bad input is not recorded."""
    record = _recorded(request, home, executor, watcher)
    executor.log(*record.attention, level=logging.WARNING)
    if record.message:
        executor.log(record.message, level=logging.ERROR)
    executor.log(
        f"Run {record.id} is {record.status}: {record.steps_computed} steps computed, {record.steps_reused} reused."
    )
    return record


def _recorded(request: Request, home: Home, executor: Executor, watcher: Watcher) -> RunRecord:
    with opened(request, home, executor, watcher) as run:
        record = run.inputs.record
        findings = run.findings or Findings()
        try:
            with _settling(run):
                _pass_through(run, check_only=request.check_only)
            record.status = "checked" if request.check_only else "done"
        except GateError as stop:
            record.status = "blocked"
            record.message = str(stop)
            run.ledger.threads.halt()
        with _announced(run, "Report and files"):
            exported = {name: len(parts) for name, parts in findings.exports.items()}
            _export(run, findings, list(exported))
            if record.status == "done":
                # It reads the exported table, and may add a file of its own.
                with _settling(run):
                    change_stage(run, findings.headlines(), lambda stored: reopened(stored, home, watcher))
                grown = [name for name, parts in findings.exports.items() if len(parts) != exported.get(name)]
                _export(run, findings, grown)
        run.ledger.threads.halt()
        _summarise(record, findings, run.ledger)
        with home.write() as connection:
            run.ledger.save(connection)
            record.same_as = runs.same_as(connection, record)
            runs.save(connection, record)
    return record


@contextmanager
def _settling(run: Run) -> Iterator[None]:
    """Afterwards, the record and the findings hold all that was found, or all that came before a gate."""
    try:
        yield
    except GateError:
        run.ledger.threads.settle()
        raise
    run.ledger.threads.settle()


@contextmanager
def _announced(run: Run, title: str) -> Iterator[None]:
    start = time.monotonic()
    with run.ledger.watcher.stage(title):
        yield
    run.ledger.executor.log(f"{title}: done after {time.monotonic() - start:.1f} s.")


def _pass_through(run: Run, *, check_only: bool) -> None:
    stages = [stage for stage in STAGES if getattr(run.study, stage.block) is not None]
    if check_only:
        _side_by_side(run, [stage for stage in stages if not stage.after_others], lambda stage: stage.quality)
        run.ledger.threads.settle()
        check_other_sources(run)
        return
    for stage in stages:
        stage.preflight(run)
    review = run.start(review_table, run) if finishes_a_table(run) else None
    if run.study.portfolio:
        run.start(explore_portfolio, run)
    for later in (False, True):
        _side_by_side(
            run, [stage for stage in stages if stage.after_others == later], lambda stage: stage.work
        )
    if review:
        review.result()


def _side_by_side(run: Run, stages: list[Stage], part: Callable[[Stage], Callable[[Run], None]]) -> None:
    def carry(stage: Stage) -> None:
        with _announced(run, stage.title or stage.block.capitalize()):
            part(stage)(run)

    for branch in [run.start(carry, stage) for stage in stages]:
        branch.result()


def _export(run: Run, findings: Findings, names: list[str]) -> None:
    def write(name: str) -> dict[str, str]:
        parts = list(findings.exports[name].values())
        return run.inline(export_step(name), f"Write {name}", name=name, parts=parts).hashes

    for name, written in {name: run.start(write, name) for name in names}.items():
        run.inputs.record.outputs[name] = written.result()
    run.ledger.threads.settle()


def _summarise(record: RunRecord, findings: Findings, ledger: Ledger) -> None:
    sections = findings.by_chapter()
    record.sections = list(sections)
    record.headlines = findings.headlines()
    # The inputs may have left notes of their own.
    record.attention += by_stake(sections.values())
    if record.status == "done":
        record.attention += [
            f"No block uses the source {name}, so it was neither read nor checked."
            for name in unread_sources(record)
        ]
    record.steps = list(ledger.used.values())
    record.steps_reused = sum(step["reused"] for step in record.steps)
    record.steps_computed = len(record.steps) - record.steps_reused
    record.finished_at = log.now()
