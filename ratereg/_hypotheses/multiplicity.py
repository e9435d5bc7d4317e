"""P-values adjusted for multiple testing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.options import check_seed, choose
from .._estimands.base import Estimand
from .._resampling.execution import Execution
from .westfall_young import Resampling, westfall_young

# Each adjustment's name in statsmodels, and in a table's notes.
_ADJUSTMENTS = {
    "holm": ("holm", "Holm's method"),
    "hochberg": ("simes-hochberg", "Hochberg's method"),
    "bh": ("fdr_bh", "Benjamini and Hochberg's method"),
    "by": ("fdr_by", "Benjamini and Yekutieli's method"),
    "westfall-young": (None, "Westfall and Young's step-down method"),
}


class Adjustment(NamedTuple):
    """A multiple-testing adjustment. Only Westfall-Young uses ``resampling``."""

    name: str
    resampling: Resampling

    def describe(self, tests: str, several_arms: bool) -> list[str]:
        """A table's notes on the adjustment of these ``tests``."""
        statsmodels_name, method = _ADJUSTMENTS[self.name]
        note = f"P-values are adjusted for {tests} by {method}"
        if statsmodels_name:
            return [f"{note}."]
        return [
            note + (" within arms, and Holm's across arms." if several_arms else "."),
            self.resampling.describe(),
        ]

    def __call__(self, family: Sequence[Estimand]) -> list[Array]:
        """Return each estimand's adjusted p-values."""
        from statsmodels.stats.multitest import multipletests

        p = np.concatenate([estimand.estimates.p_value for estimand in family])
        has_p_value, statsmodels_name = ~np.isnan(p), _ADJUSTMENTS[self.name][0]
        if statsmodels_name is None:
            p = westfall_young(family, self.resampling)
        elif has_p_value.any():
            p[has_p_value] = multipletests(p[has_p_value], method=statsmodels_name)[1]
        return np.split(p, np.cumsum([len(e.estimates.terms) for e in family])[:-1])


def read_tests(
    adjust: Any, reps: Any, seed: Any, execution: Execution, randomization_p: bool = False
) -> tuple[Adjustment | None, Resampling | None]:
    """Validate the options. Returns the adjustment and the randomization tests, if requested."""
    name = None if adjust is None else choose("adjust", adjust, _ADJUSTMENTS)
    if not (
        name == "westfall-young"
        or randomization_p
        or all(option is None for option in (reps, seed, execution.executor))
    ):
        raise ValueError(
            "reps=, seed= and executor= apply only to adjust='westfall-young' and to a table's "
            "stats=['Randomization p']. Leave them out."
        )
    resampling = Resampling(9999 if reps is None else reps, check_seed(seed), execution)
    return Adjustment(name, resampling) if name else None, resampling if randomization_p else None
