import hashlib
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.cli.difference import show_difference
from graduant.reports.assumptions import assumptions
from graduant.reports.release.agreement import agreement
from graduant.warehouse.home import Home


def computed(outcome):
    return {step["step"] for step in outcome.record["steps"] if not step["reused"]}


def test_inputs_are_kept_byte_for_byte_under_their_hashes(first, nation):
    content = (nation / "Deaths_1x1.txt").read_bytes()
    sha256 = hashlib.sha256(content).hexdigest()
    assert (first.home / "raw" / sha256[:2] / sha256).read_bytes() == content
    assert first.record["inputs"]["Deaths_1x1.txt"] == [{"name": "Deaths_1x1.txt", "sha256": sha256}]


def test_an_identical_run_reuses_every_step_and_says_so(first, study, home, run_study):
    again = run_study(study, home=home)
    assert computed(again) == set()
    assert "Reused all" in again.output and again.record["same_as"] == first.record["id"]
    assert (again.out / "table.csv").read_bytes() == (first.out / "table.csv").read_bytes()
    assert "small/v1" in again.report


def test_a_changed_setting_recomputes_only_what_follows(first, study, home, run_study):
    changed = run_study(study, "table.values.interest=0.03", home=home)
    assert "table_values.value_table" in computed(changed)
    assert not any(
        step.startswith(("counts.", "population.", "projection.", "table.")) for step in computed(changed)
    )
    assert changed.csv("table.csv").equals(first.csv("table.csv"))
    assert not changed.csv("values.csv").equals(first.csv("values.csv"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("  years:", "  yeers:", ["study.yaml, line 9", "population.yeers", "'years'"]),
        ("Deaths_1x1.txt", "Gone.txt", ["Gone.txt", "does not exist", "relative to the study"]),
        ("[60, 95]", "[95, 60]", ["line 8", "[60, 95]"]),
        ("lee_carter", "lee_karter", ["line 11", "'lee_carter'"]),
        ("source: nation", "source: nations", ["line 6", "'nation'"]),
        ("  sexes: [male]", "  sexes: [male", ["not valid YAML"]),
        ("synthetic: true", "name: twice", ["line 2", "already given on line 1"]),
        ("table.closure:", "table.closing:", ["reasons.table.closing", "no such key"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_run(study, home, run_study, at_home, old, new, words):
    study.write_text(study.read_text().replace(old, new))
    refused = run_study(study, home=home, expect=2)
    assert all(word in refused.stderr for word in words), refused.stderr
    assert refused.stderr.count("Error:") == 1 and not refused.out.exists()
    assert len(at_home("runs", "--json").json) == 1


def test_a_blocked_run_writes_its_report_replaces_old_files_and_cannot_be_published(
    first, study, at_home, tmp_path
):
    out = shutil.copytree(first.out, tmp_path / "out")
    rule = "{expect: column_values_to_be_between, arguments: {column: deaths, max_value: 1}, action: block}"
    stopped = at_home(
        "run", study, "--set", f"quality.rules.counts.few={rule}", "--out", out, "--direct", expect=1
    )
    assert "counts.few" in stopped.stderr and "counts.few" in (out / "report.html").read_text(
        encoding="utf-8"
    )
    assert not (out / "table.csv").exists()
    assert "cannot be published" in at_home("publish", "latest", "--reason", "No", expect=1).stderr


def test_a_source_that_nothing_uses_is_pointed_out(first, study, home, run_study):
    outcome = run_study(study, "sources.spare={kind: table, path: none.csv}", home=home)
    (note,) = set(outcome.record["attention"]) - set(first.record["attention"])
    assert "the source spare" in note


def test_check_stops_after_the_quality_report(first, study, home, run_study, at_home):
    checked = run_study(study, home=home, check=True)
    assert (checked.out / "quality.csv").exists() and not (checked.out / "models.csv").exists()
    assert "only checked" in at_home("publish", "latest", "--reason", "No", expect=1).stderr
    # Its quality.csv is a part of the whole run's, whose rows the view must not show twice.
    shown = at_home("sql", f"FROM quality WHERE run = '{first.record['id']}'", "--json").json
    assert len(shown) == first.csv("quality.csv").height > checked.csv("quality.csv").height


def test_a_rerun_needs_no_files_and_computes_the_same_bytes(study, at_home):
    original = at_home("run", study, "--direct", "--json").json
    shutil.rmtree(study.parent)
    again = at_home("rerun", original["id"], "--direct", "--json").json
    assert (again["parent"], again["steps_reused"]) == (original["id"], 0)
    assert again["agreement"]["verdict"] == "identical" and again["outputs"] == original["outputs"]
    at_home("audit", "verify")


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1 + 1e-10, "equal"), (1 + 1e-6, "different"), (None, "different")]
)
def test_results_are_equal_only_within_the_tolerance(home, tmp_path, factor, verdict):
    place = Home(home)
    then = place.run("latest")
    rows = then.rows("table.csv", place.results).frame()
    stored = place.results.put(
        "rows", rows.with_columns(q=pl.col("q") * factor) if factor else rows[1:], tmp_path
    )
    outputs = then.outputs | {"table.csv": {"csv": "other", "rows": stored.sha256}}
    now = replace(then, outputs=outputs, versions=then.versions | {"numpy": "0.1"})
    found = agreement(then, now, place.results, 1e-9)
    assert found.verdict == verdict and found.versions == {"numpy": (then.versions["numpy"], "0.1")}


@pytest.mark.parametrize(
    ("code", "failed", "verdict"), [("later", 0, "equal"), ("later", 1, "different"), (None, 0, "different")]
)
def test_a_later_version_may_add_quality_rules_and_reword_them(home, tmp_path, code, failed, verdict):
    place = Home(home)
    then = place.run("latest")
    rules = then.rows("quality.csv", place.results).frame()
    rules = pl.concat([rules[:1].with_columns(rule=pl.lit("a_new_rule")), rules])
    rules = rules.with_columns(pl.col("failed") + failed, description=pl.lit("In other words"))
    changed = {"csv": "other", "rows": place.results.put("rows", rules, tmp_path).sha256}
    now = replace(then, outputs=then.outputs | {"quality.csv": changed}, code=code or then.code)
    assert agreement(then, now, place.results).verdict == verdict


@pytest.mark.parametrize(
    ("name", "simulated", "factor", "tolerance", "verdict"),
    [
        ("capital.csv", True, 1 + 8e-9, None, "equal"),
        ("capital.csv", True, 1 + 1e-5, None, "different"),
        ("capital.csv", True, 1 + 8e-9, 1e-9, "different"),
        ("capital.csv", False, 1 + 8e-9, None, "different"),
        ("table.csv", True, 1 + 8e-9, None, "different"),
    ],
)
def test_only_simulated_capital_is_allowed_its_single_precision(
    home, tmp_path, name, simulated, factor, tolerance, verdict
):
    place = Home(home)
    records = []
    for capital, skewness in [(0.0187, 1e-4), (0.0187 * factor, 1e-4 + 7e-9 * simulated)]:
        rows = place.results.put("rows", pl.DataFrame({"capital": [capital], "skewness": skewness}), tmp_path)
        steps = [{"step": "capital.simulate_block"}] * simulated
        outputs = {name: dict.fromkeys(["csv", "rows"], rows.sha256)}
        records.append(replace(place.run("latest"), steps=steps, outputs=outputs))
    assert agreement(*records, place.results, tolerance).verdict == verdict


def test_a_what_if_needs_a_reason_and_is_linked(first, home, at_home):
    change = ("rerun", "small/v1", "--set", "table.closure.final_age=105", "--direct")
    assert "--reason" in at_home(*change, expect=2).stderr
    at_home(*change, "--reason", "Close earlier")
    assert f"what-if on {first.record['id']}: Close earlier" in at_home("runs").stdout
    assert at_home(
        "sql", "SELECT max(age) AS age FROM rates JOIN runs USING (run) WHERE parent NOTNULL", "--json"
    ).json == [{"age": 105}]
    at_home("rerun", "latest", "--set", "description=Later", "--reason", "Named", "--direct")
    reasons = {row["key"]: row["reason"] for row in assumptions(Home(home).run("latest"))}
    assert reasons["table.closure.final_age"] == "Close earlier"
    assert reasons["table.closure.method"] == "Few lives reach these ages."


def test_show_writes_the_same_files_again(first, at_home, tmp_path):
    assert "Deaths_1x1.txt" in at_home("show", first.record["id"][:18], "--out", tmp_path / "again").stdout
    for path in first.out.iterdir():
        assert (tmp_path / "again" / path.name).read_bytes() == path.read_bytes()
    assert "graduant runs" in at_home("show", "nothing", expect=2).stderr
    assert (
        "must not change"
        in at_home("show", "latest", "--out", tmp_path / "home/releases/small/v1", expect=2).stderr
    )


def test_the_views_hold_what_the_files_do(first, at_home):
    for view, file, column in [
        ("rates", "table", "q"),
        ("exposure", "exposure", "deaths"),
        ("models", "models", "deviance"),
    ]:
        total = at_home("sql", f"SELECT sum({column}) AS total FROM {view}", "--json").json[0]["total"]
        assert total == pytest.approx(first.csv(f"{file}.csv")[column].sum(), rel=1e-12)
    views = [row["name"] for row in at_home("sql", "SHOW TABLES", "--json").json]
    empty = {view for view in views if not at_home("sql", f"FROM {view} LIMIT 1", "--json").json}
    assert empty == {"capital", "scenarios", "quarantine"}
    assert (
        at_home("sql", "SELECT '=1+1' AS a, [1, 2] AS b, 2 AS a", "--csv").stdout.splitlines()[1]
        == '\'=1+1,"[1, 2]",2'
    )


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM audit_log",
        "SELECT 1; SELECT 2",
        "COPY runs TO '{}/x.csv'",
        "FROM read_text('{}/home/log-head.txt')",
        "FROM nothing",
    ],
)
def test_sql_only_reads_the_warehouse(at_home, tmp_path, query):
    assert at_home("sql", query.format(tmp_path.as_posix()), expect=2).stderr.startswith("Error")
    assert not (tmp_path / "x.csv").exists()


