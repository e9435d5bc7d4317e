"""Real experiments, each analysed by the call that its design asks for.

The values with many digits come from estimatr 1.0.0 and clubSandwich 0.5.8 or, in `check`, from
a literal implementation that shares no code with the package or with these tests.
"""

import numpy as np
import pytest
from causaldata import social_insure
from helpers import assert_same, quiet, study, warned
from numpy.testing import assert_allclose

import ratereg


def numbers(res):
    return [res.params.iloc[0], res.bse.iloc[0], res.df.iloc[0]]


def check(res, expected):
    """Against the separate literal implementation."""
    for estimator, values in expected.items():
        found = numbers(res.using(estimator=estimator))
        assert_allclose(found[: len(values)], values, rtol=1e-10)


@pytest.fixture(scope="module")
def farms():
    return social_insure.load_pandas().data


def test_clusters_of_farms(farms):
    res = ratereg.fit("takeup_survey ~ default * (age + agpop)", farms, cluster="address")
    check(
        res,
        {
            "ridge": [0.10025581408711792, 0.03452697375963952, 151.3022004610657],
            "lei-ding": [0.09670913647235135],
            "cross-fit": [0.09634410739296023],
            "loop": [0.09636720327184028],
        },
    )


@quiet
def test_clusters_of_farms_in_villages(farms):
    options = {"strata": "village", "cluster": "address", "incomplete_strata": "drop"}
    res = ratereg.fit("takeup_survey ~ default * (age + agpop)", farms, **options)
    assert len(res.strata) == 36 and res.compare()["std_error"].between(0.02, 0.06).all()


def test_a_factorial_of_farms(farms):
    formula, names = "takeup_survey ~ default * intensive + age", ["default", "intensive"]
    res = ratereg.fit(formula, farms, treatment=names, cluster="address")
    one = "takeup_survey ~ C(default + 2 * intensive) + age"
    other = ratereg.fit(one, farms, cluster="address")
    assert_same(res, other)
    assert len(other.notes) == 1 and "varies inside" in other.notes[0]


def test_clusters_given_as_strata(farms):
    formula = "takeup_survey ~ default + age"
    with pytest.raises(ValueError, match=r"only one arm.*they are clusters") as caught:
        ratereg.fit(formula, farms, strata="address")
    assert str(caught.value).endswith(f"    fit({formula!r}, data, cluster='address')")
    with pytest.raises(ValueError, match="groups within which treatment was randomized"):
        ratereg.fit(formula, farms, strata="default")


def test_pairs_of_classes():
    data, formula = study("electric.csv"), "post_test ~ treatment + pre_test"
    res = ratereg.fit(formula, data, strata="pair_id")
    check(
        res,
        {
            "unadjusted": [5.657291666666666, 1.0530289902788479, 95.0],
            "ols": [3.8969417062961105, 0.6758039405271511, 95.0],
            "loop": [3.896194622011927, 0.6758039405271511, 95.0],
            "ridge": [3.910252123986173, 0.6758212861449164, 95.0],
        },
    )
    data.loc[0, "pre_test"] = np.nan
    assert len(ratereg.fit(formula, data, strata="pair_id", incomplete_strata="drop").strata) == 95
    assert len(ratereg.fit(formula, data, strata="pair_id", missing="indicator").strata) == 96


def test_a_site_of_three_patients():
    formula = "I(outcome == '1_yes') ~ rx * (age + risk)"
    check(
        ratereg.fit(formula, study("indomethacin.csv"), strata="site"),
        {
            "unadjusted": [-0.0749713941655419, 0.02692581449262357, 524.6838539319498],
            "ols": [-0.08114269939055684, 0.02741795378359361, 533.310868149664],
            "loop": [-0.08439293253647302, 0.02741795378359361, 533.310868149664],
            "ridge": [-0.08235529806320292, 0.02710370566176238, 528.7315779346568],
        },
    )


def test_schools_one_of_which_lacks_an_arm():
    data, formula = study("tennessee.csv"), "I(readk + mathk) ~ stark + experiencek + gender"
    options = {"strata": "schoolidk", "incomplete_strata": "drop", "control": "regular"}
    assert len(ratereg.fit(formula, data, slopes="pooled", **options).strata) == 2 * 78
    res = ratereg.fit(formula, data[data.stark != "regular+aide"], slopes="pooled", **options)
    check(
        res,
        {
            "unadjusted": [16.199176879473338, 2.182410313687642, 1901.8014492158238],
            "ols": [16.318745311784717, 2.1734198187810927, 1870.7123862375597],
            "loop": [16.23317814065275, 2.1734198187810927, 1870.7123862375597],
            "ridge": [16.23065780183918, 2.1733209311295694, 1871.6565661654038],
        },
    )


def test_households_with_sampling_weights():
    options = {"cluster": "household_id", "weights": "weight_total_inp", "cov_type": "CR1"}
    # Larger households had more tickets in the lottery.
    with pytest.warns(ratereg.RateregWarning, match="pass strata='numhh_list'"):
        res = ratereg.fit(
            "doc_num_mod_inp ~ treatment + numhh_list", study("oregon.dta"), **options
        )
    assert_allclose(numbers(res), [0.64928873, 0.2218806, 10_878], rtol=2e-7)


def test_streets_with_unequal_probabilities():
    formula = "marked_register_2014 ~ treat + ward"
    res = ratereg.fit(formula, study("foos.csv"), cluster="street", weights="weights")
    assert_allclose(numbers(res)[:2], [0.028333332, 0.018499783], rtol=3e-8)
    assert res.df.iloc[0] == pytest.approx(128.96, abs=0.005)
    assert "strata=" in warned(res.randomization_test, reps=10, seed=0)[1][0]


