"""The time of a ridge fit over that of the default fit, taken in turns in one process.

Run: python docs/benchmarks/ridge.py
"""

import warnings

from common import describe_machine, in_turns
from fit import make_data
from tabulate import tabulate

import ratereg
from ratereg import populations

SIZES = [(500, 5), (2_000, 159), (1_000_000, 5), (1_000_000, 20)]


def compare(work, default, ridge):
    seconds = in_turns([default, ridge])
    return [work, f"{seconds[1] / seconds[0]:.1f}"]


def fits(n, p):
    data, formula = make_data(n, p)
    return [lambda e=e: ratereg.fit(formula, data, estimator=e).bse for e in ("cross-fit", "ridge")]


def simulations():
    population = populations.chiang_matsushita_otsu(25, seed=0)
    return [
        lambda e=e: ratereg.simulate(*population, n_treated=100, methods=e, progress=False)
        for e in ("cross-fit", "ridge")
    ]


def main():
    warnings.simplefilter("ignore", ratereg.RateregWarning)
    describe_machine()
    rows = [compare(f"fit, {n:,} x {p}", *fits(n, p)) for n, p in SIZES]
    rows.append(compare("1,000 draws, 500 x 25", *simulations()))
    print(tabulate(rows, ["work", "ridge over cross-fit"], "rst", disable_numparse=True))


if __name__ == "__main__":
    main()
