"""fit_bounds."""

import numpy as np
import pytest
from helpers import quiet, study, warned
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ratereg


@pytest.fixture
def data(made_up):
    responds = np.random.default_rng(1).random(len(made_up)) < 0.65 + 0.2 * made_up.z
    return made_up.assign(y=made_up.y.where(responds))


def trimmed_bounds(data, w):
    """Each bound as a linear program: keep the share of the treated that the control has."""
    observed = data.y.notna()
    (y0, w0), (y1, w1) = (
        (data.y[observed & (data.z == k)], w[observed & (data.z == k)] / w[data.z == k].sum())
        for k in (0, 1)
    )
    limits = {"A_eq": np.ones((1, len(y1))), "b_eq": [w0.sum()], "bounds": np.c_[0 * w1, w1]}
    extremes = [sign * optimize.linprog(sign * y1, **limits).fun for sign in (1, -1)]
    return (extremes - y0 @ w0) / w0.sum()


@quiet
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"strata": "block"}])
def test_against_linear_programs(data, options, ties):
    data = data.assign(y=data.y.round()) if ties else data
    w = data.w if "weights" in options else 1 + 0 * data.w
    if "strata" in options:
        w = data.groupby("block").z.transform("size") / data.groupby(["block", "z"]).z.transform(
            "size"
        )
    bounds = ratereg.fit_bounds("y ~ z", data, **options)
    assert bounds.params.index.tolist() == ["lower", "upper"] and bounds.nobs == len(data)
    assert_allclose(bounds.params, trimmed_bounds(data, w), rtol=1e-8)
    rates = (w * data.y.notna()).groupby(data.z).sum() / w.groupby(data.z).sum()
    assert_allclose(
        [*bounds.response_rates, bounds.share_trimmed], [*rates, 1 - rates[0] / rates[1]]
    )
    swapped = ratereg.fit_bounds("y ~ z", data, control=1, **options)
    assert_allclose([swapped.params, swapped.bse], [-bounds.params[::-1], bounds.bse[::-1]])


