"""The results of the studentized randomization (permutation) test."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import warn
from .._base.options import Seed, check_alpha, check_seed
from .._fitting.fitted import FittedExperiment
from .._fitting.fixed_weights import weight_warnings
from .._methods.assignments import Reps
from .._render.document import Document, Grid, Row, integer, number
from .._render.plain_text import Displayable
from .execution import Execution
from .inversion import Inversion
from .sharp_null import NullDraws, SharpNull
from .simulate import per_effect


class _EffectTest(NamedTuple):
    """The test of one effect; ``statistics`` has the t statistic under each assignment."""

    null: SharpNull
    draws: NullDraws
    statistics: Array
    p_value: float

    @property
    def exact(self) -> bool:
        return self.null.assignments.seed is None


def _run_test(null: SharpNull, execution: Execution) -> _EffectTest:
    draws = null.draw(execution)
    statistics = null.statistic(draws.error, draws.std_error)
    return _EffectTest(null, draws, statistics, null.p_value(statistics))


def _summary_row(name: str, test: _EffectTest) -> Row:
    null = test.null
    estimate, std_error = null.observed
    return Row(
        [
            name,
            number(estimate, 4, scale=std_error, width=9),
            number(null.value, 4, scale=std_error, width=9),
            number(null.observed_statistic(), 3, tiny=False, width=7),
            number(test.p_value, 4, scale=1),
            integer(null.assignments.reps),
            "all" if test.exact else "random",
        ]
    )


class RandomizationTest(Displayable):
    """A two-sided randomization (permutation) test, from ``res.randomization_test()``.

    The test is exact for the sharp null hypothesis of a constant effect, and is valid for the
    average effect in large samples. Each effect is tested without assumptions about other arms.

    If the fit has one effect, `pvalue`, `statistic`, `reps` and `exact` are scalars. If the fit has
    several effects, they are Series.

    See Also
    --------
    ratereg.RegressionAdjustmentResults.randomization_test

    References
    ----------
    Wu and Ding (2021), *Journal of the American Statistical Association* 116, 1898–1913.
    """

    def __init__(
        self, fitted: FittedExperiment, value: Any, reps: Reps, seed: Seed, execution: Execution
    ) -> None:
        data = fitted.original.require_data("randomization_test()")
        fitted = fitted.for_sample()
        self._method = fitted.method
        self._names = list(fitted.estimates.terms)
        self._seed = check_seed(seed)
        values = per_effect("value", value, self._names)
        nulls = []
        for k, contrast in enumerate(np.eye(len(self._names))):
            # Effect k compares arm k + 1 with the control, and all other arms keep their units.
            tested_arms = (0, k + 1)
            assignments = fitted.original.design.assignments(data, reps, self._seed, tested_arms)
            nulls.append(SharpNull(fitted, contrast, assignments, values[k]))
        self._warnings = weight_warnings(data)
        warn(self._warnings)
        self._tests = [_run_test(null, execution) for null in nulls]

    def _scalar_or_series(self, values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else pd.Series(values, self._names)

    @property
    def pvalue(self) -> Any:
        """The share of assignments whose statistic is at least as extreme as the observed one.

        If the assignments were drawn at random, the p-value is ``(1 + count) / (1 + reps)``.
        """
        return self._scalar_or_series([test.p_value for test in self._tests])

    @property
    def statistic(self) -> Any:
        """The observed estimate minus the null value, divided by the standard error."""
        return self._scalar_or_series([test.null.observed_statistic() for test in self._tests])

    @property
    def reps(self) -> Any:
        """The number of assignments."""
        return self._scalar_or_series([test.null.assignments.reps for test in self._tests])

    @property
    def exact(self) -> Any:
        """Whether all possible assignments were enumerated."""
        return self._scalar_or_series([test.exact for test in self._tests])

    @property
    def draws(self) -> pd.DataFrame:
        """The statistic under each assignment, with one column per effect, padded with NaN."""
        columns = {
            name: pd.Series(test.statistics, copy=True)
            for name, test in zip(self._names, self._tests, strict=True)
        }
        return pd.DataFrame(columns)

    def conf_int(
        self, alpha: float = 0.05, *, executor: Executor | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """The smallest interval that holds all constant effects not rejected at level ``alpha``.

        The interval uses the same assignments as the test, and takes about twice as long; with
        ``dbHC3`` and strata or several arms, longer. For ``ridge``, which is not linear in the
        outcome, it takes about 25 times as long. A limit is
        infinite if a value 1,024 standard errors from the estimate is still not rejected, as
        happens when there are too few assignments for this level.

        Parameters
        ----------
        alpha : float, default 0.05
        executor, progress
            As in `ratereg.simulate`.

        Returns
        -------
        DataFrame
            The limits of each effect, in the columns 0 and 1.
        """
        alpha = check_alpha(alpha)
        execution = Execution(executor, progress)
        rows = []
        for test in self._tests:
            low, high = Inversion(test.null, alpha, execution).limits(test.draws)
            # Because of ties, the test can accept the tested value and reject the values around it.
            if test.p_value > alpha:
                low = min(low, test.null.value)
                high = max(high, test.null.value)
            rows.append([low, high])
        return pd.DataFrame(rows, self._names)

    def _document(self) -> Document:
        rows = [
            _summary_row(name, test) for name, test in zip(self._names, self._tests, strict=True)
        ]
        method = self._method
        note = (
            "The null hypothesis is that every unit's effect equals the null value. The statistic "
            f"uses the {method.estimator} estimate and the {method.cov_type} standard error."
        )
        if not all(test.exact for test in self._tests):
            note += f" The seed is {self._seed}."
        header = ["", "coef", "null", "t", "p-value", "reps", ""]
        notes = [note, *(warning.text for warning in self._warnings)]
        return Document([Grid([header], rows, "lrrrrrl")], "Randomization Test", notes, wide=True)
