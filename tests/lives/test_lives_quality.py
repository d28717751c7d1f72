"""Rules on single records, corrections, waivers, the gates and the previous extract."""

from datetime import date

import pytest

HEADER = "id,sex,birth_date,entry_date,exit_date,status,amount"
SOUND = "\n".join(f"s{n},F,1940-03-{n + 1:02},2000-01-01,,alive,100" for n in range(10))
FLAWED = f"""
    Extract of members
    {HEADER}
    1,X,1940-02-30,2000-01-01,,alive,-5

    2,F,2001-01-01,2000-01-01,1999-01-01,left,100
    3,F,1940-01-02,2000-01-01,2021-01-01,dead,100
    4,F,1940-01-02,2020-01-01,,alive,100
    5,F,1940-01-02,2000-01-01,,dead,100
    6,F,1940-01-02,2000-01-01,soon,left,lots
    7,F,1890-01-02,1960-01-01,,alive,100
    8,F,1940-01-02,2000-01-01,2010-01-01,Dceased,100
    9,F,1900-01-01,1970-01-01,1999-01-01,left,100
    10,F,1940-01-02,2000-01-01,2010-01-01, DEAD ,£ -
    {SOUND}
"""


@pytest.fixture
def source(lives_source):
    return lives_source("amount", alive=["alive", "left"], extract_date=date(2019, 12, 31))


def test_too_much_quarantine_blocks_and_every_row_keeps_its_number_and_reasons(check_lives, source):
    outcome = check_lives({"lives.csv": FLAWED}, source, expect=1)
    assert "quarantine_limit" in outcome.output
    assert not (outcome.out / "exposure.csv").exists()
    assert {row: set(reason.split("; ")) for _, row, reason, _ in outcome.csv("quarantine.csv").rows()} == {
        3: {
            "The sex is blank or an unknown code",
            "The birth date is blank or not a real date",
            "The amount is negative",
        },
        5: {"Entry is on or before birth", "Exit is before entry"},
        6: {"Death is after the extract date"},
        7: {"Entry is after the extract date"},
        8: {"The status is a death, but no date is given"},
        9: {"The exit date is not a real date", "The amount is not a number"},
        10: {"The age is above the maximum"},
        11: {"The status is blank or an unknown code"},
        12: {"The birth date is a default, such as 1900-01-01"},
    }


def test_corrections_waivers_and_changed_rules_act_and_are_reported(check_lives, source, tmp_path):
    source["corrections"] = [
        {"where": {"row": 11}, "set": {"status": "dead"}, "reason": "Certificate seen"},
        {"where": {"id": 6}, "set": {"exit_date": None, "amount": 7}, "reason": "Still in payment"},
    ]
    quality = {
        "quarantine_limit": 0.5,
        "waivers": [
            {"rule": "lives.birth_date_not_default", "where": {"row": [12]}, "reason": "Truly born then"}
        ],
        "rules": {
            "lives": {
                "age_plausible": {"arguments": {"max_value": 135}},
                "not_trivial": {
                    "expect": "column_values_to_be_between",
                    "arguments": {"column": "amount", "min_value": 10},
                    "where": {"status": ["left"]},
                    "reason": "Trivial pension",
                },
            }
        },
    }
    outcome = check_lives({"lives.csv": FLAWED}, source, quality=quality, folder=tmp_path)
    assert outcome.csv("quarantine.csv")["row"].to_list() == [3, 5, 6, 7, 8]
    assert outcome.csv("flagged_rows.csv").select("row", "reason", "status").rows() == [
        (9, "Trivial pension", "warned"),
        (12, "The birth date is a default, such as 1900-01-01", "waived"),
        (13, "The amount is blank or unreadable", "warned"),
    ]
    assert outcome.csv("exposure.csv")["deaths"].sum() == 2
    assert all(
        reason in outcome.report for reason in ("Certificate seen", "Still in payment", "Truly born then")
    )
    assert "1 of the 15 lives have no amount" in outcome.report
    raw = (tmp_path / "lives.csv").read_bytes()
    assert any(path.is_file() and path.read_bytes() == raw for path in outcome.home.rglob("*"))


def test_a_sense_check_can_be_made_to_block(check_lives, source):
    quality = {"rules": {"lives_sense": {"deaths_found": {"action": "block"}}}}
    outcome = check_lives({"lives.csv": f"{HEADER}\n{SOUND}"}, source, quality=quality, expect=1)
    assert "No record is a death" in " ".join(outcome.output.split())


