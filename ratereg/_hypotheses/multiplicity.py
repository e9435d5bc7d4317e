"""P-values adjusted for multiple testing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.options import check_seed, choose
from .._estimands.base import Estimand
from .._resampling.execution import Execution
from .westfall_young import Resampling, westfall_young


class _Names(NamedTuple):
    """An adjustment's name in statsmodels, if that implements it, and in a table's notes."""

    statsmodels: str | None
    in_notes: str


_WESTFALL_YOUNG = "westfall-young"
_ADJUSTMENTS = {
    "holm": _Names("holm", "Holm's method"),
    "hochberg": _Names("simes-hochberg", "Hochberg's method"),
    "bh": _Names("fdr_bh", "Benjamini and Hochberg's method"),
    "by": _Names("fdr_by", "Benjamini and Yekutieli's method"),
    _WESTFALL_YOUNG: _Names(None, "Westfall and Young's step-down method"),
}
_DEFAULT_REPS = 9999


class Adjustment(NamedTuple):
    """A multiple-testing adjustment. Only Westfall-Young uses ``resampling``."""

    name: str
    resampling: Resampling

    def describe(self, tests: str, several_arms: bool) -> list[str]:
        """The clauses of a table's notes on the adjustment of these ``tests``."""
        note = f"adjusted p-values use {_ADJUSTMENTS[self.name].in_notes} for {tests}"
        if self.name != _WESTFALL_YOUNG:
            return [note]
        if several_arms:
            note += ", within arms, and Holm's across arms"
        return [note, self.resampling.describe()]

    def adjusted_p_values(self, family: Sequence[Estimand]) -> list[Array]:
        """Return each estimand's adjusted p-values. An estimate without one is not counted."""
        from statsmodels.stats.multitest import multipletests

        if self.name == _WESTFALL_YOUNG:
            p = westfall_young(family, self.resampling)
        else:
            p = np.concatenate([estimand.estimates.p_value for estimand in family])
            tested = ~np.isnan(p)
            if tested.any():
                method = _ADJUSTMENTS[self.name].statsmodels
                _, p[tested], _, _ = multipletests(p[tested], method=method)
        lengths = [len(estimand.estimates.terms) for estimand in family]
        return np.split(p, np.cumsum(lengths)[:-1])


def read_test_options(
    adjust: Any, reps: Any, seed: Any, execution: Execution, randomization_p: bool = False
) -> tuple[Adjustment | None, Resampling | None]:
    """Validate the options, and return the adjustment and the options of "Randomization p".

    Each of the two is None if it was not requested.
    """
    name = None if adjust is None else choose("adjust", adjust, _ADJUSTMENTS)
    rerandomizes = name == _WESTFALL_YOUNG or randomization_p
    has_options = reps is not None or seed is not None or execution.executor is not None
    if has_options and not rerandomizes:
        raise ValueError(
            "reps=, seed= and executor= apply only to adjust='westfall-young' and to a table's "
            "stats=['Randomization p']. Leave them out."
        )
    resampling = Resampling(_DEFAULT_REPS if reps is None else reps, check_seed(seed), execution)
    adjustment = None if name is None else Adjustment(name, resampling)
    if randomization_p:
        return adjustment, resampling
    return adjustment, None
