"""A term has the value that pandas gives it. Each expected value is computed by pandas."""

import ast
import datetime
import decimal
import random
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg

LAUNCH = pd.Timestamp("2024-01-20")
HOLIDAYS = pd.to_datetime(["2024-01-03", "2024-01-09", "2024-01-15"])


def outcome(term, data):
    """The values that a fit gave to a term."""
    res = ratereg.fit(f"{term} ~ z", data)
    return res.resid + res.fittedvalues


def every_dtype(seed):
    """Shuffled and filtered, with an index that is not the rows' numbers and may repeat."""
    rng, n = np.random.default_rng(seed), 80
    whole, real, truth = rng.integers(1, 100, n), rng.integers(50, 63, n) / 10, rng.random(n) < 0.5
    words, days = rng.choice(["low", "mid", "high"], n), rng.integers(1, 40, n)
    day = pd.Series(pd.to_datetime(days, unit="D", origin="2023-12-31"))
    columns = {"y": rng.normal(size=n), "z": np.arange(n) % 2, "big": whole * 10**15 + whole}
    for values, dtypes in (
        (whole, {"i8": "int8", "u8": "uint8", "i32": "int32", "i64": "int64", "ni": "Int16"}),
        (whole, {"ai": "int32[pyarrow]", "oi": object, "si": "Sparse[int]", "ci": "category"}),
        (real, {"f32": "float32", "f64": "float64", "nf": "Float64", "af": "double[pyarrow]"}),
        (truth, {"b": "bool", "nb": "boolean", "ab": "bool[pyarrow]", "ob": object}),
        (words, {"s": "string", "o": object, "c": "category", "a": pd.ArrowDtype(pa.string())}),
        (words, {"oc": pd.CategoricalDtype(["low", "mid", "high"], ordered=True)}),
        (real.astype(str), {"text": object}),
        (day, {"day": "datetime64[ns]", "sec": "datetime64[s]", "at": "timestamp[us][pyarrow]"}),
    ):
        for name, dtype in dtypes.items():
            columns[name] = pd.Series(rng.permutation(values)).astype(dtype)
    columns |= {"date": day.dt.date, "tz": day.dt.tz_localize("Asia/Tokyo"), "wait": day - LAUNCH}
    data = pd.DataFrame(columns | {"dec": [decimal.Decimal(str(v)) for v in real]})
    for name in ["y", "ni", "ai", "f32", "f64", "nf", "af", "nb", "s", "c", "oc", "text", "day"]:
        data[name] = data[name].mask(rng.random(n) < 0.04)
    data.index = [np.arange(n), np.arange(n) // 4, [f"id{k}" for k in range(n)]][seed % 3]
    return data.sample(frac=[1, 0.8][seed % 2], random_state=seed)


def square(values):
    return values * values


def imputed(values):
    return values.fillna(values.median())


def half_year(days):
    return days / pd.Timedelta(days=180)


# Each rule gives a kind of value from others. After "|" comes what pandas is to compute, where
# the manual lists an exception: integers are wide, and True counts as 1.
RULES = {
    "N": "f32; f64; nf; af; <I>; (<N> + <N>); (<N> - <N>); (<N> * <N>); (<N> / 7); (-<N>); "
    "np.log(abs(<N>) + 1); np.where(<B>, <N>, <N>); np.select([<B>], [<N>], 0); square(<N>); "
    "(<N> - <S>.mean()); <S>.clip(2, 5.5); <S>.where(<B>, 0); <S>.cumsum(); (<B> * <N>); "
    "<S>.groupby(level=0).transform('mean'); <S>.groupby(<L>, observed=True).transform('max'); "
    "np.maximum(<S>, 5.75); pd.to_numeric(text); text.astype(float); dec.astype(float); "
    "<L>.map({'low': 1, 'mid': 2, 'high': 2}); <L>.str.len(); "
    "oc.cat.codes|oc.cat.codes.astype(int); "
    "<T>.dt.day; half_year(wait); ((<T> - LAUNCH) / np.timedelta64(1, 'D')); wait.dt.days; "
    "tz.dt.month; (big % 7); b.map({True: 2, False: 5}); b.replace({True: 0, False: 1}); "
    "(b + nb)|(b * 1 + nb * 1); (f64 - f64[b].mean()); f64.rank(); oi; np.round(f32); "
    "pd.cut(i64, [0, 30, 100], labels=False); np.column_stack([i8, u8]).sum(1)",
    "S": "f32; f64; nf; af; i64; (i32 / 3)",
    "I": "i8|i8.astype('int64'); u8|u8.astype('int64'); i32|i32.astype('int64'); i64; "
    "ni|ni.astype('Int64'); ai|ai.astype('Int64'); si|si.sparse.to_dense(); (<I> % 3); "
    "(<I> // 4); (<I> ** 2); (<I> - 50)",
    "B": "b; nb; ab; (ob == True); (f32 >= 5.7); (f32 == 5.5); (f32 * i8 >= 114); (<S> > 5.55); "
    "(<I> < 40); (~<B>); (<B> & <B>); (<B> | <B>); (<B> ^ <B>); (<L> == 'mid'); (oc >= 'mid'); "
    "<L>.isin(['low', 'mid']); (text == '5.5'); (text > '5.6'); (<T> > LAUNCH); (ci == 7); "
    "<T>.isin(HOLIDAYS); <T>.between('2024-01-05', '2024-01-25'); (wait > pd.Timedelta(days=3)); "
    "(date > datetime.date(2024, 1, 20)); i8.astype(str).isin(['7', '12', '33', '50', '64']); "
    "f32.between(5.3, 5.7); <L>.str.startswith('l'); (tz > '2024-01-20'); f32.isin([5.5, 6.0])",
    "L": "s; o; c; a; oc; <L>.str.upper().str.lower()",
    "T": "day; sec; at; (<T> + pd.Timedelta(days=2))",
    "G": "<L>; <B>; np.where(<B>, 'u', 'v'); (i64 % 3).astype('category'); C(<I> % 3)|(<I> % 3)"
    ".astype('category'); oc.fillna('low'); pd.qcut(f64, 3); (s + '_' + o); oc.cat.as_unordered()",
}


def build(kind, rng, depth=0):
    """Code for a formula, and for pandas."""
    rules = [
        rule for rule in RULES[kind].split("; ") if depth < 3 or "<" not in rule.split(" < ")[0]
    ]
    rule = rng.choice(rules)
    ours, _, theirs = rule.replace(" | ", " OR ").partition("|")
    ours, theirs = (code.replace(" OR ", " | ") for code in (ours, theirs or ours))
    while slots := [(ours.index(f"<{k}>"), k) for k in RULES if f"<{k}>" in ours]:
        slot = min(slots)[1]
        pieces = build(slot, rng, depth + 1)
        ours, theirs = (
            c.replace(f"<{slot}>", p, 1) for c, p in zip((ours, theirs), pieces, strict=True)
        )
    return ours, theirs


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("seed", range(6))
def test_any_expression_is_that_of_pandas_or_is_refused(seed):
    rng, data = random.Random(seed), every_dtype(seed)
    before, equal, refused = data.copy(deep=True), 0, []
    for _ in range(120):
        ours, theirs = build(rng.choice("NNNBG"), rng)
        used = names_in(ours) & set(data)
        rows = data.dropna(subset=["y", *(c for c in used if f"{c}.fillna" not in ours)])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                column = eval(theirs, {**globals(), "datetime": datetime}, dict(rows.items()))
                expected = ratereg.fit("y ~ z + term", rows.assign(term=column))
        except Exception:
            continue
        try:
            res = ratereg.fit(f"y ~ z + I({ours})", data)
        except ValueError as error:
            refused.append(str(error))
            continue
        got, wanted = res.model.design_matrix(), expected.model.design_matrix()
        assert got.index.equals(wanted.index), ours
        assert_allclose(
            got, wanted, rtol=1e-5, atol=1e-5 * wanted.abs().max(axis=None), err_msg=ours
        )
        equal += 1
    pd.testing.assert_frame_equal(data, before)
    assert equal > 90 and len(refused) < 3, refused


def names_in(code):
    return {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}


def test_a_float32_at_the_threshold(base):
    h = np.float32([5.2, 5.7, 5.4, 5.5, 6.1, 5.3, 5.7, 5.7, 5.7, 6.0, 5.7, 5.1])
    for data in (base.assign(h=h), dd.from_pandas(base.assign(h=h), 3)):
        assert_allclose(ratereg.fit("I(h >= 5.7) ~ z", data).params, 0.5)


def test_a_float32_times_a_small_integer_at_the_threshold(base):
    data = base.assign(h=np.float32([5.7, 5.2, 5.7] * 4), k=np.int8(2))
    assert_allclose(outcome("I(h * k >= 11.4)", data), data.h * data.k >= 11.4, atol=1e-12)


def test_booleans_stay_booleans(base):
    data = base.assign(ok=base.y > 5)
    assert_allclose(ratereg.fit("ok.replace({True: 0, False: 1}) ~ z", data).params, -2 / 3)
    assert_allclose(ratereg.fit("ok.map({True: 1, False: 0}) ~ z", data).params, 2 / 3)


def test_a_callers_series_is_aligned_by_its_index(base):
    pred, df = base.x * 1.0, base  # noqa: F841
    data = base.assign(x=base.x.mask(base.index.isin([4, 9])))[2:]
    assert_allclose(ratereg.fit("y ~ z + x.fillna(pred)", data).params, 4.160, atol=5e-4)
    assert_same(ratereg.fit("y ~ z + I(x - df.x.mean())", base), ratereg.fit("y ~ z + x", base))


def test_a_result_with_a_fresh_index_goes_by_position_unless_that_is_ambiguous(base):
    def fresh(values):
        return pd.Series(values.to_numpy())

    assert_same(ratereg.fit("y ~ z + fresh(x)", base[1:]), ratereg.fit("y ~ z + x", base[1:]))
    for term in ("fresh(x)", "x.sort_index()", "C(x.sort_index() > 3)"):
        with pytest.raises(ValueError, match="order of the rows"):
            ratereg.fit(f"y ~ z + {term}", base[::-1])


def test_a_categorical_keeps_its_order(base):
    arm = pd.Categorical(base.z.map({0: "old", 1: "new"}).mask(base.index == 0), ["old", "new"])
    assert_allclose(ratereg.fit('y ~ arm.fillna("old")', base.assign(arm=arm)).params, 20 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "I(day.isin(HOLIDAYS) | (x > 7))",
        "half_year(day - LAUNCH)",
        "np.where(dose == '0.5', x, w)",
        "s.map({'a': 1, 'b': 2, 'c': 5}).astype('category')",
        "x.groupby(level=0).transform('mean')",
        "I(day > LAUNCH - pd.Timedelta(days=15))",
        "day.between('2024-01-03', '2024-01-06')",
        "I((day - day.min()) / np.timedelta64(1, 'D'))",
        "np.select([w > 0], [x], 0)",
        "g.cat.codes",
        "with_nan.fillna(with_nan.mean(skipna=True))",
        "pd.to_numeric(t)",
        "I(x.astype(str) == '2')",
        "I((10**17 + x) % 2)",
        "dose.str.strip()",
        "x.replace(9, np.nan)",
        "x.where(x < 8)",
        "np.where(x == 9, np.nan, x)",
        "s.replace({'c': None})",
        "pd.to_numeric(t.replace('9', 'refused'), errors='coerce')",
        "np.log(x.mask(x == 1) - 1)",
    ],
)
@pytest.mark.parametrize("missing", ["drop", "indicator"])
@quiet
def test_equals_the_column_computed_first(base, term, missing):
    data = base.assign(
        day=pd.to_datetime(base.x, unit="D", origin="2023-12-31"),
        dose=["0.5", "1.5", "4.5"] * 4,
        s=list("abc") * 4,
        g=pd.Categorical(list("abc") * 4, list("cab")),
        w=np.sin(base.index),
        with_nan=base.x.mask(base.index == 3),
        t=base.x.astype(str),
    ).set_axis(base.index // 2)
    first = data.assign(term=eval(term, {**globals(), "I": lambda v: v}, dict(data.items())))
    ours, theirs = (
        ratereg.fit(f"y ~ z + {name} + I(abs(w - w.mean()))", d, missing=missing)
        for name, d in ((term, data), ("term", first))
    )
    assert_same(ours, theirs)
    assert ours.n_dropped == theirs.n_dropped


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(income ** 4)", lambda d: d.income.astype(float) ** 4),
        ("np.power(income, 4)", lambda d: d.income.astype(float) ** 4),
        ("square(square(income)).div(1e9)", lambda d: d.income.astype(float) ** 4 / 1e9),
        ("fourth(income)", lambda d: d.income.astype(float) ** 4 / 1e9),
        ("I(day.dt.year ** 3 + age)", lambda d: 2024.0**3 + d.age),
        ("I(age * age.max() ** 2)", lambda d: d.age * 127.0**2),
        ("I(age ** -1)", lambda d: 1 / d.age),
        ("np.log(age)", lambda d: np.log(d.age.astype(float))),
        ("np.exp(a)", lambda d: np.exp(d.a * 1.0)),
        ("np.add(a, b)", lambda d: d.a * 1 + d.b),
        ("I(a - b)", lambda d: d.a * 1 - d.b),
        ("I(~a.astype(object))", lambda d: ~d.a),
        ("I(~one | b)", lambda d: ~d.a | d.b),
        ("I(age - age[one].mean())", lambda d: d.age - d.age[d.a].mean()),
        ("age.where(one, 0)", lambda d: d.age * d.a),
        ("np.log(text)", lambda d: np.log(d.age / 4)),
        ("I(text > 20)", lambda d: d.age > 80),
        ("np.sqrt(day - day.min() + 1)", lambda d: np.sqrt(d.index + 1)),
        ("center(day)", lambda d: d.index - 24.5),
        ("I(date > LAUNCH)", lambda d: d.index > 19),
        ("I(date == datetime.date(2024, 1, 20))", lambda d: d.index == 19),
        ("I(day > datetime.date(2024, 1, 20))", lambda d: d.index > 19),
        ("I((day - day.min()) // pd.Timedelta(days=7))", lambda d: d.index // 7),
        ("date.dt.day", lambda d: d.day.dt.day),
    ],
)
@pytest.mark.filterwarnings("ignore:There are few events")
def test_the_exceptions(term, by_hand):
    """Where pandas would wrap around, say that True + True is True, or raise."""

    def fourth(values):
        return values**4 / 1e9

    data = experiment().assign(
        income=lambda d: 40_000 + 999 * d.index,
        age=lambda d: (127 - 2 * d.index.to_numpy()).astype("int8"),
        a=lambda d: d.x1 > 3,
        b=lambda d: d.x2 > 3,
        one=lambda d: d.a * 1,
        text=lambda d: (d.age / 4).astype(str),
        day=lambda d: pd.to_datetime(d.index, unit="D", origin="2024-01-01"),
        date=lambda d: d.day.dt.date,
    )
    res = ratereg.fit(f"{term} ~ z", data)
    assert_allclose(res.resid + res.fittedvalues, by_hand(data), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(text * 2)", "pd.to_numeric"),
        ("I(text + text)", "pd.to_numeric"),
        ("np.where(text == 0.5, x, 0)", "pd.to_numeric"),
        ("I(date == '2024-01-02')", "pd.to_datetime"),
        ("I((g == 1) | (x > 5))", "Compare text with text"),
        ("text.isin([0.5])", "pd.to_numeric"),
        ("I(pd.to_datetime(date) == datetime.date(2024, 1, 2))", "pd.Timestamp"),
        ("I((date - date.min()) // 7)", ".dt.days"),
        ("I(x > 0 & x < 5)", "needs parentheses"),
        ("i.g", "Stata's i.g is C"),
        ("I(g > 'a')", "no order"),
        ("I(~x)", "true or false"),
        ("np.sqrt(x.replace(9, np.nan) - 2)", "undefined in row 0"),
        ("g.map({'a': 1, 'b': 1})", "undefined in rows 2, 5"),
        ("whole.fillna('0')", "whole numbers stored as text"),
        ("logged(x * 10**6)", "may have wrapped around"),
    ],
)
def test_what_has_two_meanings_is_refused(base, term, message):
    def logged(values):
        return np.log(values**4)

    data = base.assign(
        text=["0.5", "1.5"] * 6,
        whole=base.x.astype(str),
        g=pd.Categorical(list("abc") * 4),
        date=pd.to_datetime(base.x, unit="D", origin="2023-12-31").dt.date,
    )
    with pytest.raises(ValueError, match=message):
        ratereg.fit(f"y ~ z + {term}", data)


