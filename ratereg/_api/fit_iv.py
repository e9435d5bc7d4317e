"""`fit_iv`, and its results."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._estimands.complier import ComplierAverage
from .._results.base import Results
from ..model import mean_difference_results
from ..results import RegressionAdjustmentResults
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


class ComplierEffect(Results):
    """The complier average causal effect (CACE, or LATE), as `ratereg.fit_iv` returns it.

    The single estimate is named after the take-up.
    """

    __slots__ = ()
    _estimand: ComplierAverage

    @property
    def first_stage(self) -> RegressionAdjustmentResults:
        """The effect of assignment on take-up, by the same method and on the same rows."""
        return mean_difference_results(None, self._estimand.first_stage)

    @property
    def itt(self) -> RegressionAdjustmentResults:
        """The intention-to-treat effect on the outcome, by the same method on the same rows."""
        return mean_difference_results(None, self._estimand.fitted)

    def fieller(self, alpha: float = 0.05) -> pd.DataFrame:
        """Fieller's (Anderson–Rubin) confidence set, which is valid with a weak instrument too.

        Parameters
        ----------
        alpha : float, default 0.05
            The set has level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The set is one interval, two rays, or the whole line. Each piece has a row, with its
            limits in the columns 0 and 1.
        """
        pieces = self._estimand.fieller(alpha)
        return pd.DataFrame(
            pieces, index=list(self._estimates.terms) * len(pieces), columns=[0, 1], dtype=float
        )


def complier_analysis(takeup: str) -> Analysis:
    """The analysis of `fit_iv`."""
    return Analysis(ComplierAverage, ComplierEffect, {"takeup": takeup})


@lists_fit_options
def fit_iv(
    formula: str, data: Any, *, takeup: str, **options: "Unpack[FitOptions]"
) -> ComplierEffect:
    """Estimate the complier average causal effect (CACE, or LATE) under noncompliance.

    The estimate is the intention-to-treat (ITT) effect on the outcome divided by the first-stage
    effect on take-up. It is the average effect on the compliers, the units who take the treatment
    if and only if they are assigned to it. This interpretation assumes the exclusion restriction
    (assignment affects the outcome only through take-up) and monotonicity (no defiers).

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`. The formula's treatment is the random assignment, with two arms.
    data : DataFrame
        As in `ratereg.fit`.
    takeup : str
        A column of the treatment that each unit received, as numbers, booleans or "Yes" and "No",
        or an expression as in a formula. A row in which take-up is missing is incomplete.
    **options
        The options of `ratereg.fit`. Every estimator except ``"ridge"`` is allowed.

    Returns
    -------
    ComplierEffect

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does, and if the instrument is weak.

    See Also
    --------
    fit, fit_many, ratereg.typing.ComplierEffect

    References
    ----------
    Angrist, Imbens and Rubin (1996), *Journal of the American Statistical Association* 91,
    444–455.

    Examples
    --------
    >>> import ratereg
    >>> data = {"offered": [0, 1] * 100, "took": [0, 1, 0, 0] * 50}
    >>> data["y"] = [1, 8, 2, 3, 3, 7, 2, 2] * 25
    >>> iv = ratereg.fit_iv("y ~ offered", data, takeup="took")
    >>> iv.params
    took    6.0
    dtype: float64
    """
    results: ComplierEffect = complier_analysis(takeup).fit(formula, data, options)
    return results
