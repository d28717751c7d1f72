"""Frames as a notebook has them."""

import datetime as dt

import pandas as pd
import polars as pl
import pytest

from graduant.actuarial import Book, Experience, Histories, InputError, Lives, MortalityTable, fit_law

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
    with pytest.raises(InputError, match="only some rows"):
        Experience.from_frame(CELLS.assign(kind=["initial", "central"]))


def test_categories_stay_factors_in_their_order():
    spells = pd.DataFrame({"entry_age": 60.0, "exit_age": [61.0, 62, 63], "died": True})
    spells = spells.assign(band=pd.Categorical([1, 3, 3], [3, 2, 1]), size=pd.cut([1, 2, 3], [0, 1, 5]))
    schema = Lives.from_frame(spells).frame.schema
    assert (schema["band"], schema["size"]) == (pl.Enum(["3", "1"]), pl.Enum(["(0, 1]", "(1, 5]"]))
    assert spells["band"].cat.categories.to_list() == [3, 2, 1]


def test_categorical_amounts_and_flags_of_lives_keep_their_values():
    spells = pd.DataFrame({"entry_age": 60.0, "exit_age": [61.0, 62, 64], "died": True, "amount": [5, 5, 7]})
    lives = Lives.from_frame(pd.concat([spells.assign(smoker=[True, True, False])] * 5).astype("category"))
    assert lives.amount.tolist() == [5, 5, 7] * 5
    assert fit_law(lives, "constant", level="smoker").hazard([61], smoker=True) == pytest.approx(2 / 3)


def test_numbered_categories_are_numbers_inside_a_function():
    spells = pd.DataFrame({"entry_age": 60.0, "exit_age": [61.0, 64] * 5, "died": True})
    lives = Lives.from_frame(spells.assign(band=pd.Categorical([1, 4] * 5)))
    assert fit_law(lives, "constant", level="log(band)").hazard([61], band=2) == pytest.approx(1 / 2)


def test_categorical_terms_of_policies_and_widths_keep_their_values():
    rates = pd.DataFrame({"sex": "male", "age": [60, 61, 62], "q": [0.5, 0.5, 1]}).astype("category")
    policies = {"sex": "male", "age": 60, "amount": 1, "frequency": 1, "timing": ["arrears", None]}
    policies = pd.DataFrame(policies | {"term": [1, 2]}).astype("category")
    book = Book(policies, MortalityTable.from_frame(rates), time=2020.0, interest=0.0)
    assert book.values == pytest.approx([0.5, 1.5])
    assert Experience.from_frame(CELLS.assign(width=[1, 5]).astype("category")).widths.tolist() == [1, 5]


def test_numbered_states_are_read_and_dates_are_not_taken_for_years():
    spells = pd.DataFrame({"life": [1, 2], "from": 0, "to": [1, None], "start": 0, "stop": 2})
    assert Histories.from_frame(spells, ["0", "1"], {"death": ("0", "1")}).target.tolist() == [1, -1]
    with pytest.raises(InputError, match="stop holds dates"):
        Histories.from_frame(spells.assign(stop=dt.date(2020, 1, 1)), ["0", "1"], {"death": ("0", "1")})


@pytest.mark.parametrize(("frame", "message"), [("a.csv", "not a str"), (CELLS.assign(age="60+"), "labels")])
def test_what_cannot_be_read_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        Experience.from_frame(frame)
