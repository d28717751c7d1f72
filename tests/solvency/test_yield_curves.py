import pytest

from graduant.actuarial.errors import InputError
from graduant.config.valuation.curves import CurveFile
from graduant.extracts.sources.curves import read_curve


def read(tmp_path, text, **settings):
    (tmp_path / "curve.csv").write_text(text, encoding="utf-8")
    return read_curve(tmp_path / "curve.csv", "curve.csv", CurveFile(path="curve.csv", **settings))


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("term,rate\n0,0\n30,0.025\n1,-0.005\n", {}),
        ("term,rate\n1,-0.5%\n30,2.5 %\n", {}),
        ("Spot rates\n\nYears;Euro\n1;-0,5\n30;2,5\n", {"term": "years", "rate": "euro", "unit": "percent"}),
    ],
)
def test_a_curve_is_read_as_it_was_saved(tmp_path, text, settings):
    assert read(tmp_path, text, **settings).rows() == [(1, -0.005), (30, 0.025)]


@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        ("1,0.01\n2,\n3,0.01", {}, "row 3: the column 'rate' is blank"),
        ("1,0.01\n1,0.02", {}, "row 3: this term was given before"),
        ("12,0.01\n360,0.02", {}, "not in months"),
        ("1,0.1\n30,2.5", {}, "unit: percent"),
        ("1,0.01\n30,0.025", {"unit": "percent"}, "fractions already"),
        ("1,1%\n30,0.025", {}, "row 3: other rates have a % sign"),
    ],
)
def test_a_doubtful_curve_is_refused(tmp_path, rows, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"term,rate\n{rows}\n", **settings)
