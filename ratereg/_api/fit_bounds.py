"""`fit_bounds`, and its results."""

from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from .._estimands.lee_bounds import LeeBounds
from .._results.base import Results
from .._results.to_pandas import arm_index
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Bounds(Results):
    """Lee's bounds, as `ratereg.fit_bounds` returns them.

    ``params`` has "lower" and "upper", and ``conf_int()`` has an interval for each bound.
    """

    __slots__ = ()
    _estimand: LeeBounds

    @property
    def response_rates(self) -> pd.Series:
        """Each arm's share of rows with an observed outcome, with any strata and weights."""
        return pd.Series(self._estimand.response_rates, arm_index(self._estimates.fit.info))

    @property
    def share_trimmed(self) -> float:
        """The share of the observed outcomes that is trimmed in the arm with the higher rate."""
        return self._estimand.share_trimmed

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Imbens and Manski's confidence interval for the effect itself.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has level ``1 - alpha``. Its critical values come from the fit's ``dist``.

        Returns
        -------
        tuple of float
        """
        return self._estimand.interval(self._estimates, alpha)

    def standardized(self) -> NoReturn:
        """Not available for bounds: rescale the outcome in the formula instead."""
        raise ValueError("Bounds cannot be standardized. Rescale the outcome in the formula.")


@lists_fit_options
def fit_bounds(formula: str, data: Any, **options: "Unpack[FitOptions]") -> Bounds:
    """Bound the effect when the outcome is missing for some units (Lee 2009).

    The bounds are on the average effect among the units whose outcome would be observed in either
    arm. They assume monotonicity: treatment moves response in the same direction for every unit.

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`, with two arms. Covariates make the bounds more precise, not narrower.
    data : DataFrame
        As in `ratereg.fit`, but not a Dask frame. It must have every randomized unit, with a
        missing outcome for those that were lost.
    **options
        The options of `ratereg.fit`. ``missing=`` concerns the other columns. A row that is dropped
        for a missing covariate does not count as attrition.

    Returns
    -------
    Bounds

    See Also
    --------
    fit, ratereg.typing.Bounds

    References
    ----------
    Lee (2009), *Review of Economic Studies* 76, 1071–1102. Imbens and Manski (2004),
    *Econometrica* 72, 1845–1857.

    Examples
    --------
    >>> import ratereg
    >>> data = {"trained": [0, 1] * 100, "wage": [1, 1, 2, 2, 3, 3, None, 6] * 25}
    >>> bounds = ratereg.fit_bounds("wage ~ trained", data)
    >>> bounds.params.round(3).to_dict()
    {'lower': 0.0, 'upper': 1.667}
    """
    results: Bounds = Analysis(LeeBounds, Bounds, {}).fit(formula, data, options)
    return results
