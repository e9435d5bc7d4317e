"""A sharp null hypothesis, and the studentized statistic that tests it under each assignment."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, dot
from .._fitting.estimates import Estimates
from .._fitting.fitted import Effects, FittedExperiment
from .._methods.assignments import Assignments
from .batches import Job, run_job
from .execution import Execution
from .simulate import impute

# Statistics within this relative distance differ only by rounding error, and count as ties.
_TIE_TOLERANCE = 1e-9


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
        """How far rounding alone can move the estimate from the null value."""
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
        (method,) = job.methods
        keys = job.draw_keys(method)
        return NullDraws(
            error=draws[keys.estimate] - self.value,
            std_error=draws[keys.std_error],
            fallback=bool(draws["degenerate", "fallback"].any()),
        )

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
        rounding = self._rounding_error / std_error if std_error else 0
        # The tolerance is both relative and absolute. Its cap matters only for a nearly exact fit.
        tie = min(_TIE_TOLERANCE + rounding, 1e-3)
        threshold = abs(self.observed_statistic()) * (1 - tie) - tie
        return int(np.count_nonzero(np.abs(statistics) >= threshold))

    def p_value(self, statistics: Array) -> float:
        """The p-value, given the statistic under each assignment."""
        return float(self.assignments.p_value(self.count_extreme(statistics)))
