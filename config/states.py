"""Sources of event histories, and the states block of a study."""

from __future__ import annotations

from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from .base import Settings, ordered
from .causes import free_names, rising
from .dates import Day
from .files import FileFormat
from .lives import Carried, Code, Unit
from .portfolio import Law
from .remote import Location

Time = Annotated[float, Field(ge=0, le=150)]
Limits = Annotated[list[Time], Field(min_length=2), AfterValidator(rising)]
# Names that the histories, their checks or the results already give a meaning.
TAKEN = (
    *("source", "file", "row", "id", "life", "sex", "from", "to", "at", "start", "stop", "origin", "state"),
    *("time", "age", "date", "duration", "group", "reason", "since", "birth", "entry_age", "zero", "place"),
    *("enters", "opening", "unclosed", "afresh", "moves", "tied", "broken", "whole", "readable", "listed"),
    *("allowed", "follows", "in_order", "plausible", "has_entry", "has_end", "classed", "rule", "status"),
)


class HistoriesColumns(Settings):
    """The header of each field. Give the time of a row by one of `date`, `age` and `time`."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    id: str | None = None
    """The number that joins a life's rows. It is never shown."""
    from_: str | None = Field(default=None, alias="from")
    """The state that is left. A blank marks entry into observation. Without this column, each row leaves the
    state of the row before, and a life's first row is its entry."""
    to: str | None = None
    """The state that is entered. A blank, a `censored` code or the same state again ends the observation."""
    date: str | None = None
    """The date of the event."""
    age: str | None = None
    """The exact age at the event, in `unit`."""
    time: str | None = None
    """The time from entry to the event, in `unit`."""
    start: str | None = None
    """For one row a spell: when the spell began, measured as the event is."""
    birth_date: str | None = None
    """Needed with `date` when the clock is age."""
    entry_age: str | None = None
    """Age at entry in years; needed with `time` when the clock is age."""
    duration: str | None = None
    """The time already spent in the first state at entry, in `unit`."""
    sex: str | None = None
    """The sex."""


class EventColumns(Settings):
    """The two columns that say whether and when a life entered a state."""

    time: str
    """The time from entry to the event, or to the end of observation, in `unit`."""
    status: str
    """1, `true` or `yes` if the event happened; 0, `false` or `no` if it did not."""


