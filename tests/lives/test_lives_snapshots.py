"""A series of in-force files with a file of exits."""

import datetime as dt
import json

import numpy as np
import polars as pl
import pytest

YEAR = 365.242
FIELDS = ("id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount")
HEADER = "id,sex,birth_date,entry_date,amount"
EXITS = "id,exit_date,status"
FULL_EXITS = f"{HEADER},exit_date,status"
STAYER = "9,F,1950-06-15,2010-06-15,1"


def series(**settings):
    source = {"kind": "lives", "snapshots": "in-*.csv", "exits": "exits.csv", "extract_date": "file_name"}
    return source | {"columns": {field: field for field in FIELDS}, "died": ["dead"]} | settings


def yearly(*listings, exits, header=HEADER):
    """A snapshot at the end of 2020 and of each later year. One life with an amount of 1 is in them all."""
    files = {
        f"in-{2020 + n}-12-31.csv": "\n".join([header, STAYER, *rows]) for n, rows in enumerate(listings)
    }
    return files | {"exits.csv": exits.replace(" ", "\n")}


def days(cells):
    """The deaths, days and amount-days of the men, who are the lives under test."""
    cells = cells.filter(sex="male").sum()
    exposures = (round(cells[name].item() * YEAR, 6) for name in ("exposure", "exposure_amount"))
    return cells["deaths"].item(), cells["deaths_amount"].item(), *exposures


def man(amount, id=1, entered="2005-01-01"):
    return f"{id},M,1940-03-03,{entered},{amount}"


def book(seed, count=700):
    """Pensioners who join, die and leave over 2019-2022, some within a month. Some hold two benefits."""
    random = np.random.default_rng(seed)
    person = np.sort(random.integers(0, count, count))
    born = random.integers(-16000, -9000, count)[person]
    entered = random.integers(17000, 19350, count)
    death = (random.integers(17900, 19000, count) + random.exponential(1500, count).astype(int))[person]
    left = np.minimum(death, entered + 1 + random.exponential(6000, count).astype(int))
    rows = pl.DataFrame(
        {
            "id": np.arange(count),
            "client_id": person,
            "sex": np.where(person % 2, "M", "F"),
            "birth_date": born,
            "entry_date": entered,
            "exit_date": left,
            "status": np.where(left == death, "dead", "left"),
            "amount": random.integers(1, 90, count) * 100,
            "region": np.where(person % 3, "north", "south"),
        }
    ).filter(pl.col("entry_date") < pl.col("exit_date"))
    return rows.with_columns(pl.col("^.*_date$").cast(pl.Int32).cast(pl.Date))


LAST = dt.date(2022, 12, 31)
MAPPED = {"columns": {field: field for field in (*FIELDS, "client_id")}, "factors": ["region"]}
ONE_EXTRACT = {"kind": "lives", "path": "all.csv", "died": ["dead"], "extract_date": str(LAST)} | MAPPED
PERIOD = {"period": ["2020-01-01", str(LAST)]}
TOTALS = ["deaths", "exposure", "deaths_amount", "exposure_amount"]


def delivered_both_ways(rows, interval):
    files = {}
    for day in pl.date_range(dt.date(2020, 1, 1), dt.date(2023, 1, 1), interval, eager=True) - dt.timedelta(
        1
    ):
        in_force = rows.filter(pl.col("entry_date") <= day, pl.col("exit_date") > day)
        files[f"in-{day}.csv"] = in_force.drop("exit_date", "status")
    ended = pl.col("exit_date") <= LAST
    files["exits.csv"] = rows.filter(ended)
    extract = rows.filter(pl.col("entry_date") <= LAST)
    return files | {"all.csv": extract.with_columns(pl.when(ended).then(pl.col("exit_date", "status")))}


