import unicodedata

import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.config.causes import CausesSource
from graduant.config.counts import PopulationSource
from graduant.config.lives import PostcodeClasses
from graduant.config.states import HistoriesSource
from graduant.extracts.sources.causes import read_causes
from graduant.extracts.sources.counts import read_counts
from graduant.extracts.sources.histories import read_histories
from graduant.extracts.sources.lives import bare_code, one_spelling
from graduant.extracts.sources.postcodes import postcode_classes, read_postcode_classes


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv", "a.csv"

    return save


def test_a_code_is_the_same_in_any_unicode_form():
    codes = pl.DataFrame({"code": ["Décédé", "Décédé", unicodedata.normalize("NFD", "DÉCÉDÉ")]})
    assert set(codes.select(bare_code(pl.col("code")))["code"]) == {"décédé"}
    assert set(codes.select(one_spelling(codes.lazy(), "code"))["code"]) == {"Décédé"}


def test_a_history_survives_a_spreadsheet_and_a_database(saved):
    text = (
        "id,start,date,from,to,plan\n"
        "007,2010-01-15,2012-05-23,well,sick,Staff\n"
        "7.0,2012-05-23,9999-12-31,sick,,STAFF\n"
        "NULL,2011-02-01,2013-03-01,well,sick,Staff\n"
    )
    columns = {field: field for field in ("id", "start", "date", "from", "to")}
    source = HistoriesSource(kind="histories", path="a.csv", columns=columns, factors=["plan"])
    rows, _ = read_histories(*saved(text), source, {"well": "well", "sick": "sick"})
    assert rows["id"].to_list() == ["7", "7", None]
    assert rows["at"].is_null().to_list() == [False, True, False]
    assert set(rows["plan"]) == {"Staff"}


def test_a_heading_alone_does_not_make_years_exposures_or_deaths(saved):
    def read(heading):
        text = f"Period,age,cause,Population (thousands),{heading}\n2001-2005,5-9,C34,120,3\n"
        return read_causes(*saved(text), CausesSource(kind="causes", path="a.csv"), {})[0]

    assert read("Gestorbene").select("year", "exposure", "deaths").rows() == [(None, None, 3)]
    with pytest.raises(InputError, match="states a unit"):
        read("Deaths (per 100 000)")


def test_months_are_not_taken_for_years(saved):
    with pytest.raises(InputError, match="not in years"):
        read_causes(*saved("Age (months),cause,deaths\n6,P07,3\n"), CausesSource(kind="causes", path="a"), {})
    source = PopulationSource(kind="population", deaths="a", exposures="b")
    for header, message in [
        ("Age (months),exposure", "not in years"),
        ("age,Exposure (days)", "states a unit"),
    ]:
        with pytest.raises(InputError, match=message):
            read_counts(*saved(f"sex,year,{header}\nmale,2001,6,90\nmale,2001,7,80\n"), "exposure", source)


def test_a_lookup_of_postcodes_stored_as_numbers_or_without_classes(saved):
    settings = PostcodeClasses(path="a.csv")
    lookup = read_postcode_classes(*saved("postcode,class\n8001.0,A\n"), settings)
    assert postcode_classes(pl.Series(["8001"]), lookup).rows() == [("8001", "A")]
    with pytest.raises(InputError, match="no row has both"):
        read_postcode_classes(*saved("postcode,class\n8001,\n"), settings)
