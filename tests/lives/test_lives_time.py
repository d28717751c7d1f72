"""The time conventions: worked cases, and a count of days made without the product's code."""

import calendar
import random
from collections import Counter
from datetime import date, timedelta
from fractions import Fraction
from itertools import pairwise

import polars as pl
import pytest
from pytest import approx

YEAR = 365.242


def days(cells, **where):
    chosen = cells.filter(**where)
    return chosen["exposure"].sum() * YEAR, chosen["deaths"].sum()


def test_the_worked_ages(check_lives, lives_source, stored):
    text = """
        id,sex,birth_date,entry_date,exit_date,status
        1,M,1938-03-14,1998-03-14,,alive
        2,M,1908-03-14,1973-05-21,2002-08-29,dead
        3,M,1908-03-14,1973-05-21,2005-10-02,dead
        4,M,1968-03-14,1998-03-14,,alive
    """
    portfolio = {"ages": [50, 104], "period": [date(2000, 1, 1), date(2004, 12, 31)]}
    outcome = check_lives({"lives.csv": text}, lives_source(), portfolio)
    spells = stored(outcome, "make_spells", "spells")
    assert spells["entry_age"].round(2).to_list() == [61.80, 91.80, 91.80]
    # The printed ages stop at the start of the last day, which the period here includes.
    printed = spells["exit_age"] - pl.Series([1, 0, 1]) / YEAR
    assert printed.round(2).to_list() == [66.80, 94.46, 96.80]
    assert spells["died"].to_list() == [False, True, False]
    assert outcome.csv("reconciliation.csv").drop("source").rows() == [
        ("rows", 4, 0, 0, 1, 3),
        ("deaths", 2, 0, 0, 1, 1),
    ]


@pytest.fixture(scope="module")
def edges(check_lives, lives_source):
    text = """
        id,sex,birth_date,entry_date,exit_date,status,case
        1,F,1944-02-29,2000-01-01,,alive,leap
        2,F,1940-06-15,2000-01-01,2015-06-15,dead,birthday
        3,F,1940-06-15,2000-01-01,2015-01-01,dead,new_year
        4,F,1940-06-15,2013-03-03,2013-03-03,dead,same_day
        5,F,1940-06-15,2013-03-03,2013-03-03,alive,no_time
        6,F,1940-06-15,2000-01-01,2020-02-15,dead,day_after
        7,F,1940-06-15,2000-01-01,2020-02-14,dead,last_day
        8,F,1940-06-15,2000-01-01,5009-05-06,alive,planned
    """
    text = text.replace(",F,", ",F,100,").replace("sex,", "sex,amount,")
    source = lives_source("amount", factors=["case"], extract_date=date(2020, 12, 31))
    portfolio = {
        "period": [date(2010, 1, 1), date(2020, 2, 14)],
        "age_basis": "birthday",
        "cells_by": ["case"],
        "revaluation": 0.1,
    }
    return check_lives({"lives.csv": text}, source, portfolio).csv("exposure_by.csv")


def test_a_leap_day_birthday_returns_to_29_february(edges):
    assert edges.filter(case="leap")["age"].unique().sort().to_list() == list(range(65, 76))
    for year in range(2010, 2020):
        before = 59 if year in (2012, 2016) else 58
        assert days(edges, case="leap", year=year, age=year - 1945) == (approx(before), 0)
        assert days(edges, case="leap", year=year, age=year - 1944) == (approx(307), 0)


def test_a_death_on_a_birthday_or_new_year_has_half_a_day_in_the_new_cell(edges):
    assert days(edges, case="birthday", age=75) == (approx(0.5), 1)
    assert days(edges, case="new_year", year=2015) == (approx(0.5), 1)


def test_entry_and_death_on_one_date_is_half_a_day(edges):
    assert days(edges, case="same_day") == (approx(0.5), 1)
    assert edges.filter(case="no_time").is_empty()


def test_a_period_ending_in_february_includes_its_last_day_and_no_more(edges):
    whole = (date(2020, 2, 15) - date(2010, 1, 1)).days
    assert days(edges, case="day_after") == (approx(whole), 0)
    assert days(edges, case="planned") == (approx(whole), 0)
    assert days(edges, case="last_day") == (approx(whole - 0.5), 1)


def test_amounts_of_the_dead_and_of_those_in_force_are_revalued_to_the_same_day(edges):
    for case, last_day in (("new_year", date(2015, 1, 1)), ("leap", date(2021, 1, 1))):
        amounts = edges.filter(case=case).select(pl.col("exposure_amount") / pl.col("exposure")).to_series()
        assert amounts.to_numpy() == approx(
            100 * 1.1 ** ((date(2020, 2, 15) - last_day).days / YEAR), rel=2e-4
        )


def birthday(born, age):
    year = born.year + age
    return date(year, born.month, min(born.day, calendar.monthrange(year, born.month)[1]))