@pytest.fixture(scope="module")
def later(first, nation, run_study, tmp_path_factory):
    """Three more years of data, in a copy of the first run's home."""
    home = shutil.copytree(first.home, tmp_path_factory.mktemp("later") / "home")
    return run_study(nation / "study.yaml", "population.years=[2000, 2018]", home=home)


def test_new_deaths_are_set_against_the_last_release(first, later):
    cells = (
        later.csv("exposure.csv").join(first.csv("table.csv"), on=["sex", "age", "year"]).filter(year=2017)
    )
    row = later.csv("last_release.csv").row(by_predicate=pl.col("year") == 2017, named=True)
    assert row["expected"] == pytest.approx((cells["exposure"] * cells["mu"]).sum(), rel=1e-12)
    assert row["deaths"] == pytest.approx(cells["deaths"].sum(), rel=1e-12)
    assert later.csv("last_release.csv").filter("new")["year"].to_list() == [2016, 2017, 2018]
    assert "Compared with small/v1" in later.report


def cohort_expectancy(outcome, year):
    rows = outcome.csv("table.csv").filter(pl.col("age") >= 65, pl.col("year") - pl.col("age") == year - 65)
    mu = rows.sort("age")["mu"].drop_nulls().to_numpy()
    return float(np.sum(np.exp(mu - np.cumsum(mu)) * -np.expm1(-mu) / mu))


