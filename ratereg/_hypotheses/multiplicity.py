"""P-values adjusted for multiple testing."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.options import check_seed, choose
from .._estimands.base import Estimand
from .._resampling.execution import Execution
from .westfall_young import Resampling, westfall_young

# Sharpened q-values are multiples of 0.001.
_Q_LEVELS = np.arange(1, 1001) / 1000
_SHARPENED = "sharpened"
_WESTFALL_YOUNG = "westfall-young"
_DEFAULT_REPS = 9999


def _by_statsmodels(method: str, p: Array) -> Array:
    from statsmodels.stats.multitest import multipletests

    _, adjusted, _, _ = multipletests(p, method=method)
    return np.asarray(adjusted)


def _holm(p: Array) -> Array:
    """Holm's adjusted p-values. statsmodels' version spends most of its time collecting garbage."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def _sharpened(p: Array) -> Array:
    """The least level at which Benjamini, Krieger and Yekutieli's two stages reject each test."""
    # Each stage is Benjamini and Hochberg's, and so rejects where this is at most its level.
    single_stage = _by_statsmodels("fdr_bh", p)
    first_levels = _Q_LEVELS / (1 + _Q_LEVELS)
    not_rejected = len(p) - np.sort(single_stage).searchsorted(first_levels, side="right")
    # If the first stage rejects all tests, so does the second at any higher level.
    second_levels = first_levels * len(p) / np.maximum(not_rejected, 1)
    first_to_reject = second_levels.searchsorted(single_stage)
    return np.append(_Q_LEVELS, 1.0)[first_to_reject]


class _Procedure(NamedTuple):
    """An adjustment's name in a table's notes and, if it needs only the p-values, its function."""

    in_notes: str
    adjust: Callable[[Array], Array] | None


_ADJUSTMENTS = {
    "holm": _Procedure("Holm's method", _holm),
    "hochberg": _Procedure("Hochberg's method", partial(_by_statsmodels, "simes-hochberg")),
    "bh": _Procedure("Benjamini and Hochberg's method", partial(_by_statsmodels, "fdr_bh")),
    "by": _Procedure("Benjamini and Yekutieli's method", partial(_by_statsmodels, "fdr_by")),
    _SHARPENED: _Procedure("Benjamini, Krieger and Yekutieli's two-stage method", _sharpened),
    _WESTFALL_YOUNG: _Procedure("Westfall and Young's step-down method", None),
}


class Adjustment(NamedTuple):
    """A multiple-testing adjustment. Only Westfall-Young uses ``resampling``."""

    name: str
    resampling: Resampling

    @property
    def gives_q_values(self) -> bool:
        """Whether the results can be below the p-values, so that tables must not call them so."""
        return self.name == _SHARPENED

    def describe(self, tests: str, several_arms: bool) -> list[str]:
        """The clauses of a table's notes on the adjustment of these ``tests``."""
        noun = "sharpened q-values" if self.gives_q_values else "adjusted p-values"
        note = f"{noun} use {_ADJUSTMENTS[self.name].in_notes} for {tests}"
        if self.name != _WESTFALL_YOUNG:
            return [note]
        if several_arms:
            note += ", within arms, and Holm's across arms"
        return [note, self.resampling.describe()]

    def adjusted_p_values(self, family: Sequence[Estimand]) -> list[Array]:
        """Return each estimand's adjusted p-values. An estimate without one is not counted."""
        adjust = _ADJUSTMENTS[self.name].adjust
        if adjust is None:
            p = westfall_young(family, self.resampling)
        else:
            p = np.concatenate([estimand.estimates.p_value for estimand in family])
            tested = ~np.isnan(p)
            if tested.any():
                p[tested] = adjust(p[tested])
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
