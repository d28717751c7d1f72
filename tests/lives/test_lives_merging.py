"""Several systems' records joined into lives, with their derived fields and the lives in force."""

import re
from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from pytest import approx

from graduant.actuarial.errors import InputError
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio, LawPart
from graduant.actuarial.survival.fitting import fit_law
from graduant.config.solvency import Valuation
from graduant.flows import study
from graduant.flows.sources import lives
from graduant.tasks.solvency.valuation import BookInputs
from graduant.tasks.table.basis import StoredBasis

YEAR = 365.242
FILES = {
    "old-1.csv": """
        id,forename,surname,postcode,sex,birth_date,entry_date,exit_date,status,amount,region,cause
        1,Anne,Müller-Ré,E1 4AB,F,1940-05-05,2005-01-01,2015-01-01,dead,1000,North,heart
        2,Brian,Oakley,E14 9ZZ,M,1941-06-06,2005-01-01,2012-01-01,moved,500,North,
        3,Carl,Twin,N1 1AA,M,1942-07-07,2005-01-01,,alive,100,North,
    """,
    "old-2.csv": """
        id,forename,surname,postcode,sex,birth_date,entry_date,exit_date,status,amount,region,cause
        4,Colin,Twin,N1 1AA,M,1942-07-07,2005-01-01,,alive,100,North,
        5,Dora,Late,75011,F,1943-08-08,2005-01-01,2013-01-01,dead,100,North,
        6,Edna,Gap,75011,F,1944-09-09,2005-01-01,2011-01-01,lapsed,100,North,
        7,Fay,Both,75011,F,1945-10-10,2005-01-01,,alive,600,North,
    """,
    "new.csv": """
        id;forename;surname;postcode;sex;birth_date;entry_date;transfer_date;death_date;amount;region
        1;A.;MULLER RE;e14ab;F;05.05.1940;01.01.2012;;01.01.2015;3000;South
        3;Brian;Oakly;E14 9ZZ;M;06.06.1941;01.01.2005;01.01.2012;;700;NORTH
        7;Dora;Late;75011;F;08.08.1943;01.01.2005;;;50;South
        8;Edna;Gap;75011;F;09.09.1944;01.01.2014;;;200;South
        9;Fay;Both;75011;F;10.10.1945;01.01.2005;;;500;South
    """,
    "classes.csv": "postcode,class\nE1,city\nE14,docks\nE,east\n75,paris\n7,elsewhere",
}
NAMES = ("forename", "surname", "postcode", "amount")


@pytest.fixture(scope="module")
def merged(check_lives, lives_source):
    common = {"factors": ["region"], "extract_date": date(2019, 12, 31)}
    fields = ("id", "sex", "birth_date", "entry_date", "transfer_date", "death_date")
    sources = {
        "old": lives_source(*NAMES, "cause", path="old-*.csv", **common),
        "new": lives_source(
            *NAMES, path="new.csv", fields=fields, died=None, format={"date_order": "dmy"}, **common
        ),
    }
    settings = {
        "period": [date(2010, 1, 1), date(2019, 12, 31)],
        "late_reporting": {"method": "drop", "months": 6},
        "revaluation": 0.03,
        "amount_bands": [1000],
        "postcode_classes": {"path": "classes.csv"},
    }
    found = {}

    def stage(run):
        found["spells"] = lives.portfolio_lives(run).spells.frame()
        days = {"now": None, "then": date(2014, 12, 31), "lapse": date(2011, 1, 1), "move": date(2012, 1, 1)}
        for name, when in days.items():
            result = lives.lives_in_force(run, ["new", "old"], when)
            found[name], found[f"{name} summary"] = result.lives.frame(), result.summary.json()
        with pytest.raises(InputError, match="the extract ends on 2019-12-31"):
            lives.lives_in_force(run, ["old", "new"], date(2020, 1, 1))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study, "STAGES", [replace(each, quality=stage) for each in study.STAGES])
        found["outcome"] = check_lives(FILES, sources, settings, quality={"quarantine_limit": 0.2})
    return found


def spells_of(merged, birth_year, *columns):
    return merged["spells"].filter(birth_year=birth_year).select(columns).rows()


def revalued(amount, since):
    return approx(amount * 1.03 ** (((date(2020, 1, 1) - since).days) / YEAR), rel=1e-4)


def test_overlapping_records_sum_their_amounts_and_die_once(merged):
    assert spells_of(merged, 1940, "entry_time", "died", "amount", "source", "region", "cause") == [
        (2010, False, revalued(1000, date(2015, 1, 1)), "old", "North", None),
        (2012, True, revalued(4000, date(2015, 1, 1)), "new", "South", "heart"),
    ]


def test_spells_that_follow_keep_their_own_amounts_and_the_first_entry(merged):
    assert spells_of(merged, 1941, "entry_time", "amount", "region", "entry_duration", "exit_status") == [
        (2010, revalued(500, date(2012, 1, 1)), "North", approx(5, abs=0.01), None),
        (2012, 700, "North", approx(7, abs=0.01), None),
    ]