def test_a_function_that_changes_its_argument_changes_a_copy(base):
    def capped(values):
        values[values > 5] = 5
        return values

    data = base.astype(float)
    ratereg.fit("y ~ z + capped(x)", data)
    assert data.x.tolist() == base.x.tolist()


@pytest.mark.parametrize("transform", ["standardize", "center"])
def test_a_transform_uses_the_observed_values(base, transform):
    data = base.assign(a=base.x.mask(base.index == 3))
    by_hand = (data.a - data.a.mean()) / (data.a.std(ddof=0) if transform == "standardize" else 1)
    assert_allclose(outcome(f"{transform}(a).fillna(0)", data), by_hand.fillna(0), atol=1e-12)


def test_missing_values_that_a_term_makes_obey_the_option(base):
    with pytest.raises(ValueError, match="1 missing value, in row 11"):
        ratereg.fit("y ~ z + x.replace(9, np.nan)", base, missing="raise")
    formula = "y ~ z + x.replace(9, np.nan) + np.log(x.replace(1, np.nan))"
    for data in (base, dd.from_pandas(base, 4)):
        with pytest.warns(ratereg.RateregWarning, match="removed 2 rows"):
            assert ratereg.fit(formula, data).diagnostics.arms["dropped"].tolist() == [1, 1]
        assert len(warned(ratereg.fit, formula, data, missing="indicator")[0].slopes) == 4
    assert ratereg.fit("y ~ z.replace(2, np.nan)", base.assign(z=[2, *base.z[1:]])).nobs == 11


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("np.where(works == 1, wage, 0) ~ z", ["missing in 3 rows"]),
        ("wage.where(works == 1, 0) ~ z", ["missing in 3 rows"]),
        ("y ~ z + wage.replace(np.nan, 0)", ["missing in 3 rows"]),
        ("y ~ z + imputed(wage)", ["missing in 3 rows"]),
        ("y ~ z + wage.groupby(g, observed=True).transform('mean')", ["missing in 3 rows"]),
        ("y ~ g.map({'a': 3, 'b': 2, 'c': 1})", ["the first is the control"]),
        ("y ~ (T1 + T2) * z", ["'T1' and 'T2' are dummies for the arms"]),
        ("y ~ z + I(x.replace(9, np.nan) > 3)", ["has made missing, in 1 row"]),
        ("y ~ z + g.map({'a': 1, 'b': 2, 'c': 7})", ["stay categorical", ".astype(float)"]),
        ("y ~ z + I(g.map({'a': 1, 'b': 2, 'c': 7}))", ["stay categorical"]),
        ("y ~ z + x + x*x", ["I(x**2)"]),
        ("y ~ z + x + x:x", ["I(x**2)"]),
        ("y ~ z + x * (works + x)", ["I(x**2)"]),
    ],
)
def test_what_is_probably_not_meant_is_a_warning(base, formula, parts):
    works = ~base.index.isin([4, 5, 11]) * 1
    data = base.assign(works=works, wage=base.y.where(works == 1), g=pd.Categorical([*"abc"] * 4))
    data = data.assign(T1=(data.g == "b") * 1, T2=(data.g == "c") * 1)
    note = warned(lambda: ratereg.fit(formula, data))[1][0]
    assert all(part in note for part in parts)