def counted(record, basis, period, ages):
    """Walk through a life day by day, in exact fractions of a day."""
    born, entry, leaves, dead = record
    year = Fraction(365242, 1000)
    exposure, deaths = Counter(), Counter()
    day = max(entry, period[0])
    while day <= period[1] and (leaves is None or day < leaves or (dead and day == leaves)):
        length = Fraction(1, 2) if day == leaves else 1
        lived, insured = (day - born).days, (day - entry).days
        marks = [-insured * 1000 % 365242] + ([-lived * 1000 % 365242] if basis == "days" else [])
        cuts = sorted({0, length, *(Fraction(mark, 1000) for mark in marks if mark < 1000 * length)})
        for since, until in pairwise(cuts):
            if basis == "days":
                age = (lived + since) * 1000 // 365242
            else:
                age = day.year - born.year - (day < birthday(born, day.year - born.year))
            cell = (age, day.year, (insured + since) * 1000 // 365242)
            if ages[0] <= age <= ages[1]:
                exposure[cell] += until - since
                deaths[cell] += day == leaves and until == length
        day += timedelta(days=1)
    return {cell: (deaths[cell], float(time / year)) for cell, time in exposure.items()}


def awkward_date(rng, year):
    special = [(1, 1), (12, 31), (2, 28), (3, 1), (2, 29 if calendar.isleap(year) else 28)]
    if rng.random() < 0.5:
        return date(year, *rng.choice(special))
    return date(year, 1, 1) + timedelta(days=rng.randrange(365))


@pytest.mark.parametrize(("basis", "first_year"), [("days", 1997), ("birthday", 1897)])
def test_cells_equal_a_count_of_days_for_any_dates(check_lives, lives_source, basis, first_year):
    """The periods straddle 1900, which had no leap day, and 2000, which had."""
    rng = random.Random(first_year)
    period, ages = [awkward_date(rng, first_year), awkward_date(rng, first_year + 7)], [58, 66]
    records = []
    for _ in range(250):
        born = awkward_date(rng, first_year - rng.randrange(52, 68))
        entry = awkward_date(rng, first_year + rng.randrange(-3, 8))
        later = awkward_date(rng, entry.year + rng.randrange(4))
        leaves = rng.choice([None, entry, later, later, birthday(born, later.year - born.year)])
        leaves = leaves and max(leaves, entry)
        records.append((born, entry, leaves, leaves is not None and rng.random() < 0.6))
    frame = pl.DataFrame(
        records, ["birth_date", "entry_date", "exit_date", "dead"], orient="row"
    ).with_columns(
        id=pl.row_index(),
        person=pl.row_index(),
        amount=100 + pl.row_index(),
        sex=pl.lit("F"),
        status=pl.when("dead").then(pl.lit("dead")).otherwise(pl.lit("left")),
    )
    portfolio = {"period": period, "ages": ages, "age_basis": basis, "cells_by": ["person", "duration"]}
    outcome = check_lives({"lives.csv": frame}, lives_source("amount", factors=["person"]), portfolio)

    expected = {
        (person, *cell): figures
        for person, record in enumerate(records)
        for cell, figures in counted(record, basis, period, ages).items()
    }
    fine = outcome.csv("exposure_by.csv")
    keys = fine.select("person", "age", "year", "duration").rows()
    assert len(expected) > 500
    assert sorted(keys) == sorted(expected)
    assert fine["deaths"].to_list() == [expected[key][0] for key in keys]
    assert fine["exposure"].to_list() == approx([expected[key][1] for key in keys], abs=1e-11)
    weighted = fine.with_columns(
        deaths_amount=pl.col("deaths") * (100.0 + pl.col("person")),
        exposure_amount=pl.col("exposure") * (100 + pl.col("person")),
    )
    measures = ["deaths", "exposure", "deaths_amount", "exposure_amount"]
    coarse = weighted.group_by("age", "year").agg(pl.col(measures).sum()).sort("age", "year")
    assert outcome.csv("exposure.csv").select(coarse.columns).to_numpy() == approx(coarse.to_numpy())


def test_records_by_ages_in_months_and_by_time_observed(check_lives, lives_source):
    files = {
        "months.csv": "sex,entry_age,exit_age,status\nM,726,744,dead\nM,744,753,left\nM,750,750,dead\nM,760,750,left",
        "days.csv": f"entry_age,time_observed,status\n60.75,{YEAR / 2},dead",
    }
    sources = {
        "a": lives_source(
            path="months.csv", fields=["sex", "entry_age", "exit_age", "status"], age_unit="months"
        ),
        "b": lives_source(
            path="days.csv", fields=["entry_age", "time_observed", "status"], time_unit="days", sex="female"
        ),
    }
    outcome = check_lives(files, sources, quality={"quarantine_limit": 0.25})
    assert outcome.csv("exposure.csv").rows() == [
        ("a", "male", 60, None, 0, 0.5),
        ("a", "male", 61, None, 1, 1.0),
        ("a", "male", 62, None, 1, approx(0.75 + 0.5 / YEAR)),
        ("b", "female", 60, None, 0, 0.25),
        ("b", "female", 61, None, 1, 0.25),
    ]
    assert outcome.csv("quarantine.csv").rows() == [("a", 5, "Exit is before entry", "months.csv")]
