"""The reader of histories, and what makes one impossible."""

from datetime import date

import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.states.sequences import FLAGS, HistoryLayout, sequenced, spells_of
from graduant.config.states import HistoriesSource
from graduant.extracts.sources.histories import read_histories

STATES = ["well", "ill", "dead"]
MOVES = {
    "onset": ("well", "ill"),
    "death": ("well", "dead"),
    "cure": ("ill", "well"),
    "fatal": ("ill", "dead"),
}
YEAR = 365.242


@pytest.fixture
def read(tmp_path):
    def run(text, clock="age", **settings):
        """The header of each column is the name of its field."""
        (tmp_path / "events.csv").write_text(text.replace(" ", "\n") + "\n")
        header = text.split()[0].split(",")
        settings.setdefault("columns", {name: name for name in header})
        source = HistoriesSource(kind="histories", path="events.csv", **settings)
        rows, _ = read_histories(
            tmp_path / "events.csv", "events.csv", source, {s: s for s in STATES} | {"2": "ill"}
        )
        end = source.extract_date and ((source.extract_date - date(1970, 1, 1)).days + 1) / YEAR
        by = ["sex"] if "sex" in header else []
        layout = HistoryLayout(
            STATES,
            MOVES,
            clock,
            source.measure,
            "from" in header,
            "start" in header,
            bool(source.events),
            end,
            by,
        )
        events = sequenced(rows, layout)
        faults = {flag for flag in FLAGS if not events[flag].all()}
        faults |= {"repeat"} if events["ends on a repeat"].any() else set()
        return (
            faults
            or spells_of(events, layout)
            .select("from", "to", pl.col("start", "stop", "duration").round(4))
            .rows()
        )

    return run


ILL_THEN_DEAD = [("well", "ill", 40, 42, 0), ("ill", "dead", 42, 45, 0)]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("id,from,to,age a,ill,dead,45 a,,well,40 a,WELL,2.0,42", {}),
        ("id,to,age a,well,40 a,02,42 a,dead,45", {}),
        ("id,from,to,start,age a,well,ill,40,42 a,ill,dead,42,45", {}),
        ("id,to,age a,well,40 a,ill,42 a,dead,45", {}),
        ("id,from,to,time,entry_age a,well,ill,24,40 a,ill,dead,60, a,dead,,70,", {"unit": "months"}),
        ("id,to,time,entry_age a,ill,2,40 a,dead,5,40", {}),
        (
            "age,t1,s1,t2,s2 40,2,1,5,yes",
            {
                "columns": {"entry_age": "age"},
                "events": {"ill": {"time": "t1", "status": "s1"}, "dead": {"time": "t2", "status": "s2"}},
            },
        ),
    ],
)
def test_every_layout_gives_the_same_spells(read, text, settings):
    assert read(text, **settings) == ILL_THEN_DEAD


def test_two_moves_at_one_time_are_taken_in_the_declared_order(read):
    assert read("id,from,to,age a,,well,40 a,ill,dead,42 a,well,ill,42") == [
        ("well", "ill", 40, 42, 0),
        ("ill", "dead", 42, 42, 0),
    ]
    # Death is declared before the cure, but only the other order joins up.
    assert read("id,from,to,age a,,ill,40 a,well,dead,42 a,ill,well,42") == [
        ("ill", "well", 40, 42, None),
        ("well", "dead", 42, 42, 0),
    ]


def test_a_stay_of_no_length_in_a_status_file_ends_where_it_began(read):
    assert read("id,to,age a,well,40 a,well,42 a,ill,42 a,dead,45") == [
        ("well", "ill", 40, 42, 0),
        ("ill", "well", 42, 42, 0),
        ("well", "dead", 42, 45, 0),
    ]
    assert read("id,to,age a,well,40 a,dead,42 a,well,42")[-1][:2] == ("well", "dead")
    # Timed from entry, a life starts in the first state without a row to say so.
    assert read("id,to,time a,ill,2 a,well,2 a,dead,5", "time") == [
        ("well", "ill", 0, 2, 0),
        ("ill", "well", 2, 2, 0),
        ("well", "dead", 2, 5, 0),
    ]


def test_a_spell_without_an_end_runs_to_the_extract_date(read):
    text = "id,from,to,start,date a,well,dead,2020-01-01,2020-02-01 b,well,,2020-01-01,"
    assert read(text, "time", extract_date="2020-12-31")[1] == ("well", None, 0, round(366 / YEAR, 4), 0)
    assert read(text, "time") == read(text + "soon", "time", extract_date="2020-12-31") == {"readable"}


def test_a_repeated_status_that_cuts_a_history_short_is_pointed_out(read):
    text = "id,to,date a,well,2020-01-01 a,well,2020-06-30"
    assert read(text, "time", extract_date="2020-12-31") == {"repeat"}
    assert read(text, "time", extract_date="2020-06-30") == read(text, "time")


def test_durations_run_on_through_a_visit_and_are_lost_in_a_gap(read):
    text = "id,from,to,age,duration a,,ill,40,3 a,ill,ill,41, a,ill,cens,42, a,,ill,44, a,ill,,45,"
    assert read(text) == [("ill", None, 40, 41, 3), ("ill", None, 41, 42, 4), ("ill", None, 44, 45, None)]


def test_by_dates_a_move_falls_at_noon_and_an_open_history_runs_to_the_extract_date(read):
    text = "id,from,to,date,birth_date a,,well,2020-01-01,1980-01-01 a,well,ill,2020-01-01,1980-01-01"
    entry, noon, end = (round(days / YEAR, 4) for days in (14_610, 14_610.5, 14_976))
    assert read(text, extract_date="2020-12-31") == [
        ("well", "ill", entry, noon, 0),
        ("ill", None, noon, end, 0),
    ]
    assert read(text, "time", extract_date="2020-12-31")[1][2:4] == (0.0014, round(366 / YEAR, 4))
    assert read(text, extract_date="2019-12-31") == {"plausible"}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("id,from,to,age a,,well,40 a,well,dead,soon", "readable"),
        ("id,from,to,start,age ,well,dead,40,41", "readable"),
        ("id,from,to,age a,,well,40 a,well,dead,41 a,dead,well,42 a,well,,43", "allowed"),
        ("id,from,to,age a,,dead,40", "allowed"),
        ("id,from,to,age a,,well,40 a,ill,dead,42", "follows"),
        ("id,from,to,age a,,well,40 a,well,dead,42 a,well,dead,42", "follows"),
        ("id,from,to,age a,,well,40 a,well,,41 a,well,dead,42", "follows"),
        ("id,from,to,start,age a,well,dead,40,42 a,well,,50,51", "follows"),
        ("id,from,to,start,age a,well,ill,40,42 a,ill,dead,41,45", "in_order"),
        ("id,from,to,start,age a,well,dead,42,40", "in_order"),
        ("id,from,to,start,age a,well,dead,480,500", "plausible"),
        ("id,from,to,time,entry_age a,well,dead,3,", "plausible"),
        ("id,from,to,age a,well,dead,42", "has_entry"),
        ("id,from,to,age a,,well,40 a,well,ill,42", "has_end"),
        ("id,from,to,age,sex a,,well,40,F a,well,dead,42,M", "classed"),
    ],
)
def test_impossible_histories(read, text, fault):
    assert read(text) == {fault}


def test_an_undeclared_state_and_a_wrong_column(read):
    assert read("id,from,to,age a,,well,40 a,well,abroad,42") == {"listed"}
    with pytest.raises(InputError, match="holds none of the study's states"):
        read("id,from,to,age a,,7,40 a,7,8,42")
