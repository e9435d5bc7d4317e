"""The studentized randomization (permutation) test, and the interval that inverts it."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array, dot
from .._base.messages import warn
from .._base.options import Seed, check_alpha, check_seed
from .._fitting.estimates import Estimates
from .._fitting.fitted import Effects, FittedExperiment
from .._fitting.fixed_weights import weight_warnings
from .._methods.assignments import Assignments
from .._render.document import Document, Grid, Row, integer, number
from .._render.plain_text import Displayable
from .batches import Job, run_job
from .execution import Execution
from .simulate import impute, per_effect

# Statistics within this relative distance differ only by rounding error, and count as ties.
_TIE_TOLERANCE = 1e-9
# Distances from the estimate, in standard errors, at which to look for a confidence limit.
_FINE_GRID = np.concatenate([np.arange(0, 8, 0.1), np.geomspace(8, 1024, 29)])
_COARSE_GRID = np.array([0, 1, 2, 3, 4, 8, 32, 1024.0])
# The relative width at which the bisection for a confidence limit stops.
_PRECISION = 1e-6

# An accepted and a rejected null value, between which a confidence limit lies.
Bracket = tuple[float, float]


class NullDraws(NamedTuple):
    """The results of refitting under each assignment, given a sharp null hypothesis.

    Attributes
    ----------
    error, std_error : ndarray
        The estimate minus the null value, and the estimate's standard error.
    fallback : bool
        Whether LD-HC3 replaced a dbHC3 variance in any assignment.
    """

    error: Array
    std_error: Array
    fallback: bool


def contrast_of(r: Array, effects: Effects | Estimates) -> tuple[Array, Array]:
    """The estimate of ``r @ effects`` and its standard error, in one fit or in each refit."""
    return effects.estimate @ r, np.sqrt(np.maximum(dot(r @ effects.cov, r), 0))


class SharpNull(NamedTuple):
    """The hypothesis that ``contrast @ effects`` equals ``value`` for every unit.

    Nothing is assumed of the arms outside the contrast, as ``assignments`` keeps their units in
    place. A value other than zero requires a contrast that selects one effect.
    """

    fitted: FittedExperiment
    contrast: Array
    assignments: Assignments
    value: float = 0.0

    @property
    def observed(self) -> tuple[float, float]:
        """The estimate and its standard error under the actual assignment."""
        estimate, std_error = contrast_of(self.contrast, self.fitted.estimates)
        return float(estimate), float(std_error)

    @property
    def _rounding_error(self) -> float:
        return float(np.abs(self.contrast) @ self.fitted.estimates.noise) + 1e-13 * abs(self.value)

    def job(self, outcomes: Array) -> Job:
        """The job of refitting these potential outcomes under each assignment."""
        # The test does not use degrees of freedom, and dist="normal" avoids computing them.
        method = self.fitted.method._replace(dist="normal")
        tested = partial(contrast_of, self.contrast)
        return Job(self.fitted.original, outcomes, self.assignments, [method], tested)

    def draw(self, execution: Execution) -> NullDraws:
        """Refit under each assignment."""
        data = self.fitted.original.require_data("randomization_test()")
        job = self.job(impute(data.y, data.arm, self.value * self.contrast))
        draws = run_job(job, execution)
        estimate, std_error = (draws[key] for key in job.draw_keys(job.methods[0])[:2])
        return NullDraws(estimate - self.value, std_error, bool(draws["fallback",].any()))

    def statistic(self, error: Array | float, std_error: Array | float) -> Array:
        """The t statistic: zero if ``error`` is rounding error, even if ``std_error`` is zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(error) <= self._rounding_error, 0.0, np.divide(error, std_error))

    def observed_statistic(self) -> float:
        """The t statistic under the actual assignment."""
        estimate, std_error = self.observed
        return float(self.statistic(estimate - self.value, std_error))

    def count_extreme(self, statistics: Array) -> int:
        """The number of ``statistics`` at least as large as the observed one in absolute value."""
        _, std_error = self.observed
        # The tolerance is both relative and absolute. Its cap matters only for a nearly exact fit.
        tie = min(_TIE_TOLERANCE + (self._rounding_error / std_error if std_error else 0), 1e-3)
        threshold = abs(self.observed_statistic()) * (1 - tie) - tie
        return int(np.count_nonzero(np.abs(statistics) >= threshold))

    def p_value(self, statistics: Array) -> float:
        """The p-value, given the statistic under each assignment."""
        return float(self.assignments.p_value(self.count_extreme(statistics)))


