"""The results of `ratereg.fit_many`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, attempt, listing, warn
from .._base.options import Seed
from .._estimands.base import Estimand
from .._hypotheses.heterogeneity import equal_effects
from .._hypotheses.margins import TWO_SIDED, in_column_order, margin_tests
from .._hypotheses.multiplicity import read_test_options
from .._hypotheses.power import USUAL_POWER, check_power_options, detectable_effects
from .._resampling.execution import Execution
from .._tables.gather import AnyFit, FailedFit, TableFit, Tabulable
from .._tables.record import Record
from .._tables.table import table
from .attempts import FitAttempt, describe_fits, different_controls, refuse_if_all_failed
from .base import Results, combine, divide_by_control, estimand_of, refit, standardize
from .gathered_warnings import gathered_warnings, warnings_by_fit
from .to_pandas import TIDY_COLUMNS, tidy_rows


class ManyFits(Mapping[Any, Any], Tabulable):
    """The results of `ratereg.fit_many`: an immutable mapping.

    The keys are the outcomes' names or, with ``by=``, pairs of a name and a subgroup's label. The
    values are the results of each fit. The methods `relative`, `standardized`, `contrast` and
    `using` apply to every fit, and give another such mapping; a fit for which that is impossible is
    left out with a warning. `test` and `mde` give a row for each effect of each fit.
    """

    def __init__(
        self,
        attempts: list[FitAttempt],
        subgroup_codes: Array | None,
        deferred_warnings: Sequence[Note] = (),
    ) -> None:
        self._deferred_warnings = deferred_warnings
        self._attempts = attempts
        self._codes = subgroup_codes
        self._fits = [fit for fit in attempts if fit.succeeded]
        self._results = {fit.key: fit.results for fit in self._fits}

    def _issue_deferred_warnings(self) -> None:
        warn(self._deferred_warnings)
        self._deferred_warnings = ()

    def __contains__(self, key: Any) -> bool:
        return key in self._results

    def __getitem__(self, key: Any) -> Any:
        if key in self._results:
            self._issue_deferred_warnings()
            return self._results[key]
        if reasons := [failure.results for failure in self._attempts if failure.key == key]:
            raise KeyError(f"{key!r} could not be estimated: {reasons[0]}")
        raise KeyError(f"{key!r} is not a fit. The keys are {listing(self._results, most=10)}.")

    def __getattr__(self, name: str) -> NoReturn:
        hint = " Use ratereg.table(fits) or fits.to_frame(), or take one fit by its key."
        raise AttributeError(f"The results of fit_many have no {name!r}.{hint}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return repr(table(self, layout="outcomes"))

    def _repr_html_(self) -> str:
        return table(self, layout="outcomes").to_html()

    def _table_fits(self) -> list[AnyFit]:
        estimates = [fit.estimand.estimates for fit in self._fits]
        with_most_arms = max(estimates, key=lambda result: len(result.fit.info.arms))
        measures = frozenset(result.measure.name for result in estimates)
        fits: list[AnyFit] = []
        for fit in self._attempts:
            title = fit.title._replace(family=measures)
            if fit.succeeded:
                fits.append(TableFit.of(title, fit.estimand))
            else:
                fits.append(FailedFit(title, Record.blank(str(fit.name), like=with_most_arms)))
        return fits

    def _subgroup_codes(self) -> Array | None:
        return self._codes

    def _apply(self, derive: Callable[[Results], Results]) -> "ManyFits":
        """Derive new results from each fit, and issue the new warnings together."""
        derived = [fit._replace(results=attempt(derive, fit.results)) for fit in self._fits]
        refuse_if_all_failed(derived)
        self._issue_deferred_warnings()
        warn(gathered_warnings(derived, earlier=self._fits))
        by_key = {fit.key: fit for fit in derived}
        return ManyFits([by_key.get(fit.key, fit) for fit in self._attempts], self._codes)

    def relative(self, kind: str = "ratio") -> "ManyFits":
        """Each fit's ratios, lifts or odds ratios; see `Results.relative`."""
        return self._apply(partial(divide_by_control, kind=kind))

    def standardized(self) -> "ManyFits":
        """Each fit's effects over its own control arm's SD; see `Results.standardized`."""
        return self._apply(standardize)

    def contrast(self, contrasts: Any) -> "ManyFits":
        """The same contrasts in each fit; see `Results.contrast`."""
        # The contrasts refer to the effects of a fit that has all arms, as a subgroup may not.
        estimates = [fit.estimand.estimates for fit in self._fits]
        with_most_terms = {}
        for result in sorted(estimates, key=lambda result: len(result.terms)):
            with_most_terms[result.fit.info.treatment, result.fit.info.outcome] = result

        def derive(results: Results) -> Results:
            info = estimand_of(results).fitted.info
            return combine(results, contrasts, with_most_terms[info.treatment, info.outcome])

        return self._apply(derive)

    def using(
        self,
        *,
        estimator: str | None = None,
        cov_type: str | None = None,
        dist: str | None = None,
        use_correction: bool | None = None,
        target: str | None = None,
    ) -> "ManyFits":
        """Each fit under another method; see `Results.using`. A fit that failed is not retried."""
        derive = partial(
            refit,
            estimator=estimator,
            cov_type=cov_type,
            dist=dist,
            use_correction=use_correction,
            target=target,
        )
        return self._apply(derive)

    def to_frame(
        self,
        adjust: str | None = None,
        *,
        alpha: float = 0.05,
        reps: int | str | None = None,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """One row for each outcome, subgroup and effect that was estimated.

        Parameters
        ----------
        adjust : {"holm", "hochberg", "westfall-young", "bh", "by", "sharpened"}, optional
            Adjust the p-values, with all rows as one family. The first three methods control the
            familywise error rate, and the others the false discovery rate. ``"westfall-young"``
            re-randomizes treatment, which gains power when outcomes are correlated. ``"sharpened"``
            gives Anderson's (2008) q-values, which can be below the unadjusted p-values.
        alpha : float, default 0.05
            The intervals, which are not adjusted, have level ``1 - alpha``.
        reps, seed, executor, progress
            For ``"westfall-young"``, as in a fit's ``randomization_test``.

        Returns
        -------
        DataFrame
            With ``outcome``, ``group``, the columns of a fit's ``compare()``, ``control_mean``
            (as observed, with any weights), ``nobs`` and, if asked for, ``p_adjusted``. For a
            ratio or a lift, ``std_error`` is that of the ratio's logarithm.
        """
        adjustment, _ = read_test_options(adjust, reps, seed, Execution(executor, progress))
        self._issue_deferred_warnings()
        rows = []
        for fit in self._fits:
            result = fit.estimand.estimates
            of_fit = result.observed.mean[0], result.fit.info.nobs
            rows += [(fit.name, fit.group, *row, *of_fit) for row in tidy_rows(result, alpha)]
        columns = ["outcome", "group", *TIDY_COLUMNS, "control_mean", "nobs"]
        frame = pd.DataFrame(rows, columns=columns)
        if adjustment:
            frame["p_adjusted"] = np.concatenate(
                adjustment.adjusted_p_values([fit.estimand for fit in self._fits])
            )
        return frame

    def _of_each_fit(
        self, compute: Callable[[FitAttempt], tuple[Any, list[Note]]]
    ) -> tuple[pd.DataFrame, Any]:
        """Compute a Series or frame by term for each fit, and issue the warnings together.

        Returns the outcome, subgroup and term of each row, and the rows of all fits.
        """
        labels = []
        pieces = []
        found = []
        for fit in self._fits:
            computed = attempt(compute, fit)
            if isinstance(computed, ValueError):
                raise ValueError(f"For {fit.describe()}: {computed}")
            piece, notes = computed
            labels += [(fit.name, fit.group, term) for term in piece.index]
            pieces.append(piece)
            found.append((fit, notes))
        self._issue_deferred_warnings()
        warn(warnings_by_fit(found))
        rows = pd.concat(pieces, ignore_index=True)
        return pd.DataFrame(labels, columns=["outcome", "group", "term"]), rows

    def test(self, null: Any = None, alternative: Any = "two-sided") -> pd.DataFrame:
        """Test each estimate against a margin; see `Results.test`.

        Parameters
        ----------
        null, alternative
            Each is one value for all fits, or a dict by outcome. An outcome that a dict leaves out
            gets the default, so that a scorecard can have margins for its guardrails alone.

        Returns
        -------
        DataFrame
            With the rows of `to_frame`, its columns ``outcome``, ``group`` and ``term``, and the
            columns of `Results.test`. The p-values are not adjusted for multiple testing.
        """
        names = list(dict.fromkeys(fit.name for fit in self._attempts))
        nulls = _by_outcome("null", null, names, default=None)
        alternatives = _by_outcome("alternative", alternative, names, default=TWO_SIDED)
        labels, tests = self._of_each_fit(
            lambda fit: margin_tests(fit.estimand, nulls[fit.name], alternatives[fit.name])
        )
        return labels.join(in_column_order(tests))

    def mde(
        self, power: float = USUAL_POWER, alpha: float = 0.05, nobs: float | None = None
    ) -> pd.Series:
        """Each fit's minimum detectable effects; see `Results.mde`.

        With ``by=``, ``nobs`` is the number of rows of each subgroup.

        Returns
        -------
        Series
            Indexed by ``outcome``, with ``by=`` also by ``group``, and by ``term``.
        """
        check_power_options(power, alpha, nobs)
        labels, effects = self._of_each_fit(
            lambda fit: detectable_effects(fit.estimand.estimates, power, alpha, nobs)
        )
        if not self._attempts[0].title.group:
            labels = labels.drop(columns="group")
        return effects.set_axis(pd.MultiIndex.from_frame(labels))

    def heterogeneity(self) -> pd.DataFrame:
        """Test that each effect is the same in all subgroups.

        Wald's statistic is referred to Welch's F distribution or, if clusters span subgroups, to
        Hotelling's. Ratios are compared on the log scale. A subgroup whose standard error is zero
        is left out, with a warning.

        Returns
        -------
        DataFrame
            With ``outcome``, ``term``, Wald's ``statistic``, its ``df``, the ``p_value`` and the
            denominator degrees of freedom ``df_denom``.
        """
        if not self._attempts[0].title.group:
            raise ValueError("heterogeneity() compares subgroups. Pass by= to fit_many().")
        if notes := different_controls(self._attempts):
            raise ValueError(notes[0].text)
        self._issue_deferred_warnings()
        columns = ["outcome", "term", "statistic", "df", "p_value", "df_denom"]
        frame = pd.DataFrame(list(_heterogeneity_rows(self._fits)), columns=columns)
        messages = _heterogeneity_warnings(self._fits, frame)
        warn(Note("heterogeneity untested", message) for message in messages)
        return frame


def _by_outcome(option: str, given: Any, names: list[Any], default: Any) -> dict[Any, Any]:
    """Each outcome's value of an option that is one value for all, or a dict by outcome."""
    if not isinstance(given, Mapping | pd.Series):
        return dict.fromkeys(names, given)
    by_name = dict(given.items())
    if unknown := [key for key in by_name if key not in names]:
        raise ValueError(
            f"{option}= has the key {unknown[0]!r}, which names no outcome. Use {listing(names)}."
        )
    return dict.fromkeys(names, default) | by_name


def _heterogeneity_rows(fits: list[FitAttempt]) -> Iterator[tuple[Any, ...]]:
    """For each effect on each outcome: the outcome, the term, and the result of its test."""
    terms: dict[tuple[Any, Any], str] = {}
    subgroups: dict[tuple[Any, Any], list[tuple[Estimand, int]]] = {}
    for fit in fits:
        result = fit.estimand.estimates
        for k, key in enumerate(result.keys):
            terms.setdefault((fit.name, key), result.terms[k])
            if result.std_error[k] > 0:
                subgroups.setdefault((fit.name, key), []).append((fit.estimand, k))
    for (name, key), term in terms.items():
        yield name, term, *equal_effects(subgroups.get((name, key), []))


def _heterogeneity_warnings(fits: list[FitAttempt], tests: pd.DataFrame) -> Iterator[str]:
    """Warn of subgroups whose standard errors are invalid or absent, and of missing tests."""
    invalid = []
    advice = "Merge some subgroups"
    left_out = []
    for fit in fits:
        result = fit.estimand.estimates
        if result.annotations.interval_warning:
            invalid.append(fit)
            if instead := result.annotations.valid_instead:
                advice = f"Merge some subgroups, or compare {instead}"
        if not (result.std_error > 0).all():
            left_out.append(fit)
    if invalid:
        yield (
            f"The standard errors of {describe_fits(invalid)} are not valid (see their notes), "
            f"so neither is the test. {advice}."
        )
    if left_out:
        yield (
            f"The test leaves out {describe_fits(left_out)}, where a standard error is zero or "
            "missing. It says nothing of the effect there."
        )
    untested = tests["outcome"][tests["p_value"].isna()].unique()
    if len(untested):
        yield (
            f"The subgroups of {listing(untested)} cannot be compared where the p-value is "
            "missing: only one has an effect with a standard error, or they share too few "
            "clusters. Merge some subgroups."
        )
