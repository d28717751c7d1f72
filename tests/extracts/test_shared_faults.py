"""The folders of faults/tables and faults/registries give the results that their expected.txt states."""

import numpy as np
import polars as pl
import pytest
import yaml

from graduant.actuarial.errors import InputError
from graduant.actuarial.table import MortalityTable
from graduant.cli.init import draft_study
from graduant.config.counts import PopulationSource
from graduant.config.reference import TableSource
from graduant.extracts.sources.count_cells import Assembly
from graduant.extracts.sources.counts import read_counts
from graduant.extracts.sources.reference import read_reference
from graduant.extracts.sources.reference_rows import combined

Q65 = 0.019078


@pytest.fixture
def run(run_study, shared, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")

    def study(path, *changes, **options):
        file = shared / "faults" / path
        return run_study(
            file if file.suffix else file / "study.yaml", *changes, options=["--direct"], **options
        )

    return study


def headlines(outcome):
    return {line["key"]: round(line["value"], 2) for line in outcome.record["headlines"]}


def first_page(outcome):
    return " ".join(outcome.record["attention"])


def source_of(folder):
    return next(iter(yaml.safe_load((folder / "study.yaml").read_text())["sources"].values()))


def table_in(folder, **changes):
    parts = TableSource(**source_of(folder) | changes).parts
    return combined([read_reference(folder / part.path, part.path, part) for part in parts])


def counts_in(folder, **changes):
    source = PopulationSource(**source_of(folder) | changes)
    files = [
        read_counts(folder / file.path, file.path, measure, file, source.conversion)
        for measure in source.measures
        for file in source.files(measure)
    ]
    return Assembly("s", files, source.conversion)


@pytest.mark.parametrize(
    ("name", "sexes", "select"),
    [
        ("gender-blend-read-as-male", [None], None),
        ("last-age-varies-by-year", ["male"], None),
        ("one-year-select-xtbml", ["male"], 0.011447),
        ("sex-heading-far-above", ["female", "male"], None),
        ("soa-csv-export", ["male"], 0.011447),
        ("ultimate-by-issue-age", ["male"], None),
        ("xtbml-survivors-advice", ["male"], None),
    ],
)
def test_a_table_is_read_as_its_study_stands(shared, name, sexes, select):
    rows = table_in(shared / "faults/tables" / name)
    assert rows["sex"].unique().sort().to_list() == sexes
    table = MortalityTable.from_frame(rows, sex="male")
    year = None if table.years is None else 2000
    assert -np.expm1(-table.hazard(65, year)) == pytest.approx(Q65, abs=1e-6)
    if select:
        assert -np.expm1(-table.hazard(65, year, duration=0)) == pytest.approx(select)
    if len(sexes) == 2:
        assert rows.filter(sex="female", age=65)["q"].item() == 0.014169


def test_the_last_duration_is_ultimate_as_the_refusal_advises(shared):
    folder = shared / "faults/tables/last-duration-is-ultimate"
    with pytest.raises(InputError, match="set `ultimate: last_duration`"):
        table_in(folder)
    rows = table_in(folder, ultimate="last_duration").filter(age=65)
    assert dict(rows.select("duration", "q").rows()) == {None: Q65, 0: 0.011447, 1: 0.015263}


def test_a_generation_table(run):
    outcome = run("tables/birth-years-read-as-calendar")
    assert outcome.csv("table.csv").filter(age=65, year=2020)["q"].item() == pytest.approx(0.020576)
    assert headlines(outcome)["life_expectancy.cohort.male.65"] == 16.37


def test_a_scales_open_last_year(run):
    rates = run("tables/scale-last-year-open").csv("table.csv")
    assert rates.filter(age=65, year=2030)["q"].item() == pytest.approx(0.014679, abs=1e-6)


def test_a_scale_with_a_negative_sign(run):
    outcome = run("tables/scale-with-negative-sign")
    assert "its sign may be the wrong way round" in outcome.record["attention"][0]
    assert "holds: change" in outcome.report
    advised = run("tables/scale-with-negative-sign", "sources.s.holds=change", home=outcome.home)
    assert advised.csv("table.csv").filter(age=65, year=2025)["q"].item() == pytest.approx(0.012997, abs=1e-6)
    assert "sign" not in first_page(advised)


def test_a_table_of_past_years_is_valued_in_its_last(run):
    outcome = run("tables/yearly-table-valued-in-first-year")
    assert [headlines(outcome)[f"life_expectancy.period.{sex}.65"] for sex in ("male", "female")] == [
        18.93,
        22.54,
    ]
    assert all(line["label"].endswith("in 2020") for line in outcome.record["headlines"])
    assert "table.values.year" in first_page(outcome)


def test_eurostats_open_group(run, shared):
    found = headlines(run("registries/closed-last-age-taken-as-open"))
    assert list(found.values()) == pytest.approx([77.75, 17.55, 82.12, 21.07], abs=0.011)
    folder = shared / "faults/registries/closed-last-age-taken-as-open"
    assert counts_in(folder, open_age=85).cells.equals(counts_in(folder).cells)


def test_an_infants_label_stops_only_a_study_of_infants(run, shared):
    outcome = run("registries/infant-age-labels/iceland.yaml", check=True)
    assert outcome.csv("exposure.csv").height == 92 and "'On 1st year' were left out" in first_page(outcome)
    stopped = run("registries/infant-age-labels", "population.ages=[0, 95]", check=True, expect=2)
    assert "labels: {age: {'Menores de un año': ...}}" in " ".join(stopped.output.split())
    labelled = counts_in(
        shared / "faults/registries/infant-age-labels", labels={"age": {"Menores de un año": 0}}
    )
    assert labelled.cells.filter(age=0, sex="male")["deaths"].item() == 259


def test_a_population_by_year_of_birth(run):
    outcome = run("registries/population-by-birth-year", check=True)
    assert "set `population_age: reached_in_year`" in first_page(outcome)
    assert "half the exposure of age 1" in first_page(outcome)
    advised = run("registries/population-by-birth-year", "sources.nation.population_age=reached_in_year")
    found = [headlines(advised)[f"life_expectancy.observed.{sex}.65"] for sex in ("male", "female")]
    assert found == pytest.approx([17.55, 21.07], abs=0.02) and not first_page(advised)


def test_a_change_of_territory(run):
    assert "all ages jumps together" in first_page(run("registries/population-territory-break", check=True))
    assert not first_page(run("registries/population-territory-break/after-break.yaml", check=True))


def test_the_offices_files(shared):
    folder = shared / "faults/registries"
    cells = counts_in(folder / "px-file").cells
    assert (cells.height, cells["deaths"].sum()) == (12, 129)
    cells = counts_in(folder / "wonder-counts-notes-footer").cells
    assert cells.filter(pl.col("age").is_between(80, 84))["deaths"].sum() == 52_066
    with pytest.raises(InputError, match=r"^[^\n]*`where: \{geo: .AA.\}`[^\n]*$"):
        counts_in(folder / "sdmx-with-labels")
    cells = counts_in(folder / "sdmx-with-labels", where={"geo": "AA"}).cells
    assert cells.filter(sex="female", age=60, year=2015).select("deaths", "exposure").row(0) == (303, 55_643)


def test_the_whos_population_is_no_file_of_deaths(shared):
    path = shared / "faults/registries/who-population-drafted-as-deaths/pop.csv"
    layout = PopulationSource(kind="population", deaths="d", population="p", where={"Country": 9001})
    read = read_counts(path, "pop.csv", "population", layout)
    assert read.counted_at == "mid_year"
    assert read.rows.filter(sex="male", year=2015, age=85).drop_nulls("value").select(
        "width", "value"
    ).rows() == [(None, 133_628)]
    with pytest.raises(InputError, match="holds population"):
        read_counts(path, "pop.csv", "deaths", layout)


def deaths_by_cause(outcome):
    return dict(outcome.csv("cause_deaths.csv").group_by("cause").agg(pl.sum("deaths")).rows())


def test_the_cause_database(run):
    deaths = deaths_by_cause(run("registries/cause-database-wide-ages", check=True))
    assert sum(deaths.values()) == 217_290 and deaths["first"] == pytest.approx(0.3 * 217_290)


def test_ages_without_exposure_can_be_left_out_as_the_gate_advises(run):
    blocked = run("registries/causes-no-exposure-above-84", check=True, expect=1)
    assert "age_range: [65, 84]" in " ".join(blocked.output.split())
    outcome = run("registries/causes-no-exposure-above-84", "causes.age_range=[65, 84]", home=blocked.home)
    assert sum(deaths_by_cause(outcome).values()) == 49_847
    assert "(to age 85)" in outcome.record["headlines"][0]["label"]


def test_the_us_codes_stay_external(run):
    deaths = deaths_by_cause(run("registries/us-u-codes-leave-external", check=True))
    assert (deaths["external"], deaths["other"]) == (600, 0)


def test_check_reads_the_source_of_a_life_table(run):
    blocked = run("registries/check-skips-life-table-source", check=True, expect=1)
    rules = blocked.csv("quality.csv").filter(status="blocked")["rule"]
    assert rules.to_list() == ["nothing_negative"]


def test_a_pandemic_in_the_last_years_is_named_with_both_results(run):
    outcome = run("registries/pandemic-last-years-unflagged", "solvency=null")
    assert headlines(outcome)["life_expectancy.cohort.male.65"] == 20.37
    assert "2020" in first_page(outcome) and "2020" in outcome.stdout
    assert "21.51" in outcome.report and "26.56" in outcome.report


def test_what_init_makes_of_the_offices_files(shared):
    def drafted(name, *files):
        folder = shared / "faults/registries" / name
        return draft_study([folder / file for file in files], folder)

    causes = drafted("cause-database-wide-ages", "AAA_d_short.csv")
    assert "records: true" not in causes and "sex_codes" in causes and "'agf'" in causes
    assert "population_age: reached_in_year" in drafted("population-by-birth-year", "deaths.csv", "mean.csv")
    assert "deaths: deaths.px" in drafted("px-file", "deaths.px", "exposures.csv")
