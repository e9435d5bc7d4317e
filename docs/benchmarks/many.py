"""Many outcomes: fit_many over one fit, and Westfall-Young over one randomization test.

Run: python docs/benchmarks/many.py
"""

import warnings
from functools import partial

import numpy as np
import pyfixest
from common import describe_machine, in_turns
from fit import make_data
from tabulate import tabulate

import ratereg

OUTCOMES = [f"y{k}" for k in range(50)]
LEFT = " + ".join(OUTCOMES)


def make_outcomes(n, p, missing=0.0):
    """The data, and the right-hand side of the interacted formula."""
    data, formula = make_data(n, p)
    rng = np.random.default_rng(1)
    values = data["y"].to_numpy() + 2 * rng.standard_normal((len(OUTCOMES), n))
    values[rng.random(values.shape) < missing] = np.nan
    return data.assign(**dict(zip(OUTCOMES, values, strict=True))), formula.partition("~")[2]


def with_bare_numpy(data, outcomes):
    """Lin's estimates with HC3, from one Gram matrix in each arm and no checks."""
    x, y = data.filter(regex="^x").to_numpy(), data[outcomes].to_numpy()
    x, means, variance = np.column_stack([np.ones(len(x)), x - x.mean(0)]), [], 0
    for rows in (data["z"].to_numpy() == arm for arm in (0, 1)):
        own_x, own_y = x[rows], y[rows]
        solved = own_x @ np.linalg.inv(own_x.T @ own_x)
        slopes, leverage = solved.T @ own_y, np.einsum("ij,ij->i", solved, own_x)
        means.append(slopes[0])
        variance += (solved[:, 0] / (1 - leverage)) ** 2 @ (own_y - own_x @ slopes) ** 2
    return means[1] - means[0], np.sqrt(variance)


def many_fits():
    data, right = make_outcomes(100_000, 20)
    lin = {"estimator": "ols", "cov_type": "HC3"}
    found = ratereg.fit_many(f"{LEFT} ~{right}", data, **lin).to_frame()[["estimate", "std_error"]]
    np.testing.assert_allclose(with_bare_numpy(data, OUTCOMES), found.T, rtol=1e-8)
    for name, options in {"default": {}, "ols with HC3": lin}.items():
        calls = ((ratereg.fit, "y0"), (ratereg.fit_many, LEFT))
        yield f"fit_many, {name}", [partial(f, f"{y} ~{right}", data, **options) for f, y in calls]
    yield (
        "pyfixest with HC3",
        [partial(pyfixest.feols, f"{y} ~{right}", data, vcov="HC3") for y in ("y0", LEFT)],
    )
    yield "bare NumPy with HC3", [partial(with_bare_numpy, data, y) for y in (["y0"], OUTCOMES)]


def westfall_young():
    options = {"reps": 499, "seed": 0, "progress": False}
    for name, missing in {"Westfall-Young": 0, "the same, 5% missing": 0.05}.items():
        data, right = make_outcomes(2_000, 10, missing)
        fits = ratereg.fit_many(f"{LEFT} ~{right}", data)
        yield (
            name,
            [
                partial(fits["y0"].randomization_test, **options),
                partial(fits.to_frame, "westfall-young", **options),
            ],
        )


def main():
    warnings.simplefilter("ignore")
    describe_machine("pyfixest")
    rows = []
    for name, calls in (*many_fits(), *westfall_young()):
        one, many = in_turns(calls, 1 if "pyfixest" in name else 3 if "missing" in name else 9)
        rows.append([name, f"{one:.3g}", f"{many:.3g}", f"{many / one:.1f}"])
    print(
        tabulate(
            rows,
            ["work", "one outcome, s", "50 outcomes, s", "ratio"],
            "rst",
            disable_numparse=True,
        )
    )


if __name__ == "__main__":
    main()