def test_a_term_that_would_have_a_value_is_a_warning_also_when_filled_in(base):
    data = base.assign(w=base.x.mask(base.index == 0))
    notes = warned(lambda: ratereg.fit("y ~ z + imputed(w)", data, missing="indicator"))[1]
    assert "missing in 1 row" in notes[0]


def test_no_warning_where_the_rows_would_be_lost_anyway(base):
    data = base.assign(w=base.x.mask(base.index == 0))
    for term in (
        "np.where(x < 5, w, 0)",
        "np.where(w > 3, w, 0)",
        "w.replace(9, 0)",
        "w.isin([2, 5])",
    ):
        assert ratereg.fit(f"y ~ z + {term}", data).n_dropped == 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ took | z",
        "y ~ z + x | took",
        "y ~ z + (1 | took)",
        "y ~ z + (1 + x || took)",
        "y ~ z + (x > 1) | (x < 5)",
        "y ~ 1 + x + [took ~ z]",
        "y ~ x | took ~ z",
    ],
)
def test_the_syntax_of_other_tools(base, formula):
    with pytest.raises(ValueError, match=r"(?s)strata=.*'y ~ assigned'.*I\(a \| b\)"):
        ratereg.fit(formula, base.assign(took=base.x % 2))


def test_a_bar_inside_a_call_or_a_name_is_no_such_syntax(base):
    data = base.assign(a=base.x % 2, b=(base.x > 5) * 1)
    expected = ratereg.fit("y ~ z + c", data.assign(c=data.a | data.b))
    assert_same(ratereg.fit("y ~ z + I((a | b))", data), expected)
    assert_same(ratereg.fit("y ~ z + Q('a|b')", data.assign(**{"a|b": data.a | data.b})), expected)


