import numpy as np
import polars as pl
import pytest

from graduant.actuarial.causes.age_groups import OPEN, finest
from graduant.actuarial.causes.codes import CauseGroups, covers_all_causes, icd10, read_labels
from graduant.actuarial.causes.grouping import series_breaks
from graduant.actuarial.errors import InputError
from graduant.config.causes import preset

DEFAULT = CauseGroups(preset("cause_groups"), "other")


@pytest.mark.parametrize(
    ("label", "groups"),
    [
        ("I21", ["circulatory"]),
        ("i21.9", ["circulatory"]),
        ("I219", ["circulatory"]),
        ("I20–I25 Ischaemic heart diseases", ["circulatory"]),
        ("Malignant neoplasms (C00-C97)", ["neoplasms"]),
        ("D48", ["neoplasms"]),
        ("D50", ["other"]),
        ("Chapter X", ["respiratory"]),
        ("XIX", ["external"]),
        ("X60-X84, Y87.0", ["external"]),
        ("U07.1", ["other"]),
        ("G00-H95", ["other", "nervous"]),
        ("Drowning", []),
        ("GR113-102", []),
        ("Circulatory diseases excl. I21", []),
    ],
)
def test_labels_fall_into_the_default_groups(label, groups):
    assert DEFAULT.groups_of(label, icd10(label)) == groups


def test_a_lone_letter_is_a_chapter_only_among_other_numerals():
    assert read_labels(["I", "J", "C"])[0] is None
    assert np.array_equal(read_labels(["I", "IX"])[0], icd10("A00-B99"))


def test_the_narrowest_entry_wins_and_crossing_entries_are_refused():
    groups = CauseGroups({"heart": ["IX"], "stroke": ["I60-I69"], "flu": ["*influenza*"]}, "other")
    assert [groups.groups_of(x, icd10(x)) for x in ("I21", "I63", "Avian Influenza")] == [
        ["heart"],
        ["stroke"],
        ["flu"],
    ]
    with pytest.raises(InputError, match="overlaps"):
        CauseGroups({"a": ["I00-I50"], "b": ["I40-I99"]}, "other")


def test_only_a_range_of_everything_is_a_total():
    assert (
        covers_all_causes("A00-Y89")
        and not covers_all_causes("A00-R99")
        and not covers_all_causes("A00, Y98")
    )


def test_age_subtotals_and_details_are_told_apart():
    assert finest([(0, 1), (1, 5), (0, 5), (5, OPEN), (0, OPEN)]) == [(0, 1), (1, 5), (5, OPEN)]
    assert finest([(0, 1), (0, 15), (15, 20), (15, 25), (20, 25)]) == [(0, 15), (15, 20), (20, 25)]
    with pytest.raises(InputError, match="overlap"):
        finest([(0, 10), (5, 15)])


def test_a_recoding_is_a_break_and_a_steep_trend_is_not():
    years = np.arange(2000, 2012)
    steady = pl.DataFrame({"year": years, "a": 2000 * 1.2 ** (years - 2000), "b": 50_000.0})
    recoded = steady.with_columns(a=pl.when(pl.col("year") >= 2006).then(3000.0).otherwise(2000.0))

    def breaks(frame):
        found = series_breaks(
            frame.unpivot(index="year", variable_name="cause", value_name="deaths").with_columns(
                sex=pl.lit("male")
            )
        )
        return found.filter(pl.col("jump") != 0, cause="a").select("year", pl.col("jump").round(2)).rows()

    assert breaks(steady) == []
    assert breaks(recoded) == [(2006, 0.5)]