@pytest.mark.slow
def test_the_covariance_against_the_infinitesimal_jackknife(data):
    data = data[:120]
    base, step = trimmed_bounds(data, 1 + 0 * data.w), 1e-3
    nudged = [trimmed_bounds(data, 1 + 0 * data.w + step * (data.index == k)) for k in data.index]
    influence = (np.array(nudged) - base) / step
    bounds = ratereg.fit_bounds("y ~ z", data, cov_type="HC0")
    assert_allclose(bounds.cov_params(), influence.T @ influence, rtol=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_interval_of_imbens_and_manski(data, alpha):
    # Nearly equal rates put the critical value between its one-sided and two-sided limits.
    data = data.assign(y=data.x1.where(data.index % 9 > 0))
    bounds = ratereg.fit_bounds("y ~ z * x2", data)
    (lower, upper), errors = bounds.params, bounds.bse.to_numpy()
    gap, cdf = (upper - lower) / errors.max(), stats.norm.cdf
    c = optimize.brentq(lambda c: cdf(c + gap) - cdf(-c) - (1 - alpha), 0, 5)
    assert 0.01 < gap < 2
    assert_allclose(bounds.interval(alpha), [lower - c * errors[0], upper + c * errors[1]])


def test_without_attrition_the_bounds_are_the_ordinary_fit(made_up):
    bounds, (message,) = warned(ratereg.fit_bounds, "y ~ z + x1", made_up)
    res = ratereg.fit("y ~ z + x1", made_up)
    assert_allclose(bounds.interval(), res.conf_int().iloc[0])
    assert bounds.share_trimmed == 0 and "observed in every row" in message


@quiet
def test_real_experiments():
    """By plain trimming and, with covariates or pairs, by a separate literal implementation."""
    two = study("actg175.csv").query("arms < 2")
    assert_allclose(ratereg.fit_bounds("cd496 ~ arms", two).params, [29.70827515, 71.59244936])
    adjusted = ratereg.fit_bounds("cd496 ~ arms * (cd40 + cd80 + age)", two)
    assert_allclose(adjusted.params, [33.64932160405027, 75.80053341968915], 1e-11)
    assert_allclose(adjusted.bse, [20.673799779168746, 18.592436463157718], 1e-11)
    pairs = ratereg.fit_bounds("satisfied ~ treated", study("seguro.csv"), strata="pair")
    assert_allclose(pairs.params, [-0.3381468110709497, 0.034897713598098914], 1e-10)
    assert_allclose(pairs.bse, [0.024934525847031715, 0.006366477661666292], 1e-10)


def test_a_missing_covariate_is_not_attrition(data):
    gaps = data.assign(x1=data.x1.where(data.index % 10 > 0))
    with pytest.warns(ratereg.RateregWarning, match="covariate 'x1' removed 27 rows"):
        dropped = ratereg.fit_bounds("y ~ z + x1", gaps)
    complete = ratereg.fit_bounds("y ~ z + x1", gaps.dropna(subset="x1"))
    assert dropped.response_rates.equals(complete.response_rates) and dropped.n_dropped == 27
    assert_allclose(dropped.params, complete.params)
    kept = ratereg.fit_bounds("y ~ z + x1", gaps, missing="indicator")
    assert_allclose(kept.response_rates, data.y.notna().groupby(data.z).mean())
    assert ratereg.fit_bounds("y ~ z + x1", data, missing="raise").nobs == len(data)


def test_covariates_that_only_respondents_have_hide_the_attrition(data):
    data = data.assign(x1=data.x1.where(data.y.notna() | (data.index % 4 == 0)))
    assert "bounds may be too narrow" in " ".join(warned(ratereg.fit_bounds, "y ~ z + x1", data)[1])


def test_outcomes_that_are_expressions_or_labels(data):
    coded = data.assign(c=data.y.fillna(-99), yes=(data.y > 3).map({True: "Yes", False: "No"}))
    coded = coded.assign(yes=coded.yes.where(data.y.notna()))
    for outcome, same in (("c.replace(-99, np.nan)", "y"), ("yes", "I(y > 3)")):
        one, other = (ratereg.fit_bounds(f"{y} ~ z", coded) for y in (outcome, same))
        assert_allclose(one.params, other.params)
        assert_allclose(one.response_rates, data.y.notna().groupby(data.z).mean())


def test_reports(data):
    bounds = ratereg.fit_bounds("y ~ z", data)
    interval = "[{:.3f}, {:.3f}]".format(*bounds.interval())
    foot = ratereg.table(bounds).to_frame().iloc[:, 0]
    assert foot.index[[0, 2]].tolist() == ["Lower bound", "Upper bound"]
    assert foot["95% CI for the effect"] == interval
    assert foot["Control mean"] == f"{data.y[data.z == 0].mean():.3f}"
    assert foot["Respondents, treated"].startswith(f"{data.y[data.z == 1].count()}/")
    assert interval in ratereg.table(bounds, layout="outcomes").to_frame().iloc[0].tolist()
    text = str(bounds.summary(alpha=0.1))
    assert "90% interval:  [{:.4g}, {:.4g}]".format(*bounds.interval(0.1)) in text
    assert "monotonicity" in text


def test_differential_attrition_points_to_the_bounds(data):
    assert "use fit_bounds()." in warned(ratereg.fit, "y ~ z", data)[1][0]
    assert "fit_bounds" not in warned(ratereg.fit, "x1 ~ z + y", data)[1][0]
    assert "Few observed outcomes" in " ".join(warned(ratereg.fit_bounds, "y ~ z", data[:50])[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ratereg.fit_bounds("y.where(z == 0) ~ z", d), "every row of arm 1"),
        (lambda d: ratereg.fit_bounds("y ~ z", d.assign(y=np.nan)), "missing in every row"),
        (lambda d: ratereg.fit_bounds("y ~ arm", d), "fit_bounds takes two arms"),
        (lambda d: ratereg.fit_bounds("y ~ z", d).contrast([1, -1]), "not for the bound"),
        (lambda d: ratereg.fit_bounds("y ~ z", d).relative(), "not for the bound"),
        (lambda d: ratereg.fit_bounds("y ~ z", d).standardized(), "cannot be standardized"),
    ],
)
def test_refusals(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_covariate_that_follows_from_response_draws_a_warning(data, weights):
    data = data.assign(
        late=data.x1.where(data.y.notna() | (data.index % 3 == 0)), r=data.y.notna() * 1
    )
    for covariate, named in (("late", "missing(late)"), ("r", "r")):
        options = {"missing": "indicator", "weights": weights}
        messages = warned(ratereg.fit_bounds, f"y ~ z + x2 + {covariate}", data, **options)[1]
        assert f"largely determined by {named!r}. " in " ".join(messages)
