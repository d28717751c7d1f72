"""Multiple-state studies through the command line."""

import json

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.states.histories import Histories, aalen_johansen
from graduant.actuarial.states.intensities import Intensity
from graduant.actuarial.states.model import Payments, StateModel
from graduant.extracts.synthetic import disability


def test_mgus2_agrees_with_r(run_study, shared):
    events = {
        "progressed": {"time": "ptime", "status": "pstat"},
        "dead": {"time": "futime", "status": "death"},
    }
    moves = {
        "progression": ("mgus", "progressed"),
        "death": ("mgus", "dead"),
        "later_death": ("progressed", "dead"),
    }
    source = {
        "kind": "histories",
        "path": str(shared / "data/lives/mgus2.csv"),
        "unit": "months",
        "events": events,
    }
    transitions = {name: {"from": origin, "to": target} for name, (origin, target) in moves.items()}
    block = {
        "source": "mayo",
        "clock": "time",
        "states": ["mgus", "progressed", "dead"],
        "transitions": transitions,
    }
    study = run_study({"name": "mgus", "sources": {"mayo": source}, "states": block})
    reference = json.loads((shared / "reference/lives.json").read_bytes())["mgus2"]
    incidence = study.csv("incidence.csv").filter(pl.col("time").is_in([10.0, 20.0]))
    for name in ("progression", "death"):
        found = incidence.filter(transition=name)["expected"].to_list()
        assert found == pytest.approx(reference[f"aalen_johansen_{name}"], abs=1e-8)
    assert study.csv("quarantine.csv").is_empty()
    assert not study.record["attention"] and "hold 1 lesser caution." in study.report


def test_mgus2_standard_errors_agree_with_r(shared):
    """The figures are from survfit in R's survival 3.5-3, for the first event."""
    first = pl.when(pstat=1).then(pl.lit("progressed")).when(death=1).then(pl.lit("dead"))
    rows = pl.read_csv(shared / "data/lives/mgus2.csv", null_values="NA")
    spells = rows.select(pl.lit("mgus").alias("from"), life="id", to=first, start=0, stop="ptime")
    moves = {"progression": ("mgus", "progressed"), "death": ("mgus", "dead")}
    found = aalen_johansen(
        Histories.from_frame(spells, ["mgus", "progressed", "dead"], moves), [0, 240]
    ).occupancy
    assert found["standard_error"][3:].to_list() == pytest.approx(
        [0.01454048969, 0.009784846793, 0.01560634507], abs=1e-9
    )


DISABILITY = """
name: income-protection
sources:
  claims: {kind: histories, path: claims.csv, columns: {id: policy, from: from, to: to, age: age}}
states:
  source: claims
  states: [active, disabled, dead]
  transitions:
    inception: {from: active, to: disabled, law: gompertz}
    recovery: {from: disabled, to: active, law: constant, durations: [0, 0.5, 2]}
    death: {from: active, to: dead, law: gompertz}
    disabled_death: {from: disabled, to: dead}
  start: {at: 40}
  policies:
    income: {term: [45, 65], interest: 0.03, annuities: {disabled: 20000}, deferred: 0.25}
"""
FLAWED = "SECRET-1,,active,40\nSECRET-1,active,dead,41\nSECRET-1,dead,active,42\n"
FLAWED += "SECRET-1,active,,43\nSECRET-2,,active,50\n"
LIVES = 20_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("claims")
    (place / "claims.csv").write_text(disability.histories(1, LIVES).write_csv() + FLAWED)
    return place


@pytest.fixture(scope="module")
def claims(run_study, folder):
    return run_study(DISABILITY, folder=folder)


def test_an_impossible_history_is_quarantined_whole_and_its_id_stays_private(claims):
    assert claims.csv("quarantine.csv")["reason"].to_list() == [
        *["Another row of this history is quarantined"] * 2,
        "The move is not a declared transition",
        "Another row of this history is quarantined",
        "The history does not say when observation ended",
    ]
    assert sum(note.endswith("They are left out.") for note in claims.record["attention"]) == 3
    assert not [file for file in claims.out.iterdir() if b"SECRET" in file.read_bytes()]


def test_the_true_intensities_are_recovered(claims):
    recovery = np.log(disability.RECOVERY)
    truth = [*disability.INCEPTION, recovery[0], *(recovery[1:] - recovery[0]), *disability.DEATH]
    found = claims.csv("coefficients.csv")
    assert np.abs((found["estimate"].to_numpy() - truth) / found["standard_error"].to_numpy()).max() < 3
    assert "Duration in the state matters" in claims.report


