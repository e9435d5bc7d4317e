"""Awkward inputs that must give the result of the clean data.

The clean figures are those of OLS on the centred, interacted matrix, as estimatr's lm_lin gives.
"""

import datetime
import decimal
import types

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, experiment, quiet, warned
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ratereg

CLEAN, WITHOUT_FIRST_ROW, WITH_LOG = 4.232381, 4.396970, 4.437426


def check(data, formula="y ~ z * x", expected=CLEAN, **options):
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    res = ratereg.fit(formula, data, estimator="ols", **options)
    assert_allclose(res.params, expected, atol=5e-7)
    if expected == CLEAN:
        assert_allclose(res.bse, 1.056825, atol=5e-7)
        assert_allclose(res.df, 4.827, atol=5e-4)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
    return res


def test_clean(base):
    res = check(base)
    errors = [res.using(cov_type=f"HC{k}").bse.iloc[0] for k in range(4)]
    assert_allclose(errors, [0.881444, 1.07954, 1.056825, 1.28924], atol=5e-6)


DTYPES = ["Int64", "Int8", "UInt16", "Float64", "Float32", "float32", "float16", "uint8", "object"]
DTYPES += ["int64[pyarrow]", "double[pyarrow]", "float[pyarrow]", "Sparse[float]"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("columns", ["x", "y", "z", "xyz"])
def test_numeric_dtypes(base, dtype, columns):
    assert check(base.astype(dict.fromkeys(columns, dtype))).params.index.tolist() == ["z"]


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", "object"]
)
@pytest.mark.parametrize("column", "xyz")
def test_numeric_dtypes_with_na(base, dtype, column):
    data = base.astype({column: dtype})
    data.loc[0, column] = pd.NA
    assert check(data, expected=WITHOUT_FIRST_ROW).n_dropped == 1


TEXT = ["string", "object", "category", "string[pyarrow]", pd.ArrowDtype(pa.string())]


@pytest.mark.parametrize("dtype", [*TEXT, "boolean", "bool[pyarrow]"], ids=str)
def test_label_dtypes(base, dtype):
    labels = base.z == 1 if "bool" in str(dtype) else base.z.map({0: "placebo", 1: "drug"})
    data = base.assign(z=labels.astype(dtype))
    check(data)
    data.loc[0, "z"] = None
    check(data, expected=WITHOUT_FIRST_ROW)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [*TEXT, "boolean", "bool[pyarrow]", "bool"], ids=str)
@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_label_dtypes_as_covariates(dtype, term):
    data = experiment()
    dummy = data.x2 > 3
    labels = dummy if "bool" in str(dtype) else dummy.map({False: "low", True: "high"})
    data["g"], data["d"] = labels.astype(dtype), dummy * 1.0
    if dtype != "bool":
        data.loc[3, ["g", "d"]] = None
    assert_same(ratereg.fit(f"y ~ z * (x1 + {term})", data), ratereg.fit("y ~ z * (x1 + d)", data))


def test_small_integers_do_not_wrap_around(nsw):
    assert nsw.age.dtype == "int8"
    wide = nsw.assign(square=nsw.age.astype(float) ** 2, product=nsw.age.astype(float) * nsw.educ)
    assert_same(
        ratereg.fit("re78 ~ treat * (age + I(age**2) + age:educ)", nsw),
        ratereg.fit("re78 ~ treat * (age + square + product)", wide),
    )


