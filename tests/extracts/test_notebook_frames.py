"""Frames as a notebook has them."""

import datetime as dt

import pandas as pd
import polars as pl
import pytest

from graduant.actuarial import Experience, Histories, InputError, Lives

CELLS = pd.DataFrame({"age": [60, 61], "year": 2020, "deaths": [5, 7], "exposure": 100.0})


def test_an_index_a_lazy_frame_and_a_column_of_notes_are_taken():
    for frame in (
        CELLS.groupby(["age", "year"]).sum(),
        pl.from_pandas(CELLS).lazy(),
        CELLS.assign(n=[1, "a"]),
    ):
        assert Experience.from_frame(frame).deaths.tolist() == [[5], [7]]


def test_a_run_s_exposure_keeps_its_kind():
    assert Experience.from_frame(CELLS.assign(kind="initial")).kind == "initial"


def test_categories_stay_factors_in_their_order():
    spells = pd.DataFrame({"entry_age": 60.0, "exit_age": [61.0, 62, 63], "died": True})
    spells = spells.assign(band=pd.Categorical([1, 3, 3], [3, 2, 1]), size=pd.cut([1, 2, 3], [0, 1, 5]))
    schema = Lives.from_frame(spells).frame.schema
    assert (schema["band"], schema["size"]) == (pl.Enum(["3", "1"]), pl.Enum(["(0, 1]", "(1, 5]"]))
    assert spells["band"].cat.categories.to_list() == [3, 2, 1]


def test_numbered_states_are_read_and_dates_are_not_taken_for_years():
    spells = pd.DataFrame({"life": [1, 2], "from": 0, "to": [1, None], "start": 0, "stop": 2})
    assert Histories.from_frame(spells, ["0", "1"], {"death": ("0", "1")}).target.tolist() == [1, -1]
    with pytest.raises(InputError, match="stop holds dates"):
        Histories.from_frame(spells.assign(stop=dt.date(2020, 1, 1)), ["0", "1"], {"death": ("0", "1")})


@pytest.mark.parametrize(("frame", "message"), [("a.csv", "not a str"), (CELLS.assign(age="60+"), "labels")])
def test_what_cannot_be_read_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        Experience.from_frame(frame)
