"""P-values adjusted for multiple testing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import warn
from .._base.options import check_seed, choose
from .._estimands.base import Estimand
from .._fitting.fitted import FittedExperiment
from .assignments import plan_assignments
from .batches import Execution
from .fixed_weights import weight_warnings
from .randomization import SharpNull

# Each adjustment's name in statsmodels, and in a table's notes.
_ADJUSTMENTS = {
    "holm": ("holm", "Holm's method"),
    "bh": ("fdr_bh", "Benjamini and Hochberg's method"),
    "by": ("fdr_by", "Benjamini and Yekutieli's method"),
    "westfall-young": (None, "Westfall and Young's step-down method"),
}
_OPTION = "adjust='westfall-young'"


class Adjustment(NamedTuple):
    """A multiple-testing adjustment. Only Westfall-Young uses ``reps`` and ``seed``."""

    name: str
    reps: Any
    seed: int

    def describe(self) -> str:
        """Name the adjustment for a table note, with the options needed to reproduce it."""
        statsmodels_name, text = _ADJUSTMENTS[self.name]
        if statsmodels_name:
            return text
        draws = f"reps={self.reps}, seed={self.seed}"
        return f"{text} ({'all assignments' if isinstance(self.reps, str) else draws})"

    def __call__(self, family: Sequence[Estimand], groups: int = 1) -> list[Array]:
        """Return each estimand's adjusted p-values; ``family`` spans ``groups`` subgroups."""
        from statsmodels.stats.multitest import multipletests

        p = np.concatenate([estimand.estimates.p_value for estimand in family])
        has_p_value, statsmodels_name = ~np.isnan(p), _ADJUSTMENTS[self.name][0]
        if statsmodels_name is None:
            fits = [e.as_difference(_OPTION, ", or use adjust='holm'") for e in family]
            _require_common_rows(fits, groups)
            p[has_p_value] = _step_down(fits, has_p_value, self.reps, self.seed)
        elif has_p_value.any():
            p[has_p_value] = multipletests(p[has_p_value], method=statsmodels_name)[1]
        return np.split(p, np.cumsum([len(e.estimates.terms) for e in family])[:-1])


def adjustment(adjust: Any, reps: Any, seed: Any) -> Adjustment | None:
    """Validate the options, and return the adjustment; None if none was requested."""
    name = None if adjust is None else choose("adjust", adjust, _ADJUSTMENTS)
    if name != "westfall-young" and not (reps is None and seed is None):
        raise ValueError("reps= and seed= apply only to adjust='westfall-young'. Leave them out.")
    return Adjustment(name, 9999 if reps is None else reps, check_seed(seed)) if name else None


def _require_common_rows(family: Sequence[FittedExperiment], groups: int) -> None:
    """Raise an error unless all fits have the same rows, treatment, strata and clusters."""
    first, *others = (fitted.original.require_data(_OPTION) for fitted in family)
    problem = f"{_OPTION} needs fits that share their rows"
    if groups > 1:
        raise ValueError(f"{problem}, which subgroups do not. Use adjust='holm'.")
    names = "arm", "stratum", "cluster"
    for data in others:
        same = (np.array_equal(getattr(first, name), getattr(data, name)) for name in names)
        # Labels can repeat, so rows of one frame are compared by position. Rows of frames that
        # differ in length, such as data and data.dropna(), can be compared only by label.
        assert data.keep is not None and first.keep is not None
        in_place = len(data.keep) != len(first.keep) or np.array_equal(data.keep, first.keep)
        if not (in_place and data.index.equals(first.index) and all(same)):
            raise ValueError(
                f"{problem}, treatment and design, but {first.info.outcome!r} ({len(first.y):,} "
                f"rows) and {data.info.outcome!r} ({len(data.y):,}) do not. If values are missing, "
                "fit the rows that are complete in every outcome, with data.dropna(subset=[...]), "
                "or use adjust='holm'."
            )


def _step_down(fits: Sequence[FittedExperiment], has_p_value: Array, reps: Any, seed: int) -> Array:
    """Return Westfall and Young's step-down max-T p-values, for the effects that have a p-value.

    Each observed ``|t|`` is compared with the randomization distribution of the maximum ``|t|``
    over the effects whose observed ``|t|`` is no larger.
    """
    data = fits[0].original.require_data(_OPTION)
    plan = plan_assignments(data, reps, seed, 1 if len(data.info.arms) == 2 else None)
    warn(weight_warnings(data))
    tests = []
    for fitted in fits:
        nulls = [SharpNull(fitted, k, plan) for k in range(len(data.info.effects))]
        errors, std_errors, _ = nulls[0].draw(Execution(), all_effects=True)
        for k, null in enumerate(nulls):
            tests.append((null, np.abs(null.statistic(errors[:, k], std_errors[:, k]))))
    tests = [test for test, included in zip(tests, has_p_value, strict=True) if included]
    order = np.argsort([abs(null.observed_statistic()) for null, _ in tests], kind="stable")
    largest, p = np.zeros(plan.reps), np.empty(len(tests))
    for k in order:
        largest = np.maximum(largest, tests[k][1])
        p[k] = tests[k][0].p_value(largest)
    p[order[::-1]] = np.maximum.accumulate(p[order[::-1]])
    return p