def test_booleans_add_up_as_numbers():
    data = experiment().assign(a=lambda d: d.x1 > 3, b=lambda d: d.x2 > 3)
    data = data.assign(total=data.a * 1 + data.b, both=(data.a & ~data.b) * 1)
    assert_same(ratereg.fit("y ~ z * I(a + b)", data), ratereg.fit("y ~ z * total", data))
    for term in ("I((x1 > 3) + (x2 > 3))", "np.where((x3 > 0) | a, a + b, 0)"):
        assert_same(ratereg.fit(f"y ~ z * {term}", data), ratereg.fit("y ~ z * total", data))
    assert_same(ratereg.fit("y ~ z * I(a & ~b)", data), ratereg.fit("y ~ z * both", data))


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: s.map(decimal.Decimal),
        lambda s: s.map(decimal.Decimal).astype(pd.ArrowDtype(pa.decimal128(10, 2))),
        lambda s: s.map("{:.1f}".format),
        lambda s: s.map(" {:.1e} ".format).astype("string"),
        lambda s: pd.Series([v if v % 2 else str(v) for v in s], dtype=object),
    ],
)
@pytest.mark.parametrize("column", "xy")
def test_numbers_stored_as_objects_or_text(base, convert, column):
    data = base.assign(**{column: convert(base[column])})
    check(data)
    data.loc[0, column] = None
    check(data, expected=WITHOUT_FIRST_ROW)


@pytest.mark.parametrize("dtype", ["bool", "boolean", "object"])
@pytest.mark.parametrize("outcome", ["high", "I(y > 6)"])
def test_boolean_outcome_keeps_its_sign(base, dtype, outcome):
    res = ratereg.fit(f"{outcome} ~ z", base.assign(high=(base.y > 6).astype(dtype)))
    assert_allclose(res.params, 5 / 6 - 1 / 6)


@pytest.mark.parametrize(
    ("control", "treated", "name"),
    [
        (False, True, "z"),
        (0.0, 1.0, "z"),
        ("0", "1", "z"),
        (1, 2, "z[T.2]"),
        (1.0, 2.0, "z[T.2]"),
        ("2", "10", "z[T.10]"),
        (0, -1, "z[T.-1]"),
        ("no", "yes", "z[T.yes]"),
        ("placebo", "drug", "z[T.drug]"),
        ("Control", "Bonus", "z[T.Bonus]"),
        ("UNTREATED", "treated", "z[T.treated]"),
        ("usual care", "app", "z[T.app]"),
        ("2. Control group", "1. Cash", "z[T.1. Cash]"),
        ("A", "B", "z[T.B]"),
    ],
)
@pytest.mark.parametrize("term", ["z", "C(z)"])
def test_control_is_recognised(base, control, treated, name, term):
    res = check(base.assign(z=base.z.map({0: control, 1: treated}))[::-1], f"y ~ {term} * x")
    assert res.params.index.tolist() == [name]


def test_control_can_be_named(base):
    data = base.assign(z=base.z.map({0: "old", 1: "new"}))
    with pytest.warns(ratereg.RateregWarning, match="control='new' or control='old'"):
        check(data, expected=-CLEAN)
    check(data, control="old")
    check(data, "y ~ C(z, Treatment('old')) * x")
    check(data, "y ~ C(z, levels=['old', 'new']) * x")
    check(data.assign(z=pd.Categorical(data.z, ["old", "new"])))
    assert check(base, expected=-CLEAN, control=1).params.index.tolist() == ["z[T.0]"]


def test_unused_levels_make_no_arm_and_no_baseline(base):
    data = pd.concat([base, pd.DataFrame({"z": [2], "x": [1], "y": [np.nan]})], ignore_index=True)
    data["z"] = pd.Categorical(data.z.map({0: "b", 1: "c", 2: "a"}), list("_abcd"))
    res, notes = warned(check, data)
    assert res.params.index.tolist() == ["z[T.c]"]
    assert "Every row of arm 'a' has a missing value" in notes[0]

    data = experiment().assign(
        g=lambda d: pd.Categorical(np.where(d.x2 > 3, "b", "c"), list("abcd"))
    )
    data.loc[0, ["g", "y"]] = "a", np.nan
    assert ratereg.fit("y ~ z * g", data).slopes.index.tolist() == ["g[T.c]"]


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e15, 0), (1e-16, 0), (1, 1e9), (1e90, 0), (1e-90, 0), (1, 1e14)]
)
def test_scale_and_origin(base, scale, shift):
    res = check(base.assign(x=base.x * scale + shift))
    assert_allclose(res.slopes * scale, check(base).slopes)


