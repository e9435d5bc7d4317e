"""The interface that every kind of result has."""

from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, warn
from .._base.options import choose
from .._estimands.base import Estimand
from .._estimands.contrast import read_contrasts
from .._estimands.relative import RATIOS
from .._estimands.standardized import Standardized
from .._fitting.estimates import Estimates
from .._hypotheses.margins import margin_tests
from .._hypotheses.power import USUAL_POWER, check_power_options, detectable_effects
from .._render.plain_text import PathLike
from .._report.labels import Title
from .._report.summary import Summary, summarize
from .._tables.gather import AnyFit, TableFit, Tabulable
from .._tables.table import table
from .to_pandas import arm_index, term_index

R = TypeVar("R", bound="Results")


class ModelNames(NamedTuple):
    """The names that statsmodels' ``summary_col`` reads from a model."""

    endog_names: str
    exog_names: list[str]


class Results(Tabulable):
    """The interface of every kind of result, with statsmodels' names.

    The ``fit_*`` functions, `contrast` and `standardized` return this class or a subclass.
    Results are immutable, and their attributes are copies.
    """

    __slots__ = ("_estimand", "_model")
    _estimand: Estimand
    _model: Any

    def __init__(self, estimand: Estimand, model: Any = None) -> None:
        object.__setattr__(self, "_estimand", estimand)
        object.__setattr__(self, "_model", model)
        # Computed now, so that any error is raised by the call that the user made.
        _ = estimand.estimates
        _ = estimand.warnings

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("Results cannot be changed. For another method, call using().")

    __delattr__ = __setattr__

    def __getattr__(self, name: str) -> NoReturn:
        if name != "interactions":
            # The lookup fails again, with the message of any property that refused.
            object.__getattribute__(self, name)
        raise AttributeError(
            "Only the results of fit() have interactions(). To see how another estimand varies "
            "with a covariate, divide that covariate into groups, and call "
            "fit_many(..., by=).heterogeneity()."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._estimand, self._model)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _table_fits(self) -> list[AnyFit]:
        return [TableFit.of(Title(), self._estimand)]

    def _derive(self, estimand: Estimand) -> "Results":
        """The results for a function of these estimates, such as a ratio or a contrast."""
        if estimand.measure.scale.log:
            return RelativeEffects(estimand)
        return Results(estimand)

    @property
    def _estimates(self) -> Estimates:
        return self._estimand.estimates

    def _per_effect(self, values: Array) -> pd.Series:
        return pd.Series(values, term_index(self._estimates.terms).copy(deep=True), copy=True)

    @property
    def model(self) -> Any:
        """The `RegressionAdjustment` that was fitted.

        For any results but those of `ratereg.fit`, the object has only ``endog_names`` and
        ``exog_names``.
        """
        if self._model is not None:
            return self._model
        return ModelNames(self._estimates.fit.info.outcome, list(self._estimates.terms))

    @property
    def params(self) -> pd.Series:
        """The estimates, named ``treat`` for a 0/1 or boolean treatment, else ``arm[T.label]``."""
        return self._per_effect(self._estimates.value)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which are zero for a constant outcome or an exact fit."""
        return self._per_effect(self._estimates.std_error)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors; NaN where a standard error is zero."""
        return self._per_effect(self._estimates.statistic)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis of no average effect."""
        return self._per_effect(self._estimates.p_value)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate; infinite for the normal distribution."""
        return self._per_effect(self._estimates.df)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimates.fit.info.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values, zero weights or incomplete strata."""
        return self._estimates.fit.info.n_dropped

    @property
    def estimator(self) -> str:
        """The estimator's name."""
        return self._estimates.fit.method.estimator

    @property
    def cov_type(self) -> str:
        """The standard error's name."""
        return self._estimates.fit.method.cov_type

    @property
    def dist(self) -> str:
        """The reference distribution's name."""
        return self._estimates.fit.method.dist

    @property
    def notes(self) -> list[str]:
        """The text of every warning about these results, and of any other note in the summary."""
        return [note.text for note in self._estimand.warnings]

    @property
    def arm_means(self) -> pd.Series:
        """The estimated mean of all units under each arm, control first.

        For other estimands these are the rates, quantiles, RMSTs or risks. Only results that are
        differences of such values have this attribute.
        """
        if not self._estimand.compares_means:
            raise AttributeError(f"The {self._estimates.measure.phrase} has no arm_means.")
        return pd.Series(
            self._estimand.working_fit.arm_means()[0], arm_index(self._estimates.fit.info)
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``, in the columns 0 and 1."""
        limits = np.column_stack(self._estimates.interval(alpha))
        return pd.DataFrame(limits, list(self._estimates.terms))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = list(self._estimates.terms)
        return pd.DataFrame(self._estimand.covariance, names, names, copy=True)

    def using(
        self: R,
        *,
        estimator: str | None = None,
        cov_type: str | None = None,
        dist: str | None = None,
        use_correction: bool | None = None,
        target: str | None = None,
    ) -> R:
        """The same analysis under another method, without encoding the data again.

        The result is that of the original call with these arguments of `ratereg.fit` changed. The
        options that you chose in that call still hold, and the defaults follow the new estimator.
        A Dask frame is read again only for ``ridge``, a population or a complier effect.
        """
        changed = refit(
            self,
            estimator=estimator,
            cov_type=cov_type,
            dist=dist,
            use_correction=use_correction,
            target=target,
        )
        return issue_warnings(changed, derived_from=self)

    def contrast(self, contrasts: Any) -> "Results":
        """Estimate linear combinations of the effects, such as one treated arm against another.

        Parameters
        ----------
        contrasts : dict, str, list of str or array_like
            Each contrast is written as for statsmodels' ``t_test``, such as
            ``"arm[T.high] - arm[T.low]"``, or is a list with a coefficient for each effect, or a
            dict or Series of coefficients by the effects' names. The keys of an outer dict name
            the contrasts. A constant on the right of ``=`` is subtracted.
            Ratios are combined on the log scale, so that a difference of two gives their ratio.

        Returns
        -------
        Results
        """
        return issue_warnings(combine(self, contrasts, self._estimates), derived_from=self)

    def standardized(self) -> "Results":
        """Divide the effects by the standard deviation of the outcome in the control arm.

        The standard deviation has ``ddof=1`` and any weights. It is treated as known, so the
        t-statistics and p-values do not change.

        Returns
        -------
        Results
        """
        return issue_warnings(standardize(self), derived_from=self)

    def relative(self, kind: str = "ratio") -> "RelativeEffects":
        """Divide each treated arm's mean by the control's, for a risk ratio or a lift.

        The means are adjusted by the fit's estimator. The interval comes from the delta method on
        the log scale. A ratio is not unbiased, even with an unbiased estimator of the means.

        Parameters
        ----------
        kind : {"ratio", "lift", "odds"}, default "ratio"
            A ratio needs means of the same sign. A lift is the ratio less one: 0.033 in ``params``
            is printed as +3.3%. The odds ratio is the marginal one, not the conditional odds ratio
            of a logistic regression.

        Returns
        -------
        RelativeEffects
        """
        return issue_warnings(divide_by_control(self, kind), derived_from=self)

    def test(self, null: Any = None, alternative: str = "two-sided") -> pd.DataFrame:
        """Test each estimate against a margin, as for non-inferiority, equivalence or a guardrail.

        A one-sided p-value is the level at which that end of the confidence interval reaches the
        null value. So the test follows ``dist``, and a ratio or a lift is tested on the log scale.

        Parameters
        ----------
        null : float, tuple or dict, optional
            The null value, in the units of ``params``; by default that of no effect. A tuple
            ``(low, high)`` tests equivalence by two one-sided tests (TOST), with the alternative
            that the effect lies between the two. A dict gives either for some estimates, by name.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            Where the effect lies relative to ``null``, if the test rejects. For non-inferiority
            when more is better, give a margin below no effect, and ``"greater"``.

        Returns
        -------
        DataFrame
            A row for each estimate, with ``estimate``, ``null`` (or ``null_low`` and
            ``null_high``), ``alternative``, ``statistic``, ``df`` and ``p_value``. For equivalence,
            the statistic is that of the larger p-value. The results of `ratereg.fit_bounds` have
            one row, for the effect itself, with no estimate or statistic.

        Examples
        --------
        >>> import ratereg
        >>> from causaldata import nsw_mixtape
        >>> res = ratereg.fit("re78 ~ treat", nsw_mixtape.load_pandas().data)
        >>> res.test(null=-500, alternative="greater")["p_value"].round(5).to_dict()
        {'treat': 0.00035}
        """
        frame, notes = margin_tests(self._estimand, null, alternative)
        warn(notes)
        return frame

    def mde(
        self, power: float = USUAL_POWER, alpha: float = 0.05, nobs: float | None = None
    ) -> pd.Series:
        """The minimum detectable effect: the least that a two-sided test finds with this power.

        It is ``(t[1 - alpha / 2] + t[power]) * bse``, with the standard error and the degrees of
        freedom as observed. So it makes no allowance for a standard error that changes with the
        effect, as that of a risk or of a ratio does. For a one-sided test, double ``alpha``.

        Parameters
        ----------
        power : float, default 0.8
        alpha : float, default 0.05
        nobs : float, optional
            The number of rows, in all arms together, of another experiment with the same design,
            shares and cluster sizes. The standard errors are scaled by ``sqrt(self.nobs / nobs)``.

        Returns
        -------
        Series
            In the units of ``params``. For a ratio or a lift this is a rise; the fall that is as
            easy to detect has the inverse ratio.

        Examples
        --------
        >>> import ratereg
        >>> from causaldata import nsw_mixtape
        >>> res = ratereg.fit("re78 ~ treat", nsw_mixtape.load_pandas().data)
        >>> res.mde().round().tolist(), res.mde(nobs=4 * res.nobs).round().tolist()
        ([1884.0], [942.0])
        """
        check_power_options(power, alpha, nobs)
        effects, notes = detectable_effects(self._estimates, power, alpha, nobs)
        warn(notes)
        return effects

    def _other_estimators(self) -> tuple[list[Estimates], list[Note]]:
        """The other estimators that the summary lists, and the warnings about them."""
        return [], []

    def summary(
        self, yname: str | None = None, *, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The design, the estimates and the notes; for `ratereg.fit`, every estimator's result.

        Parameters
        ----------
        yname : str, optional
            Shown in place of the outcome's name.
        title : str, optional
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        others, warnings = self._other_estimators()
        return summarize(
            self._estimates,
            notes=[*self.notes, *(f"Other rows: {note.text}" for note in warnings)],
            others=others,
            available=self._estimand.fitted.available,
            components=self._estimand.components(),
            lines=self._estimand.summary_lines(alpha),
            yname=yname,
            title=title,
            alpha=alpha,
        )

    def to_latex(
        self,
        path: PathLike = None,
        *,
        standalone: bool = False,
        width: float | None = None,
        environment: str | None = None,
        **options: Any,
    ) -> str:
        """Short for ``ratereg.table(self, **options).to_latex(path, ...)``."""
        return table(self, **options).to_latex(
            path, standalone=standalone, width=width, environment=environment
        )


class RelativeEffects(Results):
    """Ratios of each treated arm to the control, as ``relative()`` or a hazard ratio gives.

    ``params`` and ``conf_int()`` are ratios or, for a lift, ratios less one. ``bse``, ``tvalues``
    and ``cov_params()`` are those of the ratio's logarithm, so ``pvalues`` test a ratio of one.
    """

    __slots__ = ()


# These are functions, so that the package can use them without adding to the public methods. Those
# that make new results issue no warnings, so that `ManyFits` can gather those of all its fits.


def estimand_of(results: Results) -> Estimand:
    """The estimand that the results wrap."""
    return results._estimand


def issue_warnings(results: R, derived_from: Results | None = None) -> R:
    """Issue the warnings that the user has not yet seen, and return the results."""
    seen = () if derived_from is None else estimand_of(derived_from).warnings
    warn(note for note in estimand_of(results).warnings if note not in seen)
    return results


def refit(results: R, **choices: Any) -> R:
    """`Results.using`, where a choice of None is left as it was."""
    changes = {name: value for name, value in choices.items() if value is not None}
    return type(results)(estimand_of(results).using(**changes), results._model)


def combine(results: Results, contrasts: Any, written_for: Estimates) -> Results:
    """`Results.contrast`, for contrasts that refer to the terms of ``written_for``."""
    return results._derive(read_contrasts(estimand_of(results), contrasts, written_for))


def standardize(results: Results) -> Results:
    """`Results.standardized`."""
    base = estimand_of(results)
    return results._derive(Standardized(base.fitted, base))


def divide_by_control(results: Results, kind: str) -> RelativeEffects:
    """`Results.relative`."""
    ratio_class = RATIOS[choose("kind", kind, RATIOS)]
    base = estimand_of(results)
    if not base.compares_means:
        base.refuse("relative()")
    ratios = results._derive(ratio_class(base.fitted, base))
    assert isinstance(ratios, RelativeEffects)
    return ratios