def test_diff_attributes_the_change_step_by_step(first, later, study, run_study, graduant, capsys):
    data = ["population.years=[2000, 2018]"]
    model = [*data, "population.models.lc.estimator=svd"]
    rest = [
        *model,
        "population.projection.damping.half_time=20",
        "table.closure.final_age=105",
        "table.values.interest=0.02",
    ]
    stages = [
        first,
        later,
        *(run_study(study, *changes, home=later.home, options=["--direct"]) for changes in (model, rest)),
    ]
    found = graduant("diff", "small/v1", "latest", "--json", "--home", later.home).json
    assert {row["name"] for row in found["settings"]} == {change.partition("=")[0] for change in rest}
    expectancy, annuity = found["attribution"]["measures"]
    by_hand = [cohort_expectancy(stage, 2019) for stage in stages]
    assert [expectancy["before"], expectancy["after"]] == pytest.approx([by_hand[0], by_hand[3]], rel=1e-12)
    assert [expectancy["effects"][cause] for cause in ("data", "model")] == pytest.approx(
        np.diff(by_hand)[:2], abs=1e-12
    )
    assert expectancy["effects"]["projection"] < 0 and expectancy["effects"]["closure"] < 0
    assert expectancy["effects"]["interest"] == 0 and annuity["effects"]["interest"] < -1
    for measure in (expectancy, annuity):
        assert sum(measure["effects"].values()) == pytest.approx(measure["total"], abs=1e-12)
    cells = stages[3].csv("table.csv").join(first.csv("table.csv"), on=["age", "year"])
    changes = cells.filter(pl.col("age") < 105).select(pl.col("q") / pl.col("q_right") - 1).to_series()
    assert found["rates"][0]["mean_change"] == pytest.approx(changes.mean(), rel=1e-12)
    show_difference(found)
    printed = capsys.readouterr().out
    assert "total change" in printed and "Annuity at 2%, male, at 65 (before: Annuity at 1%" in printed