@pytest.mark.parametrize(
    ("values", "why"),
    [
        (lambda d: d.x, "collinear"),
        (lambda d: 0.1 * d.x - 7.3, "collinear"),
        (lambda d: 0.1 * d.x + 1e9, "collinear"),
        (lambda d: 5, "constant"),
        (lambda d: 0, "constant"),
        (lambda d: "same", "constant"),
        (lambda d: (d.x + 0.1) - d.x + 1e3, "constant"),
    ],
)
def test_redundant_covariate(base, values, why):
    res, notes = warned(check, base.assign(w=values), "y ~ z * (x + w)")
    assert len(notes) == 1 and f"dropped: {why}" in notes[0] and "'w" in notes[0]
    assert res.slopes.iloc[1].isna().all()
    assert res.using(cov_type="HC1", dist="t").df.iloc[0] == 8
    assert_allclose(res.using(cov_type="HC1").bse, 1.07954, atol=5e-6)


@quiet
def test_more_redundant_columns_than_units(base):
    check(base, "y ~ z * (" + " + ".join(f"I({k} * x)" for k in range(1, 12)) + ")")


def test_rows_in_any_order_under_any_index(base):
    blank = pd.DataFrame(np.nan, range(3), base.columns)
    data = pd.concat([base, blank]).sample(frac=1, random_state=0)
    data.index = list("aabbccddeeffggh")
    res = check(data)
    assert res.n_dropped == 3
    pd.testing.assert_series_equal(res.resid + res.fittedvalues, data.y.dropna(), check_names=False)
    check(base.set_axis(pd.MultiIndex.from_product([range(3), range(4)])))


def test_transforms_see_only_complete_rows(base):
    data = base.assign(x=base.x.where(base.index > 0))
    for term in ("x", "center(x)", "standardize(x)", "I(x - x.mean())"):
        check(data, f"y ~ z * {term}", WITHOUT_FIRST_ROW)
    data = experiment(0, (40, 40))
    data.loc[0, "x1"] = np.nan
    assert_same(
        ratereg.fit("y ~ z * bs(x1, 3)", data), ratereg.fit("y ~ z * bs(x1, 3)", data.dropna())
    )


def test_a_formula_may_fill_in_missing_values_itself(base):
    assert check(base.assign(x=base.x.where(base.index > 0)), "y ~ z * x.fillna(1)").n_dropped == 0


def test_unused_columns_cost_nothing(base):
    assert check(base.assign(other=np.nan, junk=[[1]] * 12)).n_dropped == 0


@pytest.mark.parametrize(
    "name", ["C", "Q", "I", "np", "center", "class", "âge", "年齢", "µg", "a.b"]
)
def test_awkward_column_names(base, name):
    data = base.rename(columns={"x": name})
    check(data, f"y ~ z * {name}")
    check(data, f"y ~ C(z) * center(I(2 * Q('{name}')))")
    if name not in ("class", "a.b"):
        check(data, f"y ~ C(z) * I(np.log({name}))", WITH_LOG)


def test_quoted_names(base):
    data = base.set_axis(["study arm", "age (years) + 1", "gain_%"], axis=1)
    res = check(data, 'Q("gain_%") ~ Q("study arm") * Q("age (years) + 1")')
    assert (res.model.endog_names, res.model.exog_names) == ("gain_%", ["study arm"])
    check(base.set_axis([0, 1, 2], axis=1), "Q(2) ~ Q(0) * Q(1)")


def test_callers_variables_do_not_hide_helpers_or_columns(base):
    C = Q = I = center = 3  # noqa: E741, F841
    x = np.zeros(12)  # noqa: F841
    res = ratereg.fit("y ~ C(z) * center(I(C * Q('x') + x))", base, estimator="ols")
    assert_allclose(res.params, CLEAN, atol=5e-7)


