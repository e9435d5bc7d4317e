"""P-values adjusted for multiple testing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import warn
from .._base.options import check_seed, choose
from .._estimands.base import Estimand
from .._fitting.fitted import FittedExperiment
from .._fitting.fixed_weights import weight_warnings
from .assignments import plan_assignments
from .batches import Execution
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
            p = _westfall_young(fits, has_p_value, self.reps, self.seed)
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


def _step_down(nulls: Sequence[SharpNull]) -> Array:
    """Westfall and Young's step-down max-T p-values, for hypotheses that share their assignments.

    Each observed ``|t|`` is compared with the randomization distribution of the maximum ``|t|``
    over the effects whose observed ``|t|`` is no larger.
    """
    order = np.argsort([abs(null.observed_statistic()) for null in nulls], kind="stable")
    largest, p = np.zeros(1), np.empty(len(nulls))
    for k in order:
        largest = np.maximum(largest, np.abs(nulls[k].statistic(*nulls[k].draw(Execution())[:2])))
        p[k] = nulls[k].p_value(largest)
    p[order[::-1]] = np.maximum.accumulate(p[order[::-1]])
    return p


def _westfall_young(
    fits: Sequence[FittedExperiment], has_p_value: Array, reps: Any, seed: int
) -> Array:
    """Step down over the outcomes within each treated arm, and apply Holm's method across arms.

    Each arm is permuted with the control alone, since another arm's effect would distort the test.
    """
    data = fits[0].original.require_data(_OPTION)
    arms = len(data.info.effects)
    p, arm = np.full(len(has_p_value), np.nan), np.arange(len(has_p_value)) % arms
    plans = [plan_assignments(data, reps, seed, k + 1) for k in range(arms)]
    warn(weight_warnings(data))
    for k, plan in enumerate(plans):
        tested = np.flatnonzero(has_p_value & (arm == k)).tolist()
        p[tested] = _step_down([SharpNull(fits[j // arms], k, plan) for j in tested])
    # An arm keeps its share of the significance level until all its hypotheses are rejected.
    order = np.argsort(p, kind="stable")[: has_p_value.sum()]
    arms_left = [len(set(arm[order[j:]])) for j in range(len(order))]
    p[order] = np.minimum(np.maximum.accumulate(p[order] * arms_left), 1)
    return p
