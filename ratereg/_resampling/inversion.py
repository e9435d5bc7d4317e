"""The confidence interval that inverts a randomization test of a constant effect.

A confidence limit is the most distant null value that the test accepts. Testing one value takes a
run, which refits every assignment, so the search interpolates between a few runs where it can.
Throughout, a null value is given as ``steps``: its signed distance from the estimate, in standard
errors.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .execution import Execution
from .sharp_null import NullDraws, SharpNull

# Distances from the estimate, in standard errors, at which to look for a confidence limit.
_FINE_GRID = np.concatenate([np.arange(0, 8, 0.1), np.geomspace(8, 1024, 29)])
_COARSE_GRID = np.array([0, 1, 2, 3, 4, 8, 32, 1024.0])
# The relative width at which the bisection for a confidence limit stops.
_PRECISION = 1e-6


class _Bracket(NamedTuple):
    """An accepted and a rejected null value, between which a confidence limit lies."""

    accepted: float
    rejected: float


class _Interpolation:
    """Each assignment's error and variance at any null value, for an estimator linear in y.

    The error is then linear in the null value and the variance is quadratic, so ``runs`` at three
    ``points`` determine both.
    """

    def __init__(self, points: list[float], runs: list[NullDraws]) -> None:
        powers = np.vander(points, 3, increasing=True)
        errors = [run.error for run in runs[:2]]
        self.intercept, self.slope = np.linalg.solve(powers[:2, :2], errors)
        self.run_variances = np.array([run.std_error**2 for run in runs])
        self.constant, self.linear, self.quadratic = np.linalg.solve(powers, self.run_variances)
        # A coefficient that is only rounding error would matter far from the estimate.
        for coefficient in (self.linear, self.quadratic):
            coefficient[np.abs(coefficient) < 1e-12 * self.constant] = 0

    def error(self, steps: float) -> Array:
        """Each assignment's estimate minus the null value."""
        return self.intercept + steps * self.slope

    def variance(self, steps: float) -> Array:
        """Each assignment's estimated variance."""
        return np.maximum(self.constant + steps * (self.linear + steps * self.quadratic), 0)

    def is_clear_of_zero(self, steps: float) -> bool:
        """Whether no variance is nearly zero, here or in a run; one that is, is not quadratic."""
        if not self.run_variances.all():
            return False
        return bool((self.variance(steps) > 1e-6 * self.run_variances.max(0)).all())