class HistoriesSource(Settings):
    """Event histories: one row an event, a spell or a life."""

    kind: Literal["histories"]
    """Moves between states."""
    path: Location
    """The file, or a pattern, address or query."""
    format: FileFormat = FileFormat()
    """How the files were saved, where they do not show it."""
    columns: HistoriesColumns = HistoriesColumns()
    """Which column holds each field."""
    events: dict[str, EventColumns] = {}
    """For one row a life: the columns of each state that can be entered. Lives start in the first state."""
    factors: Carried = {}
    """Further columns to carry as categories: a list of headers, or `{name: header}`."""
    unit: Unit = "years"
    """The unit of ages, times and durations in the file."""
    censored: list[Code] = ["censored", "cens"]
    """The codes in `to` that end the observation."""
    extract_date: Day | None = None
    """The last day covered. A history without a closing row is observed to the end of that day."""

    @property
    def measure(self) -> Literal["date", "age", "time"]:
        return "date" if self.columns.date else "age" if self.columns.age else "time"

    @property
    def categories(self) -> dict[str, str]:
        return dict(self.factors) if isinstance(self.factors, dict) else {name: name for name in self.factors}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        columns = self.columns
        times = [name for name in (columns.date, columns.age, columns.time) if name]
        faults = {
            "with events each row is one life; remove from, to, start, date, age and time from columns": (
                self.events and (times or columns.from_ or columns.to or columns.start)
            ),
            "map columns.id, columns.to and one of columns.date, columns.age and columns.time": (
                not self.events and not (columns.id and columns.to and len(times) == 1)
            ),
            "columns.start goes with columns.from; map it": columns.start and not columns.from_,
            "birth_date and extract_date go with columns.date; remove them": (
                (columns.birth_date or self.extract_date) and not columns.date
            ),
            "entry_age goes with times since entry; remove it": columns.entry_age and self.measure != "time",
            "unit has no effect on dates; remove it": (
                columns.date and self.unit != "years" and not columns.duration
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self

    @model_validator(mode="after")
    def _factors_can_be_printed(self) -> Self:
        personal = {name.casefold() for name in (self.columns.id, self.columns.birth_date) if name}
        if personal & {header.casefold() for header in self.categories.values()}:
            raise ValueError("an id or a birth date would be printed as a factor; remove it from factors")
        free_names(self.categories, TAKEN)
        return self


class Transition(Settings):
    """An allowed move, and the model of its intensity: by default constant within each band of the clock."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    from_: str = Field(alias="from")
    """The state that is left."""
    to: str
    """The state that is entered."""
    law: str | None = None
    """Any law of `portfolio.models`, such as `constant`, `gompertz` or `makeham`, in place of the bands."""
    r: int | None = Field(default=None, ge=0, le=4)
    """For the laws `gm` and `lgm`: the terms of the added polynomial."""
    s: int | None = Field(default=None, ge=1, le=8)
    """For the laws `gm` and `lgm`: the terms of the polynomial in the exponent."""
    span: Annotated[tuple[Time, Time], AfterValidator(ordered)] | None = None
    """For the law `hermite`: the two ends of the spline."""
    durations: Annotated[list[Time], Field(min_length=2), AfterValidator(rising)] | None = None
    """The years in the state at which each band of duration starts, from 0. Each band has a factor on the
    intensity, which makes the model semi-Markov."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.from_ == self.to:
            raise ValueError("a transition joins two different states")
        laws = get_args(Law.model_fields["law"].annotation)
        if self.law is not None and self.law not in laws:
            raise ValueError(f"there is no law {self.law!r}; choose from {', '.join(laws)}")
        if ((self.r, self.s) != (None, None) and self.law not in ("gm", "lgm")) or (
            self.span and self.law != "hermite"
        ):
            raise ValueError("r and s belong to the laws gm and lgm, and span to hermite; remove them")
        if self.durations and self.durations[0] != 0:
            raise ValueError("durations start at 0, as in [0, 0.5, 1, 2]")
        return self


class Start(Settings):
    """Where the occupancy probabilities start."""

    state: str | None = None
    """By default the first state."""
    at: Time | None = None
    """The age or time. By default the first whole year at which enough lives are at risk in that state."""


class Policy(Settings):
    """A policy to value by Thiele's equations. Yearly amounts are paid continuously."""

    term: Annotated[tuple[Time, Time], AfterValidator(ordered)]
    """The age, or time since entry, at which it starts and at which it ends."""
    interest: float = Field(gt=-1, lt=1)
    """The annual effective rate: 0.03 for 3%."""
    state: str | None = None
    """The state at issue; by default the first."""
    annuities: dict[str, float] = {}
    """The yearly benefit while in each state."""
    deferred: float = Field(default=0.0, ge=0)
    """The years that must be spent in a state, each time, before its annuity starts."""
    lump_sums: dict[str, float] = {}
    """The benefit on each transition, by its name."""
    maturity: dict[str, float] = {}
    """The benefit at the end of the term in each state."""
    premiums: dict[str, float] | None = None
    """The yearly premium while in each state. By default the net premium, paid in the state at issue."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.annuities or self.lump_sums or self.maturity) or self.term[0] == self.term[1]:
            raise ValueError("a policy needs a term of some length, and annuities, lump_sums or maturity")
        if self.deferred and not self.annuities:
            raise ValueError("deferred delays the annuities; give some, or remove it")
        return self


class States(Settings):
    """A multiple-state model."""

    source: str
    """A `histories` source; or a `lives` source, which stands for the whole portfolio and its status codes."""
    states: Annotated[list[str], Field(min_length=2, max_length=30)]
    """The states. Lives start in the first unless their history says otherwise."""
    codes: dict[str, list[Code]] = {}
    """The source's codes for each state, besides its name. A portfolio's other exits end the observation."""
    death: str | None = None
    """For a portfolio: the state of the deaths whose status has no other; by default `dead`."""
    transitions: Annotated[dict[str, Transition], Field(min_length=1)]
    """The allowed moves, by name. Moves at one time are taken in this order."""
    clock: Literal["age", "time"] = "age"
    """Age, or time since entry. Both are in years."""
    bands: Annotated[float, Field(ge=0.05)] | Limits = 5.0
    """The width in years of the bands of the clock, or their limits. Limits also cut the observation."""
    by: list[str] = []
    """`sex` or factors of the source. Each combination is estimated on its own."""
    start: Start = Start()
    """The state and the time from which a life is followed."""
    policies: dict[str, Policy] = {}
    """Policies to value, by name."""

    @property
    def moves(self) -> dict[str, tuple[str, str]]:
        return {name: (move.from_, move.to) for name, move in self.transitions.items()}

    @model_validator(mode="after")
    def _each_listed_once(self) -> Self:
        moves = self.moves
        labels = [
            label
            for state in self.states
            for label in {text.strip().casefold() for text in (state, *self.codes.get(state, []))}
        ]
        if len(set(labels)) < len(labels):
            raise ValueError("two states share a name or a code; give each its own")
        if len(set(moves.values())) < len(moves) or len(set(self.by)) < len(self.by):
            raise ValueError("a transition or a factor is listed twice; list each once")
        return self

    @model_validator(mode="after")
    def _states_are_known(self) -> Self:
        moves = self.moves
        starts = {"start": self.start.state or self.states[0]}
        users = {"codes": list(self.codes), "death": [self.death] if self.death else []}
        users |= {f"the transition {k}": list(v) for k, v in moves.items()}
        for name, policy in self.policies.items():
            starts[f"the policy {name}"] = policy.state or self.states[0]
            users[f"the policy {name}"] = [*policy.annuities, *policy.maturity, *(policy.premiums or {})]
            if unknown := set(policy.lump_sums) - set(moves):
                raise ValueError(
                    f"the policy {name} pays on {min(unknown)!r}, but the transitions are {', '.join(moves)}"
                )
        for user, names in [*users.items(), *((user, [state]) for user, state in starts.items())]:
            if unknown := set(names) - set(self.states):
                raise ValueError(
                    f"{user} names {min(unknown)!r}, but the states are {', '.join(self.states)}"
                )
        if alone := set(self.states) - {state for move in moves.values() for state in move}:
            raise ValueError(
                f"no transition enters or leaves the state {min(alone)!r}; add one, or remove it"
            )
        for user, state in starts.items():
            if state not in {move[0] for move in moves.values()}:
                raise ValueError(
                    f"{user} is in the state {state!r}, which no transition leaves; name another"
                )
        return self