def test_callers_function_through_every_entry_point(base):
    def custom(values):
        return np.log(values)

    tools = types.SimpleNamespace(log=custom)  # noqa: F841
    for term in ("custom(x)", "tools.log(x)", "np.log(x)", "x.apply(custom)"):
        direct = ratereg.fit(f"y ~ z * {term}", base, estimator="ols")
        model = ratereg.RegressionAdjustment.from_formula(f"y ~ z * {term}", base)
        assert_allclose([direct.params, model.fit(estimator="ols").params], WITH_LOG, atol=5e-7)
    fits = {name: ratereg.fit("y ~ z * custom(x)", base, estimator=name) for name in ["ols"]}
    assert_allclose(fits["ols"].params, WITH_LOG, atol=5e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z + x + z:x",
        "y ~ 1 + z + x:z + x",
        "y ~ (z + x)**2",
        "y ~\n z*(x + y) - y - z:y",
        "y ~ z*x + Q('x')",
    ],
)
def test_spellings(base, formula):
    check(base, formula)


def test_which_factor_is_the_treatment(base):
    data = experiment()
    assert ratereg.fit("y ~ (x1 + x2) * z", data).params.index.tolist() == ["z"]
    check(base, "y ~ x * z", treatment="z")
    check(base, "y ~ x * C(z)", treatment="z")
    check(base.assign(dose=base.z * 2.5), "y ~ I(dose > 0) * x")
    res, notes = warned(ratereg.fit, "y ~ old * treat", data.assign(treat=data.z, old=data.x1 > 3))
    assert res.params.index.tolist() == ["old"] and "treatment='treat'" in notes[0]


def test_a_change_score_may_adjust_for_its_baseline(base):
    check(base, "I(y - x) ~ z * x")


@pytest.mark.parametrize(
    "terms",
    [
        "g * h",
        "g:h",
        "g:x1",
        "x1 + g:x1",
        "g / x1",
        "C(g, Sum) + h:bs(x1, 3)",
        "x1:x2 + g + g:h:x2",
    ],
)
def test_covariates_are_those_of_patsy(terms):
    data = experiment(0, (100, 100))
    data = data.assign(g=np.array(list("abc"))[data.index % 3], h=data.x3 > 3)
    res, peer = (
        ratereg.fit(f"y ~ z + {terms}", data),
        smf.ols(f"y ~ z + {terms}", data).fit(cov_type="HC2"),
    )
    assert_allclose([res.params["z"], res.bse["z"]], [peer.params["z"], peer.bse["z"]])
    pd.testing.assert_series_equal(
        res.slopes[0].sort_index(),
        peer.params.drop(["Intercept", "z"]).sort_index(),
        check_names=False,
    )


FACTORS = [
    "x1",
    "x2",
    "np.log(x1)",
    "np.log(x2)",
    "C(a)",
    "C(b)",
    "C(c)",
    "I(x1 > 3)",
    "I(x2 > 3)",
    "g",
]


