"""`fit_ratio`."""

from typing import TYPE_CHECKING, Any

from .._estimands.ratio_metric import RatioMetric
from .._results.base import Results
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


def ratio_analysis(denominator: str) -> Analysis:
    """The analysis of `fit_ratio`."""
    return Analysis(RatioMetric, Results, {"denominator": denominator})


@lists_fit_options
def fit_ratio(
    formula: str, data: Any, *, denominator: str, **options: "Unpack[FitOptions]"
) -> Results:
    """Estimate the effect on a ratio metric, such as clicks per view, by the delta method.

    An arm's rate is the sum of the outcome over the sum of the denominator. Each row is a
    randomized unit, such as a user, or else belongs to a ``cluster``. The results' ``arm_means``
    are the rates, and their ``relative()`` is one plus the lift.

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`, with the numerator as the outcome. The best covariates are usually the
        numerator and the denominator from before the experiment.
    data : DataFrame
        As in `ratereg.fit`.
    denominator : str
        A column that is not negative, or an expression as in a formula. Rows in which the
        denominator is zero are kept. ``"1"`` counts the rows, as for the revenue per order when
        each row is an order and the users are the clusters.
    **options
        The options of `ratereg.fit`.

    Returns
    -------
    Results

    See Also
    --------
    fit, fit_many, ratereg.typing.Results

    References
    ----------
    The formula is under :ref:`pseudo-outcomes`.

    Examples
    --------
    >>> import ratereg
    >>> users = {"new": [0, 1] * 100, "views": [10, 20, 30, 20] * 50, "clicks": [2, 3, 2, 5] * 50}
    >>> res = ratereg.fit_ratio("clicks ~ new", users, denominator="views")
    >>> res.arm_means.round(3).tolist()
    [0.1, 0.2]
    """
    results: Results = ratio_analysis(denominator).fit(formula, data, options)
    return results
