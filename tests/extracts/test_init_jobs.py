"""`graduant init` on the everyday jobs: policy files, grouped experience, snapshots, and a table with its scale."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
import yaml

from graduant.cli.init import draft_study
from graduant.config.loading import StudyFile
from graduant.extracts.synthetic import pensioners

from .published import WHO_STARTS, pension_sheet, scale_sheet, who, workbook

COUNT = 60
POLICY_FIELDS = ("id", "sex", "smoker", "entry_date", "entry_age", "amount", "status", "exit_date")
CELL_FIELDS = (
    *("year", "sex", "smoker", "entry_age", "policy_year"),
    *("deaths", "deaths_amount", "exposure", "exposure_amount"),
)


def drafted(folder, *kinds):
    text = draft_study(sorted(folder.glob("*.csv")), folder, kinds)
    return text, yaml.safe_load(text)


def write(path, header, *columns):
    pl.DataFrame(dict(zip(header.split(","), columns, strict=True))).write_csv(path)


def days(start, step):
    return [start + dt.timedelta(step * number) for number in range(COUNT)]


def cycled(*values):
    return [values[number % len(values)] for number in range(COUNT)]


def write_policies(path, header):
    status = cycled("In force", "Lapse", "Death", "In force", "In force")
    ended = [
        None if code == "In force" else day
        for code, day in zip(status, days(dt.date(2018, 1, 1), 9), strict=True)
    ]
    people = [range(1, COUNT + 1), cycled("M", "F"), cycled("N", "N", "S")]
    write(
        path,
        header,
        *people,
        days(dt.date(2015, 1, 1), 7),
        cycled(*range(40, 55)),
        cycled(*range(1000, 9000, 400)),
        status,
        ended,
    )


def write_select_tables(folder):
    cells = [(age, duration) for age in range(35, 75) for duration in ("1", "2", "ultimate")]
    for name, level in {"non-smokers": 1, "smokers": 2}.items():
        rates = [
            level * 1e-3 * 1.1 ** (age - 35) * {"1": 0.8, "2": 0.95}.get(duration, 1)
            for age, duration in cells
        ]
        write(folder / f"{name}.csv", "age,duration,q", *zip(*cells, strict=True), rates)


@pytest.mark.parametrize(
    "header",
    [
        "POL_NUM,GENDER,SMOKER,ISSUE_DATE,ISSUE_AGE,FACE_AMT,STATUS,TERM_DATE",
        "Policy Number,Sex,Smoker Status,Commencement Date,Age at Entry,Sum Assured,Policy Status,Termination Date",
        "PolicyID,Gender,Tobacco,IssueDt,IssAge,DeathBenefit,StatusCode,TermDt",
        "contract_no,sex_code,smoking_status,inception_date,entry_age,face_amount,exit_reason,exit_date",
        "Cert No,Sex,Smk,Effective Date,Age,Coverage,Termination Reason,Date Ceased",
        "Policy_ID,Insured_Sex,Smoker_Class,Policy_Date,Iss_Age,Specified_Amount,Term_Cause,Term_Dt",
        "Pol #,Gender,Smoking,Issued,Age Nearest,Face,Decrement,Status Date",
    ],
)
def test_a_policy_file_is_drafted_by_policy_year_with_a_table_for_each_class(tmp_path, header):
    write_policies(tmp_path / "policies.csv", header)
    write_select_tables(tmp_path)
    text, study = drafted(tmp_path)
    source, named = study["sources"]["policies"], dict(zip(POLICY_FIELDS, header.split(","), strict=True))
    assert source["factors"] == {"smoker": named.pop("smoker")}
    assert (source["kind"], source["columns"], source["died"]) == ("lives", named, ["Death"])
    assert study["portfolio"]["age_basis"] == "policy_year"
    assert study["portfolio"]["reference"]["source"]["tables"] == {"N": "non_smokers", "S": "smokers"}
    assert source.get("entry_age_basis") == ("nearest" if "Nearest" in header else None)
    assert text.count("entry_age_basis: ") == 1 and text.count("# age_basis: ") == 2


def test_a_drafted_policy_study_is_refused_until_its_age_basis_is_given(run_study, tmp_path):
    write_policies(tmp_path / "policies.csv", ",".join(POLICY_FIELDS))
    write_select_tables(tmp_path)
    text, _ = drafted(tmp_path)
    assert "entry_age_basis" in run_study(text, folder=tmp_path, expect=2).stderr
    answered = text.replace("# entry_age_basis:", "entry_age_basis:").replace("# age_basis:", "age_basis:")
    checked = run_study(answered, folder=tmp_path, check=True, options=["--direct"])
    assert checked.csv("exposure.csv")["deaths"].sum() == COUNT / 5


@pytest.mark.parametrize(
    "header",
    [
        "Observation_Year,Sex,Smoker_Status,Issue_Age,Duration,Death_Count,Death_Claim_Amount,Policies_Exposed,Amount_Exposed",
        "Year,Gender,Smoker,Entry Age,Policy Year,Claims,Claim Amount,Exposure,Exposure Amount",
        "StudyYear,Sex,Tobacco,IssueAge,Dur,NumberOfDeaths,AmtOfClaims,LivesExposed,SumAssuredExposed",
        "CY,Gender,Tobacco Class,Entry Age,Dur,Number of Claims,Amount of Claims,Policy Years,Amount Years",
    ],
)
def test_grouped_experience_is_drafted_without_its_expected_deaths(tmp_path, header):
    figures = [cycled(0, 1, 2), cycled(0, 5000, 9000), cycled(10.5, 70.25), cycled(1e6, 3e6)]
    labels = [
        cycled(2020, 2021),
        cycled("M", "M", "F"),
        cycled("NS", "SM"),
        cycled(*range(40, 47)),
        cycled(1, 2, 3),
    ]
    write(tmp_path / "cells.csv", f"Expected_Deaths,{header}", cycled(0.1, 0.3), *labels, *figures)
    text, study = drafted(tmp_path)
    source, named = study["sources"]["cells"], dict(zip(CELL_FIELDS, header.split(","), strict=True))
    assert source["factors"] == {"smoker": named.pop("smoker")}
    assert (source["kind"], source["columns"]) == ("experience", named)
    assert "# entry_age_basis: " in text


@pytest.mark.parametrize(
    ("name", "exits", "expected"),
    [
        (
            "inforce-{}-12-31",
            "Member No,Date of death",
            {"snapshots": "inforce-*.csv", "extract_date": "file_name"},
        ),
        ("IF_31DEC{}", "Member ID,DOD", {"exits": {"path": "leavers.csv", "columns": {"id": "Member ID"}}}),
        (
            "members {}",
            "Member No,Died",
            {
                "snapshots": [
                    {"path": f"members {year}.csv", "date": f"{year}-12-31"} for year in (2020, 2021, 2022)
                ]
            },
        ),
    ],
)
def test_snapshots_are_drafted_as_one_source_with_their_exits(tmp_path, name, exits, expected):
    details = [range(COUNT), cycled("M", "F"), days(dt.date(1940, 1, 1), 50), days(dt.date(2005, 1, 1), 40)]
    for number in range(3):
        columns = [list(column)[number:] for column in (*details, range(100, 100 + COUNT))]
        write(tmp_path / f"{name.format(2020 + number)}.csv", "Member No,Sex,DOB,Commenced,Pension", *columns)
    write(tmp_path / "leavers.csv", exits, [0, 1], [dt.date(2021, 5, 20), dt.date(2022, 5, 20)])
    text, study = drafted(tmp_path)
    (source,) = study["sources"].values()
    assert {key: source[key] for key in expected} == expected
    assert source["columns"]["death_date"] == exits.split(",")[1] and "DECIDE" not in text
    StudyFile(tmp_path / "study.yaml", study).validate()


def test_parts_of_one_extract_are_not_snapshots(tmp_path):
    for year in (2020, 2021):
        ids = range(year * 100, year * 100 + COUNT)
        dates = [
            days(dt.date(1940, 1, 1), 50),
            days(dt.date(year, 1, 1), 4),
            cycled(None, dt.date(2023, 1, 1)),
        ]
        write(tmp_path / f"new-{year}-12-31.csv", "id,sex,born,entered,died", ids, cycled("M", "F"), *dates)
    assert [source["path"] for source in drafted(tmp_path)[1]["sources"].values()] == [
        "new-2020-12-31.csv",
        "new-2021-12-31.csv",
    ]


def test_a_standard_table_is_drafted_with_its_scale(run_study, tmp_path):
    ages = np.arange(50, 111)
    write(tmp_path / "Pri-2012.csv", "age,q", ages, np.where(ages == 110, 1, 0.003 * 1.09 ** (ages - 50)))
    write(tmp_path / "scale.csv", "age,2013,2014,2015", ages, *[np.full(len(ages), 0.01)] * 3)
    text, study = drafted(tmp_path)
    assert study["table"] == {"reference": "pri_2012", "projection": {"scale": "scale", "base_year": 2012}}
    table = run_study(text, folder=tmp_path, options=["--direct"]).csv("table.csv")
    assert table.filter(age=50, year=2015)["q"][0] == pytest.approx(0.003 * 0.99**3)


def test_a_scale_with_a_sheet_for_each_sex_improves_the_table_beside_it(tmp_path):
    female = [["Synthetic Scale, Female"], *scale_sheet()[1:]]
    (tmp_path / "mp-2014.xlsx").write_bytes(workbook(scale_sheet(), female))
    (tmp_path / "rp-2014.xlsx").write_bytes(workbook(pension_sheet()))
    draft = draft_study(sorted(tmp_path.iterdir()), tmp_path)
    study = yaml.safe_load(draft)
    assert [file["format"]["sheet"] for file in study["sources"]["improvements"]["files"]] == [
        "Sheet1",
        "Sheet2",
    ]
    assert study["table"] == {
        "reference": "rp_2014",
        "projection": {"scale": "improvements", "base_year": 2014},
    }
    assert "`heading`" in draft


def test_the_whos_deaths_of_all_causes_go_with_its_population(tmp_path):
    def rows(figure, *labels):
        return [
            ([9001, "", "", 2020, *labels, sex, "00"], dict.fromkeys(WHO_STARTS, figure)) for sex in (1, 2)
        ]

    (tmp_path / "deaths.csv").write_text(
        who("Deaths", rows(9, 104, "AAA") + rows(4, 104, "C349") + rows(5, 104, "I219"))
    )
    (tmp_path / "pop.csv").write_text(who("Pop", rows(900)))
    draft, study = drafted(tmp_path)
    assert study["sources"]["nation"]["deaths"]["where"]["Cause"] == "AAA" and "DECIDE" not in draft
    StudyFile(tmp_path / "study.yaml", study).validate()


def test_a_cause_that_is_the_sum_of_the_others_is_drafted_as_their_total(tmp_path):
    rows = [[2020, "M", cause, *[count] * 5] for cause, count in enumerate([10, 3, 7])]
    write(tmp_path / "wide.csv", "year,sex,cause,d60,d65,d70,d75,d80p", *zip(*rows, strict=True))
    source = drafted(tmp_path)[1]["sources"]["certificates"]
    assert source["totals"] == ["0"] and "records" not in source


def test_a_guessed_kind_is_said_to_be_one_and_can_be_settled(graduant, tmp_path):
    cells = [
        cycled("M", "F"),
        np.arange(COUNT) // 2 + 50,
        cycled(2020),
        cycled("A"),
        cycled(3, 4),
        cycled(900.5),
    ]
    write(tmp_path / "cells.csv", "sex,age,year,scheme,deaths,exposure", *cells)

    def init(name, *options, expect=0):
        return graduant("init", tmp_path / "cells.csv", "--out", tmp_path / name, *options, expect=expect)

    assert "That cells is of kind experience is a guess" in init("a.yaml").stdout
    assert "is a guess" not in init("b.yaml", "--kind", "cells.csv=population").stdout
    assert yaml.safe_load((tmp_path / "b.yaml").read_text())["sources"]["nation"]["kind"] == "population"
    assert "Did you mean 'lives'?" in init("c.yaml", "--kind", "life", expect=2).stderr


@pytest.mark.parametrize(
    "kind", ["lives", "snapshots", "experience", "population", "table", "causes", "histories"]
)
def test_a_stated_kind_is_drafted_whatever_the_headings_with_its_questions(tmp_path, kind):
    write(tmp_path / "odd.csv", "alpha,beta,gamma", cycled("a", "b"), range(COUNT), cycled(0.5, 0.25))
    text, study = drafted(tmp_path, kind)
    assert [source["kind"] for source in study["sources"].values()] == [kind.replace("snapshots", "lives")]
    assert "# DECIDE:" in text


def test_area_codes_are_not_causes_of_death(tmp_path):
    header = "Country,Admin1,SubDiv,Year,Sex,Frmat," + ",".join(f"Pop{number}" for number in range(1, 27))
    figures = [cycled(2400), *[cycled(100)] * 24, cycled(0)]
    labels = [cycled(9001), cycled(None), cycled("A20", "A30"), range(1960, 2020), cycled(1, 2), cycled("00")]
    write(tmp_path / "who.csv", header, *labels, *figures)
    (source,) = drafted(tmp_path)[1]["sources"].values()
    assert (source["kind"], source["population"]["path"]) == ("population", "who.csv")


@pytest.mark.parametrize(
    "job", ["scheme-basis", "snapshots", "term-book", "term-study", "grouped-experience"]
)
def test_the_files_of_each_job_are_drafted_as_its_study_has_them(shared, job):
    folder = shared / "jobs" / job

    def by_file(study):
        sources = study["sources"].values()
        return {source.get("path") or source["snapshots"]: source for source in sources}

    written = by_file(yaml.safe_load((folder / "study.yaml").read_text()))
    found = by_file(drafted(folder)[1])
    assert found.keys() == {file for file in written if "/" not in file}
    keys = ("kind", "columns", "factors", "exits", "died", "select_age", "exposure_kind")
    for file, source in found.items():
        assert [source.get(key) for key in keys] == [written[file].get(key) for key in keys]


def test_the_population_file_of_the_who_is_drafted_as_one(shared):
    (source,) = drafted(shared / "faults/registries/who-population-drafted-as-deaths")[1]["sources"].values()
    assert source["kind"] == "population" and "population" in source


@pytest.mark.parametrize("archived", [True, False])
def test_years_whose_deaths_were_archived_are_left_out_of_a_draft(tmp_path, archived):
    members = pensioners.members(0, 3000)
    members.filter(archived | (pl.col("Commenced").dt.year() >= 2015)).write_csv(tmp_path / "members.csv")
    text, study = drafted(tmp_path)
    last_day = study["sources"]["members"]["extract_date"]
    assert study["portfolio"].get("period") == (["2015-01-01", last_day] if archived else None)
    assert "# solvency: {interest: RATE" in text
