"""The states block: histories, intensities, occupancy probabilities and policy values."""

from __future__ import annotations

from datetime import date

from ...actuarial.errors import FitError, GateError
from ...actuarial.states.sequences import HistoryLayout
from ...config.lives import LivesSource
from ...config.states import HistoriesSource, States
from ...extracts.sources.histories import DAYS_A_YEAR, code_of
from ...reports.states import model as report
from ...tasks.states import histories as state_histories
from ...tasks.states import model as states
from ...tasks.states.model import FailedIntensity, FittedIntensity, StateGraph
from ...tasks.step import Stored, among
from ..engine.run import Run, once
from ..sources.lives import portfolio_lives
from ..sources.lives_checks import check_cells_by


def states_preflight(run: Run) -> None:
    """Refuse settings that the source cannot serve, before any file is read."""
    block, source = _block(run), _source(run)
    if isinstance(source, LivesSource):
        _check_portfolio(run)
        return
    key = f"sources.{block.source}"
    columns = source.columns
    if block.death:
        raise run.refuse(
            "states.death", "this is for a portfolio; histories name their own states. Remove it."
        )
    needed = {"date": "birth_date", "time": "entry_age"}.get(source.measure)
    if block.clock == "age" and needed and not getattr(columns, needed):
        raise run.refuse(f"{key}.columns", f"the clock is age. Map {needed}, or set `states.clock: time`.")
    if unknown := [state for state in source.events if code_of(state) not in _codes(block)]:
        raise run.refuse(f"{key}.events", f"{unknown[0]!r} is not a state. Use {', '.join(block.states)}.")
    if "censored" in source.model_fields_set and set(map(code_of, source.censored)) & set(_codes(block)):
        raise run.refuse(f"{key}.censored", "a code is also that of a state. Keep it in one place.")
    factors = [*(["sex"] if columns.sex else []), *source.categories]
    if unknown := [name for name in block.by if name not in factors]:
        raise run.refuse("states.by", f"the source has no factor {unknown[0]!r}. Map it under {key}.")


def states_quality(run: Run) -> None:
    states_preflight(run)
    state_spells(run)


def states_stage(run: Run) -> None:
    block, (spells, notes) = _block(run), state_spells(run)
    scheme = StateGraph(block.states, block.moves)
    calls = {
        name: {
            "spells": spells,
            "scheme": scheme,
            "name": name,
            "transition": transition,
            "bands": block.bands,
        }
        for name, transition in block.transitions.items()
    }
    results = run.map(states.fit_intensity, calls, label=lambda name: f"Fit the transition {name}")
    for result in results.values():
        run.export("intensities.csv", result.cells)
        run.export("models.csv", result.models)
        if isinstance(result, FittedIntensity):
            run.export("coefficients.csv", result.coefficients)
    run.section(
        report.intensities_section,
        "Report on the transitions",
        results=results,
        transitions=block.transitions,
        clock=block.clock,
        notes=notes,
    )
    failed = among(results, FailedIntensity)
    if failed and (block.policies or len(failed) == len(results)):
        name, first = next(iter(failed.items()))
        raise FitError(f"The transition {name} cannot be fitted. {first.failure.json()}")
    fits = {} if failed else {name: result.fit for name, result in among(results, FittedIntensity).items()}
    found = run.step(
        states.state_occupancy,
        "Find the occupancy probabilities",
        spells=spells,
        scheme=scheme,
        start=block.start,
        bands=block.bands,
        fits=fits,
    )
    run.export("occupancy.csv", found.occupancy)
    run.export("incidence.csv", found.incidence)
    state = block.start.state or block.states[0]
    run.section(
        report.occupancy_section, "Report on the occupancy", found=found, state=state, clock=block.clock
    )
    for name, policy in block.policies.items():
        valued = run.step(
            states.value_policy, f"Value {name}", scheme=scheme, fits=fits, name=name, policy=policy
        )
        run.export("state_policies.csv", valued.summary)
        run.export("state_policy_values.csv", valued.values)
        run.section(
            report.policy_section,
            f"Report on {name}",
            valued=valued,
            policy=policy,
            cells=[result.cells for result in results.values()],
            clock=block.clock,
            transitions=block.transitions,
        )


@once
def state_spells(run: Run) -> tuple[Stored, Stored]:
    """The gated spells (life, group, from, to, start, stop, duration), and notes on how they were read."""
    block, source = _block(run), _source(run)
    if isinstance(source, LivesSource):
        exits = run.step(
            state_histories.portfolio_histories,
            "Sort the portfolio's exits into states",
            lives=portfolio_lives(run).spells,
            first=block.states[0],
            codes=_codes(block),
            death=block.death or "dead",
            exits=[target for _, target in block.moves.values()],
            clock=block.clock,
            by=block.by,
        )
        return exits.spells, exits.notes
    read = run.step(
        state_histories.read_history_files,
        f"Read {block.source}",
        files=run.files(source.path),
        source=source,
        codes=_codes(block),
    )
    layout = HistoryLayout(
        block.states,
        block.moves,
        block.clock,
        source.measure,
        has_from=source.columns.from_ is not None,
        has_start=source.columns.start is not None,
        one_row_a_life=bool(source.events),
        end=((source.extract_date - date(1970, 1, 1)).days + 1) / DAYS_A_YEAR
        if source.extract_date
        else None,
        by=block.by,
    )
    checked = run.step(
        state_histories.check_histories,
        f"Check {block.source}",
        rows=read.rows,
        layout=layout,
        quality=run.study.quality.of("histories", block.source),
        source=block.source,
    )
    run.export("quarantine.csv", checked.quarantine)
    run.gate(checked, f"the histories in {block.source}")
    if not checked.count.json():
        raise GateError(f"No history in {block.source} has any time observed. See quarantine.csv.")
    return checked.spells, read.notes


def _block(run: Run) -> States:
    assert run.study.states is not None
    return run.study.states


def _source(run: Run) -> HistoriesSource | LivesSource:
    return run.source(_block(run).source, (HistoriesSource, LivesSource), "states.source")


def _codes(block: States) -> dict[str, str]:
    return {code_of(code): state for state in block.states for code in (state, *block.codes.get(state, []))}


def _check_portfolio(run: Run) -> None:
    block = _block(run)
    portfolio = run.study.portfolio
    if portfolio is None or block.source not in portfolio.sources:
        raise run.refuse(
            "states.source",
            f"lives are observed by the portfolio. Add `portfolio: {{source: {block.source}}}`.",
        )
    if later := [name for name, (origin, _) in block.moves.items() if origin != block.states[0]]:
        raise run.refuse(
            f"states.transitions.{later[0]}",
            f"a portfolio shows only exits from the first state, {block.states[0]}. Use a source of histories.",
        )
    if portfolio.late_reporting and portfolio.late_reporting.method == "scale":
        raise run.refuse(
            "portfolio.late_reporting",
            "scaling allows for deaths alone, not for other exits. Use `method: drop`.",
        )
    if "duration" in block.by:
        raise run.refuse(
            "states.by", "duration changes within a spell. Give a transition `durations` instead."
        )
    check_cells_by(run, portfolio, [name for name in block.by if name != "sex"], "states.by")
