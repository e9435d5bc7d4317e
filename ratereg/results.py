"""The results of a fit."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from ._base.linalg import Array
from ._base.messages import Note, warn
from ._base.options import Seed
from ._diagnostics.checks import warnings_about
from ._diagnostics.variance import joint_test_warnings
from ._estimands.contrast import warnings_about_tests
from ._estimands.interactions import Interactions
from ._fitting.estimates import Estimates
from ._fitting.fitted import FittedExperiment, prepare
from ._inputs.formula.hypotheses import constraints
from ._methods import inference
from ._report import plots
from ._report.diagnostics import Diagnostics
from ._resampling.execution import Execution
from ._resampling.randomization import RandomizationTest
from ._resampling.simulate import Methods, rerandomize
from ._resampling.simulation_results import SimulationResults
from ._results import to_pandas
from ._results.base import Results, issue_warnings
from ._tables.plot import plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["RegressionAdjustmentResults"]


# Attributes that users of statsmodels will look for.
_FIT_MEASURES = ("rsquared", "rsquared_adj", "fvalue", "f_pvalue", "aic", "bic", "llf", "df_model")
_PREDICTIONS = ("predict", "get_prediction")


class RegressionAdjustmentResults(Results):
    """The average treatment effect of each treated arm against the control.

    `ratereg.fit` returns these results. They are immutable, and every attribute is a copy. A pickle
    of the results includes the model's data, and loads only in the same version of ratereg.

    See Also
    --------
    fit, table
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> NoReturn:
        message = f"The results have no {name!r}."
        if name in _FIT_MEASURES:
            message += (
                " The regression serves only to reduce variance, so it has no goodness-of-fit "
                "measures. See diagnostics.variance_ratio for the precision gained, and f_test() "
                "for a joint test."
            )
        elif name in _PREDICTIONS:
            message += (
                " The estimates are averages over the experiment's units, not a model for new "
                "ones. See arm_means for the predicted mean of each arm, and fittedvalues and "
                "slopes."
            )
        raise AttributeError(message, name=name, obj=self)

    @property
    def _fitted(self) -> FittedExperiment:
        return self._estimand.fitted

    @property
    def bias_correction(self) -> pd.Series:
        """Each estimate minus the OLS estimate; NaN if there are too few units for OLS."""
        return self._per_effect(self._estimates.bias_correction)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of ``dist="t"``: the number of rows minus the model's rank.

        With pairs or clusters, pairs or clusters are counted in place of rows. The degrees of
        freedom that these results use are in `df`.
        """
        return float(self._fitted.using(dist="t").estimates.df[0])

    @property
    def resid(self) -> pd.Series:
        """The least-squares or ridge residuals of the rows used, on the data's index.

        With pooled slopes, each stratum's residuals use the slopes fitted to the other strata. An
        estimator that is fitted to cluster totals has one residual for each cluster, and with
        weights its residuals and fitted values are on the scale of the weighted outcomes.
        """
        return to_pandas.residuals(self._fitted)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome minus `resid`."""
        return to_pandas.fitted_values(self._fitted)

    @property
    def slopes(self) -> pd.DataFrame:
        """The least-squares or ridge slopes in the covariates' units, one column per arm.

        A slope is NaN for a dropped covariate, and zero for the unadjusted estimator. With separate
        slopes in strata, the rows are indexed by stratum and covariate.
        """
        return to_pandas.slopes(self._fitted)

    @property
    def strata(self) -> pd.DataFrame | None:
        """Each stratum's ``term``, ``nobs``, ``weight``, ``estimate`` and ``std_error``.

        None without strata. The standard error is NaN for a pair, and for any other stratum that
        has a single unit in an arm.
        """
        return to_pandas.strata(self._fitted)

    @property
    def diagnostics(self) -> Diagnostics:
        """Leverage, extrapolation, balance and the precision gained by adjusting."""
        return to_pandas.diagnostics(self._fitted)

    def interactions(self) -> Results:
        """Estimate how the effect varies with each covariate of an interacted fit.

        An interaction is a treated arm's least-squares slope minus the control's. It is a slope of
        the best linear approximation to the units' effects, which need not themselves be linear.
        The slopes are those of the whole experiment, with any strata and weights allowed for. The
        standard errors leave out one unit or cluster at a time, as HC3 does, and have Welch's
        degrees of freedom. The fit's estimator and standard error play no part.

        Returns
        -------
        Results
            With ``params`` named as in ``treat:x1``. The summary has the joint test that all the
            interactions are zero.
        """
        return issue_warnings(Results(Interactions(self._fitted)), derived_from=self)

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every estimator that can be computed, with each of its valid standard errors.

        On Dask, ``ridge`` would read the frame again, so it is included only if these results
        use it.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            With the columns ``term``, ``estimator``, ``cov_type``, ``estimate``,
            ``bias_correction``, ``std_error``, ``statistic``, ``df``, ``p_value``, ``conf_low``
            and ``conf_high``. Each row is what ``using(estimator=, cov_type=)`` gives.
        """
        fitted = self._fitted
        names = fitted.comparable_estimators()
        fits = [
            fitted.using(estimator=name, cov_type=cov_type)
            for name, cov_type in fitted.available.pairings
            if name in names
        ]
        prepare(fits)
        with_default_errors = [fitted.using(estimator=name, cov_type=None) for name in names]
        warn(self._new_warnings(with_default_errors))
        by_method = [to_pandas.tidy_rows(fit.estimates, alpha) for fit in fits]
        rows = [own[k] for k in range(len(self._estimates.terms)) for own in by_method]
        return pd.DataFrame(rows, columns=to_pandas.TIDY_COLUMNS)

    def _new_warnings(self, fits: list[FittedExperiment]) -> list[Note]:
        """The warnings about other estimators that these results do not have, each once."""
        notes = (note for fitted in fits for note in warnings_about(fitted, fitted.estimates))
        # Skewness is much the same under every estimator, so these results' own check serves.
        return [
            note
            for note in dict.fromkeys(notes)
            if note.kind != "skewness" and note not in self._estimand.warnings
        ]

    def _other_estimators(self) -> tuple[list[Estimates], list[Note]]:
        # No df are shown, and those of the t distribution need no further pass over the rows.
        names = self._fitted.comparable_estimators(quick=True)
        fits = [self._fitted.using(estimator=name, cov_type=None, dist="t") for name in names]
        return [fitted.estimates for fitted in fits], self._new_warnings(fits)

    def _hypotheses(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        """Read the hypotheses ``R @ effects = q``, and return R, q and the df of each row."""
        r, q = constraints(list(self._estimates.terms), r_matrix)
        return r, q, self._fitted.df(r)[0]

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear contrasts of the effects, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"arm[T.b] = arm[T.c]"``, a matrix R, or a pair ``(R, q)``.
            A Series or DataFrame of coefficients is matched with the effects by its labels. A dict
            gives the hypothesized value of each effect that it names.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each contrast has its own Satterthwaite degrees of freedom, where those are in use.
        """
        r, q, df = self._hypotheses(r_matrix)
        result = self._estimates
        test = inference.t_test(r, q, result.estimate, result.cov, result.noise, df)
        if self.dist == "skew":
            inference.allow_for_skewness(test, df, self._fitted.reference_skewness(r))
        warn(warnings_about_tests(self._estimand, r))
        return test

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear contrasts of the effects jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Refer the statistic to F rather than chi-squared. By default it is F unless `dist` is
            normal. The denominator takes the smallest degrees of freedom among the contrasts;
            with small strata, the F is Hotelling's.
        scalar : bool, default True
            If False, the statistic is an array of shape (1, 1), as in older statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        r, q, df = self._hypotheses(r_matrix)
        if use_f is None:
            use_f = self.dist != "normal"
        result = self._estimates
        small = bool(self._fitted.sample.design.small.any())
        test = inference.wald_test(r, q, result.estimate, result.cov, df.min(), use_f, small)
        if self.dist == "skew" and len(r) == 1 and use_f:
            test.pvalue = self.t_test(r_matrix).pvalue
        else:
            warn(joint_test_warnings(self._fitted, r))
        if not scalar:
            test.statistic = np.atleast_2d(test.statistic)
        return test

    def f_test(self, r_matrix: Any) -> Any:
        """Short for ``wald_test(r_matrix, use_f=True)``."""
        return self.wald_test(r_matrix, use_f=True)

    def plot_estimates(
        self,
        *,
        estimators: Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each estimator's estimate and interval; see `ratereg.plot_estimates`."""
        return plot_estimates(self, estimators=estimators, alpha=alpha, ax=ax)

    def plot_leverage(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the residuals against the leverages by arm, on ``ax`` if given; return the axes."""
        data = self._fitted.sample.require_data("plot_leverage()")
        if self._fitted.sample.design.small.all() and not data.info.covariates:
            raise ValueError(
                "Matched pairs have no regression to show. Plot the pairs' estimates in .strata."
            )
        resid, leverage = self._fitted.regression.per_row().copy()
        return plots.plot_leverage(resid, leverage, data.arm, data.info, ax)

    def plot_balance(
        self, *, labels: Mapping[Any, str] | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the covariates' standardised differences, on ``ax`` if given; return the axes.

        ``labels`` gives new text for covariates or arms.
        """
        return plots.plot_balance(self._estimates, self.diagnostics.balance, labels, ax)

    def randomization_test(
        self,
        value: float | Sequence[float] = 0,
        *,
        reps: int | Literal["all"] = 9999,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> RandomizationTest:
        """Test that every unit's effect is ``value``, by a randomization (permutation) test.

        The statistic is the estimate minus ``value``, divided by the standard error, both by this
        fit's method. Treatment is re-randomized as the design's strata, pairs or clusters require.
        With more than two arms, each effect is tested by permuting only its arm and the control.

        Parameters
        ----------
        value : float or sequence of float, default 0
            The effect under the null hypothesis: one value for all arms, or one for each.
        reps : int or "all", default 9999
            How many assignments to draw. If the design has no more than this, all are enumerated.
        seed, executor, progress
            As in `ratereg.simulate`.

        Returns
        -------
        RandomizationTest
        """
        return RandomizationTest(self._fitted, value, reps, seed, Execution(executor, progress))

    def rerandomize(
        self,
        *,
        reps: int | Literal["all"] = 1000,
        seed: Seed = None,
        effect: float | Sequence[float] | None = None,
        methods: Methods = None,
        alpha: float = 0.05,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> SimulationResults:
        """Re-randomize this experiment's data, with a constant effect imputed, to compare methods.

        A constant effect hides any bias that heterogeneous effects would cause. Choose a method
        from the simulation alone: choosing by the real assignment's result invalidates the p-value.

        Parameters
        ----------
        effect : float or sequence of float, optional
            The effect to impute to every unit. By default the estimate.
        reps, seed, methods, alpha, executor, progress
            As in `ratereg.simulate`. By default this fit's method is included.

        Returns
        -------
        SimulationResults
        """
        execution = Execution(executor, progress)
        return rerandomize(self._fitted, effect, methods, reps, seed, alpha, execution)
