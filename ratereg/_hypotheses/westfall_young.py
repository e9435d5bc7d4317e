"""Westfall and Young's (1993) step-down max-T p-values, by re-randomization.

The family has one hypothesis for each estimate of each fit: that the arms which the estimate
compares do not differ for any unit. The adjusted p-values control the familywise error rate, and
gain power over Holm's from the correlation of the estimates. The procedure has four steps.

1. Assign. The fits may have different rows, as subgroups and missing outcomes give them. The design
   assigns the union of those rows, and each fit takes its own rows from that one assignment, which
   keeps the correlation between the fits. Only the arms that a hypothesis compares are permuted,
   since another arm's effect would distort the test. So the hypotheses fall into *subfamilies*, one
   for each set of compared arms, and a subfamily shares its assignments. With two arms, the whole
   family is one subfamily. Where a draw leaves a fit too few rows in a stratum, that stratum keeps
   its actual assignment, which is conservative.
2. Refit. Under each assignment, with the outcomes held fixed, compute every estimate's t statistic.
3. Step down within each subfamily. A hypothesis gets the share of assignments in which the largest
   ``|t|``, over itself and the hypotheses with a smaller observed ``|t|``, reaches its own observed
   ``|t|``. That p-value is then raised, if need be, to the p-value of any hypothesis with a larger
   observed ``|t|``, because the procedure stops at the first hypothesis that it does not reject.
4. Apply Holm's method across the subfamilies. In increasing order, multiply each p-value by the
   number of subfamilies that still have a hypothesis to reject, and again let none be smaller than
   an earlier one.

An estimate that has no p-value is left out of the family. An unadjusted randomization p-value is
the result of the first three steps for a subfamily of one hypothesis.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.grouping import compatible_groups
from .._base.linalg import Array
from .._base.messages import Note, listing, warn
from .._estimands.base import Estimand
from .._fitting.fixed_weights import weight_warnings
from .._fitting.shared_passes import max_sharing_both_passes
from .._inputs.model_data import ModelData
from .._methods.assignments import Assignments, Reps
from .._resampling.batches import BATCH_VALUES, Job
from .._resampling.execution import Execution, run_batches
from .._resampling.sharp_null import SharpNull, contrast_of
from .common_rows import same_values, union_of_rows
from .restriction import PlaceInUnion, Restriction, place_in_union

# If draws leave a larger share of a fit's rows in their actual arms, the test loses much power.
_MAX_SHARE_NOT_RERANDOMIZED = 0.1
# That share is estimated from this many of the assignments.
_INSPECTED_ASSIGNMENTS = 50
# More outcomes in one refit would start BLAS's threads, which compete with those of the batches.
_MAX_STACKED = 25


class Resampling(NamedTuple):
    """The options of a table's or a frame's randomization tests."""

    reps: Reps
    seed: int
    execution: Execution

    def describe(self) -> str:
        """A clause of a table's notes, with the options that reproduce the tests."""
        if isinstance(self.reps, str):
            return "re-randomization uses all assignments"
        return f"re-randomization uses up to {self.reps:,} assignments, with seed {self.seed}"


class _Hypothesis(NamedTuple):
    """The hypothesis of no effect for one estimate of one fit.

    Attributes
    ----------
    null : SharpNull
        The fit, the contrast of its effects that is tested, and the assignments of the union.
    compared_arms : tuple of int
        The union's codes of the arms in the contrast, which identify the subfamily.
    data : ModelData
        The fit's own rows.
    place : PlaceInUnion
        Where the fit's rows and arms are among those of all fits.
    """

    null: SharpNull
    compared_arms: tuple[int, ...]
    data: ModelData
    place: PlaceInUnion


def westfall_young(family: Sequence[Estimand], resampling: Resampling) -> Array:
    """The adjusted p-values of all estimates, in the order of the estimands and their terms."""
    hypotheses = _state_hypotheses(family, resampling, "adjust='westfall-young'")
    p = np.concatenate([estimand.estimates.p_value for estimand in family])
    tested = np.flatnonzero(~np.isnan(p))

    positions_by_arms: dict[tuple[int, ...], list[int]] = {}
    for position in tested.tolist():
        positions_by_arms.setdefault(hypotheses[position].compared_arms, []).append(position)
    subfamilies = [[hypotheses[k] for k in positions] for positions in positions_by_arms.values()]

    p_by_subfamily = _step_down(subfamilies, resampling.execution)
    for positions, p_within in zip(positions_by_arms.values(), p_by_subfamily, strict=True):
        p[positions] = p_within
    p[tested] = _holm_across_subfamilies(p[tested], [hypotheses[k].compared_arms for k in tested])
    return p


