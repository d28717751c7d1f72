"""Term assurance and a scheme's pensions through the command line, beside the plain loop."""

import json
import math
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.solvency.hazards import tables_by_group
from graduant.reports.layout import charts
from graduant.reports.layout.blocks import Chart

DAY = date(2024, 12, 31)
STAND_IN = date(1900, 1, 1)
DIRECT = ["--direct"]
COLUMNS = {name: name for name in ("id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount")}
SOURCE = {"kind": "lives", "columns": COLUMNS, "died": ["dead"], "extract_date": str(DAY)}
TABLE = {"kind": "table", "path": "table.csv"}
COVER = {"kind": "cover", "term": 15}
TERM = {
    "name": "term",
    "sources": {
        "policies": SOURCE | {"path": "policies.csv", "covariates": ["premium"]},
        "standard": TABLE,
        "certificates": {"kind": "causes", "path": "causes.csv"},
    },
    "portfolio": {
        "source": "policies",
        "period": ["2015-01-01", str(DAY)],
        "age_basis": "policy_year",
        "exposure_kind": "initial",
        "decrement": ["lapsed"],
    },
    "table": {"reference": "standard"},
    "causes": {
        "source": "certificates",
        "basis": "observed",
        "scenarios": {"worse": {"factors": {"all": 1.2}}},
    },
    "solvency": {
        "interest": {"path": "curve.csv", "extend": {"method": "smith_wilson", "ufr": 0.033}},
        "valuation": {
            "date": str(DAY),
            "benefit": COVER
            | {
                "premium": "premium",
                "expenses": {"per_policy": 60, "inflation": 0.02, "premium_share": 0.05},
                "lapse": "portfolio",
            },
        },
        "standard_formula": {"regime": "solvency_uk"},
        "idiosyncratic": {"simulations": 2000},
        "aggregation": {},
        "risk_adjustment": {"cost_of_capital": 0.04, "simulations": 1000},
    },
}
SCHEME = {
    "name": "scheme",
    "sources": {
        "members": SOURCE
        | {
            "path": "members.csv",
            "columns": COLUMNS | {"spouse_birth_date": "spouse_born"},
            "covariates": ["indexed", "spouse_pension"],
        },
        "standard": TABLE,
    },
    "table": {"reference": "standard"},
    "solvency": {
        "interest": 0.04,
        "valuation": {
            "date": str(DAY),
            "source": "members",
            "inflation": {"prices": {"path": "inflation.csv"}},
            "benefit": {
                "from_age": 65,
                "revaluation": {"index": "prices", "cap": 0.025},
                "guarantee": 5,
                "spouse_amount": "spouse_pension",
                "spouse_share": 0.4,
                "expenses": {"per_policy": 40},
                "revisable": True,
                "tranches": {
                    "indexed": {
                        "amount": "indexed",
                        "escalation": {"index": "prices", "floor": 0, "cap": 0.05},
                    },
                    "fixed": {"escalation": 0.03},
                },
            },
        },
        "standard_formula": {},
    },
}
INFLATION = np.array([0.07, 0.041, -0.01, 0.03, 0.022])


def before(years):
    return [DAY - timedelta(int(each * 365.242)) for each in years]


def since(day):
    return ((DAY - day).days + 1) / 365.242


def between_birthdays(born):
    last = born.replace(year=DAY.year)
    return DAY.year - born.year + ((DAY - last).days + 1) / (born.replace(year=DAY.year + 1) - last).days


def write_policies(place, rng, count=1500):
    issued, lapsing = rng.uniform(0.1, 9.9, count), rng.exponential(1 / 0.08, count)
    age, amount = issued + rng.uniform(30, 55, count), rng.choice([1e5, 2.5e5], count)
    records = {
        "id": np.arange(count),
        "sex": rng.choice(["M", "F"], count),
        "birth_date": before(age),
        "entry_date": before(issued),
        "exit_date": [day if day < DAY else None for day in before(issued - lapsing - 0.01)],
        "amount": amount,
        "premium": (amount * 3 * np.exp(-10 + 0.09 * age)).round(2),
    }
    status = pl.when(pl.col("exit_date").is_null()).then(pl.lit("active")).otherwise(pl.lit("lapsed"))
    records = pl.DataFrame(records).with_columns(status=status)
    records.write_csv(place / "policies.csv")
    wrong = pl.col("premium") * pl.when(pl.col("id") == records.filter(status="active")["id"][0]).then(
        -1
    ).otherwise(1)
    records.with_columns(wrong).write_csv(place / "negative.csv")


