"""Westfall-Young p-values for fits with different rows, and randomization p-values in tables."""

import numpy as np
import pytest
from helpers import assignments, experiment, quiet, warned
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import ratereg

SEEDED = {"adjust": "westfall-young", "reps": 199, "seed": 0}


def step_down(observed, draws):
    """Westfall and Young (1993), algorithm 4.1, given every assignment's statistics."""
    observed = np.abs(observed)
    draws = np.abs(draws)
    order = np.argsort(-observed)
    p = np.empty(len(observed))
    raw = [np.mean(draws[:, order[k:]].max(1) >= observed[j] - 1e-9) for k, j in enumerate(order)]
    p[order] = np.maximum.accumulate(raw)
    return p


def welch(y, z, actual):
    """SciPy's Welch statistic on the observed rows, with the actual arms if one is too small."""
    seen = y.notna().to_numpy()
    z = z if np.bincount(z[seen], minlength=2).min() > 1 else actual
    return stats.ttest_ind(y[seen & (z == 1)], y[seen & (z == 0)], equal_var=False).statistic


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("index", [range(11), [0] * 11])
def test_outcomes_that_are_missing_in_different_rows_against_enumeration(index):
    data = experiment(1, (6, 5))
    data = data.assign(
        a=data.y.drop([0, 1]), b=(data.y + data.x2).drop(2), c=data.x3.drop([3, 4, 5, 6])
    )
    actual = data.z.to_numpy()
    every = [[welch(data[y], z, actual) for y in "abc"] for z in (actual, *assignments((6, 5)))]
    fits = ratereg.fit_many("a + b + c ~ z", data.set_axis(index))
    found = fits.to_frame("westfall-young", reps="all").p_adjusted
    assert_allclose(found, step_down(every[0], np.array(every[1:])))
    assert found.nunique() > 1


@pytest.mark.slow
@quiet
def test_overlapping_subgroups_against_enumeration():
    data = experiment(3, (6, 6))
    data = data.assign(g=data.groupby("z").cumcount() % 2)
    ys = [data.y, data.y.where(data.g == 0), data.y.where(data.g == 1)]
    actual = data.z.to_numpy()
    every = [[welch(y, z, actual) for y in ys] for z in (actual, *assignments((6, 6)))]
    expected = [f"{p:.3f}" for p in step_down(every[0], np.array(every[1:]))]
    by_option = [ratereg.fit_many("y ~ z", data, by=by) for by in (None, "g")]
    by_hand = [ratereg.fit("y ~ z", rows) for rows in (data, data[data.g == 0], data[data.g == 1])]
    for fits in (by_option, by_hand):
        table = ratereg.table(fits, adjust="westfall-young", reps="all")
        assert table.to_frame().loc["Adjusted p"].tolist() == expected


