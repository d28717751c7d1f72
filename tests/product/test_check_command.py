"""`graduant check` reads every source, or says that it did not."""

import pytest

FILES = {
    "counts.csv": "sex,year,age,deaths,exposure\nF,2019,60-69,-5,1000\nF,2019,70+,50,800\n",
    "sound.csv": "age,q\n60,0.01\n61,0.011\n62,0.012\n",
    "broken.csv": "age,q\n60,0.01\n61,much\n62,0.012\n",
    "lives.csv": "sex,born,entered,died\n1,1940-01-31,2000-01-31,\n2,1941-01-31,2001-01-31,\n",
    "causes.csv": "cause,sex,year,age,deaths\nC50,F,2019,60,many\n",
}
SOUND = {"kind": "table", "path": "sound.csv"}
COUNTS = {"kind": "population", "path": "counts.csv"}


@pytest.fixture
def check(run_study, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(sources, table, expect):
        study = {"name": "checked", "sources": sources, "table": table}
        return run_study(study, folder=tmp_path, check=True, expect=expect, options=["--direct"])

    return run


def test_the_counts_of_a_life_table_are_gated(check):
    stopped = check({"nation": COUNTS}, {"life_tables": {"source": "nation"}}, expect=1)
    assert "counts.nothing_negative" in stopped.stderr


@pytest.mark.parametrize(
    "table",
    [{"reference": "broken"}, {"reference": "sound", "projection": {"scale": "broken", "base_year": 2000}}],
)
def test_a_table_that_a_block_names_is_read(check, table):
    refused = check({"sound": SOUND, "broken": {"kind": "table", "path": "broken.csv"}}, table, expect=2)
    assert "broken.csv, row 3" in refused.stderr


def test_a_fault_in_a_source_that_no_block_uses_is_on_the_first_page(check):
    columns = {"sex": "sex", "birth_date": "born", "entry_date": "entered", "death_date": "died"}
    cells = {field: field for field in ("sex", "age", "deaths", "exposure")}
    unused = {
        "nation": (COUNTS, "counts.nothing_negative"),
        "same_file": (SOUND | {"where": {"geo": "CZ"}}, "geo"),
        "members": ({"kind": "lives", "path": "lives.csv", "columns": columns}, "sex_codes"),
        "certificates": ({"kind": "causes", "path": "causes.csv"}, "causes.csv, row 2"),
        "cells": ({"kind": "experience", "path": "counts.csv", "columns": cells}, "blocks the source cells"),
        "moves": (
            {"kind": "histories", "path": "lives.csv", "columns": {"id": "a", "to": "b", "age": "c"}},
            "neither read nor checked",
        ),
    }
    sources = {"sound": SOUND, "spare": SOUND} | {name: source for name, (source, _) in unused.items()}
    attention = check(sources, {"reference": "sound"}, expect=0).record["attention"]
    for name, (_, fault) in unused.items():
        assert any(f"source {name}." in note and fault in note for note in attention), attention
    assert not any("spare" in note for note in attention)
