"""The synthetic scheme: every planted flaw is found, and the people behind the records are recovered."""

import re
from datetime import timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from pytest import approx

from graduant.config.lives import Deduplication, LivesSource
from graduant.extracts.sources.lives import read_records
from graduant.extracts.sources.staging import staged
from graduant.extracts.synthetic import scheme
from graduant.warehouse.linking import STANDARD_KEYS, link
from graduant.warehouse.workspace import Workspace, parquet

QUARANTINED = {
    "default_birth_date": "The birth date is a default",
    "unreal_date": "The entry date is blank or not a real date",
    "unknown_sex": "The sex is blank or an unknown code",
    "negative_amount": "The amount is negative",
    "exit_before_entry": "Exit is before entry",
}


@pytest.fixture(scope="module")
def made():
    return scheme.make_scheme(seed=0)


@pytest.fixture(scope="module")
def truth(made):
    return made.truth.with_row_index("row", 2)


@pytest.fixture(scope="module")
def outcome(made, check_lives):
    portfolio = {
        "ages": [60, 104],
        "period": [scheme.FIRST_DAY, scheme.EXTRACT_DATE],
        "late_reporting": {"method": "scale"},
    }
    return check_lives({scheme.SOURCE["path"]: made.records}, scheme.SOURCE, portfolio)


def rows_with(outcome, file, reason):
    return set(outcome.csv(file).filter(pl.col("reason").str.contains(reason))["row"])


@pytest.mark.parametrize("flaw", QUARANTINED)
def test_exactly_the_planted_rows_are_quarantined(outcome, truth, flaw):
    planted = truth.filter(flaw)
    if flaw == "exit_before_entry":
        planted = planted.filter(~pl.col("unreal_date"))
    assert planted.height > 10
    assert rows_with(outcome, "quarantine.csv", QUARANTINED[flaw]) == set(planted["row"])


def test_lives_both_dead_and_alive_are_quarantined_whole(outcome, truth):
    people = truth.filter("missed_death")["person"]
    assert len(people) > 10
    planted = truth.filter(pl.col("person").is_in(people.implode()))
    assert rows_with(outcome, "quarantine.csv", "dead on one record") == set(planted["row"])


def test_the_flaws_of_the_whole_are_found_and_no_others(outcome, truth):
    assert set(outcome.csv("quality.csv").filter(status="warned")["rule"]) == {
        "name_not_dummy",
        "births_on_1_january",
        "amounts_kept_on_death",
        "postcodes_kept_on_death",
    }
    assert rows_with(outcome, "flagged_rows.csv", "dummy") == set(truth.filter("dummy_name")["row"])
    sound = truth.filter(~pl.any_horizontal(*QUARANTINED))
    assert f"{sound['dummy_id'].sum():,} records have a national id that more than 5" in outcome.report
    assert f"{sound['office_postcode'].sum():,} records have a postcode that more than 100" in outcome.report


def test_columns_of_one_date_order_share_a_sentence(outcome):
    assert outcome.report.count("are written day first") == 1