class Inversion:
    """The search for the null values that a test accepts at level ``alpha``."""

    def __init__(self, null: SharpNull, alpha: float, execution: Execution) -> None:
        self.null = null
        self.alpha = alpha
        self.execution = execution
        y = null.fitted.original.require_data("conf_int()").y
        self.estimate, std_error = null.observed
        # An exact fit has no standard error, and a constant outcome no standard deviation either.
        self.step = float(std_error or y.std() or 1.0)

    def limits(self, test_draws: NullDraws) -> tuple[float, float]:
        """The smallest and the largest accepted value, given the draws of the test itself."""
        if self.null.fitted.regression.linear:
            points, runs = self._three_runs(test_draws)
            interpolation = _Interpolation(points, runs)
            may_fall_back = self._may_fall_back(runs)
            lower = self._linear_bracket(-1, interpolation, may_fall_back)
            upper = self._linear_bracket(1, interpolation, may_fall_back)
        else:
            lower = self._nonlinear_bracket(-1)
            upper = self._nonlinear_bracket(1)
        return self._limit(lower), self._limit(upper)

    def _null_at(self, steps: float) -> SharpNull:
        return self.null._replace(value=self.estimate + steps * self.step)

    def _limit(self, bracket: _Bracket) -> float:
        """The confidence limit inside a bracket, in the outcome's units."""
        accepted = self._null_at(bracket.accepted).value
        rejected = self._null_at(bracket.rejected).value
        return _shortest_decimal(accepted, rejected)

    def _run(self, steps: float) -> NullDraws:
        return self._null_at(steps).draw(self.execution)

    def _accepts(self, steps: float, error: Array, std_error: Array) -> bool:
        """Whether the test accepts a value, given each assignment's error and standard error."""
        null = self._null_at(steps)
        return null.p_value(null.statistic(error, std_error)) > self.alpha

    def _accepts_by_refitting(self, steps: float) -> bool:
        run = self._run(steps)
        return self._accepts(steps, run.error, run.std_error)

    def _three_runs(self, test_draws: NullDraws) -> tuple[list[float], list[NullDraws]]:
        """Three null values that are well apart, and the run at each.

        The values are -4, 4 and the tested value, whose run has been made already. Zero replaces -4
        or 4 if the tested value is too close to that, and the tested value if it is very distant.
        """
        tested = (self.null.value - self.estimate) / self.step
        points = [steps if abs(steps - tested) > 2 else 0.0 for steps in (-4.0, 4.0)]
        points.append(tested if abs(tested) < 1e3 else 0.0)
        runs = [test_draws if steps == tested else self._run(steps) for steps in points]
        return points, runs

    def _may_fall_back(self, runs: list[NullDraws]) -> bool:
        """Whether LD-HC3 may replace dbHC3 somewhere, so that the variance is not quadratic."""
        fitted = self.null.fitted
        several_strata_or_arms = fitted.original.design.counts.size > 2
        # A replacement in one stratum, or caused by another arm, may not be visible in the total.
        if fitted.method.cov_type == "dbHC3" and several_strata_or_arms:
            return True
        return any(run.fallback for run in runs)

    def _linear_bracket(
        self, sign: int, interpolation: _Interpolation, may_fall_back: bool
    ) -> _Bracket:
        """Bracket the limit on the side of ``sign``, for an estimator that is linear in y."""

        def by_interpolation(steps: float) -> bool:
            std_error = np.sqrt(interpolation.variance(steps))
            return self._accepts(steps, interpolation.error(steps), std_error)

        bracket = _bracket_limit(by_interpolation, sign * _FINE_GRID)
        finite = np.isfinite(bracket.rejected)
        reliable = finite and not may_fall_back and interpolation.is_clear_of_zero(bracket.accepted)
        if reliable or self._is_confirmed_by_refitting(bracket):
            return bracket
        return _bracket_limit(self._accepts_by_refitting, sign * _COARSE_GRID)

    def _is_confirmed_by_refitting(self, bracket: _Bracket) -> bool:
        if not self._accepts_by_refitting(bracket.accepted):
            return False
        if np.isinf(bracket.rejected):
            return True
        return not self._accepts_by_refitting(bracket.rejected)

    def _nonlinear_bracket(self, sign: int) -> _Bracket:
        """Bracket the limit on the side of ``sign``, for an estimator that is not linear in y.

        Between two null values each draw is nearly linear, so interpolation suggests which value to
        try next, and few runs are needed. The distance ``near`` is accepted and ``far`` rejected.
        """

        @cache
        def run(distance: float) -> Array:
            draws = self._run(sign * distance)
            return np.array([draws.error, draws.std_error])

        def by_refitting(distance: float) -> bool:
            error, std_error = run(distance)
            return self._accepts(sign * distance, error, std_error)

        def by_interpolation(near: float, far: float, distance: float) -> bool:
            fraction = (distance - near) / (far - near)
            error, std_error = run(near) + fraction * (run(far) - run(near))
            return self._accepts(sign * distance, error, std_error)

        def narrowed(near: float, far: float, distance: float) -> tuple[float, float]:
            if not near < distance < far:
                return near, far
            return (distance, far) if by_refitting(distance) else (near, distance)

        # An infinite precision stops at two neighbouring points of the grid.
        near, far = _bracket_limit(by_refitting, _COARSE_GRID, precision=np.inf)
        while np.isfinite(far) and far - near > _PRECISION * max(near, 1):
            width = far - near
            guess = _bracket_limit(partial(by_interpolation, near, far), np.array([near, far]))
            near, far = narrowed(near, far, guess.accepted)
            near, far = narrowed(near, far, guess.rejected)
            # Also try the midpoint if the guess did not halve the bracket.
            if far - near > width / 2:
                near, far = narrowed(near, far, (near + far) / 2)
        return _Bracket(sign * near, sign * far)


def _bracket_limit(
    accepts: Callable[[float], bool], grid: Array, precision: float = _PRECISION
) -> _Bracket:
    """Find the last accepted point of a grid, and bisect between that point and the next.

    The rejected point is infinite if the end of the grid is accepted. The first point of the grid
    is assumed to be accepted.
    """
    last = len(grid) - 1
    while last > 0 and not accepts(grid[last]):
        last -= 1
    accepted = grid[last]
    if last == len(grid) - 1:
        return _Bracket(accepted, np.copysign(np.inf, accepted))
    rejected = grid[last + 1]
    while abs(rejected - accepted) > precision * max(abs(accepted), 1):
        middle = (accepted + rejected) / 2
        if accepts(middle):
            accepted = middle
        else:
            rejected = middle
    return _Bracket(accepted, rejected)


def _shortest_decimal(accepted: float, rejected: float) -> float:
    """Round a confidence limit to the fewest digits that the width of its bracket allows.

    The result may lie outside the bracket by half of that width.
    With a binary outcome the p-value jumps exactly at 0, and a limit of 7e-08 would mislead.
    """
    if np.isinf(rejected):
        return rejected
    middle = (accepted + rejected) / 2
    width = abs(rejected - accepted)
    rounded = [float(f"{middle:.{digits}e}") for digits in range(17)]
    return next(value for value in [0.0, *rounded] if abs(value - middle) <= width)
