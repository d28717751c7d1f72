"""The same records, as different systems save them."""

import gzip
from datetime import date

import polars as pl
from pytest import approx

from graduant.config.quality import Quality, Rule
from graduant.expectations import checking
from graduant.expectations.validator import failing_rows

RECORDS = pl.DataFrame(
    [
        (7, "M", date(1938, 3, 14), date(1998, 3, 14), date(2004, 8, 29), 1, 1200.5, "Süd"),
        (7, "M", date(1938, 3, 14), date(1998, 3, 14), date(2004, 8, 29), 1, 1200.5, "Süd"),
        (8, "F", date(1940, 1, 2), date(2000, 5, 23), None, 0, 15000.0, "Süd"),
    ],
    ["id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount", "class"],
    orient="row",
).with_columns(extract_date=date(2009, 12, 31))
GERMAN = """Bestand;;;;;;;;

 ID ;Sex;Birth_Date;Entry_Date;Exit_Date;Status;Amount;Class;Extract_Date;;
007;männlich;14.03.1938;14.03.1998;29.08.2004 00:00;01;1.200,50 €;Süd;31.12.2009;;
007;männlich;14.03.1938;14.03.1998;29.08.2004 00:00;01;1.200,50 €;Süd;31.12.2009;;
008;weiblich;02.01.1940;23.05.2000;;00;15.000,00 €;SÜD;31.12.2009;;
"""
SAS = """id\tsex\tbirth_date\tentry_date\texit_date\tstatus\tamount\tclass\textract_date
07\tmale\t14MAR1938\t19980314\t29AUG2004\t1.0\t120050\tsüd\t40178
7.0\tmale\t14MAR1938\t19980314\t29AUG2004\t1.0\t120050\tsüd\t40178
8\tfemale\t02JAN1940\t20000523\t.\tDied abroad\t1500000\tsüd\t40178
"""


def test_every_format_gives_the_same_cells(check_lives, lives_source, tmp_path):
    folder = tmp_path / "extracts [2009]"
    folder.mkdir()
    RECORDS.write_excel(folder / "a.xlsx")
    RECORDS.write_parquet(folder / "b.parquet")
    (folder / "c.csv").write_text(GERMAN, encoding="cp1252", newline="\r\n")
    (folder / "d.txt.gz").write_bytes(gzip.compress(SAS.encode("utf-16")))
    sources = {
        path.name[0]: lives_source("amount", "extract_date", path=path.name, died=[1], factors=["class"])
        for path in sorted(folder.iterdir())
    }
    sources["d"]["amount_multiplier"] = 0.01
    outcome = check_lives({}, sources, {"cells_by": ["class"]}, folder=folder, home=folder / "home")
    cells = outcome.csv("exposure_by.csv")
    first, *others = cells.partition_by("source", include_key=False)
    assert len(others) == 3 and all(other.equals(first) for other in others)
    assert cells["class"].unique().to_list() == ["Süd"]
    days = (date(2004, 8, 29) - date(1998, 3, 14)).days + 0.5 + (date(2010, 1, 1) - date(2000, 5, 23)).days
    assert first.select("deaths", "exposure", "deaths_amount").sum().row(0) == (
        1,
        approx(days / 365.242),
        2401,
    )
    (doubt,) = [line for line in outcome.record["attention"] if "not counted as a death" in line]
    assert "Died abroad" in doubt
    repeats = outcome.csv("flagged_rows.csv").filter(pl.col("reason").str.contains("repeats"))
    assert repeats.select("source", "row").rows() == [("a", 3), ("b", 2), ("c", 5), ("d", 3)]


def test_a_rule_can_compare_dates():
    rule = {"expect": "column_values_to_be_between", "arguments": {"column": "entry_date"}, "action": "warn"}
    rule["arguments"]["min_value"] = date(2000, 1, 1)
    assert failing_rows(RECORDS, {"recent": Rule(**rule)})["recent"].tolist() == [0, 1]


def test_asking_about_each_value_once_finds_the_same_rows(monkeypatch):
    rows = pl.DataFrame(
        {
            "row": range(60),
            "sex": ["male", None, "female"] * 20,
            "entry_date": [date(2000, 1, 1), None, date(1990, 1, 1), date(2010, 1, 1)] * 15,
            "last_age": [70.0, 130.0, None, float("nan"), 121.0] * 12,
            "repeated": [False, True] * 30,
            "amount": [number - 3.0 for number in range(60)],
        }
    )
    own = {
        "recent": Rule(
            expect="column_values_to_be_between",
            arguments={"column": "entry_date", "min_value": date(2000, 1, 1)},
        ),
        "unique": Rule(expect="column_values_to_be_unique", arguments={"column": "repeated"}),
    }
    quality = Quality(rules={"lives": own})
    by_row = checking.check("lives", rows, quality, key=["row"])
    monkeypatch.setattr(checking, "_FEW_VALUES", 10)
    by_value = checking.check("lives", rows, quality, key=["row"])
    assert by_row.failures["rule"].n_unique() == 7
    assert by_value.failures.equals(by_row.failures) and by_value.results.equals(by_row.results)