def test_a_gap_between_records_is_not_exposed_and_the_last_months_are_dropped(merged):
    assert spells_of(merged, 1944, "entry_time", "exit_time", "exit_status") == [
        (2010, 2011, "lapsed"),
        (2014, approx(2019 + 181 / 365), None),
    ]


def test_ids_join_only_within_a_source_and_twins_stay_apart(merged):
    assert merged["spells"].filter(birth_year=1942)["life"].n_unique() == 2
    groups = merged["outcome"].csv("duplicates.csv").group_by("life", maintain_order=True).agg("file", "row")
    assert groups.drop("life").rows() == [
        (["old-1.csv", "new.csv"], [2, 2]),
        (["old-1.csv", "new.csv"], [3, 3]),
        (["old-2.csv", "new.csv"], [3, 4]),
        (["old-2.csv", "new.csv"], [4, 5]),
        (["old-2.csv", "new.csv"], [5, 6]),
    ]


def test_dead_and_later_alive_quarantines_both_and_each_source_reconciles(merged):
    outcome = merged["outcome"]
    assert outcome.csv("quarantine.csv").select("source", "file", "row").rows() == [
        ("old", "old-2.csv", 3),
        ("new", "new.csv", 4),
    ]
    assert outcome.csv("reconciliation.csv").rows() == [
        ("old", "rows", 7, 1, 0, 0, 6),
        ("old", "deaths", 2, 1, 0, 0, 1),
        ("old", "amount", 2500, 100, 0, 0, 2400),
        ("new", "rows", 5, 1, 4, 0, 0),
        ("new", "deaths", 1, 0, 1, 0, 0),
        ("new", "amount", 4450, 50, 4400, 0, 0),
    ]


def test_the_report_shows_no_amount_of_a_few_records(merged):
    cells = re.findall(r"<td[^>]*>([^<]*)</td>", merged["outcome"].report)
    first = cells.index("amount", cells.index("deaths"))
    assert cells[first : first + 6] == ["amount", "2,500", "–", "0", "0", "–"]
    only_death = merged["outcome"].csv("exposure.csv")["deaths_amount"].max()
    assert only_death > 4000 and f"{only_death:,.0f}" not in cells


def test_the_longest_postcode_entry_wins_and_districts_are_not_confused(merged):
    classes = dict(merged["spells"].select("birth_year", "postcode_class").unique().rows())
    assert classes == {1940: "city", 1941: "docks", 1942: None, 1944: "paris", 1945: "paris"}
    assert "2 of the 6 lives have no postcode class" in merged["outcome"].report


def test_records_in_force_keep_their_amounts_and_take_their_lifes_factors(merged):
    now = merged["now"].sort("birth_year", "amount")
    assert now.select("birth_year", "source", "row", "amount", "amount_band", "region").rows()[-3:] == [
        (1944, "new", 5, 200, "1", "South"),
        (1945, "new", 6, 500, "2", "North"),
        (1945, "old", 5, 600, "2", "North"),
    ]
    assert now["own terms"].struct["region"].to_list()[-2:] == ["South", "North"]
    assert now["life terms"].to_list()[-2:] == [{"source": "old", "amount": 1100, "product": None}] * 2
    assert now["age"][-1] == approx((date(2020, 1, 1) - date(1945, 10, 10)).days / YEAR)
    assert merged["now summary"] == {
        "date": "2019-12-31",
        "time": 2020,
        "records": 6,
        "lives": 5,
        "amount": 2200,
        "just_left": 0,
        "quarantined": 1,
        "quarantined_amount": 50,
    }
    then = merged["then"].filter(birth_year=1940)
    assert then["amount"].to_list() == [1000, 3000]
    assert then["life terms"].struct["amount"].to_list() == [revalued(4000, date(2015, 1, 1))] * 2


def test_all_records_of_a_life_are_valued_in_the_risk_group_of_its_summed_amount(merged):
    amounts = np.linspace(1, 2000, 200)
    spells = {"entry_age": 70.0, "exit_age": 72.0, "died": np.arange(200) % 3 == 0, "amount": amounts}
    fitted = Lives.from_frame(pl.DataFrame(spells | {"sex": "female"}))
    basis = FittedPortfolio(
        [LawPart.of(fit_law(fitted, "constant", level="amount"), fitted, 2)], (70, 71), None
    )
    in_force = SimpleNamespace(lives=SimpleNamespace(frame=lambda: merged["now"].filter(birth_year=1945)))
    stored = StoredBasis([], SimpleNamespace(json=basis.classes.to_json))
    settings = Valuation(date=date(2019, 12, 31))
    policies = BookInputs(in_force, stored, settings, 0.0).policies()
    assert policies.select("amount", "group").rows() == [(paid, "amount=995 and over") for paid in (600, 500)]


def test_records_that_leave_on_the_valuation_date_are_counted_unless_their_life_stays(merged):
    assert (merged["lapse summary"]["just_left"], merged["move summary"]["just_left"]) == (1, 0)
