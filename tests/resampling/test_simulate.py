"""simulate and rerandomize."""

import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assignments, experiment, quiet, warned
from literal import Literal, whiten
from numpy.testing import assert_allclose
from scipy import stats

import ratereg
from ratereg._resampling import batches, execution


def population(n=30, rare=False):
    data = experiment(7, (n,))
    x = data[["x1", "x2"]].assign(**({"x3": (data.index < 2) * 1.0} if rare else {}))
    return data.y, data.y + data.x1**2 / 3, x


def assert_draws_equal_fits(sim, refit, reps, rtol=1e-9, but=None):
    draws = sim.draws
    for rep in reps:
        expected = refit(sim.assignment(rep)).compare().query("estimator != @but")
        both = draws[draws.rep == rep].merge(expected, on=["term", "estimator", "cov_type"])
        assert len(both) == len(expected)
        for name in ("estimate", "std_error", "df"):
            assert_allclose(both[name + "_x"], both[name + "_y"], rtol=rtol, atol=1e-11)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interacted": False},
        {"strata": np.arange(30) % 2},
        {"trim": 0.05},
        {"strata": np.arange(30) < 14, "interacted": False},
    ],
    ids=["plain", "additive", "strata", "trim", "additive strata"],
)
@pytest.mark.parametrize("rare", [False, True])
def test_each_draw_equals_fit(options, rare):
    y0, y1, x = population(rare=rare)
    sim = ratereg.simulate(
        y0, y1, x, n_treated=6, reps=200, seed=1, methods="all", use_correction=False, **options
    )

    def refit(z):
        return ratereg.RegressionAdjustment(y0.where(z == 0, y1), z, x, **options).fit(
            use_correction=False
        )

    assert_draws_equal_fits(sim, refit, range(12))
    if rare and not options:
        rare_treated = [sim.assignment(rep)[:2].sum() for rep in range(200)]
        assert {0, 1} <= set(rare_treated[:12])
        assert (
            f"In {200 - rare_treated.count(1)} of 200 assignments covariates were collinear"
            in sim.notes[0]
        )
        assert (
            f"In {rare_treated.count(1)} of 200 assignments some unit had leverage one"
            in sim.notes[1]
        )


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("treatment", "rest", "options"),
    [
        ("arm", "* (x1 + x2)", {}),
        ("arm", "+ x1", {"strata": "block"}),
        ("z_pair", "", {"strata": "pair"}),
        ("arm_cluster", "* x1", {"cluster": "cluster"}),
        ("z_cluster", "+ x1", {"cluster": "cluster", "strata": "block"}),
        ("z_cluster_pair", "", {"cluster": "cluster", "strata": "cluster_pair"}),
    ],
)
def test_rerandomize_follows_the_design(treatment, rest, options):
    data = pd.read_csv(DATA / "made_up.csv")
    formula = f"y ~ {treatment} {rest}"
    res = ratereg.fit(formula, data, **options)
    sim = res.rerandomize(reps=40, seed=2, methods="all")
    shift = res.arm_means - res.arm_means.iloc[0]
    assert_allclose(sim.effect, res.params)

    def refit(z):
        new = data.assign(**{treatment: z, "y": data.y - data[treatment].map(shift) + z.map(shift)})
        counts = [
            d.drop_duplicates([options["cluster"], treatment]) if "cluster" in options else d
            for d in (data, new)
        ]
        keys = [options.get("strata", treatment), treatment]
        assert counts[0].groupby(keys).size().equals(counts[1].groupby(keys).size())
        assert not z.equals(data[treatment])
        return ratereg.fit(formula, new, **options)

    assert_draws_equal_fits(sim, refit, [0, 17, 39])


@quiet
def test_enumeration_meets_every_assignment_once():
    data = pd.DataFrame(
        {"y": np.arange(13.0) ** 2, "z": [0, 0, 1, 1, 2, 2] * 2 + [0], "s": [0] * 6 + [1] * 7}
    )
    sim = ratereg.fit("y ~ z", data[6:]).rerandomize(reps="all")
    assert sorted(tuple(sim.assignment(k)) for k in range(sim.reps)) == sorted(
        map(tuple, assignments((3, 2, 2)))
    )
    sim = ratereg.fit("y ~ z", data, strata="s").rerandomize(reps="all")
    assert sim.exact and sim.reps == 90 * 210
    assert_allclose(sim.table["bias"], 0, atol=1e-10)


