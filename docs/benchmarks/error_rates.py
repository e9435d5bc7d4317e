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

import error_rate_decisions as decisions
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
GROUPS = {
    "Skewed outcomes": common.skewed_outcomes,
    "Covariates": common.covariates,
    "Strata and weights": common.strata_and_weights,
    "Clusters": common.clusters,
    "Joint tests, families and compliers": common.other_tests,
    "Missing outcomes, subgroups and balance": common.several_fits,
    "Survival, ratio metrics and bounds": common.other_estimands,
    "Hard cases for bounds and derived effects": near_limits.estimands_near_limits,
    "Hard cases for contrasts and balance": near_limits.checks_near_limits,
    "Hard cases for survival": survival.survival_near_limits,
    "The population as the target": new_samples.population,
    "G-computation": new_samples.g_computation,
    "Competing risks and several hazards": hazards.competing_risks_and_several_arms,
    "Interactions": slopes.interactions,
    "Quantiles": decisions.quantiles,
    "Tests against a margin": decisions.margins,
}


@cache
def settings(seed):
    """Every setting, with the title of its group and its own name."""
    rng = np.random.default_rng(seed)
    real = {name: data.sample(frac=1, random_state=rng) for name, data in common.studies().items()}
    return [
        (title, name, setting)
        for title, group in GROUPS.items()
        for name, setting in group(rng, **real).items()
    ]


def measure(options, position):
    """One row of the table. A test's coverage is one minus its size."""
    _, name, setting = settings(options.seed)[position]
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
    parser.add_argument("--only", default="", help="a pattern for the settings' groups or names")
    parser.add_argument("--kinds", action="store_true", help="count the warnings by kind")
    options = parser.parse_args()
    chosen = {
        position: title
        for position, (title, name, _) in enumerate(settings(options.seed))
        if re.search(options.only, title) or re.search(options.only, name)
    }
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(measure, options), chosen))
    header = [*HEADER, "kinds"] if options.kinds else HEADER
    rows_by_group = {}
    for title, row in zip(chosen.values(), rows, strict=True):
        rows_by_group.setdefault(title, []).append(row)
    for title, own in rows_by_group.items():
        print(f"{title}\n{'-' * len(title)}\n")
        print(tabulate(own, header, "rst", disable_numparse=True), end="\n\n")


if __name__ == "__main__":
    main()
