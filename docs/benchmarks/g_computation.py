"""The time of fit_glm over that of statsmodels' own fit of the same model, and its memory.

Run: python docs/benchmarks/g_computation.py
"""

from functools import partial

import numpy as np
import statsmodels.api as sm
from common import describe_machine, in_turns
from estimands import bytes_per_row
from fit import make_data
from scipy.special import expit
from tabulate import tabulate

import ratereg


def calls(n, p):
    """Our fit from the data frame, and statsmodels' from a model matrix that is already built."""
    data, formula = make_data(n, p)
    index = (data["y"] - data["y"].mean()) / data["y"].std()
    data["y"] = (np.random.default_rng(1).random(n) < expit(index)) * 1.0
    matrix = ratereg.RegressionAdjustment.from_formula(formula, data).design_matrix().to_numpy()
    ours = partial(ratereg.fit_glm, formula, data, target="population")
    return ours, lambda: sm.GLM(data["y"].to_numpy(), matrix, sm.families.Binomial()).fit()


def main():
    describe_machine("statsmodels")
    rows = []
    for p in (2, 5, 20):
        ours, theirs = in_turns(calls(100_000, p))
        memory = [bytes_per_row(calls(n, p)[0], n) for n in (100_000, 400_000)]
        rows.append([p, f"{ours / theirs:.2f}", *memory])
    header = ["covariates", "time", "bytes, n = 100,000", "bytes, n = 400,000"]
    print(tabulate(rows, header, "rst", disable_numparse=True))


if __name__ == "__main__":
    main()