def test_the_net_premium_and_occupancy_are_near_those_of_the_true_model(claims):
    def gompertz(law):
        return lambda age: np.exp(law[0] + law[1] * age)

    moves = {
        "inception": ("active", "disabled", gompertz(disability.INCEPTION)),
        "recovery": (
            "disabled",
            "active",
            Intensity.banded([0, 99], disability.RECOVERY, disability.DURATIONS),
        ),
        "death": ("active", "dead", gompertz(disability.DEATH)),
        "disabled_death": ("disabled", "dead", gompertz(disability.DISABLED_DEATH)),
    }
    true = StateModel(["active", "disabled", "dead"], moves)
    cover = Payments(annuities={"disabled": 20_000}, deferred=0.25), Payments(annuities={"active": 1})
    benefits, annuity = (true.policy_values(payments, [45, 65], 0.03)["value"][0] for payments in cover)
    assert claims.csv("state_policies.csv")["net_premium"].item() == pytest.approx(
        benefits / annuity, rel=0.05
    )
    assert claims.csv("state_policy_values.csv").filter(time=45, state="active")[
        "value"
    ].item() == pytest.approx(0, abs=1e-6)
    found = claims.csv("occupancy.csv").filter(method="kolmogorov", time=65)["probability"].to_numpy()
    assert found == pytest.approx(true.occupancy([40, 65])["probability"][3:].to_numpy(), abs=0.015)


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        ("states.policies.income.term=[45, 70]", 1, "disabled_death is not known from 65"),
        ("states.transitions.recovery.durations=[0, 30]", 1, "The transition recovery cannot be fitted"),
        ("states.transitions.death.law=weibull", 2, "there is no law 'weibull'"),
        ("states.transitions.death.to=gone", 2, "the transition death names 'gone'"),
        ("states.policies.income.lump_sums={dying: 1}", 2, "pays on 'dying'"),
        ("states.start.at=10", 2, "lives are observed from 25"),
        ("states.by=[sex]", 2, "the source has no factor 'sex'"),
    ],
)
def test_refusals(run_study, folder, claims, change, status, message):
    run = run_study(DISABILITY, change, folder=folder, home=claims.home, expect=status, options=["--direct"])
    assert message in " ".join(run.output.split())


EXITS = """
name: exits
sources:
  policies:
    kind: lives
    path: policies.csv
    columns: {sex: sex, entry_age: entry, exit_age: exit, status: status}
    died: [D]
portfolio: {source: policies}
states:
  source: policies
  states: [in_force, lapsed, dead]
  codes: {lapsed: [L, S]}
  clock: time
  bands: [0, 10]
  by: [sex]
  transitions:
    lapse: {from: in_force, to: lapsed}
    death: {from: in_force, to: dead}
  policies:
    term: {term: [0, 10], interest: 0.02, lump_sums: {death: 1000}, premiums: {in_force: 20}}
"""


def test_a_portfolio_with_several_exit_reasons(run_study, tmp_path):
    generator = np.random.default_rng(2)
    entry, years = generator.uniform(30, 50, 600).round(2), generator.uniform(0.1, 9.9, 600).round(2)
    frame = pl.DataFrame(
        {
            "sex": ["M", "F"] * 300,
            "entry": entry,
            "exit": entry + years,
            "status": generator.choice(list("DLSTA"), 600),
        }
    )
    frame = frame.with_columns(status=pl.when(sex="F", status="D").then(pl.lit("A")).otherwise("status"))
    frame.write_csv(tmp_path / "policies.csv")
    study, men = run_study(EXITS, folder=tmp_path, options=["--direct"]), frame.filter(sex="M")
    lapse, death = (men["status"].is_in(codes).sum() / years[::2].sum() for codes in (["L", "S"], ["D"]))
    assert study.csv("intensities.csv").filter(group="sex=male")["rate"].to_list() == pytest.approx(
        [lapse, death]
    )
    force = lapse + death + np.log(1.02)
    policy = study.csv("state_policies.csv").filter(group="sex=male").row(0, named=True)
    assert policy["value"] == pytest.approx((1000 * death - 20) * (1 - np.exp(-10 * force)) / force)
    assert policy["net_premium"] == pytest.approx(1000 * death)
    assert any("intensity of death as zero in 0-10" in note for note in study.record["attention"])
    assert "only end the observation: A (" in study.report
