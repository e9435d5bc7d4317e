"""The model class, and `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ._base.options import SAMPLE, Choices
from ._estimands.mean_difference import MeanDifference
from ._fitting.arguments import parse_call
from ._fitting.fitted import FittedExperiment
from ._fitting.reading import read_sample
from ._fitting.sample import Sample
from ._inputs.data.frames import Columns
from ._inputs.formula.from_arrays import describe_arrays
from ._inputs.request import Options, make_request
from ._methods.available_methods import check_spelling
from ._results.base import issue_warnings
from .results import RegressionAdjustmentResults

__all__ = ["RegressionAdjustment", "fit"]


class RegressionAdjustment:
    """A randomized experiment and the covariates to adjust it for.

    Use `from_formula` to build one from a data frame. The model takes its own copy of the data.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    treatment : array_like of shape (n,)
        Each unit's arm.
    exog : array_like of shape (n, p) or DataFrame, optional
        The covariates, without a constant and not centred.
    interacted : bool, default True
        Whether each arm has its own slopes, as in Lin's estimator; if not, the model is ANCOVA.
    strata, cluster, weights : array_like of shape (n,), optional
        Each unit's stratum, cluster or weight.
    control, slopes, incomplete_strata, trim, missing, allocation
        As in `ratereg.fit`.

    See Also
    --------
    fit

    Examples
    --------
    >>> import ratereg
    >>> y = [2, 1, 4, 3, 7, 5, 5, 8, 7, 12, 13, 17]
    >>> x = [1, 2, 3, 4, 5, 6, 2, 3, 5, 6, 8, 9]
    >>> model = ratereg.RegressionAdjustment(y, [0] * 6 + [1] * 6, x)
    >>> model.fit(estimator="ols").params.round(4)
    treat    4.2324
    dtype: float64
    """

    _sample: Sample
    _formula: str | None = None

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any = None,
        *,
        interacted: bool = True,
        control: Any = None,
        strata: Any = None,
        cluster: Any = None,
        weights: Any = None,
        slopes: str | None = None,
        incomplete_strata: str = "raise",
        trim: float | None = None,
        missing: str = "drop",
        allocation: Mapping[Any, float] | str | None = None,
    ) -> None:
        frame, spec = describe_arrays(endog, treatment, exog, interacted)
        options = Options(
            None,
            control,
            strata,
            cluster,
            weights,
            slopes,
            incomplete_strata,
            trim,
            missing,
            allocation,
        )
        request = make_request(spec, Columns(frame), options, MeanDifference.requirements)
        self._sample = read_sample(frame, request)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        treatment: str | Sequence[str] | None = None,
        control: Any = None,
        strata: Any = None,
        cluster: Any = None,
        weights: Any = None,
        slopes: str | None = None,
        incomplete_strata: str = "raise",
        trim: float | None = None,
        missing: str = "drop",
        allocation: Mapping[Any, float] | str | None = None,
    ) -> "RegressionAdjustment":
        """Build the model from a formula. The parameters are those of `ratereg.fit`."""
        options = Options(
            treatment,
            control,
            strata,
            cluster,
            weights,
            slopes,
            incomplete_strata,
            trim,
            missing,
            allocation,
        )
        frame, request = parse_call(formula, data, options, None, MeanDifference.requirements)
        return cls._of_sample(formula, read_sample(frame, request))

    @classmethod
    def _of_sample(cls, formula: str | None, sample: Sample) -> "RegressionAdjustment":
        """The model of rows that have already been read."""
        model = cls.__new__(cls)
        model._formula = formula
        model._sample = sample
        return model

    def fit(
        self,
        *,
        estimator: str | None = None,
        cov_type: str | None = None,
        dist: str | None = None,
        use_correction: bool = True,
        target: str = SAMPLE,
    ) -> RegressionAdjustmentResults:
        """Estimate the effects. The parameters are those of `ratereg.fit`."""
        choices = check_spelling(Choices(estimator, cov_type, dist, use_correction, target))
        fitted = FittedExperiment(self._sample, choices)
        return issue_warnings(RegressionAdjustmentResults(MeanDifference(fitted), self))

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._formula

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._sample.info.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the effects, as in the results' ``params``."""
        return list(self._sample.info.effects)

    def design_matrix(self) -> pd.DataFrame:
        """The constant, the arms' dummies, the centred covariates and any interactions.

        OLS on this matrix, with any weights, gives the ``ols`` estimate. The matrix is built only
        for checking: no fit uses it.
        """
        data = self._sample.require_data("design_matrix()")
        if data.stratum is not None:
            raise ValueError(
                "A stratified fit centres and weights each stratum, so it has no single matrix. "
                "Build the model on the rows of one stratum."
            )
        return data.design_matrix()