def test_records_their_snapshots_and_their_cells_give_the_same_answers(run_study, tmp_path, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    for name, rows in delivered_both_ways(book(1), "1y").items():
        rows.write_csv(tmp_path / name)
    ages = np.arange(50, 121)
    pl.DataFrame({"age": ages, "mu": np.exp(-8.5 + 0.08 * ages)}).write_csv(tmp_path / "table.csv")

    def run(source, portfolio, **blocks):
        portfolio = {"source": "book", "reference": "table", "by": ["region"]} | PERIOD | portfolio
        sources = {"book": source, "table": {"kind": "table", "path": "table.csv"}}
        study = {"name": "same", "sources": sources, "portfolio": portfolio} | blocks
        return run_study(study, folder=tmp_path, options=["--direct"])

    def ratios(outcome, *factors):
        rows = outcome.csv("actual_expected.csv").filter(pl.col("factor").is_in(factors))
        assert rows["factor"].n_unique() == len(factors)
        return rows["actual", "expected"].to_numpy()

    fitted = {"models": {"law": {"law": "gompertz", "level": "region"}}, "cells_by": ["region"], "cox": False}
    blocks = {"table": {"model": "law"}, "solvency": {"interest": 0.02, "valuation": {"date": str(LAST)}}}
    records = run(ONE_EXTRACT, fitted, **blocks)
    snapshots = run(series(**MAPPED), fitted, **blocks)
    assert not any("snapshot" in note for note in snapshots.record["attention"])
    assert ratios(snapshots, "region", "age", "year") == pytest.approx(
        ratios(records, "region", "age", "year")
    )
    for file, columns in {
        "exposure.csv": TOTALS,
        "coefficients.csv": ["estimate"],
        "best_estimate.csv": ["amount", "best_estimate"],
    }.items():
        assert snapshots.csv(file)[columns].to_numpy() == pytest.approx(records.csv(file)[columns].to_numpy())

    records.csv("exposure_by.csv").write_csv(tmp_path / "cells.csv")
    columns = {field: field for field in ("year", "sex", "age", *TOTALS)}
    cells = run({"kind": "experience", "path": "cells.csv", "columns": columns, "factors": ["region"]}, {})
    assert ratios(cells, "region", "age") == pytest.approx(ratios(snapshots, "region", "age"))


def test_monthly_snapshots_give_the_cells_of_their_records(check_lives):
    files = delivered_both_ways(book(2), "1mo")
    settings = PERIOD | {
        "age_basis": "birthday",
        "ages": [65, 85],
        "late_reporting": {"method": "drop", "months": 2},
    }
    records = check_lives(files, ONE_EXTRACT, settings).csv("exposure.csv")
    snapshots = check_lives(files, series(**MAPPED), settings).csv("exposure.csv")
    assert snapshots[TOTALS].to_numpy() == pytest.approx(records[TOTALS].to_numpy())


def test_the_job_gives_its_expected_figures(run_study, shared):
    job = shared / "jobs/snapshots"
    cells = run_study(job / "study.yaml", check=True).csv("exposure.csv")
    expected = json.loads((job / "expected.json").read_bytes())
    assert {name: cells[name].sum() for name in expected} == pytest.approx(expected, rel=2e-4)


SPOUSE = "1,F,1944-04-04,2021-02-01,50"
JOINER = man(100, entered="2021-12-01")
SECOND = man(50, entered="2012-01-01")
# A case has three snapshots and an exit; then its deaths, their amount, its days and its amount-days; and a warning.
CASES = {
    "an amount holds until the next snapshot": (
        [[man(100)], [man(110)], []],
        f"{man(0)},2022-01-11,dead",
        (1, 110, 375.5, 365 * 100 + 10.5 * 110),
        None,
    ),
    "a death is reported late": (
        [[man(100)], [man(0)], []],
        f"{man(0)},2021-12-22,dead",
        (1, 100, 355.5, 35550),
        "disagrees with the snapshots",
    ),
    "a life vanishes": ([[man(100)], [], []], None, (0, 0, 182.5, 18250), "vanishes"),
    "a life vanishes from the last snapshot": (
        [[man(1)], [man(1)], []],
        None,
        (0, 0, 547.5, 547.5),
        "vanishes",
    ),
    "a lapse is reinstated": (
        [[man(100)]] * 3,
        f"{man(0)},2021-02-01,lapse",
        (0, 0, 730, 73000),
        "disagrees with the snapshots",
    ),
    "a birth date is corrected": (
        [[man(1).replace("1940", "1930")], [man(1)], [man(1)]],
        None,
        (0, 0, 730, 730),
        "differs between the files",
    ),
    "an entrant": ([[], [JOINER], [JOINER]], None, (0, 0, 396, 39600), None),
    "an entrant dies before a snapshot": (
        [[], [], []],
        f"{man(7, entered='2021-03-01')},2021-03-11,dead",
        (1, 7, 10.5, 73.5),
        None,
    ),
    "a transfer in is not observed before it is listed": (
        [[], [man(100)], [man(100)]],
        None,
        (0, 0, 365, 36500),
        None,
    ),
    "two benefits under one id die once": (
        [[man(100), SECOND], [man(200), SECOND], []],
        f"{man(0)},2022-01-01,dead",
        (1, 250, 365.5, 365 * 150 + 125),
        None,
    ),
    "a spouse takes over the id": (
        [[man(100)], [SPOUSE], [SPOUSE]],
        f"{man(0)},2021-01-31,dead",
        (1, 100, 30.5, 3050),
        None,
    ),
}


@pytest.fixture(scope="module")
def all_cases(check_lives):
    """One series, in which each case has its own id and is a level of a factor."""
    files = {f"in-{2020 + n}-12-31.csv": [f"case,{HEADER}"] for n in range(3)} | {
        "exits.csv": [f"case,{FULL_EXITS}"]
    }
    for number, (case, (listings, exit_row, _, _)) in enumerate(CASES.items()):
        for lines, rows in zip(files.values(), [*listings, [exit_row] if exit_row else []], strict=True):
            lines += [f"{case},{number + 1}{row}" for row in rows]
    texts = {name: "\n".join(lines) for name, lines in files.items()}
    return files, check_lives(texts, series(factors=["case"]), {"cells_by": ["case"]})


@pytest.mark.parametrize("case", CASES)
def test_each_life_is_observed_as_the_files_warrant(all_cases, case):
    files, checked = all_cases
    _, _, expected, warning = CASES[case]
    assert days(checked.csv("exposure_by.csv").filter(case=case)) == expected
    flagged = checked.csv("flagged_rows.csv")["file", "row", "reason"].rows()
    reasons = [reason for file, row, reason in flagged if files[file][row - 1].startswith(f"{case},")]
    assert [warning in reason for reason in reasons] == [True] * bool(warning)


def test_the_first_page_counts_the_lives_that_vanish(all_cases):
    assert "2 lives vanish from the snapshots without an exit" in all_cases[1].record["attention"][0]


def test_entrants_count_from_their_first_snapshot_if_early_exits_are_not_known_in_full(check_lives):
    files = yearly(
        [], [JOINER], [JOINER], exits="id,entry_date,exit_date,status 2,2021-03-01,2021-03-11,dead"
    )
    assert days(check_lives(files, series()).csv("exposure.csv")) == (0, 0, 365, 36500)


def test_exits_that_leave_out_the_early_deaths_are_named(check_lives):
    files = delivered_both_ways(book(1), "1y")
    listed = pl.concat(rows["id"] for name, rows in files.items() if name.startswith("in-"))
    files["exits.csv"] = files["exits.csv"].filter(pl.col("id").is_in(listed.implode()))
    assert any("from_snapshot" in note for note in check_lives(files, series(**MAPPED)).record["attention"])


def test_a_valuation_takes_the_terms_of_the_snapshot_on_its_date(run_study, tmp_path, stored, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    listings = [[man(100)], [man(110), man(5, 2)], [man(120)]]
    for name, text in yearly(*listings, exits=f"{EXITS} 2,2022-01-01,lapse").items():
        (tmp_path / name).write_text(text + "\n")
    (tmp_path / "q.csv").write_text(
        "age,q\n" + "".join(f"{age},{1 if age == 99 else 0.1}\n" for age in range(60, 100))
    )
    study = {
        "name": "v",
        "sources": {"m": series(), "q": {"kind": "table", "path": "q.csv"}},
        "table": {"reference": "q"},
    }
    for day, amounts in {"2020-12-31": [1, 100], "2021-12-31": [1, 5, 110], "2022-12-31": [1, 120]}.items():
        study["solvency"] = {"interest": 0.02, "valuation": {"date": day, "source": "m"}}
        checked = run_study(study, folder=tmp_path, home=tmp_path / "home", check=True, options=["--direct"])
        assert sorted(stored(checked, "select_in_force", "lives")["amount"]) == amounts

    study["sources"]["m"]["columns"].pop("entry_date")
    study["solvency"]["valuation"]["benefit"] = {"guarantee": 10}
    refused = run_study(study, folder=tmp_path, check=True, expect=2, options=["--direct"])
    assert "guarantee" in refused.output and "Map columns.entry_date" in refused.output


def test_full_extracts_in_one_file_need_no_exits_or_entry_dates(check_lives):
    rows = """id,sex,birth_date,amount,died,as_at
        1,M,1940-03-03,100,,2020-12-31
        1,M,1940-03-03,0,2021-01-11,2021-12-31
        1,M,1940-03-03,0,2021-01-21,2022-12-31
        2,M,1941-03-03,10,,2021-12-31
        2,M,1941-03-03,20,,2022-12-31"""
    columns = {field: field for field in ("id", "sex", "birth_date", "amount")}
    source = {
        "kind": "lives",
        "snapshots": "all.csv",
        "columns": columns | {"death_date": "died", "extract_date": "as_at"},
    }
    checked = check_lives({"all.csv": rows}, source)
    assert days(checked.csv("exposure.csv")) == (1, 100, 385.5, 2050 + 3650)
    assert any("no entry dates" in note for note in checked.record["attention"])


def test_a_fault_in_an_early_snapshot_leads_to_its_row_and_takes_the_whole_record(check_lives):
    files = yearly(
        [man(100), man(1, 2)], [man(1, 2), man("lots")], [man(1, 2)], exits=f"{EXITS} 1,2022-05-05,dead"
    )
    checked = check_lives(files, series(), quality={"quarantine_limit": 0.5})
    assert checked.csv("quarantine.csv")["file", "row"].rows() == [("in-2021-12-31.csv", 4)]
    assert days(checked.csv("exposure.csv")) == (0, 0, 730, 730)


def without_2021(files):
    return {name: text for name, text in files.items() if "2021" not in name}


STEADY = [[man(100)]] * 4


@pytest.mark.parametrize(
    ("files", "words", "settled_by"),
    [
        (
            without_2021(yearly(*STEADY, exits=f"{EXITS} 1,2024-01-01,dead")),
            "a snapshot is missing between 2020-12-31 and 2022-12-31; the others are 12 months apart",
            {"snapshot_spacing": "uneven"},
        ),
        (
            yearly(*STEADY, exits=f"{EXITS} 1,2024-01-01,dead 77,2022-02-02,dead"),
            "exits.csv, row 3: this exit's id is in no snapshot",
            {"exits": {"path": "exits.csv", "unknown_ids": "leave_out"}},
        ),
        (
            yearly(*STEADY, exits=f"{FULL_EXITS} {man(7, 77)},2022-02-02,dead"),
            "exits.csv, row 2: this exit's id is in no snapshot",
            None,
        ),
        (
            yearly([man(100)], [man(100), man(110)], exits=f"{EXITS} 1,2024-01-01,dead"),
            "in-2021-12-31.csv, row 4: repeats the id, entry date and product of in-2021-12-31.csv, row 3",
            None,
        ),
        (
            yearly(*STEADY, exits="member,left,status 1,2024-01-01,dead"),
            "exits.csv: ",
            {"exits": {"path": "exits.csv", "columns": {"id": "member", "exit_date": "left"}}},
        ),
        (
            yearly([man(100)], exits=f"{EXITS} 1,2024-01-01,dead"),
            "the only snapshot is that of 2020-12-31",
            None,
        ),
    ],
)
def test_a_broken_series_is_refused_with_advice_that_works(check_lives, files, words, settled_by):
    assert words in check_lives(files, series(), expect=2).stderr
    if settled_by:
        assert days(check_lives(files, series(**settled_by)).csv("exposure.csv")) == (0, 0, 1095, 109500)


@pytest.mark.parametrize(
    ("fields", "extract_date", "status"),
    [(FIELDS, "file_name", 1), (FIELDS, "2022-12-31", 0), (FIELDS[1:], "2022-12-31", 0)],
    ids=["with their dates", "stacked under one date", "without ids"],
)
def test_snapshots_read_as_plain_records_are_never_summed_in_silence(
    check_lives, lives_source, fields, extract_date, status
):
    rows = (
        book(3, 100).filter(pl.col("entry_date").dt.year() < 2020).with_columns(exit_date=None, status=None)
    )
    files = {f"in-{2020 + n}-12-31.csv": rows.with_columns(pl.col("amount") + n) for n in range(3)}
    if status == 0:
        files = {"in-all.csv": pl.concat(files.values())}
    checked = check_lives(
        files, lives_source(path="in-*.csv", fields=fields, extract_date=extract_date, died=[]), expect=status
    )
    assert "snapshots" in (checked.stderr if status else checked.record["attention"][0])
