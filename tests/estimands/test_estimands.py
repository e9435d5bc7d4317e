"""Every kind of result has one interface, and a new estimand needs only its own class."""

import dataclasses
import inspect
import pickle
import typing

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import quiet, warned
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import ratereg
from ratereg._api.analysis import Analysis
from ratereg._api.options import FitOptions
from ratereg._base.options import Choices
from ratereg._estimands.base import Estimand
from ratereg._fitting.measure import Measure
from ratereg._inputs.request import Options, Requirements
from ratereg._results.base import Results


@dataclasses.dataclass(frozen=True)
class PerView(Estimand):
    """A trial estimand that no part of the package knows: a ratio metric, by a pseudo-outcome."""

    measure = Measure(
        "Effect per view", "Ratio Metric", "Each arm's total is divided by its views."
    )
    requirements = Requirements("per_view", {"views": "number of views"})

    per: int = 1

    def pseudo_outcomes(self):
        data = self.fitted.original.require_data("per_view()")
        views, sizes = data.extra["views"], np.bincount(data.arm)
        mean_views = (np.bincount(data.arm, views) / sizes)[data.arm]
        rate = (np.bincount(data.arm, data.y) / sizes)[data.arm] / mean_views
        return [self.per * (rate + (data.y - rate * views) / mean_views)]

    def transform(self, differences):
        views = self.fitted.original.data.extra["views"]
        return differences.annotated(statistics={"Mean views": views.mean()})


def per_view(formula, data, *, views, per=1, **options):
    return Analysis(PerView, Results, {"views": views, "per": per}).fit(formula, data, options)


class ThreeMoments(Estimand):
    """A trial estimand with several pseudo-outcomes: arrays, and a function of the rows."""

    measure = Measure("Moment", "Moments", "The effects on the outcome's first three powers.")

    def pseudo_outcomes(self):
        y = self.fitted.original.data.y
        return [y, lambda data: data.y**2, y**3]

    def transform(self, differences):
        return dataclasses.replace(differences.divided_by(10), terms=("y", "y2", "y3"))


KINDS = {
    "difference": lambda d, **method: ratereg.fit("y ~ z * x1", d, **method),
    "ratio": lambda d, **method: ratereg.fit("y ~ z * x1", d, **method).relative(),
    "odds": lambda d, **method: ratereg.fit("event ~ arm * x1", d, **method).relative("odds"),
    "complier": lambda d, **method: ratereg.fit_iv("y ~ z * x1", d, takeup="took_z", **method),
    "contrast": lambda d, **method: ratereg.fit("y ~ arm * x1", d, **method).contrast([-1, 1]),
    "standardized": lambda d, **method: ratereg.fit("y ~ z * x1", d, **method).standardized(),
    "rate": lambda d, **method: ratereg.fit_ratio("y ~ arm * x1", d, denominator="views", **method),
    "bounds": lambda d, **method: ratereg.fit_bounds("y.where(x2 < 2) ~ z * x1", d, **method),
    **{
        measure: lambda d, measure=measure, **method: ratereg.fit_survival(
            "y ~ z * x1", d, event="I(x2 > 0.3)", horizon=14, measure=measure, **method
        )
        for measure in ("rmst", "risk", "hazard")
    },
    "trial": lambda d, **method: per_view("y ~ arm * x1", d, views="views", **method),
}
every_kind = pytest.mark.parametrize("analyse", KINDS.values(), ids=KINDS)


@pytest.fixture
def data(made_up):
    views = 1 + np.random.default_rng(0).poisson(3, len(made_up))
    return made_up.assign(y=made_up.y + 10, event=(made_up.y > 2) * 1, views=views)


def numbers(res):
    return np.column_stack(
        [res.params, res.bse, res.tvalues, res.pvalues, res.df, res.conf_int(0.1)]
    )


@pytest.mark.slow
@quiet
@every_kind
@pytest.mark.parametrize(
    "change",
    [{"estimator": "ols"}, {"estimator": "loop", "cov_type": "HC3"}, {"use_correction": False}],
)
def test_using_equals_the_call_with_that_method(data, analyse, change):
    res = analyse(data, dist="t")
    other, fresh = res.using(**change), analyse(data, dist="t", **change)
    assert type(other) is type(res) and str(other) == str(fresh) and other.notes == fresh.notes
    assert np.array_equal(numbers(other), numbers(fresh)) and (other.bse != res.bse).all()
    assert other.cov_params().equals(fresh.cov_params())
    assert str(pickle.loads(pickle.dumps(res)).using(**change)) == str(fresh)


@pytest.mark.slow
@quiet
@every_kind
def test_every_kind_goes_into_every_report(data, analyse):
    res = analyse(data)
    term, low, high = res.params.index[-1], *res.conf_int().iloc[-1]
    peer = summary_col([res], float_format="%.5f", stars=False).tables[0]
    assert peer.columns.tolist() == [res.model.endog_names]
    assert peer.iloc[peer.index.get_loc(term) :, 0].tolist()[:2] == [
        f"{res.params[term]:.5f}",
        f"({res.bse[term]:.5f})",
    ]
    assert res.to_latex(digits=5) == ratereg.table(res, digits=5).to_latex()
    assert f"{res.params[term]:.5f}" in res.to_latex(digits=5).replace("$-$", "-")
    assert f"{res.params[term]:.4f}" in str(res.summary())
    ax = ratereg.plot_estimates(res, estimators=res.estimator)
    limits = [line[:, 0].tolist() for lines in ax.collections for line in lines.get_segments()]
    if hasattr(res, "interval"):
        # Bounds are drawn as one range, after the interval of the effect.
        assert_allclose(limits, [res.interval(), res.params])
    else:
        assert_allclose(limits[-1], [low, high])


