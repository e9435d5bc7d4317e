"""`fit_glm`."""

from typing import TYPE_CHECKING, Any

from .._base.options import choose
from .._estimands.g_computation import GComputation
from .._estimands.working_model import FAMILIES
from .._results.base import Results
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


def glm_analysis(family: str) -> Analysis:
    """The analysis of `fit_glm`."""
    if not isinstance(family, str):
        raise ValueError(
            "family must be the name 'binomial', 'poisson' or 'gaussian', not an object of class "
            f"{type(family).__name__}. The link is always the canonical one."
        )
    return Analysis(GComputation, Results, {"family": choose("family", family, FAMILIES)})


@lists_fit_options
def fit_glm(
    formula: str, data: Any, *, family: str = "binomial", **options: "Unpack[FitOptions]"
) -> Results:
    """Estimate marginal effects by g-computation (standardization) from a generalized linear model.

    Each arm's mean is the mean of the model's predictions, with every row set to that arm. The
    model only adds precision: the estimate is consistent whether or not the model is correct. The
    effects are differences, such as risk differences. ``relative()`` gives the risk ratio, and
    ``relative("odds")`` the marginal odds ratio, which is not the model's conditional one.

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`, except that the treatment may be interacted with only some of the
        terms, as in ``"y ~ arm * site + age"``. The model has a term for the strata only if the
        formula has one.
    data : DataFrame
        As in `ratereg.fit`, but not a Dask frame.
    family : {"binomial", "poisson", "gaussian"}, default "binomial"
        The model is logistic, log-linear or linear. A binomial outcome lies from 0 to 1, and a
        Poisson outcome is not negative; neither needs to be a whole number. There is no offset:
        for events per unit of exposure, use `ratereg.fit_ratio`.
    **options
        The options of `ratereg.fit`, except ``estimator`` and ``slopes="separate"``. With
        ``target="population"`` the variance is the one that RobinCar2 and beeca report.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If the outcome is outside the family's range, or if the model does not converge.

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does; of separation; and if there are fewer than five events for each
        parameter.

    See Also
    --------
    fit, fit_many, ratereg.typing.Results

    References
    ----------
    Ye, Shao, Yi and Zhao (2023), *Journal of the American Statistical Association* 118, 2370–2382.
    The formula is under :ref:`pseudo-outcomes`.

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> men = nsw_mixtape.load_pandas().data
    >>> res = ratereg.fit_glm("I(re78 > 0) ~ treat * nodegree + age", men, target="population")
    >>> res.arm_means.round(3).tolist()
    [0.646, 0.753]
    """
    results: Results = glm_analysis(family).fit(formula, data, options)
    return results
