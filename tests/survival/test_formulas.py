import json

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.formulas import Design, design, formula_columns

FRAME = pl.DataFrame(
    {
        "sex": ["male", "female"] * 6,
        "band": ["b10", "b2", "b1"] * 4,
        "x": np.arange(1, 13),
        "pay grade": [1, 1, 2, 2] * 3,
        "smoker": [True, False, False, False] * 3,
    }
)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("sex + band", "intercept,sex[male],band[b2],band[b10]"),
        ("0 + sex + sex:x", "sex[female],sex[male],sex[female]:x,sex[male]:x"),
        ("C(sex, 'male') * smoker", "intercept,sex[female],smoker[true],sex[female]:smoker[true]"),
        ("x + x^2 + x**3:sex", "intercept,x,x^2,x^3:sex[female],x^3:sex[male]"),
        ("I(x**2) + I(x^3)", "intercept,x^2,x^3"),
        ("C(`pay grade`) + log(x) + log(x)^2", "intercept,pay grade[2],log(x),log(x)^2"),
    ],
)
def test_terms_are_named_after_column_and_level(formula, terms):
    assert design(formula, FRAME).terms == terms.split(",")


@pytest.mark.parametrize("formula", ["sex * band", "sex:band", "0 + band + band:log(x)", "I((x - 6)**2 / 2)"])
def test_the_matrix_spans_what_patsy_builds(formula):
    from patsy import dmatrix

    ours = design(formula, FRAME).matrix(FRAME)
    theirs = np.asarray(dmatrix(formula.replace("log", "np.log"), FRAME.to_pandas()))
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == np.linalg.matrix_rank(ours) == ours.shape[1]


def test_a_saved_design_gives_the_same_columns_on_a_frame_with_fewer_levels():
    made = design("sex * band + sqrt(`pay grade`)", FRAME)
    again = Design.from_json(json.loads(json.dumps(made.to_json())))
    assert again == made
    assert np.array_equal(again.matrix(FRAME[:1].to_pandas()), made.matrix(FRAME)[:1])


@pytest.mark.parametrize(
    "formula",
    [
        "print(1)",
        "I(x.real())",
        "I(x[0])",
        "{[x for x in sex]}",
        "y ~ x",
        "sex +",
        "I(2)",
        "",
        "sex band",
        "(x",
        ".",
    ],
)
def test_only_the_listed_grammar_is_read(formula):
    with pytest.raises(InputError, match="backticks"):
        formula_columns(formula)


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("gender", FRAME, "uses gender, but the columns are sex"),
        ("log(x - 1)", FRAME, "not a finite number in 1 of 12"),
        ("log(sex)", FRAME, "needs numbers"),
        ("C(sex, 'man')", FRAME, "not a value of sex"),
        ("band", FRAME.with_columns(band=pl.lit("b7")), "fitted without band 'b7'"),
        ("band", FRAME.with_columns(pl.col("band").shift()), "blank in 1 of 12"),
    ],
)
def test_bad_columns_are_refused(formula, frame, message):
    with pytest.raises(InputError, match=message):
        design(formula, FRAME).matrix(frame)