def write_members(place, rng, count=16):
    age, amount = rng.uniform(55, 75, count), rng.uniform(3000, 9000, count).round()
    records = {
        "id": np.arange(count),
        "sex": rng.choice(["M", "F"], count),
        "birth_date": before(age),
        "entry_date": before(age - 50),
        "exit_date": [None] * count,
        "status": ["active"] * count,
        "amount": amount,
        "indexed": (amount * rng.random(count)).round(),
        "spouse_pension": [None if row % 3 else 2000.0 for row in range(count)],
        "spouse_born": [None if row % 2 else day for row, day in enumerate(before(age - 6.4))],
    }
    records["spouse_born"][1] = STAND_IN
    pl.DataFrame(records).write_csv(place / "members.csv")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place, rng = tmp_path_factory.mktemp("term"), np.random.default_rng(0)
    write_policies(place, rng)
    write_members(place, rng)
    ages = np.arange(20, 111)
    q = np.append(-np.expm1(-np.exp(-10 + 0.09 * ages[:-1])), 1)
    sexes = [pl.DataFrame({"sex": sex, "age": ages, "q": q**power}) for sex, power in (("M", 1), ("F", 1.1))]
    pl.concat(sexes).write_csv(place / "table.csv")
    counts = [
        {"cause": cause, "age": age, "deaths": deaths, "exposure": 100_000}
        for cause in ("C50", "I21")
        for age, deaths in (("0-39", 30), ("40-69", 300), ("70+", 3000))
    ]
    pl.DataFrame(counts).write_csv(place / "causes.csv")
    terms = np.arange(1, 6)
    spots = np.cumprod(1 + INFLATION) ** (1 / terms) - 1
    pl.DataFrame({"term": terms, "rate": spots}).write_csv(place / "inflation.csv")
    (place / "curve.csv").write_text("term,rate\n1,0.03\n5,0.025\n10,0.027\n", encoding="utf-8")
    (place / "steep.csv").write_text("term,rate\n10,0.02\n20,0.2\n", encoding="utf-8")
    return place


@pytest.fixture
def undrawn(monkeypatch):
    for kind in ("chart", "heat_map"):
        monkeypatch.setattr(charts, kind, lambda title, reading, *_, **__: Chart(title, reading, ""))


@pytest.fixture(scope="module")
def term(run_study, folder):
    return run_study(TERM, folder=folder, options=DIRECT)


def dated_tables(outcome):
    years = np.arange(2025, 2125)
    return {
        key: replace(table, years=years, mu=np.repeat(table.mu.reshape(-1, 1), len(years), axis=1))
        for key, table in tables_by_group(outcome.csv("table.csv")).items()
    }


def valued_records(outcome, path):
    records = pl.read_csv(path, try_parse_dates=True).with_row_index("row", 2)
    for record in outcome.csv("policy_values.csv").join(records, on="row").to_dicts():
        life = {"sex": {"M": "male", "F": "female"}[record["sex"]], "age": since(record["birth_date"])}
        yield record, life | {"duration": since(record["entry_date"]), "frequency": 12, "timing": "advance"}


def headline(outcome, key):
    return next(line for line in outcome.record["headlines"] if line["key"] == key)


def test_cover_is_valued_on_the_studys_own_lapses_and_its_extended_curve(
    term, folder, plain, schedules, monkeypatch
):
    lapses = term.csv("schedules.csv")["rate"].to_list()
    assert lapses[:4] == pytest.approx(term.csv("policy_years.csv")["q"][:4].to_list())
    assert np.mean(lapses) == pytest.approx(1 - math.exp(-0.08), rel=0.15)
    monkeypatch.setitem(schedules, "own", lapses)
    curve = term.csv("yield_curve.csv")
    assert curve["term"].max() == 150 and curve.filter(term=5)["rate"][0] == pytest.approx(0.025)
    logs = np.append(0, curve["term"] * np.log1p(curve["rate"]))
    oracle = plain(dated_tables(term), 2025.0, lambda t: math.exp(-np.interp(t, [0, *curve["term"]], logs)))
    terms = {"benefit": "cover", "deferred": 0, "spouse_share": 0, "lapse_schedule": "own"}
    terms |= {"expense": 60, "expense_inflation": 0.02, "premium_expense": 0.05}
    for record, life in list(valued_records(term, folder / "policies.csv"))[:20]:
        # A study by policy years counts ages between birthdays.
        life["age"] = between_birthdays(record["birth_date"])
        own = {"amount": record["amount"], "premium": record["premium"], "term": 15 - life["duration"]}
        assert record["best_estimate"] == pytest.approx(oracle.value(life | terms | own), rel=1e-5)


