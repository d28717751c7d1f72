import polars as pl

from graduant.reports.layout.blocks import Table, shown


def test_what_rounds_to_zero_has_no_sign_and_no_p_value_is_zero():
    assert [shown(-0.001, ".2f"), shown(1e-9, "+.1%"), shown(-0.01, ".2f")] == ["0.00", "0.0%", "-0.01"]
    rows = pl.DataFrame({"p_value": [1e-9, 0.25, None], "rate": [1e-9, 0.25, 1.0]})
    cells = Table("Tests", rows, dict.fromkeys(rows.columns, ".3f")).cells
    assert cells == [["<0.001", "0.000"], ["0.250", "0.250"], ["–", "1.000"]]