def randomization_p(estimand: Estimand, resampling: Resampling) -> Array:
    """Each estimate's unadjusted randomization p-value."""
    hypotheses = _state_hypotheses([estimand], resampling, "'Randomization p'")
    each_alone = [[hypothesis] for hypothesis in hypotheses]
    return np.concatenate(_step_down(each_alone, resampling.execution))


def _state_hypotheses(
    family: Sequence[Estimand], resampling: Resampling, purpose: str
) -> list[_Hypothesis]:
    """Return a hypothesis for each estimate, with the assignments that test it (step 1).

    ``purpose`` names the user's request in error messages.
    """
    fits = [estimand.fit_to_rerandomize(purpose).for_sample() for estimand in family]
    data_by_fit = [fitted.original.require_data(purpose) for fitted in fits]
    union, rows_by_fit = union_of_rows(data_by_fit, purpose)
    # The fits agree on the treatment, the strata and the clusters, so any fit's design serves.
    design = fits[0].original.design

    assignments: dict[tuple[int, ...], Assignments] = {}
    hypotheses = []
    for estimand, fitted, data, rows in zip(family, fits, data_by_fit, rows_by_fit, strict=True):
        place = place_in_union(data, union, rows)
        for contrast in estimand.linearization.contrasts:
            # The compared arms are those whose means have a coefficient beyond rounding error.
            coefficients = np.abs(fitted.contrasts_of_means(contrast))
            is_compared = coefficients > 1e-12 * coefficients.max()
            arms = tuple(sorted(place.union_arm[is_compared].tolist()))
            if arms not in assignments:
                assignments[arms] = design.assignments(
                    union, resampling.reps, resampling.seed, arms
                )
            null = SharpNull(fitted, contrast, assignments[arms])
            hypotheses.append(_Hypothesis(null, arms, data, place))
    return hypotheses


def _step_down(subfamilies: list[list[_Hypothesis]], execution: Execution) -> list[Array]:
    """Return each subfamily's step-down p-values (steps 2 and 3)."""
    tests = [_MaxTTest(hypotheses) for hypotheses in subfamilies]
    # Warn before the long computation, and only once of what several subfamilies have in common.
    warn(dict.fromkeys(note for test in tests for note in test.warnings()))
    return [test.p_values(execution) for test in tests]


def _holm_across_subfamilies(p: Array, subfamily: Sequence[tuple[int, ...]]) -> Array:
    """Adjust step-down p-values for the number of subfamilies (step 4).

    ``subfamily[k]`` identifies the subfamily of ``p[k]``.
    """
    order = np.argsort(p, kind="stable")
    # A subfamily keeps its share of the significance level until all its hypotheses are rejected.
    subfamilies_left = [len({subfamily[k] for k in order[rank:]}) for rank in range(len(order))]
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * subfamilies_left)
    return np.minimum(adjusted, 1)


class _SharedRefit(NamedTuple):
    """One refit that serves several hypotheses, which differ only in their outcomes.

    Attributes
    ----------
    ranks : list of int
        The hypotheses' positions in `_MaxTTest.nulls`.
    contrast : ndarray
        The contrast of the effects that all of them test.
    job : Job
        The job that refits their outcomes together.
    restriction : Restriction or None
        The map from assignments of the union to the fit's rows; None if those are the same.
    """

    ranks: list[int]
    contrast: Array
    job: Job
    restriction: Restriction | None

    def estimate(self, union_arm: Array) -> tuple[Array, Array]:
        """The estimates and their standard errors, each of shape (hypotheses, assignments)."""
        arm = union_arm if self.restriction is None else self.restriction.assign(union_arm)
        # The job has a single method.
        (method_group,) = self.job.groups
        (refitted,) = method_group.refit(arm)
        estimate, std_error = contrast_of(self.contrast, refitted.effects())
        shape = (len(self.ranks), len(arm))
        return estimate.reshape(shape), std_error.reshape(shape)


def _differ_only_in_outcome(a: _Hypothesis, b: _Hypothesis) -> bool:
    """Whether two hypotheses have the same method, model, rows, contrast and covariates."""
    return (
        a.null.fitted.method == b.null.fitted.method
        and a.null.fitted.info.interacted == b.null.fitted.info.interacted
        and a.null.fitted.sample.design.pooled == b.null.fitted.sample.design.pooled
        and same_values(a.place.rows, b.place.rows)
        and same_values(a.place.own_arm, b.place.own_arm)
        and same_values(a.null.contrast, b.null.contrast)
        and a.data.x.equals(b.data.x)
        and same_values(a.data.weights, b.data.weights)
    )


