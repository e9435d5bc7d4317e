"""Schemes 1 and 2 of Chang, Middleton and Aronow (2021), by all 735,471 assignments."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from literal import whiten
from scipy import stats

import ratereg
from ratereg import populations

PRINTED = pd.read_csv(
    Path(__file__).parents[2] / "notebooks" / "chang_middleton_aronow_printed.csv",
    dtype={"dgp": str},
)
METHOD = ["estimator", "cov_type", "dist"]

# The cells that do not agree to the printed digit; the manual's page on validation lists them.
# The preprint's tables use its own, longer correction; ours is that of the published paper.
LISTED = {
    ("1.1", "interacted"): {"HC2 normal"},
    ("1.2", "interacted"): {"BC-HC2 normal"},
    ("2.1", "additive"): {"sd"},
    ("2.1", "interacted"): {"sd", "HC2 normal", "HC3 normal", "BC-HC2 satterthwaite"},
    ("2.2", "interacted"): {"sd", "HC2 normal", "HC2 satterthwaite", "HC3 normal"},
    ("2.3", "additive"): {
        "sd", "HC2 normal", "HC2 satterthwaite", "HC3 normal", "HC3 satterthwaite",
        "BC-HC2 normal", "BC-HC3 normal",
    },
    ("2.3", "interacted"): {"HC3 normal"},
}  # fmt: skip


def preprint_estimates(y0, y1, x, z, interacted):
    """Theorems 4.1 and 4.2 of the preprint, for assignments z of shape (draws, n)."""
    w = whiten(x)
    n = len(x)
    distance = (w**2).sum(1)
    arms = []
    for y, own in ((y0, 1 - z), (y1, z)):
        k = own[0].sum()
        y_mean = own @ y / k
        w_mean = own @ w / k
        h_mean = own @ distance / k
        cross = own @ (w * y[:, None]) / k - w_mean * y_mean[:, None]
        c = own @ (distance * y) / k - h_mean * y_mean
        third = (
            (c - 2 * (w_mean * cross).sum(1)) * (n - k) * (n - 2 * k) / (n**2 * (k - 1) * (k - 2))
        )
        arms.append((k, y_mean, w_mean, cross, c, third))
    pooled = sum(k / n * cross for k, _, _, cross, _, _ in arms)
    means = [
        y_mean - (w_mean * cross).sum(1) + (n - k) / (n * (k - 1)) * c - third
        if interacted
        else y_mean - (w_mean * pooled).sum(1) + k / (n * (k - 1)) * c - third * k / (n - k)
        for k, y_mean, w_mean, cross, c, third in arms
    ]
    return means[1] - means[0]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["interacted", "additive"])
@pytest.mark.parametrize("dgp", ["1.1", "1.2", "1.3", "2.1", "2.2", "2.3"])
def test_printed_cells(dgp, model):
    cells = PRINTED.query("dgp == @dgp and model == @model")
    population = populations.chang_middleton_aronow(int(dgp[0]), int(dgp[2]))
    methods = list(cells[METHOD].drop_duplicates().itertuples(index=False, name=None))
    sim = ratereg.simulate(
        *population,
        n_treated=8,
        reps="all",
        interacted=model == "interacted",
        methods=methods,
        progress=False,
    )
    assert sim.reps == 735_471
    cells = cells.merge(sim.table.melt(METHOD, ["bias", "sd", "coverage"], "measure", "exact"))
    assert (cells.exact - cells.printed).abs().max() < 0.002
    off = cells[cells.exact.round(3) != cells.printed]
    assert set(off.estimator) <= {"cma"}
    names = off.measure.where(off.measure != "coverage", off.cov_type + " " + off.dist)
    assert set(names) == LISTED.get((dgp, model), set())

    # With the preprint's own correction and our standard errors, those cells agree too. (BC-HC2
    # and BC-HC3 depend on the correction, so they cannot be borrowed.)
    z = sim._job.assignments.take(0, sim.reps).astype(float)
    errors = preprint_estimates(*population, z, model == "interacted")
    assert abs(errors.mean()) < 1e-10
    draws = sim.draws.query("estimator == 'cma'")
    for cell in off[~off.cov_type.str.startswith("BC")].itertuples():
        own = draws[(draws.cov_type == cell.cov_type) & (draws.dist == cell.dist)]
        margin = stats.t.ppf(0.975, own.df) * own.std_error.to_numpy()
        value = errors.std() if cell.measure == "sd" else np.mean(np.abs(errors) <= margin)
        assert round(value, 3) == cell.printed
