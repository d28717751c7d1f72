"""Files in which everyone dies or nobody does, and files with several open questions."""

import numpy as np
import polars as pl
import pytest

BY_AGES = {
    "kind": "lives",
    "path": "lives.csv",
    "sex": "male",
    "columns": {field: field for field in ("entry_age", "exit_age", "status")},
}


@pytest.fixture(scope="module")
def lives():
    random = np.random.default_rng(8)
    entry = random.uniform(70, 90, 300)
    lifetime = np.log1p(0.1 * random.exponential(size=300) * np.exp(10.5 - 0.1 * entry)) / 0.1
    status = np.where(lifetime < 6, random.integers(1, 999, 300), 0)
    return pl.DataFrame({"entry_age": entry, "exit_age": entry + np.minimum(lifetime, 6), "status": status})


def test_a_status_that_is_the_cause_needs_only_the_code_for_alive(check_lives, lives):
    checked = check_lives({"lives.csv": lives}, BY_AGES | {"alive": [0]})
    cells = checked.csv("exposure.csv")
    assert cells["deaths"].sum() == (lives["status"] > 0).sum()
    assert cells["exposure"].sum() == pytest.approx((lives["exit_age"] - lives["entry_age"]).sum())
    assert checked.record["attention"] == []


@pytest.mark.parametrize(
    ("change", "portfolio", "words"),
    [
        (
            lambda rows: rows.with_columns(
                exit_age=pl.when(status=0).then("entry_age").otherwise("exit_age")
            ),
            None,
            "that is every survivor, so everyone observed died",
        ),
        (lambda rows: rows.remove(status=0), None, "Everyone observed dies"),
        (lambda rows: rows.with_columns(status=0), None, "No record is a death"),
        (
            lambda rows: rows.with_columns(status=(pl.col("exit_age") > 90).cast(int)),
            {"ages": [70, 85]},
            "Nobody observed dies",
        ),
        (
            lambda rows: rows.with_columns(
                pl.col("status").cast(str).replace("0", "Lapsed").shift(9, fill_value="0")
            ),
            None,
            "the status Lapsed, which is counted as a death",
        ),
    ],
)
def test_an_outcome_that_cannot_be_believed_is_on_the_first_page(
    check_lives, lives, change, portfolio, words
):
    checked = check_lives({"lives.csv": change(lives)}, BY_AGES | {"alive": [0]}, portfolio)
    assert any(words in note for note in checked.record["attention"])


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("cause-code-as-status", "1,376 years"),
        ("survivors-without-time", "334 of the 600 records leave alive as they enter"),
        ("states-seen-at-visits", "visits and not moves"),
    ],
)
def test_the_known_faults_are_read_rightly_or_named(run_study, shared, folder, words):
    study = shared / "faults/records" / folder / "study.yaml"
    assert words in run_study(study, check=True, options=["--direct"]).stdout


def test_all_that_some_files_leave_open_is_asked_at_once_and_only_once(check_lives, lives_source):
    rows = """id,sex,birth_date,entry_date,exit_date,status,amount
        1,1,01/02/1940,14/03/99,,alive,"1,234"
        2,2,03/04/1941,15/03/99,,alive,"5,678" """
    source = lives_source("amount", path="part*.csv", extract_date="2020-12-31")
    refused = check_lives({"part1.csv": rows, "part2.csv": rows}, source, expect=2).stderr
    keys = ("sex_codes", "format.date_order", "format.two_digit_years_from", "format.decimal")
    assert "4 things need to be settled" in refused and all(key in refused for key in keys)


def test_a_row_of_units_is_heeded(check_lives):
    rows = (
        "entry_age,time_observed,status,amount\nyears,months,,GBP/month\n"
        + "70.5,24,0,100\n71.5,6,1,100\n" * 3
    )
    fields = ("entry_age", "time_observed", "status", "amount")
    source = BY_AGES | {"columns": {field: field for field in fields}, "died": [1]}
    refused = check_lives({"lives.csv": rows}, source, expect=2).stderr
    assert "`time_unit: months`" in refused and "`amount_multiplier: 12`" in refused
    settled = check_lives({"lives.csv": rows}, source | {"time_unit": "months", "amount_multiplier": 12})
    assert settled.csv("exposure.csv")["exposure_amount"].sum() == pytest.approx(3 * 2.5 * 1200)