def test_contrasts_have_a_row_for_each_declared_level():
    data = experiment().assign(
        g=lambda d: pd.Categorical(np.array([*"acd"])[d.index % 3], [*"abcd"])
    )
    expected = smf.ols("y ~ z + C(g, [[0], [1], [2], [10]])", data).fit().params["z"]
    for contrast in ("[[0], [1], [2], [10]]", "[[0], [2], [10]]"):
        assert_allclose(ratereg.fit(f"y ~ z + C(g, {contrast})", data).params, expected)
    scored = ratereg.fit("y ~ z + C(g, Poly([0, 1, 2, 10]))", data).slopes
    assert_allclose(scored, ratereg.fit("y ~ z + C(g.astype(str), Poly([0, 2, 10]))", data).slopes)
    for contrast in ("[[0], [1]]", "[[0], [1], [2], [3], [4]]"):
        with pytest.raises(ValueError, match="rows, but the levels are 'a', 'b', 'c' and 'd'"):
            ratereg.fit(f"y ~ z + C(g, {contrast})", data)


def test_a_reference_by_position_and_a_control_in_single_precision(base):
    arm = base.z.map({0: "old", 1: "new"})
    assert_allclose(ratereg.fit("y ~ C(arm, Treatment(1))", base.assign(arm=arm)).params, 20 / 3)
    declared = base.assign(arm=pd.Categorical(arm, ["unused", "new", "old"]))
    assert_allclose(ratereg.fit("y ~ C(arm, Treatment(2))", declared).params, 20 / 3)
    doses = base.assign(dose=np.float32(0.2) - np.float32(0.1) * base.z.astype("float32"))
    assert_allclose(ratereg.fit("y ~ dose", doses, control=0.2).params, 20 / 3)
    assert_allclose(ratereg.fit("y ~ C(dose, levels=[0.2, 0.1])", doses).params, 20 / 3)


def test_levels_as_many_as_a_partition_has_rows(base):
    names = ["b", "a", "c"]
    data = base.assign(g=names * 4)
    formula = "y ~ z + C(g, levels=names)"
    assert_same(ratereg.fit(formula, dd.from_pandas(data, 4)), ratereg.fit(formula, data))


def test_a_composite_outcome_that_is_known_despite_a_missing_part(trial):
    data = trial.assign(x=trial.x.where(trial.index % 9 > 0))
    known = ((data.u > 0) & data.x.isna()).sum()
    with pytest.warns(ratereg.RateregWarning, match=f"treated as missing in {known} rows"):
        ratereg.fit("I((x > 1) | (u > 0)) ~ z", data)


def test_integers_do_not_wrap_around_in_a_step_that_needs_text_converted():
    def index(age, price):
        return age * age * np.log(price)

    data = pd.DataFrame({"z": np.arange(40) % 2, "age": np.arange(20, 60, dtype="int8")})
    data["price"] = [f"{2 + k / 4}" for k in range(40)]
    means = index(data.age.astype(float), data.price.astype(float)).groupby(data.z).mean()
    assert ratereg.fit("index(age, price) ~ z", data).params.iloc[0] == pytest.approx(
        means[1] - means[0]
    )