def test_an_extract_is_compared_with_the_previous_one(check_lives, source, tmp_path):
    before = f"""{HEADER}
        gone,F,1940-01-02,2000-01-01,,alive,100
        archived,F,1940-01-02,2000-01-01,2005-01-01,dead,100
        revived,F,1940-01-02,2000-01-01,2005-01-01,dead,100
        younger,F,1940-01-02,2000-01-01,,alive,100
        moved,F,1940-01-02,2000-01-01,2005-01-01,dead,100
        dies,F,1940-01-02,2000-01-01,,alive,100
        """
    after = f"""{HEADER}
        new,F,1940-01-02,2000-01-01,,alive,100
        dies,F,1940-01-02,2000-01-01,2019-05-05,dead,100
        moved,F,1940-01-02,2000-01-01,2006-01-01,dead,100
        younger,M,1950-01-02,2000-01-01,,alive,100
        revived,F,1940-01-02,2000-01-01,,alive,100
        """
    source |= {"path": {"pattern": "members-*.csv", "take": "latest"}, "extract_date": "file_name"}
    options = {"folder": tmp_path, "home": tmp_path / "home"}
    first = check_lives({"members-2018-12-31.csv": before}, source, **options)
    assert first.csv("exposure.csv")["year"].max() == 2018
    assert not (first.out / "extract_changes.csv").exists()
    quality = {"rules": {"lives_changes": {"no_death_revived": {"action": "block"}}}}
    second = check_lives({"members-2019-12-31.csv": after}, source, quality=quality, expect=1, **options)
    assert second.csv("extract_changes.csv").select("extract", "row", "reason").rows() == [
        ("current", 4, "The date of death has changed"),
        ("current", 5, "The birth date has changed"),
        ("current", 5, "The sex has changed"),
        ("current", 6, "A death of the previous extract is now alive"),
        ("previous", 2, "A life of the previous extract has vanished"),
        ("previous", 3, "A death of the previous extract has vanished"),
    ]
    assert "New ones: 1. New deaths: 1." in second.report


@pytest.mark.parametrize(
    ("change", "portfolio", "message"),
    [
        ({"extract_date": None}, {}, "Give the source an extract_date"),
        ({"extract_date": "file_name"}, {}, "does not hold exactly one date"),
        ({}, {"ages": [20, 30]}, "The records cover the ages 60 to 80"),
        ({}, {"cells_by": ["amount_bnd"]}, "amount_band"),
        ({}, {"late_reporting": {"method": "scale"}}, "needs columns.report_date"),
        ({}, {"deduplicate": {"keys": [["initial"]]}}, "no source maps columns.forename"),
        ({}, {"postcode_classes": {"path": "classes.csv"}}, "needs columns.postcode"),
        ({"died": None, "alive": None}, {}, "list the status codes that mean death"),
        ({"factors": {"born": "status"}}, {}, "cannot name a factor"),
        ({"factors": {"who": "id"}}, {}, "would be printed as a factor"),
        (
            {"corrections": [{"where": {"row": 99}, "set": {"amount": 1}, "reason": "x"}]},
            {},
            "no record matches",
        ),
        (
            {"corrections": [{"where": {"row": 2}, "set": {"exit_date": "May"}, "reason": "x"}]},
            {},
            "must be a date",
        ),
    ],
)
def test_settings_that_cannot_be_served_are_refused(check_lives, source, change, portfolio, message):
    outcome = check_lives({"lives.csv": f"{HEADER}\n{SOUND}"}, source | change, portfolio, expect=2)
    assert message in " ".join(outcome.output.split())


def test_successive_extracts_stacked_by_mistake_are_noticed(check_lives, source):
    files = {
        "a.csv": f"{HEADER}\n1,F,1940-03-04,2000-01-01,,alive,100\n1,F,1940-03-04,2000-01-01,,alive,20",
        "b.csv": f"{HEADER}\n1,F,1940-03-04,2000-01-01,,alive,103",
    }
    quality = {"rules": {"lives": {"not_repeated": {"action": "block"}}}}
    outcome = check_lives(files, source | {"path": "*.csv"}, quality=quality, expect=1)
    assert outcome.csv("flagged_rows.csv").select("file", "row").rows() == [("b.csv", 2)]