def test_a_mortality_table_is_not_judged_by_lapses(term):
    assert "table_check.csv" not in term.record["outputs"]
    assert "own deaths" not in term.report and "no future improvement" in term.report


def test_a_released_mortality_table_is_not_judged_by_lapses_either(graduant, run_study, folder, undrawn):
    study = {key: TERM[key] for key in ("name", "portfolio", "table")}
    study["sources"] = {name: TERM["sources"][name] for name in ("policies", "standard")}
    first = run_study(study, folder=folder, options=DIRECT)
    graduant("publish", "latest", "--reason", "A test", "--home", first.home)
    later = run_study(study, "table.multiplier=1.1", folder=folder, home=first.home, options=DIRECT)
    assert later.record["last_release"] and "last_release.csv" not in later.record["outputs"]


def test_annuities_do_not_dilute_the_lapse_rates_of_cover(term, run_study, folder, undrawn):
    cover = pl.read_csv(folder / "policies.csv").with_columns(product=pl.lit("Term"))
    pensions = cover.filter(status="active").with_columns(pl.col("id") + 10_000, product=pl.lit("Pension"))
    pl.concat([cover, pensions]).write_csv(folder / "mixed.csv")
    source = SOURCE | {"path": "mixed.csv", "columns": COLUMNS | {"product": "product"}}
    valuation = {"date": str(DAY), "benefit": {}, "products": {"term": COVER | {"lapse": "portfolio"}}}
    study = {key: TERM[key] for key in ("portfolio", "table")} | {"name": "mixed"}
    study["sources"] = {"policies": source, "standard": TABLE}
    study["solvency"] = {"interest": 0.03, "valuation": valuation}
    mixed = run_study(study, folder=folder, home=term.home, options=DIRECT)
    rates = [outcome.csv("schedules.csv")["rate"].to_list() for outcome in (mixed, term)]
    assert rates[0] == pytest.approx(rates[1])


def test_premiums_reach_the_cash_flows_and_every_simulation(term):
    best_estimate = headline(term, "best_estimate")["value"]
    flows = term.csv("cash_flows.csv")
    assert best_estimate < 0 and flows["present_value"].sum() == pytest.approx(best_estimate)
    assert flows["premiums"].sum() > flows["claims"].sum() > flows["expenses"].sum() > 0
    capital = term.csv("capital.csv")
    assert capital["capital"].is_null().all()
    assert {"standard_formula_lapse", "standard_formula_expense", "aggregate"} <= set(capital["risk"])
    simulated = [*capital.drop_nulls("mean").to_dicts(), *term.csv("risk_adjustment.csv").to_dicts()]
    assert len(simulated) == 3
    for row in simulated:
        error = row["standard_deviation"] / row["simulations"] ** 0.5
        assert row["mean"] == pytest.approx(best_estimate, abs=3.5 * error)
    assert "solvency_uk" in headline(term, "capital.standard_formula")["label"]
    run_off = term.csv("risk_margin.csv")
    assert (run_off["lapse"][:5] > 0).all() and (run_off["expense"][:5] > 0).all()


def test_a_scenario_and_diff_count_premiums_too(term, graduant, run_study, folder, undrawn):
    central, worse = term.csv("scenario_values.csv")["best_estimate"]
    heavier = run_study(
        TERM | {"solvency": {key: TERM["solvency"][key] for key in ("interest", "valuation")}},
        "table.multiplier=1.2",
        folder=folder,
        home=term.home,
        options=DIRECT,
    )
    assert central == headline(term, "best_estimate")["value"]
    assert worse == pytest.approx(headline(heavier, "best_estimate")["value"], rel=1e-5)
    found = graduant("diff", term.record["id"], heavier.record["id"], "--json", "--home", term.home).json
    reserve = found["attribution"]["measures"][-1]
    assert [reserve["before"], reserve["after"]] == pytest.approx([central, worse], rel=1e-5)
    assert sum(reserve["effects"].values()) == pytest.approx(reserve["total"])