def test_random_assignments_are_uniform():
    sim = ratereg.simulate(
        2.0 ** np.arange(6), 2.0 ** np.arange(6), n_treated=2, reps=15_000, seed=0
    )
    counts = sim.draws["estimate"].round(9).value_counts()
    assert len(counts) == 15 and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize("noise", [1, 1e-6])
def test_each_draw_equals_fit_with_many_covariates(rare, noise):
    """Here the engine takes the normal equations, unless a draw is ill conditioned; ridge never."""
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, size=(90, 15))
    if rare:
        x[:, 3] = np.arange(90) < 2
    y0, y1 = x.sum(1) + noise * rng.normal(size=(2, 90))
    sim = ratereg.simulate(y0, y1, x, n_treated=25, reps=30, seed=0, methods="all")
    assert any("collinear" in note for note in sim.notes) == rare
    assert_draws_equal_fits(
        sim,
        lambda z: ratereg.RegressionAdjustment(np.where(z, y1, y0), z, x).fit(),
        range(8),
        rtol=1e-9 / noise**0.25,
        but="ridge",
    )


def test_table_equals_its_definitions():
    y0, y1, x = population()
    sim = ratereg.simulate(
        y0, y1, x, n_treated=10, reps=500, seed=3, methods=["loop", ("ols", "HC3")], alpha=0.2
    )
    assert sim.table[["estimator", "cov_type", "dist"]].to_numpy().tolist() == [
        ["loop", "dbHC3", "normal"],
        ["ols", "HC3", "satterthwaite"],
    ]
    for row in sim.table.itertuples():
        draws = sim.draws[sim.draws.estimator == row.estimator]
        error = draws.estimate - (y1 - y0).mean()
        margin = stats.t.ppf(0.9, draws.df) * draws.std_error
        covered = error.abs() <= margin
        assert_allclose(
            [
                row.bias,
                row.sd,
                row.rmse,
                row.coverage,
                row.mean_width,
                row.median_width,
                row.se_over_sd,
                row.bias_mcse,
                row.coverage_mcse,
            ],
            [
                error.mean(),
                error.std(),
                (error**2).mean() ** 0.5,
                covered.mean(),
                2 * margin.mean(),
                2 * margin.median(),
                draws.std_error.mean() / error.std(),
                error.sem(),
                covered.sem(ddof=0),
            ],
        )
    assert (
        max(map(len, str(sim.summary()).splitlines())) <= 80
        and "80% intervals" in sim._repr_html_()
    )


@pytest.mark.slow
def test_monte_carlo_errors_match_the_spread_between_seeds():
    y0, y1, _ = population()
    tables = pd.concat(
        ratereg.simulate(y0, y1, n_treated=10, reps=400, seed=k).table for k in range(100)
    )
    for name in ("bias", "sd", "rmse", "coverage"):
        # The spread of 100 runs is itself known to about 7%.
        assert_allclose(tables[name + "_mcse"].mean(), tables[name].std(), rtol=0.25)


def test_theory_equals_theorem_2():
    y0, y1, x = population()
    theory = ratereg.simulate(y0, y1, x, n_treated=10, reps=2, seed=0).theory
    literal = Literal(y0, np.arange(30) % 2, x)
    n = 30
    n1 = 10
    n0 = 20
    e0 = y0 - literal.P @ y0
    e1 = y1 - literal.P @ y1
    p = np.diag(literal.P)
    rho = (n1 / n0) ** 2 * e0 - e1
    off_diagonal = rho @ (literal.P**2 - np.diag(p**2)) @ rho
    expected = {
        "delta_0": p @ e0 / n,
        "delta_1": p @ e1 / n,
        "sigma2_L": (n / n1 * e1 @ e1 + n / n0 * e0 @ e0 - (e1 - e0) @ (e1 - e0)) / (n - 1),
        "sigma2_W": (
            n0**2 / n1**2 * (p @ e1**2 + off_diagonal)
            + n1**2 / n0**2 * p @ e0**2
            - 2 * p @ (e0 * e1)
        )
        / n,
        "kappa": literal.H.max() / n,
    }
    pd.testing.assert_series_equal(theory, pd.Series(expected))