def test_using_warns_only_of_what_is_new(data):
    weak = data.assign(took=(data.x2 > 0.3 - 0.1 * data.z) * 1)
    iv, first = warned(ratereg.fit_iv, "y ~ z + x1", weak, takeup="took")
    assert len(first) == 1 and warned(iv.using, use_correction=False)[1] == []
    other, notes = warned(iv.using, estimator="unadjusted")
    assert notes == other.notes != first and "first stage is weak" in notes[0]


@quiet
def test_a_refit_keeps_the_estimands_requirements(data):
    with pytest.raises(ValueError, match="'ridge' is not linear in the outcome"):
        KINDS["complier"](data).using(estimator="ridge")


@pytest.mark.slow
@quiet
def test_a_new_estimand_gets_the_methods_designs_and_tables(data):
    res = per_view("y ~ z", data, views="views")
    totals = data.groupby("z")[["y", "views"]].sum()
    rates, variance = totals.y / totals.views, 0
    # The delta method for a ratio of means, in each arm.
    for arm, rows in data.groupby("z"):
        variance += (rows.y - rates[arm] * rows.views).var() / len(rows) / rows.views.mean() ** 2
    assert_allclose([res.params["z"], res.bse["z"] ** 2], [rates[1] - rates[0], variance])
    per_1000 = per_view("y ~ z", data, views="views", per=1000, cov_type="HC0")
    assert_allclose(per_1000.using(cov_type="HC2").conf_int(), 1000 * res.conf_int())

    res = per_view("y ~ z_cluster * x1", data, views="views", cluster="cluster", estimator="loop")
    column = ratereg.table(res, estimators=["loop", "ols"], adjust="holm").to_frame().iloc[:, 0]
    control = data[data.z_cluster == 0]
    assert column["Measure"] == "Effect per view"
    assert column["Mean views"] == f"{data.views.mean():.1f}"
    assert column["Control mean"] == f"{control.y.sum() / control.views.sum():.3f}"
    assert (
        "Ratio Metric" in str(res)
        and "Mean views:" in str(res)
        and "divided by its views" in str(res)
    )
    with pytest.raises(ValueError, match="not for the effect per view"):
        ratereg.table(res, layout="balance")


@quiet
def test_a_new_estimands_column_is_read_like_any_other(data):
    assert (
        per_view("y ~ z", data.assign(v=data.views.mask(data.index < 3)), views="v").n_dropped == 3
    )
    with pytest.raises(ValueError, match="The number of views 'arm' is text"):
        per_view("y ~ z", data, views="arm")
    with pytest.raises(
        ValueError, match=r"per_view\('y ~ z_cluster', data, views='views', per=1, cluster="
    ):
        per_view("y ~ z_cluster", data, views="views", strata="cluster")


@quiet
def test_several_pseudo_outcomes_get_their_covariance(data):
    res = Analysis(ThreeMoments, Results, {}).fit("y ~ z", data, {})
    powers = np.column_stack([data.y, data.y**2, data.y**3]) / 10
    control, treated = powers[data.z == 0], powers[data.z == 1]
    # Neyman's covariance of differences in means.
    cov = np.cov(control.T) / len(control) + np.cov(treated.T) / len(treated)
    assert_allclose(res.params, treated.mean(0) - control.mean(0))
    assert_allclose(res.bse**2, np.diag(cov))
    assert_allclose(res.cov_params(), cov)
    sd = data.y[data.z == 0].std()
    assert_allclose(warned(res.standardized)[0].cov_params(), cov / sd**2)
    with pytest.raises(
        ValueError, match="A contrast or a joint test is defined for differences in means"
    ):
        res.contrast([1, -1, 0])
    with pytest.raises(NotImplementedError, match="two arms"):
        Analysis(ThreeMoments, Results, {}).fit("y ~ arm", data, {})


@quiet
def test_the_covariance_of_pseudo_outcomes_follows_the_method(data):
    options = {"cluster": "cluster", "cov_type": "CR0"}
    res = Analysis(ThreeMoments, Results, {}).fit("y ~ z_cluster + x1", data, options)
    # The sandwich, from statsmodels' regression of each power.
    scores = []
    for power in (1, 2, 3):
        ols = smf.ols(f"I(y**{power} / 10) ~ z_cluster + x1", data).fit()
        row_weights = np.linalg.pinv(ols.model.exog)[1]
        scores.append((ols.resid * row_weights).groupby(data.cluster).sum())
    assert_allclose(res.cov_params(), np.array(scores) @ np.array(scores).T)


def test_the_options_of_fit_are_those_of_every_estimand():
    parameters = inspect.signature(ratereg.fit).parameters.values()
    keywords = [p for p in parameters if p.kind is p.KEYWORD_ONLY]
    defaults = {p.name: p.default for p in keywords}
    assert defaults == Options._field_defaults | Choices._field_defaults
    assert FitOptions.__annotations__ == {p.name: p.annotation for p in keywords}


@pytest.mark.parametrize("name", [name for name in ratereg.__all__ if name.startswith("fit_")])
def test_a_notebook_can_complete_the_options(name):
    function = getattr(ratereg, name)
    parameters = inspect.signature(function).parameters
    assert parameters["missing"].default == "drop"
    assert set(FitOptions.__annotations__) <= set(parameters)
    assert typing.get_type_hints(function)["use_correction"] is bool