class _Inversion:
    """The search for the null values that a test accepts at level ``alpha``.

    A null value is given as ``steps``, its signed distance from the estimate in standard errors.
    """

    def __init__(self, null: SharpNull, alpha: float, execution: Execution) -> None:
        self.null, self.alpha, self.execution = null, alpha, execution
        y = null.fitted.original.require_data("conf_int()").y
        estimate, std_error = null.observed
        self.centre, self.scale = float(estimate), float(std_error or y.std() or 1.0)

    def limits(self, test_draws: NullDraws) -> list[float]:
        """The smallest and the largest accepted value, given the draws of the test itself."""
        linear = self.null.fitted.regression.linear
        brackets = self._linear(test_draws) if linear else map(self._nonlinear, (-1, 1))
        return [_shortest_decimal(*(self._at(steps).value for steps in b)) for b in brackets]

    def _at(self, steps: float) -> SharpNull:
        return self.null._replace(value=self.centre + steps * self.scale)

    def _draw(self, steps: float) -> NullDraws:
        return self._at(steps).draw(self.execution)

    def _accepts(self, steps: float, draws: NullDraws | Array | tuple[Array, Array]) -> bool:
        """Whether the test accepts a value, given each assignment's error and standard error."""
        null = self._at(steps)
        return null.p_value(null.statistic(draws[0], draws[1])) > self.alpha

    def _linear(self, test_draws: NullDraws) -> Iterator[Bracket]:
        """Bracket the lower and then the upper limit, for an estimator that is linear in y."""
        # Each draw's estimate is linear in the null value and its variance is quadratic, so runs at
        # three values determine the test at every value. The test's own run serves as one of the
        # three, unless the tested value is very far from the estimate.
        # The values are -4, 4 and the tested value, in standard errors from the estimate. Zero
        # replaces -4 or 4 if the tested value is too close to it.
        tested = (self.null.value - self.centre) / self.scale
        points = [-4.0, 4.0, tested if abs(tested) < 1e3 else 0.0]
        points[:2] = (steps if abs(steps - tested) > 2 else 0.0 for steps in points[:2])
        runs = [test_draws if steps == tested else self._draw(steps) for steps in points]
        powers = np.vander(points, 3, increasing=True)
        intercept, slope = np.linalg.solve(powers[:2, :2], [run.error for run in runs[:2]])
        variances = np.array([run.std_error**2 for run in runs])
        constant, linear, quadratic = np.linalg.solve(powers, variances)
        for term in (linear, quadratic):
            term[np.abs(term) < 1e-12 * constant] = 0

        def variance(steps: float) -> Array:
            return np.maximum(constant + steps * (linear + steps * quadratic), 0)

        def by_interpolation(steps: float) -> bool:
            return self._accepts(steps, (intercept + steps * slope, np.sqrt(variance(steps))))

        def by_refitting(steps: float) -> bool:
            return self._accepts(steps, self._draw(steps))

        # The variance is not quadratic where it is nearly zero, nor where LD-HC3 replaces dbHC3.
        # A replacement in one stratum, or caused by another arm, may not be visible in the total.
        result = self.null.fitted.estimates
        several_strata_or_arms = result.fit.design.counts.size > 2
        may_hide_fallback = result.fit.method.cov_type == "dbHC3" and several_strata_or_arms
        may_fall_back = may_hide_fallback or any(run.fallback for run in runs)
        for sign in (-1, 1):
            accepted, rejected = _bracket_limit(by_interpolation, sign * _FINE_GRID)
            finite = np.isfinite(rejected)
            positive = variances.all() and (variance(accepted) > 1e-6 * variances.max(0)).all()
            reliable = finite and positive and not may_fall_back
            # Check an unreliable bracket by refitting. If it is wrong, search again by refitting.
            if not reliable and (not by_refitting(accepted) or (finite and by_refitting(rejected))):
                accepted, rejected = _bracket_limit(by_refitting, sign * _COARSE_GRID)
            yield accepted, rejected

    def _nonlinear(self, sign: int) -> Bracket:
        """Bracket the limit on the side of ``sign``, for an estimator that is not linear in y.

        Between two null values each draw is nearly linear, so interpolation suggests which value to
        try next, and few runs are needed. The distance ``near`` is accepted and ``far`` rejected.
        """
        run = cache(lambda distance: np.array(self._draw(sign * distance)[:2]))

        def by_refitting(distance: float) -> bool:
            return self._accepts(sign * distance, run(distance))

        def by_interpolation(near: float, far: float, distance: float) -> bool:
            fraction = (distance - near) / (far - near)
            return self._accepts(sign * distance, run(near) + fraction * (run(far) - run(near)))

        near, far = _bracket_limit(by_refitting, _COARSE_GRID, precision=np.inf)
        while _PRECISION * max(near, 1) < (width := far - near) < np.inf:
            guess = _bracket_limit(partial(by_interpolation, near, far), np.array([near, far]))
            for distance in (*guess, None):
                # Also try the midpoint if the guess did not halve the bracket.
                if distance is None and far - near > width / 2:
                    distance = (near + far) / 2
                if distance is not None and near < distance < far:
                    near, far = (distance, far) if by_refitting(distance) else (near, distance)
        return sign * near, sign * far


