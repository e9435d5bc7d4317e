"""Westfall and Young's step-down max-T p-values, by re-randomization."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, listing, warn
from .._estimands.base import Estimand
from .._estimation.covariance import differences
from .._fitting.common_rows import pool_rows
from .._fitting.fixed_weights import weight_warnings
from .assignments import Assignments, plan_assignments
from .batches import Execution
from .randomization import SharpNull
from .restricted import RestrictedAssignments

# If draws leave a larger share of a fit's rows in their actual arms, the test loses much power.
_MAX_SHARE_KEPT = 0.1


def _hypotheses(
    family: Sequence[Estimand], reps: Any, seed: int, purpose: str
) -> Iterator[tuple[tuple[int, ...], SharpNull]]:
    """Yield each estimate's null hypothesis, and the arms that are permuted to test it.

    An effect's arm is permuted with the control alone, since another arm's effect would distort the
    test. A contrast permutes the arms that it involves.
    """
    fits = [estimand.fit_to_rerandomize(purpose) for estimand in family]
    samples = [fitted.original.require_data(purpose) for fitted in fits]
    union, positions = pool_rows(samples, purpose)
    plans: dict[tuple[int, ...], Assignments] = {}
    for estimand, fitted, data, rows in zip(family, fits, samples, positions, strict=True):
        # The union's code of each of the fit's arms, and the fit's code of each of the union's.
        codes, recode = np.empty(len(data.info.arms), int), np.zeros(len(union.info.arms), int)
        codes[data.arm], recode[union.arm[rows]] = union.arm[rows], data.arm
        has_all_rows = np.array_equal(union.arm, data.arm) and (np.diff(rows) == 1).all()
        for contrast in estimand.linearization.contrasts:
            of_means = np.abs(contrast @ differences(len(codes)))
            arms = tuple(sorted(codes[of_means > 1e-12 * of_means.max()].tolist()))
            plan = plans[arms] = plans.get(arms) or plan_assignments(union, reps, seed, arms)
            own = plan if has_all_rows else RestrictedAssignments(plan, rows, recode, fitted)
            yield arms, SharpNull(fitted, contrast, own)


def _warnings(nulls: Sequence[SharpNull]) -> Iterator[Note]:
    samples = [null.fitted.original.require_data("A randomization test") for null in nulls]
    for data in {(data.info.weights_name, len(data.y)): data for data in samples}.values():
        yield from weight_warnings(data)
    too_small = [
        null.fitted.info.outcome
        for null in nulls
        if isinstance(null.assignments, RestrictedAssignments)
        and null.assignments.share_kept() > _MAX_SHARE_KEPT
    ]
    if too_small:
        message = (
            f"Re-randomizing often leaves too few rows in an arm for a fit of "
            f"{listing(dict.fromkeys(too_small))}. The strata or subgroups concerned then keep "
            "their actual assignment, so the adjusted p-values may be much too large. Use "
            "adjust='holm', or merge the small subgroups."
        )
        yield Note("few rows to re-randomize", message)


def _step_down(nulls: Sequence[SharpNull]) -> Array:
    """The step-down p-values of hypotheses that share their assignments.

    Each observed ``|t|`` is compared with the randomization distribution of the maximum ``|t|``
    over the estimates whose observed ``|t|`` is no larger.
    """
    order = np.argsort([abs(null.observed_statistic()) for null in nulls], kind="stable")
    largest, p = np.zeros(1), np.empty(len(nulls))
    for k in order:
        largest = np.maximum(largest, np.abs(nulls[k].statistic(*nulls[k].draw(Execution())[:2])))
        p[k] = nulls[k].p_value(largest)
    p[order[::-1]] = np.maximum.accumulate(p[order[::-1]])
    return p


def westfall_young(family: Sequence[Estimand], reps: Any, seed: int) -> Array:
    """Step down among the hypotheses that permute the same arms, then apply Holm's method."""
    arms, nulls = zip(*_hypotheses(family, reps, seed, "adjust='westfall-young'"), strict=True)
    p = np.concatenate([estimand.estimates.p_value for estimand in family])
    tested = np.flatnonzero(~np.isnan(p))
    warn(dict.fromkeys(_warnings([nulls[j] for j in tested])))
    for permuted in dict.fromkeys(arms):
        members = [j for j in tested if arms[j] == permuted]
        p[members] = _step_down([nulls[j] for j in members])
    # A set of arms keeps its share of the significance level until all its hypotheses are rejected.
    order = np.argsort(p, kind="stable")[: len(tested)]
    sets_left = [len({arms[j] for j in order[k:]}) for k in range(len(order))]
    p[order] = np.minimum(np.maximum.accumulate(p[order] * sets_left), 1)
    return p


def randomization_p(estimand: Estimand, reps: Any, seed: int) -> Array:
    """Each estimate's unadjusted randomization p-value."""
    nulls = [null for _, null in _hypotheses([estimand], reps, seed, "'Randomization p'")]
    warn(_warnings(nulls))
    return np.concatenate([_step_down([null]) for null in nulls])
