import json
import zipfile

import polars as pl

from graduant.config.privacy import without_personal_data
from graduant.flows.publishing import publish
from graduant.tasks.delimited import to_csv
from graduant.warehouse import runs
from graduant.warehouse.home import Home

PENSION = 16807.93


def test_what_describes_one_person_reaches_out_but_no_release_or_pack(home, at_home, tmp_path):
    cell = {"source": ["scheme", "nation"], "age": 102, "deaths": 1.0, "exposure": 0.25}
    cell |= dict.fromkeys(["deaths_amount", "exposure_amount"], PENSION)
    ratios = {"factor": "age", "level": ["1", "1", "2", "3"], "sex": "male", "deaths": [1, 1, 5, 6]}
    ratios |= {"basis": ["lives", *["amounts"] * 3], "actual": [1.0, PENSION, 8e4, 9e4]}
    parts = {"policies": [1, 9, 20], "amount": [PENSION, 1, 2], "best_estimate": [3.0, 4, 5]}
    place = Home(home)
    record = place.run("latest")
    record.id = "with-records"
    record.settings["sources"]["scheme"] = {"kind": "lives"}
    for name, columns in {
        "policy_values.csv": {"source": "scheme", "row": 2, "best_estimate": PENSION},
        "exposure_by.csv": cell,
        "exposure.csv": cell,
        "actual_expected.csv": ratios,
        "best_estimate.csv": parts,
        "quarantine.csv": {"source": "scheme", "row": 3, "reason": "The sex is unknown"},
    }.items():
        forms = {"rows": pl.DataFrame(columns), "csv": to_csv(pl.DataFrame(columns))}
        record.outputs[name] = {
            form: place.results.put(form, value, tmp_path).sha256 for form, value in forms.items()
        }
    with place.write() as connection:
        runs.save(connection, record)
    at_home("show", "latest", "--out", tmp_path / "out")
    assert sum(str(PENSION) in path.read_text() for path in (tmp_path / "out").glob("*.csv")) == 5

    publish(place, record, "preparer", "With records")
    at_home("audit", "pack", "small/v2", "--out", tmp_path / "pack.zip")
    with zipfile.ZipFile(tmp_path / "pack.zip") as pack:
        files = {name.removeprefix("release/"): pack.read(name) for name in pack.namelist()}
    assert json.loads(files["manifest.json"])["withheld"] == ["policy_values.csv", "exposure_by.csv"]
    for name, content in files.items():
        text = pl.read_parquet(content).write_csv().encode() if name.endswith(".parquet") else content
        assert str(PENSION).encode() not in text, name
    assert pl.read_csv(files["exposure.csv"]).rows() == [("scheme", 102, 1, None), ("nation", 102, 1, 0.25)]
    assert pl.read_csv(files["best_estimate.csv"]).rows() == [(1, None, None), (9, None, None), (20, 2, 5)]
    assert pl.read_csv(files["actual_expected.csv"])["actual"].to_list() == [1, 9e4]
    assert pl.read_csv(files["quarantine.csv"])["row"].to_list() == [3]
    assert "has no" in at_home("audit", "trace", "small/v2", "--file", "policy_values.csv", expect=2).stderr


def test_settings_that_point_to_a_person_are_withheld():
    correction = {
        "where": {"client_id": "SECRET", "product": "annuity"},
        "set": {"death_date": "SECRET", "amount": "SECRET", "postcode": None},
    }
    rules = [
        {"arguments": {"column": "id", "value_set": ["SECRET"]}},
        {"arguments": {"column": "amount", "max_value": 1e6}},
        {"arguments": {"column": "product", "value_set": ["annuity"]}},
    ]
    shown = without_personal_data([correction, *rules])
    assert "SECRET" not in json.dumps(shown)
    assert shown[0]["where"]["product"] == "annuity" and shown[0]["set"]["postcode"] is None
    assert shown[2:] == rules[1:]