@pytest.mark.slow
@quiet
@settings(max_examples=60)
@given(st.lists(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3), min_size=1, max_size=5))
@example([["C(a)"], ["C(b)"]])
@example([["I(x1 > 3)"], ["I(x2 > 3)"], ["C(a)", "C(b)"]])
def test_any_sum_of_products_has_the_columns_of_patsy(terms):
    rng = np.random.default_rng(0)
    a, b, c, g = rng.integers(3, size=(4, 300))
    data = experiment(0, (150, 150)).assign(a=a, b=b, c=c // 2, g=np.array(list("uvw"))[g])
    formula = "y ~ z + " + " + ".join(map(":".join, terms))
    ours, theirs = (
        ratereg.fit(formula, data).model.design_matrix(),
        patsy.dmatrices(formula, data)[1],
    )
    assert ours.shape == theirs.shape
    ranks = [np.linalg.matrix_rank(m, tol=1e-8) for m in (ours, theirs, np.hstack([ours, theirs]))]
    assert len(set(ranks)) == 1


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(size >= 'medium')", lambda d: d["size"] >= "medium"),
        (
            "size.map({'low': 1, 'medium': 2, 'high': 7}).astype(float)",
            lambda d: np.array([1, 2, 7])[d.index % 3],
        ),
        ("I(x1 / x1[old].std())", lambda d: d.x1 / d.x1[d.old].std()),
        ("x1.where(old, 0)", lambda d: d.x1 * d.old),
        (
            "I(with_nan > x2.fillna(0))",
            lambda d: (d.with_nan > d.x2).where(d.with_nan.notna()).astype(float),
        ),
        ("np.where(np.isnan(with_nan), x2, with_nan)", lambda d: d.with_nan.fillna(d.x2)),
        ("I(day > '1970-01-20')", lambda d: d.index > 19),
        ("I((day - day.min()).dt.days)", lambda d: d.index),
    ],
)
def test_expressions_mean_what_they_do_in_pandas(term, by_hand):
    data = experiment().assign(
        size=lambda d: pd.Categorical.from_codes(
            d.index % 3, ["low", "medium", "high"], ordered=True
        ),
        old=lambda d: d.x3 > 3,
        with_nan=lambda d: d.x1.where(d.index > 4),
        day=lambda d: pd.to_datetime(d.index, unit="D"),
    )
    data["custom"] = by_hand(data)
    assert_same(ratereg.fit(f"{term} ~ z", data), ratereg.fit("custom ~ z", data))
    assert_same(ratereg.fit(f"y ~ z + {term}", data), ratereg.fit("y ~ z + custom", data))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("p", [600, 2000])
def test_long_formulas(p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(p + 200, p))
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ z + " + " + ".join(data.columns)
    data = pd.concat(
        [data, pd.DataFrame({"y": rng.normal(size=len(x)), "z": data.index % 2})], axis=1
    )
    matrix = np.column_stack([np.ones(len(x)), data.z, x])
    expected = np.linalg.solve(matrix.T @ matrix, matrix.T @ data.y)[1]
    assert_allclose(ratereg.fit(formula, data).params, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(),
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("z").cast(pl.String).cast(pl.Categorical)),
        lambda d: d.assign(
            z=d.z.astype(str).astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())))
        ),
    ],
)
def test_other_tables(base, convert):
    check(convert(base))


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: s,
        lambda s: s.astype("datetime64[s]"),
        lambda s: s.dt.tz_localize("Asia/Tokyo"),
        lambda s: s.dt.date,
        lambda s: s.dt.to_period("D"),
        lambda s: s - datetime.datetime(2020, 1, 1),
        lambda s: s.dt.date.astype(pd.ArrowDtype(pa.date32())),
    ],
)
def test_a_date_is_elapsed_days(base, convert):
    data = base.assign(x=convert(pd.to_datetime(base.x, unit="D", origin="2024-01-01")))
    assert_allclose(check(data).slopes, check(base).slopes)
    data.loc[0, "x"] = None
    check(data, expected=WITHOUT_FIRST_ROW)


def test_parts_of_a_date(base):
    check(base.assign(x=pd.to_datetime(base.x, unit="D", origin="2023-12-31")), "y ~ z * x.dt.day")


def test_arrays(base):
    for exog in (
        base.x,
        base[["x"]],
        base.x.to_numpy(),
        base[["x"]].to_numpy().tolist(),
        {"x": base.x},
        pl.from_pandas(base[["x"]]),
    ):
        res = ratereg.RegressionAdjustment(base.y, base.z.tolist(), exog).fit(estimator="ols")
        assert_allclose(res.params["treat"], CLEAN, atol=5e-7)
    masked = np.ma.masked_array(base.x, base.index == 0)
    res = ratereg.RegressionAdjustment(base.y, base.z, masked).fit(estimator="ols")
    assert_allclose(res.params["z"], WITHOUT_FIRST_ROW, atol=5e-7)