@quiet
def test_seven_arms_with_sparse_covariates():
    names = "female black C(dep) q2 q3 q4 q5 q6 agelt35 agegt54 durable lusd husd"
    formula = f"np.log(inuidur1) ~ tg * ({' + '.join(names.split())})**2"
    res = ratereg.fit(formula, study("pennsylvania.csv"), estimator="ridge")
    assert (res.bse < 1.02 * res.using(estimator="unadjusted").bse).all()


def test_a_risk_ratio():
    ratio = ratereg.fit("I(outcome == '1_yes') ~ rx", study("indomethacin.csv")).relative()
    assert_allclose(numbers(ratio)[:2], [(27 / 295) / (52 / 307), 0.2231307], rtol=2e-7)


@quiet
def test_the_effect_of_coverage():
    data = study("oregon.dta", convert_categoricals=False)
    options = {"cluster": "household_id", "weights": "weight_total_inp", "cov_type": "CR1"}
    formula = "doc_num_mod_inp ~ treatment + C(numhh_list)"
    iv = ratereg.fit_iv(formula, data, takeup="ohp_all_ever_survey", **options)
    assert_allclose(numbers(iv)[:2], [2.514641, 0.85399664], rtol=1e-7)


@quiet
def test_the_effect_of_the_neighbours_take_up(farms):
    names = (
        "default male age agpop ricearea_2010 literacy risk_averse disaster_prob village intensive"
    )
    formula, options = "takeup_survey ~ " + " + ".join(names.split()), {"cluster": "address"}
    iv = ratereg.fit_iv(formula, farms, takeup="pre_takeup_rate", cov_type="CR1", **options)
    assert_allclose(numbers(iv), [0.79109696, 0.27312697, 165], rtol=3e-8)


def test_girls_and_boys_in_the_same_schools():
    data = study("balsakhi.dta")
    fits = ratereg.fit_many("post_totnorm ~ bal + pre_totnorm", data, by="female", cluster="divid")
    frame = fits.to_frame()
    expected = [[0.16514203, 0.06769978], [0.15816088, 0.06837311]]
    assert_allclose(frame[["estimate", "std_error"]], expected, rtol=1e-7)
    gap = np.diff(frame["estimate"])
    assert_allclose(fits.heterogeneity()["statistic"], (gap / 0.07426550) ** 2, rtol=2e-7)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("file", "outcomes", "rest", "options"),
    [
        (
            "balsakhi.dta",
            ["post_mathnorm", "post_verbnorm"],
            "bal + pre_totnorm",
            {"cluster": "divid"},
        ),
        (
            "actg175.csv",
            ["cd420", "cd820", "cd496"],
            "arms * (cd40 + cd80 + age)",
            {"strata": "strat"},
        ),
    ],
)
def test_several_outcomes(file, outcomes, rest, options):
    data = study(file)
    fits = ratereg.fit_many(f"{' + '.join(outcomes)} ~ {rest}", data, **options)
    for name in outcomes:
        assert_same(fits[name], ratereg.fit(f"{name} ~ {rest}", data, **options))
        assert fits[name].nobs == data[name].count()


def test_a_trials_baseline_table():
    formulas = {
        "Age": "Age",
        "Black": "Black",
        "Education": "C(Education)",
        "Smoker": "Q('Use.Tob')",
    }
    formulas = {name: f"{variable} ~ Group" for name, variable in formulas.items()}
    fits = ratereg.fit_many(formulas, study("opt.csv"), strata="Clinic")
    shown = ratereg.table(fits, layout="balance", digits="auto", differences=False).to_frame()
    # By pandas' groupby and crosstab.
    assert shown.loc[["Age", "Black", "LT 8 yrs", "Smoker"], "T"].tolist() == [
        "26.1 (5.6)", "190 (46.0%)", "78 (18.9%)", "49/400 (12.2%)"
    ]  # fmt: skip


def test_risk_ratios_at_four_times():
    times = ["pacu30min", "pacu90min", "postOp4hour", "pod1am"]
    formulas = {time: f"I({time}_throatPain > 0) ~ treat" for time in times}
    ratios = ratereg.fit_many(formulas, study("licorice.csv")).relative().to_frame().estimate
    assert_allclose(ratios, np.array([22 / 42, 12 / 41, 24 / 52, 24 / 46]) * 116 / 117)


@quiet
def test_risk_ratios_by_site_as_a_forest_plot():
    formula, data = "I(outcome == '1_yes') ~ rx", study("indomethacin.csv")
    fits, (message,) = warned(ratereg.fit_many, formula, data, by="site")
    texts = ratereg.plot_estimates(fits.relative()).child_axes[0].get_yticklabels()
    assert "4_Case" in message and texts[3].get_text() == "no estimate"
    assert texts[0].get_text().startswith(f"{11 / 77 / (25 / 87):.2f} [")


def test_a_factorials_main_effects_and_interaction(farms):
    options = {"treatment": ["default", "intensive"], "cluster": "address"}
    res = ratereg.fit("takeup_survey ~ default * intensive + age", farms, **options)
    rows = {"Default": [0.5, -0.5, 0.5], "Intensive": [-0.5, 0.5, 0.5], "Both": [-1, -1, 1]}
    found, test = res.contrast(rows), res.t_test(list(rows.values()))
    assert_allclose([found.params, found.bse, found.pvalues], [test.effect, test.sd, test.pvalue])