def pairs(rows, *by):
    sizes = rows.group_by(by).len()["len"]
    return (sizes * (sizes - 1) // 2).sum()


def test_deduplication_has_precision_and_recall_of_99_percent(outcome, truth):
    joined = outcome.csv("duplicates.csv").join(truth, on="row")
    right = pairs(joined, "life", "person")
    assert right > 4000
    assert right / pairs(joined, "life") >= 0.99
    assert right / pairs(truth, "person") >= 0.99


def test_twins_and_spouses_are_kept_apart(outcome, truth):
    assert truth["twin"].sum() > 200 and truth["spouse"].sum() > 2000
    joined = outcome.csv("duplicates.csv").join(truth, on="row")
    mixed = joined.filter(pl.col("person").n_unique().over("life") > 1)
    assert mixed.filter(pl.col("twin") | pl.col("spouse")).is_empty()


def test_the_reconciliation_starts_from_the_file_and_ends_at_the_cells(outcome, made):
    accounts = {row["measure"]: row for row in outcome.csv("reconciliation.csv").to_dicts()}
    assert accounts["rows"]["read"] == made.records.height
    assert accounts["deaths"]["read"] == (made.records["Status"] == "Deceased").sum()
    assert accounts["amount"]["read"] == approx(made.records["Annual Pension"].sum())
    assert accounts["rows"]["quarantined"] == outcome.csv("quarantine.csv").height
    assert accounts["deaths"]["used"] == outcome.csv("exposure.csv")["deaths"].sum()
    for row in accounts.values():
        parts = [row[fate] for fate in ("quarantined", "merged", "outside", "used")]
        assert min(parts) > 0 and sum(parts) == approx(row["read"])


def test_scaling_recovers_the_true_delay_and_takes_it_off_the_exposure(outcome, stored):
    delays = stored(outcome, "make_spells", "delays")
    true_share = 1 - np.exp(-(delays["days"].to_numpy() + 1) / scheme.MEAN_DELAY)
    assert delays["reported"].to_numpy() == approx(true_share, abs=0.015)
    spells = stored(outcome, "make_spells", "spells")
    in_force = spells.filter(pl.col("exit_time") == 2020).height
    assert spells["unreported"].sum() * scheme.YEAR / in_force == approx(scheme.MEAN_DELAY, rel=0.03)
    counted = (spells["exit_age"] - spells["entry_age"] - spells["unreported"]).sum()
    assert outcome.csv("exposure.csv")["exposure"].sum() == approx(counted, rel=1e-9)
    assert spells.filter(pl.col("exit_time") < 2019.3)["unreported"].sum() < 0.02 * spells["unreported"].sum()


def test_spells_are_in_order_and_bands_hold_equally_many_lives(outcome, stored):
    spells = stored(outcome, "make_spells", "spells")
    assert spells.equals(spells.sort("life", "entry_age"))
    assert spells.filter(pl.col("entry_age") < pl.col("exit_age").shift().over("life")).is_empty()
    bands = spells.unique("life", keep="last")["amount_band"].value_counts(normalize=True)
    assert bands["proportion"].to_list() == approx([0.25] * 4, abs=0.003)


def test_late_reports_are_found_when_no_allowance_is_made(made, check_lives):
    fields = ("sex", "birth_date", "entry_date", "exit_date", "status")
    source = scheme.SOURCE | {"columns": {field: scheme.HEADERS[field] for field in fields}, "factors": {}}
    period = [scheme.FIRST_DAY.replace(year=2008), scheme.EXTRACT_DATE]
    outcome = check_lives({source["path"]: made.records.head(20_000)}, source, {"period": period})
    warned = set(outcome.csv("quality.csv").filter(suite="exposure", status="warned")["rule"])
    assert warned == {"early_deaths_present", "late_deaths_present"}
    assert "Mortality in the first 24 months is 0%" in outcome.report


def test_nothing_personal_leaves_the_stores(outcome, made):
    texts = [
        outcome.output,
        *(path.read_text(encoding="utf-8") for path in outcome.out.iterdir() if path.suffix != ".xlsx"),
    ]
    with duckdb.connect(outcome.home / "warehouse.duckdb", read_only=True) as warehouse:
        for schema, table in warehouse.sql("SELECT schema_name, table_name FROM duckdb_tables()").fetchall():
            texts.append(repr(warehouse.sql(f'FROM {schema}."{table}"').fetchall()))
    text = re.sub(r"base64,[^\"]+", "", " ".join(texts))
    names = set(made.records["Surname"]) | set(
        made.records["Forename"].filter(made.records["Forename"].str.len_chars() > 2)
    )
    assert set(re.findall(r"\w+", text)) & names <= {"UNKNOWN"}
    assert "ZZ" not in text
    births = made.records["Date of Birth"].str.to_date("%d/%m/%Y").cast(pl.String)
    assert all(day.endswith("-01-01") for day in set(re.findall(r"19\d\d-\d\d-\d\d", text)) & set(births))


def test_the_lives_are_the_same_on_any_number_of_threads(made, tmp_path, monkeypatch):
    """Three copies of the scheme fill more than one of DuckDB's row groups, so that its threads share the work."""
    made.records.write_csv(tmp_path / "scheme.csv")
    source = LivesSource(**scheme.SOURCE)
    records = read_records(tmp_path / "scheme.csv", "scheme.csv", source)[0].collect()
    copies = pl.concat([records.with_columns(pl.col("birth_date") + timedelta(days)) for days in (0, 1, 0)])
    accepted = staged(copies.with_row_index("record").lazy(), source, None).collect()
    accepted = accepted.with_columns(source=pl.lit("0"), client_id=pl.lit(None, pl.String))
    accepted.write_parquet(tmp_path / "accepted.parquet", row_group_size=10_000)

    def linked(threads):
        monkeypatch.setattr(pl, "thread_pool_size", lambda: threads)
        with Workspace(tmp_path, parallel=True) as work:
            work.run(f"CREATE VIEW accepted AS FROM {parquet(tmp_path / 'accepted.parquet')}")
            return link(work, STANDARD_KEYS, Deduplication(), by_ages=False)

    one, four = linked(1), linked(4)
    assert one.records.height > 2 * records.height
    assert four.records.equals(one.records) and (four.passes, four.shared) == (one.passes, one.shared)
