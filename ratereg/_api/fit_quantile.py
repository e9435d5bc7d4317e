"""`fit_quantile`."""

import numbers
from typing import TYPE_CHECKING, Any

from .._estimands.quantile import QuantileDifference
from .._results.base import Results
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


def quantile_analysis(q: Any) -> Analysis:
    """The analysis of `fit_quantile`."""
    if not (isinstance(q, numbers.Real) and 0 < float(q) < 1):
        raise ValueError(
            f"q={q!r} is not valid. Give one number between 0 and 1, such as 0.9 for the 90th "
            "percentile. For several quantiles, name a formula for each in fit_many(), and give q= "
            "as a dict by those names."
        )
    return Analysis(QuantileDifference, Results, {"q": float(q)})


@lists_fit_options
def fit_quantile(
    formula: str, data: Any, *, q: float = 0.5, **options: "Unpack[FitOptions]"
) -> Results:
    """Estimate the effect on a quantile, such as the median or the 99th percentile of latency.

    The estimate is the difference between the arms' marginal quantiles. Covariates only add
    precision, unlike in quantile regression, where they change the estimand. The results'
    ``arm_means`` are the quantiles, and ``relative()`` gives their ratio or lift.

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`. The outcome must be continuous near the quantile.
    data : DataFrame
        As in `ratereg.fit`, but not a Dask frame.
    q : float, default 0.5
        The quantile's level. An arm's quantile is its smallest outcome at which the distribution
        function reaches ``q``, with no interpolation.
    **options
        The options of `ratereg.fit`. With a row for each request and the user as ``cluster``, the
        quantile is that of the requests.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If the quantile lies in a mass point, such as zero revenue.

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does; if fewer than ten units lie beyond the quantile; and of many ties.

    See Also
    --------
    fit, fit_many, ratereg.typing.Results

    References
    ----------
    The formula is under :ref:`pseudo-outcomes`.

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> res = ratereg.fit_quantile("re78 ~ treat", nsw_mixtape.load_pandas().data, q=0.75)
    >>> res.arm_means.round().tolist()
    [7284.0, 9643.0]
    """
    results: Results = quantile_analysis(q).fit(formula, data, options)
    return results
