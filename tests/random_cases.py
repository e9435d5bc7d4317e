"""Random small experiments with random combinations of options, for tests of properties."""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import ESTIMATORS, warned

import ratereg

# RATEREG_CASES=1000 searches more widely than the test suite has time for.
SEEDS = range(int(os.environ.get("RATEREG_CASES", "30")))


class Case(NamedTuple):
    data: pd.DataFrame
    right_side: str
    options: dict

    def fit(self, outcome="y", **changes):
        """The results and their warnings, or else None and the error's text."""
        data, options = changes.pop("data", self.data), self.options | changes
        return attempt(ratereg.fit, f"{outcome} ~ {self.right_side}", data, **options)


def attempt(call, *args, **kwargs):
    try:
        return warned(call, *args, **kwargs)
    except ValueError as error:
        return None, [str(error)]


def random_case(seed, clusters=True):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    arms, (strata, size) = pick(2, 2, 3), pick((1, 40), (1, 9), (3, 12), (20, 1), (8, 3))
    z = np.tile(np.arange(arms), strata * size)
    units = pd.DataFrame({"z": z, "s": np.arange(len(z)) // (arms * size), "c": range(len(z))})
    # Unequal arms make the estimate skewed.
    units.loc[(units.c % (3 * arms) > arms) & pick(False, size > 3), "z"] = 0
    clustered = clusters and pick(False, False, True)
    data = units.loc[units.index.repeat(rng.integers(1, 5, len(z)) if clustered else 1)]
    data, n = data.reset_index(drop=True), len(data)
    x1, x2, noise = rng.gamma(3, size=(3, n))
    y = 5 + x1 + data.z * (1 + x2 / 3) + noise
    data = data.assign(
        y=pick(y, y, (y > y.median()) * 1.0),
        y2=y + rng.normal(size=n),
        x1=x1,
        x2=np.where(rng.random(n) < pick(0, 0, 0.1), np.nan, x2),
        k=rng.choice(["p", "q", "r"], n, p=pick([0.3, 0.3, 0.4], [0.02, 0.49, 0.49])),
        g=np.array(["a", "b", "c"])[
            data.s % 2 if strata > 3 else rng.choice(3, n, p=[0.5, 0.45, 0.05])
        ],
        w=rng.uniform(0.3, 3, n),
        took=(rng.random(n) < 0.1 + 0.7 * (data.z > 0)) * 1,
        z=pick(data.z, data.z.map({0: "control", 1: "drug", 2: "mixed"})),
    )
    data["y"] = data.y.mask(rng.random(n) < pick(0, 0, 0.04))
    covariates = pick("", "x1", "x1 + x2", "x2 + k", "np.log(x1) + I(k == 'q')")
    options = {
        "strata": "s" if strata > 1 else None,
        "incomplete_strata": "drop" if strata > 1 else None,
        "slopes": pick(None, "pooled") if strata > 1 and covariates else None,
        "cluster": "c" if clustered else None,
        "weights": pick(None, None, "w"),
        "missing": pick(None, "indicator") if "x2" in covariates else None,
        "estimator": pick(*[None] * 5, "ridge", "loop", *ESTIMATORS) if covariates else None,
        "cov_type": pick(*[None] * 4, *(("CR0", "CR2") if clustered else ("HC1", "HC3"))),
        "dist": pick(None, None, "t", "normal", "skew"),
    }
    right_side = f"z {pick('+', '*')} ({covariates})" if covariates else "z"
    return Case(data, right_side, {name: value for name, value in options.items() if value})