def test_diff_sees_a_changed_file_and_joins_causes_that_only_work_together(study, home, run_study, at_home):
    deaths = study.with_name("Deaths_1x1.txt")
    deaths.write_bytes(deaths.read_bytes() + b"\n")
    changes = ["population.models={cbd: {model: cbd}}", "population.projection.damping.half_time=20"]
    run_study(study, "population.projection.straightening={}", home=home, options=["--direct"])
    earlier = at_home("runs", "--json").json[0]["id"]
    run_study(study, *changes, home=home, options=["--direct"])
    assert [row["name"] for row in at_home("diff", "small/v1", earlier, "--json").json["inputs"]] == [
        deaths.name
    ]
    measure = at_home("diff", earlier, "latest", "--json").json["attribution"]["measures"][0]
    assert measure["effects"]["model and projection"] == pytest.approx(measure["total"], abs=1e-12)


def test_diff_attributes_nothing_between_tables_of_different_sexes(study, home, run_study, at_home):
    run_study(study, "population.sexes=[female]", home=home, options=["--direct"])
    found = at_home("diff", "small/v1", "latest", "--json").json
    assert found["attribution"] is None and "no sex in common" in found["note"]
    assert [(row["sex"], row["mean_change"]) for row in found["rates"]] == [("male", None), ("female", None)]


def test_a_blocked_extract_is_no_yardstick_for_the_next(run_study, tmp_path):
    fields = ["id", "sex", "birth_date", "entry_date", "exit_date", "status"]
    source = {"kind": "lives", "path": "lives.csv", "columns": {field: field for field in fields}}
    study = {
        "name": "monthly",
        "sources": {"members": source | {"died": ["dead"], "extract_date": "2019-12-31"}},
        "portfolio": {"source": "members"},
        "quality": {"rules": {"lives_changes": {"no_death_revived": {"action": "block"}}}},
    }
    for status, rest, exit_status in [
        ("2015-03-04,dead", "", 0),
        (",alive", "", 1),
        (",alive", "c,M,1942-03-04,2001-02-03,,alive\n", 1),
    ]:
        rows = f"a,F,1940-01-02,2000-01-01,{status}\nb,M,1941-02-03,2000-01-01,2012-05-06,dead\n{rest}"
        (tmp_path / "lives.csv").write_text(f"{','.join(fields)}\n{rows}")
        options = {"folder": tmp_path, "home": tmp_path / "home", "options": ["--direct"]}
        outcome = run_study(study, check=True, expect=exit_status, **options)
        assert ("no_death_revived" in outcome.stderr) == bool(exit_status)
