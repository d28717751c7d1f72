import polars as pl

from graduant.reports.layout.blocks import Note, ReportTable, Section, by_stake, shown


def test_what_rounds_to_zero_has_no_sign_and_no_p_value_is_zero():
    assert [shown(-0.001, ".2f"), shown(1e-9, "+.1%"), shown(-0.01, ".2f")] == ["0.00", "0.0%", "-0.01"]
    rows = pl.DataFrame({"p_value": [1e-9, 0.25, None], "rate": [1e-9, 0.25, 1.0]})
    cells = ReportTable("Tests", rows, dict.fromkeys(rows.columns, ".3f")).cells
    assert cells == [["<0.001", "0.000"], ["0.250", "0.250"], ["–", "1.000"]]


def test_the_first_page_is_ranked_by_what_is_at_stake():
    sections = [
        Section("data", "Rows", [], attention=["A few rows are odd.", Note("A fifth is left out.", 0.2)]),
        Section("table", "Table", [], attention=[Note("A small miss.", 0.001), "No closure is named."]),
        Section("capital", "Reserve", [], attention=[Note("Too low.", -0.06), "A few rows are odd."]),
    ]
    assert by_stake(each.stored() for each in sections) == [
        "A fifth is left out.",
        "Too low.",
        "No closure is named.",
        "A few rows are odd.",
        "A small miss.",
    ]