@pytest.mark.slow
@quiet
def test_clusters_in_strata_with_missing_outcomes_against_refitting():
    data = experiment(0, (24, 24)).assign(c=np.arange(48) // 4, s=np.arange(48) // 24)
    data = data.assign(z=data.c % 2, a=data.y.drop([0, 9, 30]), b=data.x2.drop([5, 6, 47]))
    halves = [z.repeat(4) for z in assignments((3, 3))]

    def fits(z):
        return ratereg.fit_many("a + b ~ z + x1", data.assign(z=z), cluster="c", strata="s")

    every = [fits(np.append(u, v)).to_frame().statistic for u in halves for v in halves]
    found = fits(data.z).to_frame("westfall-young", reps="all")
    assert_allclose(found.p_adjusted, step_down(found.statistic.to_numpy(), np.array(every)))


@quiet
def test_a_subgroup_that_lacks_an_arm_is_permuted_with_its_own_arms():
    data = experiment(0, (40, 40, 40)).assign(g=lambda d: (d.z != 1) & (d.x1 > 2.5))
    data = data.assign(y=data.x2 + 50 * (data.z == 2))
    frame = ratereg.fit_many("y ~ z", data, by="g").to_frame(**SEEDED)
    # The smallest p-value of 199 draws, times the two sets of arms.
    assert frame.p_adjusted[0] > 0.1 and frame.p_adjusted[1:].tolist() == [0.01, 0.01]


@quiet
def test_one_outcome_in_three_arms_gets_holms_adjustment_of_the_exact_p_values():
    """The p-values are SciPy's by enumeration, and Holm's adjustment is statsmodels'."""
    control = np.array([1.0, 2.3, 3.1, 4.6, 5.2])
    treated = [np.array([4.1, 5.5, 6.4, 7.9, 8.3]), np.array([3.9, 4.4, 6.6, 7.1, 9.4])]

    def abs_t(a, b, axis):
        return np.abs(stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic)

    exact = [stats.permutation_test((y, control), abs_t, alternative="greater") for y in treated]
    p = [test.pvalue for test in exact]
    # The larger p-value is less than twice the smaller, so Holm's method must raise it.
    assert min(p) < max(p) < 2 * min(p) < 1

    data = {"y": np.concatenate([control, *treated]), "z": np.repeat([0, 1, 2], 5)}
    found = ratereg.fit_many("y ~ z", data).to_frame("westfall-young", reps="all")
    assert_allclose(found.p_adjusted, multipletests(p, method="holm")[1])


@quiet
def test_a_contrast_permutes_the_arms_that_it_involves():
    data = experiment(2, (4, 3, 4))
    res = ratereg.fit("y ~ z", data).contrast({"Gap": [-1, 1]})
    arms = [data.y[data.z == k] for k in (2, 1)]

    def t(a, b):
        return abs(stats.ttest_ind(a, b, equal_var=False).statistic)

    peer = stats.permutation_test(arms, t, alternative="greater", vectorized=False).pvalue
    shown = ratereg.table(res, stats="Randomization p", reps="all").to_frame()
    assert shown.iloc[-1, 0] == f"{peer:.3f}"


def test_ratios_standardized_and_complier_effects_share_the_differences_test(trial):
    trial = trial.assign(u=trial.u.drop([0, 5]) + 5)
    fits = ratereg.fit_many("y + u ~ z + x", trial)
    compliers = ratereg.fit_many("y + u ~ z + x", trial, takeup="took")
    for other in (fits.relative(), fits.standardized(), compliers):
        assert other.to_frame(**SEEDED).p_adjusted.equals(fits.to_frame(**SEEDED).p_adjusted)
    with pytest.raises(ValueError, match="not the hypothesis of a contrast"):
        fits.contrast("z = 1").to_frame(**SEEDED)


@pytest.mark.parametrize("layout", ["regression", "outcomes"])
def test_randomization_p_values_in_tables(made_up, layout):
    res = ratereg.fit("x1 ~ arm + x2", made_up, strata="block")
    table = ratereg.table(res, layout=layout, stats=["Randomization p"], reps=299, seed=4)
    frame = table.to_frame() if layout == "regression" else table.to_frame().T
    found = frame[frame.index.str.contains("Randomization p")].iloc[:, 0]
    assert found.tolist() == [f"{p:.3f}" for p in res.randomization_test(reps=299, seed=4).pvalue]
    assert "299 assignments, with seed 4" in " ".join(str(table).split())


def test_a_warning_if_draws_often_leave_an_arm_too_small(trial):
    fits = warned(ratereg.fit_many, "y ~ z", trial, by=(trial.index < 4).astype(int))[0]
    (message,) = warned(fits.to_frame, **SEEDED)[1]
    assert "too few rows in an arm" in message


@quiet
def test_fits_of_different_experiments_are_refused(trial):
    res = ratereg.fit("y ~ z", trial)
    for other, message in (
        (ratereg.fit("y ~ took", trial), "disagree on the treatment"),
        (ratereg.fit("y ~ z", trial, strata="g"), "disagree on the strata"),
        (ratereg.fit("y ~ z", trial[:50].set_axis([0] * 50)), "repeated labels"),
    ):
        with pytest.raises(ValueError, match=message):
            ratereg.table([res, other], **SEEDED)
