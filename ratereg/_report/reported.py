"""What results of every kind have in common."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._fitting.estimates import Estimates
from . import to_pandas
from .summary import Summary, summarize


class Reported:
    """A record's numbers under statsmodels' names. It cannot be changed, and hands out copies."""

    __slots__ = ("_estimates", "_notes", "_origin")
    _estimates: Estimates
    _notes: tuple[str, ...]
    # What the record was made from, which depends on the kind.
    _origin: Any

    def __init__(self, origin: Any, result: Estimates, notes: tuple[str, ...]) -> None:
        for name, value in (("_origin", origin), ("_estimates", result), ("_notes", notes)):
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(
            "Results cannot be changed. For another method, call using() or fit again."
        )

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._origin, self._estimates, self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _per_effect(self, values: Array) -> pd.Series:
        index = to_pandas.term_index(self._estimates.terms).copy(deep=True)
        return pd.Series(values, index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates: ``treat`` for a 0/1 or boolean treatment, else ``arm[T.label]``."""
        return self._per_effect(self._estimates.value)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors; zero for a constant outcome or an exact fit."""
        return self._per_effect(self._estimates.std_error)

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors; NaN where that is zero."""
        return self._per_effect(self._estimates.statistic)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no average effect."""
        return self._per_effect(self._estimates.p_value)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each effect; infinite for the normal distribution."""
        return self._per_effect(self._estimates.df)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimates.info.nobs

    @property
    def n_dropped(self) -> int:
        """The rows left out: for missing values, a weight of zero, or an incomplete stratum."""
        return self._estimates.info.n_dropped

    @property
    def estimator(self) -> str:
        """The estimator's name."""
        return self._estimates.method.estimator

    @property
    def cov_type(self) -> str:
        """The standard error's name."""
        return self._estimates.method.cov_type

    @property
    def dist(self) -> str:
        """The reference distribution's name."""
        return self._estimates.method.dist

    @property
    def notes(self) -> list[str]:
        """The text of every warning about these results."""
        return list(self._notes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``, in the columns 0 and 1."""
        return pd.DataFrame(
            np.column_stack(self._estimates.interval(alpha)), list(self._estimates.terms)
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the effects."""
        names = list(self._estimates.terms)
        return pd.DataFrame(self._estimates.cov, names, names, copy=True)

    def summary(
        self, yname: str | None = None, *, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The design, the estimates and the notes; the parameters are as for a fit's summary."""
        return summarize(self._estimates, [], self._notes, yname, title, alpha)


class RelativeEffects(Reported):
    """Each treated arm's mean or odds over the control's, as ``res.relative()`` gives them.

    ``params`` and ``conf_int()`` are ratios. ``bse``, ``tvalues`` and ``cov_params()`` are those of
    their logarithms, so ``pvalues`` test a ratio of one. The lift is the ratio less one.
    """

    __slots__ = ()
