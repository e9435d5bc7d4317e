"""The studentized randomization test, and the interval that inverts it."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import warn
from .._base.options import Seed, check_alpha, check_seed
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._report.document import Document, Grid, Row, integer, number
from .._report.render_text import Displayable
from .assignments import Assignments, plan_assignments
from .batches import Execution, make_job, run_job
from .fixed_weights import weight_warnings
from .simulate import impute, per_effect

# Statistics this close, relative to their size, are ties that rounding pulled apart.
_TIE_TOLERANCE = 1e-9
# Distances from the estimate, in standard errors, at which to look for the last value accepted.
_FINE_GRID = np.concatenate([np.arange(0, 8, 0.1), np.geomspace(8, 1024, 29)])
_COARSE_GRID = np.array([0, 1, 2, 3, 4, 8, 32, 1024.0])
_PRECISION = 1e-6

Bracket = tuple[float, float]


class NullDraws(NamedTuple):
    """Each assignment's estimate less the tested value, its error, and if dbHC3 ever gave way."""

    error: Array
    std_error: Array
    fallback: bool


@dataclass(frozen=True)
class SharpNull:
    """The tests of constant values of one effect, all on the same assignments."""

    fitted: FittedExperiment
    effect: int
    assignments: Assignments

    @property
    def result(self) -> Estimates:
        """The record of the real assignment."""
        return self.fitted.estimates

    def draw_all_effects(self, value: float, execution: Execution) -> NullDraws:
        """All effects under each assignment, if this one is ``value`` for every unit."""
        data = self.fitted.original.require_data("randomization_test()")
        effects = value * np.eye(len(data.info.effects))[self.effect]
        # The degrees of freedom play no part, so the cheapest distribution will do.
        method = self.result.method._replace(dist="normal")
        job = make_job(
            self.fitted.original, impute(data.y, data.arm, effects), self.assignments, [method]
        )
        draws = run_job(job, execution)
        estimate, std_error, _ = job.draw_keys(method)
        return NullDraws(
            draws[estimate] - effects, draws[std_error], bool(draws["fallback",].any())
        )

    def draw(self, value: float, execution: Execution) -> NullDraws:
        """The one effect under each assignment."""
        draws = self.draw_all_effects(value, execution)
        return NullDraws(
            draws.error[:, self.effect], draws.std_error[:, self.effect], draws.fallback
        )

    def _rounding_error(self, value: float) -> float:
        return float(self.result.noise[self.effect]) + 1e-13 * abs(value)

    def statistic(self, value: float, error: Any, std_error: Any) -> Array:
        """With no variance left, any real difference is infinitely many standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                np.abs(error) <= self._rounding_error(value), 0.0, np.divide(error, std_error)
            )

    def observed(self, value: float) -> float:
        """The statistic of the real assignment."""
        result, k = self.result, self.effect
        return float(self.statistic(value, result.estimate[k] - value, result.std_error[k]))

    def p_value(self, value: float, error: Array, std_error: Array) -> float:
        """The share of assignments at least as extreme."""
        return self.tail_probability(value, np.abs(self.statistic(value, error, std_error)))

    def tail_probability(self, value: float, magnitudes: Array) -> float:
        """The share of these statistics that reach the real one; a sample counts that one too."""
        se = self.result.std_error[self.effect]
        tie = min(_TIE_TOLERANCE + (self._rounding_error(value) / se if se else 0), 1e-3)
        threshold = abs(self.observed(value)) * (1 - tie) - tie
        as_extreme = np.count_nonzero(magnitudes >= threshold)
        is_sample = self.assignments.seed is not None
        return float((as_extreme + is_sample) / (len(magnitudes) + is_sample))

    def interval(
        self, alpha: float, tested: float, test_draws: NullDraws, execution: Execution
    ) -> list[float]:
        """The least and the greatest value that is not rejected, given the run at ``tested``."""
        centre = float(self.result.estimate[self.effect])
        y = self.fitted.original.require_data("conf_int()").y
        scale = float(self.result.std_error[self.effect] or y.std() or 1.0)

        def direct_p(steps: float) -> float:
            value = centre + steps * scale
            return self.p_value(value, *self.draw(value, execution)[:2])

        if not self.fitted.regression.linear:
            brackets = (
                self._nonlinear_limit(centre, sign * scale, alpha, execution) for sign in (-1, 1)
            )
            return [_shortest_decimal(*bracket) for bracket in brackets]

        # Each draw's estimate is linear in the value and its variance quadratic, so three runs
        # give the test at every value. The test itself was one of them, unless it is far off.
        tested_steps = (tested - centre) / scale
        points = [-4.0, 4.0, tested_steps if abs(tested_steps) < 1e3 else 0.0]
        points[:2] = (steps if abs(steps - tested_steps) > 2 else 0.0 for steps in points[:2])
        runs = [
            test_draws if s == tested_steps else self.draw(centre + s * scale, execution)
            for s in points
        ]
        powers = np.vander(points, 3, increasing=True)
        intercept, slope = np.linalg.solve(powers[:2, :2], [run.error for run in runs[:2]])
        variances = np.array([run.std_error**2 for run in runs])
        constant, linear, quadratic = np.linalg.solve(powers, variances)
        for term in (linear, quadratic):
            term[np.abs(term) < 1e-12 * constant] = 0

        def variance(steps: float) -> Array:
            return np.maximum(constant + steps * (linear + steps * quadratic), 0)

        def interpolated_p(steps: float) -> float:
            error = intercept + steps * slope
            return self.p_value(centre + steps * scale, error, np.sqrt(variance(steps)))

        # The variance is not quadratic where it is all but zero, nor where dbHC3 gives way to
        # LD-HC3, which in one stratum or for another arm's sake may not show in it.
        may_hide_fallback = (
            self.result.method.cov_type == "dbHC3" and self.result.design.counts.size > 2
        )
        is_quadratic = variances.all() and not (
            may_hide_fallback or any(run.fallback for run in runs)
        )
        limits = []
        for sign in (-1, 1):
            accepted, rejected = _bracket_limit(interpolated_p, alpha, sign * _FINE_GRID)
            # Otherwise the answer is checked, and sought again the slow way if it fails.
            reliable = (
                is_quadratic
                and np.isfinite(rejected)
                and (variance(accepted) > 1e-6 * variances.max(0)).all()
            )
            if not reliable and (
                direct_p(accepted) <= alpha
                or (np.isfinite(rejected) and direct_p(rejected) > alpha)
            ):
                accepted, rejected = _bracket_limit(direct_p, alpha, sign * _COARSE_GRID)
            limits.append(_shortest_decimal(centre + scale * accepted, centre + scale * rejected))
        return limits

    def _nonlinear_limit(
        self, centre: float, scale: float, alpha: float, execution: Execution
    ) -> Bracket:
        """`_bracket_limit` for an estimator that is not linear, as values and in few runs.

        Between two values each draw is nearly linear, which says where to try next.
        """
        runs = functools.cache(
            lambda steps: np.array(self.draw(centre + steps * scale, execution)[:2])
        )

        def direct_p(steps: float) -> float:
            return self.p_value(centre + steps * scale, *runs(steps))

        def interpolated_p(low: float, high: float, steps: float) -> float:
            fraction = (steps - low) / (high - low)
            return self.p_value(
                centre + steps * scale, *(runs(low) + fraction * (runs(high) - runs(low)))
            )

        accepted, rejected = _bracket_limit(direct_p, alpha, _COARSE_GRID, np.inf)
        while _PRECISION * max(accepted, 1) < (width := rejected - accepted) < np.inf:
            guess = _bracket_limit(
                partial(interpolated_p, accepted, rejected), alpha, np.array([accepted, rejected])
            )
            for steps in (*guess, None):
                # The middle is tried too if the guess did not halve the gap.
                if steps is None and rejected - accepted > width / 2:
                    steps = (accepted + rejected) / 2
                if steps is not None and accepted < steps < rejected:
                    accepted, rejected = (
                        (steps, rejected) if direct_p(steps) > alpha else (accepted, steps)
                    )
        return centre + scale * accepted, centre + scale * rejected


def _bracket_limit(
    p_value: Callable[[float], float], alpha: float, grid: Array, precision: float = _PRECISION
) -> Bracket:
    """The farthest step accepted, and one just beyond it that is rejected or is infinite."""
    last = next((k for k in reversed(range(1, len(grid))) if p_value(grid[k]) > alpha), 0)
    if last == len(grid) - 1:
        return grid[-1], grid[-1] * np.inf
    accepted, rejected = grid[last], grid[last + 1]
    while abs(rejected - accepted) > precision * max(abs(accepted), 1):
        middle = (accepted + rejected) / 2
        accepted, rejected = (middle, rejected) if p_value(middle) > alpha else (accepted, middle)
    return accepted, rejected


def _shortest_decimal(accepted: float, rejected: float) -> float:
    """The number of fewest digits at an edge.

    With a binary outcome the p-value jumps exactly at 0, and a limit of 7e-08 would mislead.
    """
    if np.isinf(rejected):
        return rejected
    middle, width = (accepted + rejected) / 2, abs(rejected - accepted)
    candidates = (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17)))
    return next(value for value in candidates if abs(value - middle) <= width)


class RandomizationTest(Displayable):
    """A two-sided randomization test, as ``res.randomization_test()`` makes it.

    Where the fit has one effect, `pvalue`, `statistic`, `reps` and `exact` are plain numbers;
    where it has several, they are Series.
    """

    def __init__(
        self, fitted: FittedExperiment, value: Any, reps: Any, seed: Seed, execution: Execution
    ) -> None:
        data, result = fitted.original.require_data("randomization_test()"), fitted.estimates
        self._names, self._seed = list(result.terms), check_seed(seed)
        self._values = per_effect("value", value, result.terms)
        plans = [plan_assignments(result.design, data, reps, self._seed, k) for k in result.treated]
        self._warnings = weight_warnings(data)
        warn(self._warnings)
        self._nulls = [SharpNull(fitted, k, plan) for k, plan in enumerate(plans)]
        self._draws = [null.draw(self._values[null.effect], execution) for null in self._nulls]
        tests = list(zip(self._nulls, self._values, self._draws, strict=True))
        self._p_values = [null.p_value(value, *draw[:2]) for null, value, draw in tests]
        self._statistics = [null.statistic(value, *draw[:2]) for null, value, draw in tests]

    def _per_effect(self, values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else pd.Series(values, self._names)

    @property
    def pvalue(self) -> Any:
        """The share of assignments at least as extreme, or ``(1 + count) / (1 + reps)``."""
        return self._per_effect(self._p_values)

    @property
    def statistic(self) -> Any:
        """The observed estimate less the tested value, over its standard error."""
        pairs = zip(self._nulls, self._values, strict=True)
        return self._per_effect([null.observed(value) for null, value in pairs])

    @property
    def reps(self) -> Any:
        """The number of assignments."""
        return self._per_effect([null.assignments.reps for null in self._nulls])

    @property
    def exact(self) -> Any:
        """Whether these are all the assignments there are."""
        return self._per_effect([null.assignments.seed is None for null in self._nulls])

    @property
    def draws(self) -> pd.DataFrame:
        """The statistic under each assignment, one column per effect, NaN past a column's end."""
        columns = zip(self._names, self._statistics, strict=True)
        return pd.DataFrame({name: pd.Series(values, copy=True) for name, values in columns})

    def conf_int(
        self, alpha: float = 0.05, *, executor: Executor | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """The range of constant effects that the test does not reject at level ``alpha``.

        It uses the test's own assignments, and takes about twice as long as the test; for
        ``ridge``, which is not linear in the outcome, about 25 times. A limit is infinite if a
        value 1,024 standard errors away is still not rejected, as happens when the assignments are
        too few for this level.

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
        for null, value, test_draws, p in zip(
            self._nulls, self._values, self._draws, self._p_values, strict=True
        ):
            low, high = null.interval(alpha, value, test_draws, execution)
            # Ties can make one value acceptable when its neighbours are not.
            rows.append([min(low, value), max(high, value)] if p > alpha else [low, high])
        return pd.DataFrame(rows, self._names)

    def _document(self) -> Document:
        rows = []
        for null, name, value, p in zip(
            self._nulls, self._names, self._values, self._p_values, strict=True
        ):
            estimate, se = null.result.estimate[null.effect], null.result.std_error[null.effect]
            figures = [number(v, 4, se, width=9) for v in (estimate, value)]
            figures += [number(null.observed(value), 3, tiny=False, width=7), number(p, 4, 1)]
            kind = "all" if null.assignments.seed is None else "random"
            rows.append(Row([name, *figures, integer(null.assignments.reps), kind]))
        method = self._nulls[0].result.method
        note = (
            "The null hypothesis is that every unit's effect equals the null value. The statistic "
            f"uses the {method.estimator} estimate and the {method.cov_type} standard error."
        )
        note += "" if np.all(self.exact) else f" The seed is {self._seed}."
        header = ["", "coef", "null", "t", "p-value", "draws", ""]
        notes = [note, *(warning.text for warning in self._warnings)]
        return Document([Grid([header], rows, "lrrrrrl")], "Randomization Test", notes, wide=True)