def fit(
    formula: str,
    data: Any,
    *,
    treatment: str | Sequence[str] | None = None,
    control: Any = None,
    estimator: str | None = None,
    cov_type: str | None = None,
    dist: str | None = None,
    strata: Any = None,
    cluster: Any = None,
    weights: Any = None,
    slopes: str | None = None,
    incomplete_strata: str = "raise",
    trim: float | None = None,
    missing: str = "drop",
    use_correction: bool = True,
    target: str = SAMPLE,
    allocation: Mapping[Any, float] | str | None = None,
) -> RegressionAdjustmentResults:
    """Estimate average treatment effects (ATE) in a randomized experiment.

    Parameters
    ----------
    formula : str
        ``"y ~ treat"``, ``"y ~ treat + x1 + x2"`` (additive, or ANCOVA) or
        ``"y ~ treat * (x1 + x2)"`` (interacted). Covariates are patsy terms, and are centred for
        you. A formula is run as Python code, so never take one from an untrusted source.
    data : DataFrame
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns. It is not modified.
    treatment : str or list of str, optional
        By default, the factor that is interacted with all other terms, or else the first term on
        the right-hand side. A list can name a dummy for each arm, or the factors of a factorial
        design; the arms are then the combinations that occur.
    control : label, optional
        The control arm. By default 0 or False; else the one label that names a control, such as
        "control" or "placebo"; else the first level, with a warning if that is a name which merely
        comes first in the alphabet. With a list of treatments, give a tuple with a label for each
        treatment, or a dict by name.
    estimator : str, optional
        ``"unadjusted"``, ``"ols"``, ``"lei-ding"``, ``"cross-fit"``, ``"cma"``, ``"cmo"``,
        ``"loop"``, or ``"ridge"``, which allows any number of covariates. The default is
        ``"cross-fit"`` for an interacted formula, ``"ols"`` for an additive formula or with
        ``cluster``, ``weights`` or pooled slopes, and ``"unadjusted"`` without covariates.
    cov_type : str, optional
        ``"HC0"`` to ``"HC3"``, ``"LD-HC0"`` to ``"LD-HC3"``, ``"BC-HC2"``, ``"BC-HC3"`` or
        ``"dbHC3"``; with ``cluster``, ``"CR0"``, ``"CR1"`` or ``"CR2"``; with ``"ridge"``,
        ``"max-HC3"``, ``"HC3"`` or ``"LD-HC3"``. The default depends on the estimator.
    dist : {"normal", "t", "satterthwaite", "skew"}, optional
        The reference distribution. The default depends on the estimator. ``"skew"`` lengthens one
        end of the Satterthwaite interval, for a skewed outcome in arms of unequal size.
    strata : str, list of str or array_like, optional
        The strata (blocks) or pairs, of any sizes, within which treatment was randomized.
    cluster : str or array_like, optional
        The clusters that were randomized. ``"lei-ding"``, ``"cross-fit"``, ``"loop"`` and
        ``"ridge"`` are then fitted to the cluster totals, with their usual standard errors.
    weights : str or array_like, optional
        Sampling weights or, for ``"ols"`` and ``"unadjusted"``, inverse probabilities of
        assignment. The estimators that use cluster totals treat a weight as a cluster's size. Rows
        of weight zero are dropped and counted.
    slopes : {"separate", "pooled"}, optional
        Whether each stratum has its own slopes. By default the slopes are separate if every stratum
        has enough units. Pooled slopes are available for ``"ols"``, ``"loop"`` and ``"ridge"``.
    incomplete_strata : {"raise", "drop"}, default "raise"
        Whether to refuse strata that lack an arm, or to drop those strata and count their rows.
    trim : float, optional
        Winsorize each covariate column at this share in each tail, such as 0.025.
    missing : {"drop", "raise", "indicator"}, default "drop"
        Whether to drop and count incomplete rows, to refuse them, or to keep the rows that lack
        only covariates, by filling in the covariates and adding missing-value indicators.
    use_correction : bool, default True
        If False, ``"LD-HC2"``, ``"LD-HC3"`` and ``"dbHC3"`` divide by ``n_t ** 2`` rather than
        ``n_t * (n_t - 1)``, as Lei and Ding's R code does. No other standard error changes.
    target : {"sample", "population"}, default "sample"
        Whether the effect is averaged over the units in the experiment, or over a population from
        which they (or their clusters) were drawn at random. The estimate is the same. For a
        population the variance also allows for the sampling of the covariates and the strata.
    allocation : dict or "equal", optional
        The arms' planned shares, such as ``{"control": 9, "new": 1}``. The numbers of units or
        clusters, before any row is dropped, are tested against the plan. The summary gives the
        p-value, and below 0.001 there is a warning of a sample ratio mismatch. No estimate changes.

    Returns
    -------
    RegressionAdjustmentResults

    Raises
    ------
    ValueError
        For any input that cannot be used, naming the cause and the remedy.

    Warns
    -----
    RateregWarning
        For each reason to doubt the result. The texts are kept in the results' ``notes``.

    See Also
    --------
    fit_many, fit_glm, fit_iv, fit_quantile, fit_ratio, fit_survival, fit_bounds, table

    References
    ----------
    Lin (2013), *Annals of Applied Statistics* 7, 295–318. Lei and Ding (2021), *Biometrika* 108,
    815–828. Chang, Middleton and Aronow (2024), *Econometrica* 92, 1503–1519. Chiang, Matsushita
    and Otsu (2023). See :doc:`/references` for each method.

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> men = nsw_mixtape.load_pandas().data
    >>> res = ratereg.fit("re78 ~ treat * (age + educ + re74 + re75)", men)
    >>> res.conf_int().round()
               0       1
    treat  281.0  2963.0
    """
    options = Options(
        treatment,
        control,
        strata,
        cluster,
        weights,
        slopes,
        incomplete_strata,
        trim,
        missing,
        allocation,
    )
    choices = check_spelling(Choices(estimator, cov_type, dist, use_correction, target))
    frame, request = parse_call(formula, data, options, choices, MeanDifference.requirements)
    fitted = FittedExperiment(read_sample(frame, request), choices)
    return issue_warnings(mean_difference_results(formula, fitted))


def mean_difference_results(
    formula: str | None, fitted: FittedExperiment
) -> RegressionAdjustmentResults:
    """The results of `fit` for a fit that has no model object yet. No warnings are issued."""
    model = RegressionAdjustment._of_sample(formula, fitted.original)
    return RegressionAdjustmentResults(MeanDifference(fitted), model)