def _bracket_limit(
    accepts: Callable[[float], bool], grid: Array, precision: float = _PRECISION
) -> Bracket:
    """Find the last accepted point of a grid, and bisect between that point and the next.

    Returns an accepted and a rejected point. The rejected point is infinite if the end of the grid
    is accepted. The first grid point is assumed to be accepted.
    """
    last = next((k for k in reversed(range(1, len(grid))) if accepts(grid[k])), 0)
    if last == len(grid) - 1:
        return grid[-1], grid[-1] * np.inf
    accepted, rejected = grid[last], grid[last + 1]
    while abs(rejected - accepted) > precision * max(abs(accepted), 1):
        middle = (accepted + rejected) / 2
        accepted, rejected = (middle, rejected) if accepts(middle) else (accepted, middle)
    return accepted, rejected


def _shortest_decimal(accepted: float, rejected: float) -> float:
    """Round a confidence limit to the fewest digits that the width of its bracket allows.

    The result may lie outside the bracket by half of that width.
    With a binary outcome the p-value jumps exactly at 0, and a limit of 7e-08 would mislead.
    """
    if np.isinf(rejected):
        return rejected
    middle, width = (accepted + rejected) / 2, abs(rejected - accepted)
    candidates = (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17)))
    return next(value for value in candidates if abs(value - middle) <= width)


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
        self, fitted: FittedExperiment, value: Any, reps: Any, seed: Seed, execution: Execution
    ) -> None:
        data, result = fitted.original.require_data("randomization_test()"), fitted.estimates
        self._names, self._seed = list(result.terms), check_seed(seed)
        values = per_effect("value", value, result.terms)
        design = fitted.original.design
        plans = [design.assignments(data, reps, self._seed, (0, k + 1)) for k in range(len(values))]
        self._warnings = weight_warnings(data)
        warn(self._warnings)
        self._nulls = [
            SharpNull(fitted, *null) for null in zip(np.eye(len(plans)), plans, values, strict=True)
        ]
        self._draws = [null.draw(execution) for null in self._nulls]
        self._statistics = [
            null.statistic(*draws[:2]) for null, draws in zip(self._nulls, self._draws, strict=True)
        ]
        self._p_values = list(map(SharpNull.p_value, self._nulls, self._statistics))

    def _per_effect(self, values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else pd.Series(values, self._names)

    @property
    def pvalue(self) -> Any:
        """The share of assignments whose statistic is at least as extreme as the observed one.

        If the assignments were drawn at random, the p-value is ``(1 + count) / (1 + reps)``.
        """
        return self._per_effect(self._p_values)

    @property
    def statistic(self) -> Any:
        """The observed estimate minus the null value, divided by the standard error."""
        return self._per_effect([null.observed_statistic() for null in self._nulls])

    @property
    def reps(self) -> Any:
        """The number of assignments."""
        return self._per_effect([null.assignments.reps for null in self._nulls])

    @property
    def exact(self) -> Any:
        """Whether all possible assignments were enumerated."""
        return self._per_effect([null.assignments.seed is None for null in self._nulls])

    @property
    def draws(self) -> pd.DataFrame:
        """The statistic under each assignment, with one column per effect, padded with NaN."""
        columns = zip(self._names, self._statistics, strict=True)
        return pd.DataFrame({name: pd.Series(values, copy=True) for name, values in columns})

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
        alpha, execution = check_alpha(alpha), Execution(executor, progress)
        rows = []
        for null, draws, p in zip(self._nulls, self._draws, self._p_values, strict=True):
            low, high = _Inversion(null, alpha, execution).limits(draws)
            # Because of ties, the test can accept the tested value and reject the values around it.
            rows.append([min(low, null.value), max(high, null.value)] if p > alpha else [low, high])
        return pd.DataFrame(rows, self._names)

    def _document(self) -> Document:
        rows = []
        for null, name, p in zip(self._nulls, self._names, self._p_values, strict=True):
            estimate, std_error = null.observed
            figures = [number(v, 4, std_error, width=9) for v in (estimate, null.value)]
            figures += [number(null.observed_statistic(), 3, tiny=False, width=7), number(p, 4, 1)]
            kind = "all" if null.assignments.seed is None else "random"
            rows.append(Row([name, *figures, integer(null.assignments.reps), kind]))
        method = self._nulls[0].fitted.method
        note = (
            "The null hypothesis is that every unit's effect equals the null value. The statistic "
            f"uses the {method.estimator} estimate and the {method.cov_type} standard error."
        )
        note += "" if np.all(self.exact) else f" The seed is {self._seed}."
        header = ["", "coef", "null", "t", "p-value", "reps", ""]
        notes = [note, *(warning.text for warning in self._warnings)]
        return Document([Grid([header], rows, "lrrrrrl")], "Randomization Test", notes, wide=True)
