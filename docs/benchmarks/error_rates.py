"""How often each analysis errs, how often it warns, and how often it errs with no warning.

Run: RATEREG_DATA=<folder> python docs/benchmarks/error_rates.py [--draws N] [--seed N] [--only
TEXT]

Another seed draws other populations from the same studies, and other assignments.
"""

import argparse
import re
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import error_rate_hazards as hazards
import error_rate_interactions as slopes
import error_rate_near_limits as near_limits
import error_rate_population as new_samples
import error_rate_settings as common
import error_rate_survival as survival
import numpy as np
from tabulate import tabulate

import ratereg

HEADER = ["setting", "coverage", "RMSE ratio", "warned", "silent error"]
# The groups share one generator, so a new group goes last and leaves the others' populations alone.
GROUPS = [
    common.skewed_outcomes,
    common.covariates,
    common.strata_and_weights,
    common.clusters,
    common.other_tests,
    common.several_fits,
    common.other_estimands,
    near_limits.estimands_near_limits,
    near_limits.checks_near_limits,
    survival.survival_near_limits,
    new_samples.population,
    new_samples.g_computation,
    hazards.competing_risks_and_several_arms,
    slopes.interactions,
]


@cache
def settings(seed):
    """Every setting by name."""
    rng = np.random.default_rng(seed)
    real = {name: data.sample(frac=1, random_state=rng) for name, data in common.studies().items()}
    return {name: setting for group in GROUPS for name, setting in group(rng, **real).items()}


def measure(options, position):
    """One row of the table. A test's coverage is one minus its size."""
    name, setting = list(settings(options.seed).items())[position]
    rng, draws, kinds = np.random.default_rng([options.seed, position]), [], Counter()
    for _ in range(options.draws):
        data = setting.draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                errs, error = setting.analysis(setting, data)
            except ValueError as refusal:
                # A refusal gives no wrong number, and counts as a warning.
                warnings.warn(str(refusal), ratereg.RateregWarning, stacklevel=1)
                errs, error = False, np.nan
        raised = {w.message._kind for w in caught if w.category is ratereg.RateregWarning}
        kinds.update(raised)
        draws.append((errs, bool(raised), error, setting.unadjusted_error(data)))
    errs, warned, error, unadjusted = np.array(draws, float).T
    ratio = np.sqrt(np.mean(error**2) / np.mean(unadjusted**2))
    shares = 1 - errs.mean(), warned.mean(), (errs * (1 - warned)).mean()
    row = [name, f"{shares[0]:.3f}", "" if np.isnan(ratio) else f"{ratio:.2f}"]
    row += [f"{share:.3f}" for share in shares[1:]]
    if options.kinds:
        row.append(dict(kinds))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="a pattern for the names of the settings")
    parser.add_argument("--kinds", action="store_true", help="count the warnings by kind")
    options = parser.parse_args()
    chosen = [k for k, name in enumerate(settings(options.seed)) if re.search(options.only, name)]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(measure, options), chosen))
    header = [*HEADER, "kinds"] if options.kinds else HEADER
    print(tabulate(rows, header, "rst", disable_numparse=True))


if __name__ == "__main__":
    main()