def _share_refits(hypotheses: Sequence[_Hypothesis]) -> list[_SharedRefit]:
    """Cover the hypotheses with few refits, since a further outcome costs less than a refit."""
    limits = [
        min(max_sharing_both_passes(hypothesis.null.fitted), _MAX_STACKED)
        for hypothesis in hypotheses
    ]

    def can_join(rank: int, ranks: list[int]) -> bool:
        has_room = len(ranks) < limits[rank]
        return has_room and _differ_only_in_outcome(hypotheses[rank], hypotheses[ranks[0]])

    refits = []
    for ranks in compatible_groups(range(len(hypotheses)), can_join):
        first = hypotheses[ranks[0]]
        # Under the hypotheses no compared arm affects an outcome, so one column serves for all.
        outcomes = np.array([hypotheses[rank].data.y for rank in ranks])[..., None]
        job = first.null.job(outcomes if len(ranks) > 1 else outcomes[0])
        restriction = None if first.place.is_whole else Restriction(first.place, first.null.fitted)
        refits.append(_SharedRefit(ranks, first.null.contrast, job, restriction))
    return refits


class _MaxTTest:
    """The step-down test of one subfamily, with the interface that `run_batches` needs.

    Attributes
    ----------
    order : ndarray
        The positions of the given hypotheses, in increasing order of their observed ``|t|``.
    nulls : list of SharpNull
        The hypotheses in that order.
    refits : list of _SharedRefit
        The refits that together give every hypothesis its statistic.
    """

    def __init__(self, hypotheses: Sequence[_Hypothesis]) -> None:
        observed = [abs(hypothesis.null.observed_statistic()) for hypothesis in hypotheses]
        self.order = np.argsort(observed, kind="stable")
        ranked = [hypotheses[k] for k in self.order]
        self.nulls = [hypothesis.null for hypothesis in ranked]
        self.refits = _share_refits(ranked)
        self.assignments = self.nulls[0].assignments

        self.reps = self.assignments.reps
        # A batch must be small enough for the assignments of the union, and for every refit.
        union_batch_size = max(BATCH_VALUES // ranked[0].place.union_size, 1)
        self.batch_size = min(union_batch_size, *(refit.job.batch_size for refit in self.refits))
        self.threaded = all(refit.job.threaded for refit in self.refits)

    def p_values(self, execution: Execution) -> Array:
        """The step-down p-values, in the order in which the hypotheses were given."""
        as_extreme = np.zeros(len(self.nulls), int)
        for counts in run_batches(self, execution):
            as_extreme += counts
        p_by_rank = self.assignments.p_value(as_extreme)
        # From the largest observed |t| down, no p-value may be smaller than an earlier one.
        p = np.empty(len(self.nulls))
        p[self.order[::-1]] = np.maximum.accumulate(p_by_rank[::-1])
        return p

    def run(self, start: int) -> Array:
        """For each hypothesis, count the assignments of one batch that are at least as extreme."""
        union_arm = self.assignments.take(start, min(start + self.batch_size, self.reps))
        statistics = np.empty((len(self.nulls), len(union_arm)))
        for refit in self.refits:
            estimates, std_errors = refit.estimate(union_arm)
            for rank, estimate, std_error in zip(refit.ranks, estimates, std_errors, strict=True):
                statistics[rank] = self.nulls[rank].statistic(estimate, std_error)
        # Row k becomes the largest |t| over hypothesis k and those with a smaller observed |t|.
        max_t = np.maximum.accumulate(np.abs(statistics))
        return np.array([null.count_extreme(max_t[rank]) for rank, null in enumerate(self.nulls)])

    def warnings(self) -> Iterator[Note]:
        """Warn of weights that depend on the arm, and of fits that cannot be re-randomized well."""
        for refit in self.refits:
            yield from weight_warnings(refit.job.data)
        if outcomes := self._outcomes_with_too_few_rows():
            message = (
                f"Re-randomizing often leaves too few rows in an arm for a fit of "
                f"{listing(dict.fromkeys(outcomes))}. The strata or subgroups concerned then keep "
                "their actual assignment, so the adjusted p-values may be much too large. Use "
                "adjust='holm', or merge the small subgroups."
            )
            yield Note("few rows to re-randomize", message)

    def _outcomes_with_too_few_rows(self) -> list[str]:
        """The outcomes of the refits whose `Restriction` keeps many rows in their actual arms."""
        outcomes = []
        restrictions = []
        for refit in self.refits:
            if refit.restriction is not None:
                outcomes.append(refit.job.data.info.outcome)
                restrictions.append(refit.restriction)
        if not restrictions:
            return []
        inspected = np.unique(np.linspace(0, self.reps - 1, _INSPECTED_ASSIGNMENTS).astype(int))
        sum_of_shares = np.zeros(len(restrictions))
        for number in inspected.tolist():
            union_arm = self.assignments.take(number, number + 1)
            sum_of_shares += [restriction.share_kept(union_arm) for restriction in restrictions]
        too_many = sum_of_shares > _MAX_SHARE_NOT_RERANDOMIZED * len(inspected)
        return [outcomes[k] for k in np.flatnonzero(too_many)]
