"""The solvency block through the command line, on a small synthetic scheme."""

import contextlib
import copy
import math
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.solvency import small_lives
from graduant.actuarial.solvency.hazards import tables_by_group
from graduant.extracts.synthetic import population
from graduant.flows.engine import workers
from graduant.flows.solvency import stage
from graduant.reports.layout import charts
from graduant.reports.layout.blocks import Chart
from graduant.reports.release.agreement import agreement
from graduant.warehouse.home import Home

DAY = date(2019, 12, 31)
COLUMNS = {
    name: name for name in ("id", "sex", "birth_date", "entry_date", "death_date", "product", "amount")
}
STUDY = {
    "name": "small-scheme",
    "sources": {
        "nation": {"kind": "population", "deaths": "Deaths_1x1.txt", "exposures": "Exposures_1x1.txt"},
        "scheme": {
            "kind": "lives",
            "path": "scheme.csv",
            "columns": COLUMNS,
            "covariates": ["rise"],
            "extract_date": str(DAY),
        },
        "published": {"kind": "table", "path": "published.csv"},
    },
    "population": {
        "source": "nation",
        "ages": [60, 89],
        "years": [2000, 2019],
        "models": {"lc": {"model": "lee_carter"}, "cbd": {"model": "cbd"}},
        "comparison": {"backtest": False},
        "projection": {"simulations": 100},
    },
    "portfolio": {
        "source": "scheme",
        "period": ["2010-01-01", str(DAY)],
        "models": {"law": {"law": "gompertz", "level": "sex + birth_year", "classes": 2}},
        "cox": False,
        "financial_test": {"resamples": 100},
    },
    "table": {
        "first_age": 50,
        "projection": {"model": "lc"},
        "closure": {"method": "flat", "final_age": 110},
    },
    "solvency": {
        "interest": {"path": "curve.csv", "unit": "percent"},
        "valuation": {
            "date": str(DAY),
            "benefit": {"escalation": "rise", "spouse_share": 0.5, "from_age": 72, "frequency": 4},
            "products": {"TERM": {"kind": "cover", "to_age": 90, "term": 25}},
        },
    },
}
CAPITAL = {
    "standard_formula": {"supplied": {"expense": 1e5, "market": 1e6}},
    "trend": {"models": ["lc", "cbd"], "simulations": 300, "ages": [70], "horizons": ["run_off", "one_year"]},
    "mis_estimation": {"simulations": 5000},
    "idiosyncratic": {"simulations": 500},
    "aggregation": {
        "judgements": {"basis": {"capital": 0.01, "reason": "<b>Thin</b> data"}},
        "modules": {
            "all": {"risks": ["level", "trend", "idiosyncratic"]},
            "level": {"risks": ["mis_estimation", "basis"], "correlations": [[1, 0.5], [0.5, 1]]},
        },
    },
    "risk_adjustment": {"level": 0.75, "simulations": 300},
    "equivalent_reserve": {"table": "published"},
}
WHOLE = STUDY | {"solvency": STUDY["solvency"] | CAPITAL}
# Some of the same blocks of each kind, and nothing else.
SOME = {"trend": CAPITAL["trend"] | {"models": ["lc"]}, "mis_estimation": {"simulations": 2000}}
SOME = STUDY | {"solvency": STUDY["solvency"] | SOME | {"idiosyncratic": CAPITAL["idiosyncratic"]}}
DIRECT = ["--direct"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place, rng, count = tmp_path_factory.mktemp("capital"), np.random.default_rng(0), 4000
    population.write(place, 1)
    age, male = rng.uniform(60, 80, count), rng.random(count) < 0.5
    death = np.log(np.exp(0.1 * age) + 0.1 * np.exp(10.8 - 0.4 * male) * rng.exponential(size=count)) / 0.1
    entry = [date(2010, 1, 1) + timedelta(int(days)) for days in rng.integers(0, 700, count)]
    died = [day + timedelta(int(years * 365.242)) for day, years in zip(entry, death - age, strict=True)]
    records = {
        "id": np.arange(count),
        "sex": np.where(male, "M", "F"),
        "birth_date": [day - timedelta(int(years * 365.242)) for day, years in zip(entry, age, strict=True)],
        "entry_date": entry,
        "death_date": [day if day <= DAY else None for day in died],
        "product": np.where(np.arange(count) % 5, "pension", "term"),
        "amount": rng.lognormal(8, 0.8, count).round(2),
        "rise": np.where(male, 0.02, 0.0),
    }
    pl.DataFrame(records).write_csv(place / "scheme.csv")
    ages = np.arange(50, 111)
    pl.DataFrame({"age": ages, "q": -np.expm1(-np.exp(-10.6 + 0.1 * ages))}).write_csv(
        place / "published.csv"
    )
    (place / "curve.csv").write_text("Term;Rate\n0;1,0\n80;2,5\n", encoding="utf-8")
    return place


@contextlib.contextmanager
def undrawn():
    """Other tests draw the fits' charts, and `whole` those of the capital."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in ("chart", "heat_map"):
            patch.setattr(charts, kind, lambda title, reading, *_, **__: Chart(title, reading, ""))
        yield


@pytest.fixture(scope="module")
def valued(run_study, folder):
    with undrawn():
        return run_study(STUDY, folder=folder, options=DIRECT)


@pytest.fixture(scope="module")
def home(valued, tmp_path_factory):
    """A new home that holds the fits and the valuation, but no simulation."""
    return lambda: shutil.copytree(valued.home, tmp_path_factory.mktemp("copy") / "home")


@pytest.fixture(scope="module")
def whole(run_study, folder, home):
    return run_study(WHOLE, folder=folder, home=home())


def agrees(part, whole):
    """Whether every block, and every row of capital from as many simulations, has the same bits in both."""
    own, others = ({step["label"]: step["outputs"] for step in blocks(run)} for run in (part, whole))
    rows = part.csv("capital.csv").filter(pl.col("risk") != "mis_estimation")
    same = whole.csv("capital.csv").select(rows.columns).join(rows, rows.columns, "semi", nulls_equal=True)
    return len(own) == 6 and own.items() <= others.items() and same.height == rows.height == 8


def blocks(outcome):
    return [step for step in outcome.record["steps"] if step["step"].endswith("simulate_block")]


def test_the_records_are_valued_as_the_plain_loop_values_them(valued, folder, plain):
    records = pl.read_csv(folder / "scheme.csv", try_parse_dates=True).with_row_index("row", 2)
    values = valued.csv("policy_values.csv").join(records, on="row")
    assert values.height == records["death_date"].null_count() and values["death_date"].is_null().all()
    tables = tables_by_group(valued.csv("table.csv"))
    older, younger = sorted({group for _, group in tables if group}, key=lambda group: "over" in group)
    for record in values[:40].to_dicts():
        # A spouse is in the risk group of the spouse's own year of birth.
        year, male = record["birth_date"].year, record["sex"] == "M"
        born = {"male": year - 3 * (not male), "female": year + 3 * male}
        own = {(sex, None): tables[sex, older if born[sex] < int(older[-4:]) else younger] for sex in born}
        oracle = plain(own, 2020.0, lambda t: 1.025**-t)
        age, duration = (((DAY - record[key]).days + 1) / 365.242 for key in ("birth_date", "entry_date"))
        policy = {"sex": "male" if record["sex"] == "M" else "female", "age": age, "duration": duration}
        policy |= {"amount": record["amount"], "timing": "advance"}
        if record["product"] == "term":
            policy |= {"benefit": "cover", "frequency": 12, "term": max(min(90 - age, 25 - duration), 0)}
            policy |= {"deferred": 0, "escalation": 0, "spouse_share": 0}
        else:
            policy |= {"benefit": "annuity", "frequency": 4, "term": math.inf, "deferred": max(72 - age, 0)}
            policy |= {"escalation": record["rise"], "spouse_share": 0.5}
        assert record["best_estimate"] == pytest.approx(oracle.value(policy), rel=1e-5)
    total = values["best_estimate"].sum()
    assert valued.csv("cash_flows.csv")["present_value"].sum() == pytest.approx(total)
    assert valued.csv("best_estimate.csv")["best_estimate"].sum() == pytest.approx(total)


@undrawn()
def test_each_policy_of_a_merged_life_keeps_its_own_terms(run_study, folder, plain):
    (folder / "twice.csv").write_text(
        "id,sex,birth_date,entry_date,death_date,product,amount,rise,ends\n"
        "1,M,1955-01-01,2005-01-01,,term,90000,0,2025-01-01\n"
        "1,M,1955-01-01,2018-01-01,,term,50000,0.03,2030-01-01\n"
        "2,M,1956-01-01,2018-01-01,,term,50000,0,2019-12-31\n",
        encoding="utf-8",
    )
    cover = {"kind": "cover", "term": 20, "escalation": "rise"}
    study = {
        "name": "twice",
        "sources": {
            "scheme": STUDY["sources"]["scheme"]
            | {"path": "twice.csv", "columns": COLUMNS | {"exit_date": "ends"}},
            "published": STUDY["sources"]["published"],
        },
        "table": {
            "reference": "published",
            "closure": {"method": "flat", "final_age": 112},
            "first_year": 2020,
            "last_year": 2070,
        },
        "solvency": {"interest": 0.02, "valuation": {"date": str(DAY), "source": "scheme", "benefit": cover}},
    }
    outcome = run_study(study, folder=folder, options=DIRECT)
    assert "2 policies on 1 life" in outcome.report and "1 records leave alive in the week" in outcome.report
    assert any(
        "1 policy in force is valued beyond a later exit" in note for note in outcome.record["attention"]
    )
    oracle = plain(tables_by_group(outcome.csv("table.csv")), 2020.0, lambda t: 1.02**-t)

    def since(year):
        return (date(2020, 1, 1) - date(year, 1, 1)).days / 365.242

    life = {
        "sex": "male",
        "age": since(1955),
        "duration": 99,
        "benefit": "cover",
        "frequency": 12,
        "deferred": 0,
        "spouse_share": 0,
    }
    expected = [
        oracle.value(life | {"amount": amount, "term": 20 - since(year), "escalation": rise})
        for amount, year, rise in ((90_000, 2005, 0), (50_000, 2018, 0.03))
    ]
    assert outcome.csv("policy_values.csv")["best_estimate"].to_list() == pytest.approx(expected, rel=1e-5)
    late = run_study(
        study,
        "solvency.valuation.date=2020-06-30",
        folder=folder,
        home=outcome.home,
        check=True,
        expect=2,
        options=DIRECT,
    )
    assert "cannot say who is in force" in " ".join(late.output.split())


def test_the_capital_adds_up_from_its_rows(whole):
    rows = whole.csv("capital.csv")
    assert rows.columns[:8] == [
        "risk",
        "model",
        "sex",
        "age",
        "best_estimate",
        "quantile",
        "capital",
        "standard_error",
    ]
    assert (rows["quantile"] / rows["best_estimate"] - 1).to_list() == pytest.approx(
        rows["capital"].to_list()
    )
    assert rows.filter(pl.col("risk").str.starts_with("trend")).height == 2 * 2 * 3
    own = rows.filter(pl.col("age").is_null(), pl.col("model").ne_missing("cbd"))
    assert own["best_estimate"].n_unique() == 1
    of = dict(own.select("risk", "capital").rows())
    level = of["mis_estimation"] ** 2 + 0.01**2 + 0.01 * of["mis_estimation"]
    assert of["aggregate"] == pytest.approx(math.sqrt(level + of["trend"] ** 2 + of["idiosyncratic"] ** 2))
    assert of["trend"] < of["trend_run_off"] and of["idiosyncratic"] < of["idiosyncratic_run_off"]
    assert (
        0
        < of["standard_formula_catastrophe"]
        < of["standard_formula_mortality"]
        < of["standard_formula_longevity"]
    )
    factors = whole.csv("equivalent_reserves.csv").pivot("basis", index="sex", values="factor")
    assert (factors["aggregate"] < factors["best_estimate"]).all()


def test_the_joint_run_off_has_the_spread_of_its_three_risks(whole):
    rows = whole.csv("capital.csv").filter(pl.col("age").is_null(), pl.col("model").ne_missing("cbd"))
    apart = rows.filter(pl.col("risk").is_in(["trend_run_off", "mis_estimation", "idiosyncratic_run_off"]))
    spread = math.hypot(*apart["standard_deviation"])
    joint = whole.csv("risk_adjustment.csv").row(0, named=True)
    assert joint["risks"] == "trend level idiosyncratic"
    # Three standard errors, at 300 simulations.
    assert joint["standard_deviation"] == pytest.approx(spread, rel=0.125)
    assert joint["amount"] == pytest.approx(0.6745 * spread, abs=3 * joint["amount_standard_error"])


def test_the_report_says_what_must_not_be_missed(whole):
    attention = " ".join(whole.record["attention"])
    assert (
        "Trend risk rests on 300 simulations, too few" in attention
        and "Mis-estimation risk rests" not in attention
    )
    assert "not been confirmed" not in attention
    for words in (
        "covers life risk only",
        "Gini coefficient",
        "model risk",
        "&lt;b&gt;Thin",
        "diversification saves",
    ):
        assert words in whole.report
    keys = {line["key"] for line in whole.record["headlines"]}
    assert {"best_estimate", "capital.standard_formula", "capital.trend.lc", "capital.aggregate"} <= keys


@undrawn()
def test_a_stopped_run_resumes_from_its_finished_blocks(run_study, folder, home, whole, monkeypatch):
    compute, computed = workers.compute_block, []

    def interrupted(*block):
        # The first is the refit for one-year trend risk.
        if len(computed) == 4:
            raise KeyboardInterrupt
        computed.append(block)
        return compute(*block)

    place = home()
    with monkeypatch.context() as patch:
        patch.setattr(workers, "compute_block", interrupted)
        patch.setenv("GRADUANT_WORKERS", "1")
        # The level plays no part in a block, so the blocks serve the other level too.
        assert run_study(SOME, "solvency.level=0.9", folder=folder, home=place, expect=None).status != 0
    resumed = run_study(SOME, folder=folder, home=place, options=DIRECT)
    assert sum(step["reused"] for step in blocks(resumed)) == 3 < len(blocks(resumed))
    assert [step["reused"] for step in blocks(resumed) if "mis-estimation" in step["label"]] == [True, False]
    assert agrees(resumed, whole)


@undrawn()
@pytest.mark.parametrize("change", ["solvency.interest=0.01", "table.multiplier=0.9"])
def test_a_what_if_values_the_stored_refits_again(run_study, folder, whole, change):
    study = STUDY | {"solvency": STUDY["solvency"] | {"trend": SOME["solvency"]["trend"]}}
    changed = run_study(study, change, folder=folder, home=whole.home, options=DIRECT)
    refits = [step["reused"] for step in changed.record["steps"] if step["step"] == "capital.refit_block"]
    assert refits == [True] and [step["reused"] for step in blocks(changed)] == [False, False]


@undrawn()
def test_a_rerun_says_when_the_faster_sampler_moved_the_capital(run_study, folder, whole, monkeypatch):
    for module in (stage, small_lives):
        monkeypatch.setattr(module, "FEW_LIVES", 0)
    monkeypatch.setattr(small_lives, "MOST_KURTOSIS", 1.0)
    study = STUDY | {"solvency": STUDY["solvency"] | {"idiosyncratic": CAPITAL["idiosyncratic"]}}
    every, split = (
        run_study(study, *changes, folder=folder, home=whole.home, options=DIRECT)
        for changes in (["solvency.idiosyncratic.every_life=true"], [])
    )
    assert all(step["reused"] for step in blocks(every)) and len(blocks(split)) == 1
    assert "The 2,000 largest lives are simulated one by one" in split.report
    place = Home(whole.home)
    then, now = (place.run(outcome.record["id"]) for outcome in (every, split))
    assert "standard errors, as chance would" in agreement(then, now, place.results).sampler
    assert agreement(now, now, place.results).sampler is None


@undrawn()
def test_a_rerun_says_when_shorter_refits_moved_the_trend_capital(run_study, folder, whole, monkeypatch):
    trend = CAPITAL["trend"] | {"models": ["lc"], "horizons": ["one_year"]}
    study = {key: STUDY[key] for key in ("name", "population")} | {
        "sources": {"nation": STUDY["sources"]["nation"]},
        "solvency": {"interest": 0.01, "trend": trend},
    }
    place = Home(whole.home)
    now = place.run(run_study(study, folder=folder, home=whole.home, options=DIRECT).record["id"])

    def original(shift):
        """The same run without stored refits, and with its capital so many standard errors away."""
        rows = now.rows("capital.csv", place.results).frame()
        moved = rows.with_columns(pl.col("amount") + shift * pl.col("amount_standard_error"))
        then = replace(now, steps=[step for step in now.steps if step["step"] != "capital.refit_block"])
        monkeypatch.setattr(then, "rows", lambda *_: SimpleNamespace(frame=lambda: moved))
        return then

    assert "by up to 0.001 standard errors" in agreement(original(1e-3), now, place.results).sampler
    assert agreement(original(0.5), now, place.results).sampler is None


@undrawn()
def test_dask_gives_the_same_bits_though_a_worker_is_killed(run_study, folder, home, whole, tmp_path):
    from distributed import LocalCluster, SchedulerPlugin

    class Killer(SchedulerPlugin):
        """Kills the worker that is handed the fourth task, and notes who finishes that task."""

        def __init__(self):
            self.handed, self.victim, self.heir = [], None, None

        def transition(self, key, start, finish, *_, **details):
            if finish == "processing" and self.victim is None:
                self.handed.append(key)
                if len(self.handed) == 4:
                    self.victim = cluster.scheduler.tasks[key].processing_on.name
                    processes[self.victim].kill()
            elif finish == "memory" and self.victim and key == self.handed[-1]:
                self.heir = cluster.scheduler.workers[details["worker"]].name

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=True, scheduler_port=0, **loopback) as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
        ]
        command += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        processes = {
            name: subprocess.Popen([*command, "--name", name], cwd=tmp_path) for name in ("one", "two")
        }
        try:
            cluster.wait_for_workers(2, timeout=300)
            cluster.scheduler.add_plugin(killer := Killer())
            options = ["--scheduler", cluster.scheduler_address]
            outcome = run_study(SOME, folder=folder, home=home(), options=options)
        finally:
            for process in processes.values():
                process.kill()
                process.wait()
    assert {killer.victim, killer.heir} == {"one", "two"}
    assert not any(step["reused"] for step in blocks(outcome))
    assert agrees(outcome, whole)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            "aggregation.modules.level.correlations=[[1, 0.5], [0.4, 1]]",
            "level.correlations: The correlation of",
        ),
        ("aggregation.modules.all.risks=[level, trend]", "idiosyncratic is in no module"),
        ("standard_formula.regime=solvency_ii_2026", "Did you mean"),
        ("standard_formula.supplied={expenses: 5}", "No amount can be supplied for expenses"),
        ("trend.models=[lee]", "no population model 'lee'"),
        ("valuation.benefit.escalation=rize", "Did you mean 'rise'"),
        ("interest.unit=fraction", "curve.csv, row 2: the rate is not plausible"),
        ("valuation=null", "standard_formula needs policies"),
        ("level=99.5", "0.995"),
    ],
)
def test_bad_settings_stop_before_any_fit(run_study, folder, change, cause):
    outcome = run_study(WHOLE, f"solvency.{change}", folder=folder, expect=2, options=DIRECT)
    assert cause in outcome.output and "Fit " not in outcome.output


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("solvency.interest.path=short.csv", "curve ends at 45 years"),
        (
            "solvency.valuation.benefit=null",
            "the product has no terms. The products in force are pension, term",
        ),
        ("solvency.valuation.products={trem: {kind: cover}}", "no record in force has the product 'trem'"),
        ("solvency.trend.ages=[55]", "specimen age 55"),
    ],
)
def test_what_cannot_be_valued_stops_before_any_simulation(run_study, folder, home, change, cause):
    (folder / "short.csv").write_text("term,rate\n45,2%\n", encoding="utf-8")
    study = copy.deepcopy(WHOLE)
    del study["solvency"]["equivalent_reserve"], study["solvency"]["standard_formula"]
    outcome = run_study(study, change, folder=folder, home=home(), expect=2, options=DIRECT)
    assert cause in outcome.output and "Simulate" not in outcome.output
