import datetime as dt
import re
from pathlib import Path

import pytest
import yaml

from graduant.actuarial.errors import InputError
from graduant.config.dates import parse_date
from graduant.config.loading import StudyFile
from graduant.config.schema import json_schema

STUDY = """
name: s
sources:
  members:
    kind: lives
    path: m.csv
    columns: {sex: s, birth_date: b, entry_date: e, death_date: d}
  nation: {kind: population, deaths: d.csv, population: p.csv}
  standard: {kind: table, path: t.xml}
portfolio: {source: members}
table: {reference: standard}
solvency: {interest: 0.02, valuation: {date: 2024-12-31}}
"""


def validated(changes):
    return StudyFile(Path("study.yaml"), yaml.safe_load(STUDY)).with_changes(changes).validate()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("table.multiplier", 95, "table.multiplier: it should be at most 10. For 95%, write 0.95."),
        ("table.multiplier", "95%", "table.multiplier: it should be a number. For 95%, write 0.95."),
        ("table.multiplier", {"male": 95}, "multiplier.male: it should be at most 10. For 95%, write 0.95."),
        ("table.multiplier", {"mael": 1}, "table.multiplier.mael: unknown key. Did you mean 'male'?"),
        ("portfolio.amount_bands", "many", "it should be a whole number, or a list in square brackets."),
        ("portfolio.amount_bands", 30, "portfolio.amount_bands: it should be at most 20."),
        ("portfolio.amount_bands", [1, "x"], "amount_bands.1: it should be a number written like 0.025."),
        ("portfolio.age_basis", "birthdays", "'birthdays' is not known. Did you mean 'birthday'?"),
        ("portfolio.source", [], "portfolio.source: this is too short. Give at least 1."),
        ("solvency.interest", {"pth": "c.csv"}, "solvency.interest.pth: unknown key. Did you mean 'path'?"),
        ("sources.nation.open_age", 200, "sources.nation.open_age: it should be at most 150."),
        (
            "solvency.valuation.date",
            "01/02/2024",
            "could be 2024-01-02 or 2024-02-01; write the one that is meant.",
        ),
        ("sources.members.extract_date", "31/12/24", "a day, a month and a year of four digits."),
    ],
)
def test_a_setting_is_explained_in_the_form_that_was_meant(key, value, message):
    with pytest.raises(InputError) as refused:
        validated({key: value})
    assert str(refused.value).endswith(message)


@pytest.mark.parametrize(
    "spelling",
    [
        *(
            "2024-12-31",
            "31/12/2024",
            "12/31/2024",
            "31.12.2024",
            "2024/12/31",
            "31 December 2024",
            "31DEC2024",
        ),
        *(
            "Dec 31st, 2024",
            "31 décembre 2024",
            "2024年12月31日",
            "2024-12-31 00:00:00",
            20241231,
            "31122024",
        ),
    ],
)
def test_a_study_takes_any_unambiguous_date(spelling):
    study = validated(
        {
            "sources.members.extract_date": spelling,
            "sources.members.format.date_origin": spelling,
            "portfolio.period": ["1/1/2020", spelling],
            "solvency.valuation.date": spelling,
        }
    )
    day, members = dt.date(2024, 12, 31), study.sources["members"]
    assert members.extract_date == members.format.date_origin == study.solvency.valuation.date == day
    assert study.portfolio.period == (dt.date(2020, 1, 1), day)


@pytest.mark.parametrize("text", ["2024", "Dec 2024", "31/02/2024", "2024-31-12", "45657", "1/2/3", ""])
def test_what_is_no_whole_date_is_refused(text):
    with pytest.raises(ValueError, match="date written like"):
        parse_date(text)


def test_every_date_of_the_schema_takes_those_spellings():
    config = Path(json_schema.__wrapped__.__code__.co_filename).parent
    plain = re.compile(r"^    (\w+): [^=\n]*(?<![\w\"])date(?![\w\"]).*\n    \"\"\"", re.MULTILINE)
    assert [key for file in config.glob("*.py") for key in plain.findall(file.read_text("utf-8"))] == []