def test_cover_without_premiums_is_called_the_value_of_claims(term, run_study, folder, undrawn):
    solvency = {"interest": 0.03, "valuation": {"date": str(DAY), "benefit": COVER}}
    claims = run_study(TERM | {"solvency": solvency}, folder=folder, home=term.home, options=DIRECT)
    assert headline(claims, "best_estimate")["label"] == f"Value of claims at {DAY}"
    assert headline(term, "best_estimate")["label"] == f"Best estimate at {DAY}"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("solvency.valuation.benefit.lapse=6", "write 6% as 0.06"),
        ("solvency.valuation.benefit.lapse=[12, 8]", "write 6% as 0.06"),
        ("solvency.valuation.benefit.premium=-300", "-300 is negative"),
        ("sources.policies.path=negative.csv", "the premium is negative"),
        (
            "solvency.interest={path: steep.csv, extend: {method: smith_wilson, ufr: 0.033, alpha: 0.05}}",
            "is not positive",
        ),
    ],
)
def test_bad_input_stops_before_the_table_is_built(term, run_study, folder, undrawn, change, cause):
    outcome = run_study(TERM, change, folder=folder, home=term.home, expect=2, options=DIRECT)
    assert cause in outcome.output and "Value the portfolio" not in outcome.output


def test_a_schemes_pensions_are_valued_tranche_by_tranche(
    run_study, folder, plain, schedules, monkeypatch, undrawn
):
    outcome = run_study(SCHEME, folder=folder, options=DIRECT)
    monkeypatch.setitem(schedules, "in payment", INFLATION.clip(0, 0.05))
    monkeypatch.setitem(schedules, "in deferment", INFLATION.clip(None, 0.025))
    oracle = plain(dated_tables(outcome), 2025.0, lambda t: 1.04**-t)
    pensions = 0
    for record, life in valued_records(outcome, folder / "members.csv"):
        pension = life | {
            "benefit": "annuity",
            "term": math.inf,
            "deferred": max(65 - life["age"], 0),
            "revaluation_schedule": "in deferment",
            "guarantee": min(max(70 - life["age"], 0), 5),
            "spouse_share": (record["spouse_pension"] or 0) / record["amount"] or 0.4,
            "spouse_age": None if record["spouse_born"] in (None, STAND_IN) else since(record["spouse_born"]),
        }
        indexed = pension | {"amount": record["indexed"], "escalation_schedule": "in payment"}
        fixed = pension | {"amount": record["amount"] - record["indexed"], "escalation": 0.03}
        flows = oracle.flows(indexed | {"expense": 40}) + oracle.flows(fixed)
        assert record["best_estimate"] == pytest.approx(sum(worth for *_, worth in flows), rel=1e-5)
        pensions += sum(worth for kind, *_, worth in flows if kind != "expenses")
    assert outcome.csv("flagged_rows.csv").filter(pl.col("reason").str.contains("spouse"))[
        "row"
    ].to_list() == [3]
    revision = outcome.csv("capital.csv").filter(risk="standard_formula_revision")["amount"][0]
    assert revision == pytest.approx(0.03 * pensions, rel=1e-5)


def test_the_term_book_gives_its_known_figures(run_study, shared, undrawn):
    job = shared / "jobs/term-book"
    outcome = run_study(job / "study.yaml", options=DIRECT)
    amounts = outcome.csv("capital.csv").select(
        pl.col("risk").str.strip_prefix("standard_formula_"), "amount"
    )
    found = dict(amounts.rows()) | {"best_estimate": headline(outcome, "best_estimate")["value"]}
    expected = json.loads((job / "expected.json").read_bytes())
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_the_uk_regime_gives_its_known_risk_margin(run_study, shared, undrawn):
    study = shared / "faults/basis/uk-risk-margin/study.yaml"
    outcome = run_study(study, "solvency.standard_formula.regime=solvency_uk", options=DIRECT)
    margin, run_off = headline(outcome, "risk_margin")["value"], outcome.csv("risk_margin.csv")
    years, capital = run_off["year"].to_numpy(), run_off["life"].to_numpy()
    assert margin == pytest.approx(0.04 * np.maximum(0.9**years, 0.25) * capital @ 1.02 ** -(years + 1.0))
    # The known figure rests on a law fitted without the projection as its offset, whose reserve is 0.3% higher.
    assert margin == pytest.approx(15_397_769, rel=0.01)