def test_linear_variance_is_exact_for_the_difference_in_means():
    y0, y1, _ = population(14)
    sim = ratereg.simulate(
        y0, y1, n_treated={False: 3, True: 2}, strata=np.arange(14) < 6, reps="all"
    )
    assert_allclose(sim.table["sd"] ** 2, sim.theory["sigma2_L"] / 14)
    assert sim.table["bias_mcse"].iloc[0] == 0


@pytest.mark.slow
def test_a_seed_fixes_the_result(monkeypatch):
    def run(**options):
        return ratereg.simulate(*population(), n_treated=10, reps=700, **{"seed": 5, **options})

    whole = run()
    monkeypatch.setattr(batches, "BATCH_VALUES", 1500)
    pieces = run()
    pd.testing.assert_frame_equal(pieces.draws, whole.draws, rtol=1e-10)
    for pool in (
        ThreadPoolExecutor(1),
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(2, get_context("spawn")),
    ):
        with pool:
            assert run(executor=pool).draws.equals(pieces.draws)
    fresh = run(seed=None)
    assert run(seed=fresh.seed).draws.equals(fresh.draws) and not fresh.draws.equals(whole.draws)


@pytest.mark.slow
def test_memory_grows_only_by_the_draws(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_VALUES", 2**17)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def peak(reps):
        tracemalloc.start()
        ratereg.simulate(*population(200), n_treated=50, reps=reps, seed=0, methods="loop")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(20_000) - peak(2_000) < 18_000 * 40 + 2e5


@pytest.mark.slow
def test_a_simulation_runs_after_one_was_interrupted_while_importing_tqdm():
    code = """
import _thread, sys, ratereg
from ratereg._resampling import batches, execution

class Interrupt:
    def find_spec(self, name, *_):
        if name == "asyncio.streams":
            sys.meta_path.remove(self)
            _thread.interrupt_main()

execution.PROGRESS_DELAY, batches.BATCH_VALUES = 0, 1000
def run():
    return ratereg.simulate(range(20), range(20), n_treated=9, reps=99).reps

sys.meta_path.insert(0, Interrupt())
try:
    run()
except KeyboardInterrupt:
    print(run())
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == "99" and "draws" in run.stderr, run.stderr


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_VALUES", 1500)
    for delay, progress, shown in ((1e9, True, False), (0, False, False), (0, True, True)):
        monkeypatch.setattr(execution, "PROGRESS_DELAY", delay)
        ratereg.simulate(*population(), n_treated=10, reps=50, progress=progress)
        assert ("draws" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": "all"}, "30,045,015 assignments, too many"),
        ({"reps": 0}, "reps=0"),
        ({"seed": "x"}, "seed='x'"),
        ({"n_treated": 30}, "n_treated=30"),
        ({"n_treated": 0.3}, "whole number"),
        ({"n_treated": 3}, "needs 4 units"),
        ({"strata": np.arange(30) % 2, "n_treated": {0: 5}}, "one entry for each stratum"),
        ({"methods": [("ols", "HC9")]}, "'HC3'"),
        ({"methods": []}, "methods must be"),
        ({"executor": 4}, "concurrent.futures"),
        ({"executor": ThreadPoolExecutor}, "concurrent.futures"),
        ({"reps": 10**12}, "20,000,000"),
        ({"n_treated": 1}, "two units per arm"),
        ({"y1": [np.nan] * 30}, "both potential outcomes"),
        ({"exog": [np.nan] + [1] * 29}, "exog has missing values"),
    ],
)
def test_refusals(options, message):
    given = dict(zip(("y0", "y1", "exog"), population(), strict=True))
    with pytest.raises(ValueError, match=message):
        ratereg.simulate(**{**given, "n_treated": 10, **options})


def test_fallbacks_are_counted():
    """Against the sign of the literal dbHC3 variance in each draw."""
    rng = np.random.default_rng(2)
    x = rng.standard_t(1, size=(30, 2))
    y = rng.normal(size=30)
    sim = ratereg.simulate(y, y, x, n_treated=4, reps=200, seed=0)
    literals = (Literal(y, sim.assignment(rep), x) for rep in range(200))
    negative = sum(literal.variance("dbHC3", np.array([-1, 1])) < 0 for literal in literals)
    assert f"In {negative} of 200 assignments the dbHC3 variance was not positive" in sim.notes[-1]


def test_a_degenerate_arm_counts_in_any_stratum():
    y0, y1, x = population(rare=True)
    sim = ratereg.simulate(y0, y1, x, n_treated=7, strata=np.arange(30) < 15, reps=40, seed=0)
    together = sum(sim.assignment(rep)[:2].nunique() == 1 for rep in range(40))
    assert f"In {together} of 40 assignments covariates were collinear" in sim.notes[0]


def test_a_dropped_covariate_is_a_warning():
    y0, y1, x = population()
    notes = warned(ratereg.simulate, y0, y1, x.assign(x3=1), n_treated=10, reps=2, seed=0)[1]
    assert len(notes) == 1 and "'x3' was dropped: constant" in notes[0]


def test_an_exact_fit_always_covers():
    x = population()[2]
    y0 = x.x1 / 3 - x.x2 / 7
    sim = ratereg.simulate(y0, y0 + 0.1, x, n_treated=10, reps=50, seed=0, methods="ols")
    assert sim.table[["bias", "coverage", "mean_width"]].to_numpy().tolist() == [[0, 1, 0]]


def test_summary_shows_the_table():
    sim = ratereg.simulate(*population(), n_treated=10, reps=20, seed=0, methods="ols")
    shown = next(line for line in str(sim).splitlines() if line.startswith("ols")).split()
    expected = sim.table.loc[0, ["bias", "sd", "rmse", "coverage"]].tolist()
    assert_allclose(np.array(shown[3:7], float), expected, atol=5e-4)


def test_kappa_is_the_largest_literal_one_of_the_strata():
    (y0, y1, x) = population()
    strata = np.arange(30) % 2
    sim = ratereg.simulate(y0, y1, x, n_treated=7, strata=strata, reps=2, seed=0)
    kappas = [(whiten(rows.to_numpy()) ** 2).sum(1).max() / 15 for _, rows in x.groupby(strata)]
    assert_allclose(sim.theory["kappa"], max(kappas))


@pytest.mark.parametrize(
    ("treatment", "options"),
    [("arm", {}), ("z_pair", {"strata": "pair"}), ("z_cluster", {"cluster": "cluster"})],
)
def test_other_designs_have_no_theory(treatment, options):
    res = ratereg.fit(f"y ~ {treatment}", pd.read_csv(DATA / "made_up.csv"), **options)
    assert res.rerandomize(reps=2, seed=0).theory is None


@pytest.mark.parametrize("effect", [[1, 5], {"z[T.2]": 5, "z[T.1]": 1}])
def test_rerandomize_imputes_the_given_effects(effect):
    res = ratereg.fit("y ~ z", experiment(0, (10, 10, 10)))
    assert_allclose(res.rerandomize(effect=effect, reps=2, seed=0).effect, [1, 5])


@quiet
def test_rerandomize_runs_the_fits_own_method():
    """Against the literal variance of the same assignment."""
    data = experiment()
    res = ratereg.fit("y ~ z * x1", data, estimator="ols", cov_type="LD-HC2", use_correction=False)
    sim = res.rerandomize(effect=0, reps=2, seed=0, alpha=0.2)
    literal = Literal(data.y, sim.assignment(0), data[["x1"]])
    for name in ("LD-HC2", "dbHC3"):
        expected = literal.variance(name, np.array([-1, 1]), correction=False)
        assert_allclose(sim.draws.query("cov_type == @name").std_error.iloc[0] ** 2, expected)
    assert "80% intervals" in str(sim)


def test_a_generator_serves_as_a_seed():
    first, again, other = (
        ratereg.simulate(*population(), n_treated=10, reps=5, seed=np.random.default_rng(k)).draws
        for k in (0, 0, 1)
    )
    assert first.equals(again) and not first.equals(other)


DESIGNS = {
    "pairs": ("z_pair", {"strata": "pair"}),
    "pooled": ("z", {"strata": "block", "slopes": "pooled"}),
    "three arms pooled": ("arm", {"strata": "block", "slopes": "pooled"}),
    "small strata": ("z", {"strata": "cluster", "incomplete_strata": "drop"}),
    "weights": ("arm", {"weights": "w", "strata": "block"}),
    "weights pooled": ("z", {"weights": "w", "strata": "cluster", "incomplete_strata": "drop"}),
    "weighted clusters": ("z_cluster", {"weights": "w", "cluster": "cluster"}),
    "totals": ("arm_cluster", {"cluster": "cluster"}),
    "totals in strata": ("z_cluster", {"cluster": "cluster", "strata": "half"}),
    "only totals pooled": ("z_cluster", {"cluster": "cluster", "strata": "block"}),
    "pairs of clusters": ("z_cluster_pair", {"cluster": "cluster", "strata": "cluster_pair"}),
}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize("name", DESIGNS)
def test_each_draw_of_any_design_equals_fit(made_up, name, operator):
    (z, options) = DESIGNS[name]
    data = made_up.assign(half=made_up.block // 2)
    data["rare"] = data.index.isin([0, 20]) * 1.0
    formula = f"y ~ {z} {operator} (x1 + rare)"
    res = ratereg.fit(formula, data, **options)
    sim = res.rerandomize(reps=30, seed=0, effect=0, methods="all")
    assert_draws_equal_fits(
        sim, lambda arm: ratereg.fit(formula, data.assign(**{z: arm}), **options), [0, 29], 1e-7
    )
    if len(res.params) > 1:
        return
    for estimator in sorted({"ols", sim.table["estimator"].iloc[-1]}):
        own = res.using(estimator=estimator)
        drawn = own.rerandomize(reps=99, seed=1, effect=0, methods=estimator).draws
        test = own.randomization_test(reps=99, seed=1)
        assert_allclose(test.draws.iloc[:, 0], drawn["estimate"] / drawn["std_error"], rtol=1e-7)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("estimator", ["loop", "ridge"])
@pytest.mark.parametrize("name", ["pairs", "pairs of clusters"])
def test_the_randomization_interval_of_pooled_slopes(made_up, name, estimator):
    z, options = DESIGNS[name]
    res = ratereg.fit(f"y ~ {z} + x1", made_up, estimator=estimator, **options)
    low, high = res.randomization_test(reps=99, seed=0).conf_int().iloc[0]
    values = [low - 1e-4, low + 1e-4, high - 1e-4, high + 1e-4]
    accepted = [res.randomization_test(v, reps=99, seed=0).pvalue > 0.05 for v in values]
    assert accepted == [False, True, True, False]


@quiet
def test_simulate_assigns_whole_clusters(made_up):
    y = made_up.y
    options = {"cluster": made_up.cluster, "strata": made_up.block}
    sim = ratereg.simulate(y, y + 1, made_up.x1, n_treated=5, reps=9, slopes="pooled", **options)
    arms = sim.assignment(3).groupby([made_up.block, made_up.cluster]).mean()
    assert set(arms) == {0, 1} and (arms.groupby("block").sum() == 5).all()
    assert sim.table["estimator"].tolist() == ["unadjusted", "ols", "loop", "ridge"]
    with pytest.raises(ValueError, match="not valid for the 12 clusters in stratum 0"):
        ratereg.simulate(y, y, n_treated=12, **options)
    with pytest.raises(ValueError, match="cluster is missing in row 0"):
        ratereg.simulate(y, y, n_treated=12, cluster=made_up.cluster.where(y.index > 0))


@pytest.mark.filterwarnings("ignore::ratereg.RateregWarning")
@pytest.mark.parametrize("effect", [0, 2.5, -2.5])
def test_power_is_the_share_of_fits_that_reject(effect):
    y0 = np.array([0.1, 0.4, 0.5, 0.9, 1.2, 1.4, 2.0, 2.2, 4.5])
    methods = [("unadjusted", "HC2", "skew")]
    sim = ratereg.simulate(y0, y0 + effect, n_treated=3, reps="all", methods=methods, alpha=0.2)
    rejected = []
    for rep in range(sim.reps):
        z = sim.assignment(rep)
        res = ratereg.fit("y ~ z", {"y": y0 + effect * z, "z": z}, dist="skew")
        rejected.append(res.pvalues["z"] < 0.2)
    assert 0 < np.mean(rejected) < 1
    assert sim.table[["power", "power_mcse"]].values.tolist() == [[np.mean(rejected), 0]]
    assert f"{np.mean(rejected):.2f}\n" in str(sim)
