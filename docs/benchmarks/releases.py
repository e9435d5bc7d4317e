"""The default fit's time and peak memory, over those of another version, in turns in one process.

Run: python docs/benchmarks/releases.py <a checkout of the other version>
For one thread, set OMP_NUM_THREADS=1.
"""

import importlib
import statistics
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine
from fit import make_data
from tabulate import tabulate

SECONDS_FOR_EACH = 20
MIN_ROUNDS = 15


def load_fit(root):
    """The function `fit` of the checkout at ``root``."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "ratereg"]:
        del sys.modules[name]
    sys.path.insert(0, str(root))
    package = importlib.import_module("ratereg")
    sys.path.pop(0)
    assert Path(package.__file__).is_relative_to(root)
    return package.fit


def holdout(n):
    """Revenue from 3% of the users, with a tenth of them as the control."""
    rng = np.random.default_rng(0)
    revenue = (rng.random(n) < 0.03) * rng.lognormal(3, 1.2, n)
    return pd.DataFrame({"z": (rng.random(n) < 0.9).astype(int), "y": revenue}), "y ~ z"


def peak_bytes(fit, formula, data):
    tracemalloc.start()
    fit(formula, data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def ratios(fits, data, formula):
    """The second version's median time, best time and peak memory, over the first's."""
    old, new = times = [], []
    while len(old) < MIN_ROUNDS or sum(old) + sum(new) < SECONDS_FOR_EACH:
        for fit, own in zip(fits, times, strict=True):
            start = time.perf_counter()
            fit(formula, data)
            own.append(time.perf_counter() - start)
    old_peak, new_peak = (peak_bytes(fit, formula, data) for fit in fits)
    return statistics.median(new) / statistics.median(old), min(new) / min(old), new_peak / old_peak


def main(other):
    describe_machine()
    warnings.simplefilter("ignore")
    fits = [load_fit(Path(other).resolve()), load_fit(Path(__file__).resolve().parents[2])]
    sizes = [(500, 5), (1_000_000, 5), (1_000_000, 20), (100_000, 200)]
    rows = [[f"{n:,} x {p}", *ratios(fits, *make_data(n, p))] for n, p in sizes]
    n = 10_000_000
    rows.append([f"y ~ z, {n:,} rows", *ratios(fits, make_data(n, 1)[0], "y ~ z")])
    rows.append(["the same, a skewed holdout", *ratios(fits, *holdout(n))])
    print(tabulate(rows, ["work", "median", "best", "memory"], "rst", floatfmt=".2f"))


if __name__ == "__main__":
    main(*sys.argv[1:])
