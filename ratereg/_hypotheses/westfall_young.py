"""Westfall and Young's step-down max-T p-values, by re-randomization."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.grouping import compatible_groups
from .._base.linalg import Array
from .._base.messages import Note, listing, warn
from .._estimands.base import Estimand
from .._fitting.fixed_weights import weight_warnings
from .._fitting.shared_passes import max_outcomes
from .._inputs.model_data import ModelData
from .._methods.assignments import Assignments
from .._resampling.batches import BATCH_VALUES, Job
from .._resampling.execution import Execution, run_batches
from .._resampling.randomization import SharpNull, contrast_of
from .common_rows import pool_rows
from .restriction import Restriction

# If draws leave a larger share of a fit's rows in their actual arms, the test loses much power.
_MAX_SHARE_KEPT = 0.1
# More outcomes in one refit would start BLAS's threads, which compete with those of the batches.
_MAX_STACKED = 25


class Resampling(NamedTuple):
    """The options of a table's or a frame's randomization tests."""

    reps: Any
    seed: int
    execution: Execution

    def describe(self) -> str:
        """A table's note with the options that reproduce the tests."""
        if isinstance(self.reps, str):
            return "Re-randomization uses all assignments."
        return f"Re-randomization uses up to {self.reps:,} assignments, with seed {self.seed}."


class _Hypothesis(NamedTuple):
    """An estimate's null hypothesis, and the arms that are permuted to test it.

    ``rows`` has the fit's rows among all rows, and ``recode`` the fit's code for each of all arms.
    """

    null: SharpNull
    arms: tuple[int, ...]
    data: ModelData
    rows: Array
    recode: Array
    all_rows: int

    def shares_fit(self, other: "_Hypothesis") -> bool:
        """Whether the two hypotheses are tested in the same way, but for their outcomes."""
        models = (
            (fitted.method, fitted.info.interacted, fitted.sample.design.pooled)
            for fitted in (self.null.fitted, other.null.fitted)
        )
        arrays = (
            (h.rows, h.recode, h.null.contrast, h.data.x, h.data.weights) for h in (self, other)
        )
        return len(set(models)) == 1 and all(
            a is b or np.array_equal(a, b) for a, b in zip(*arrays, strict=True)
        )


def _hypotheses(
    family: Sequence[Estimand], resampling: Resampling, purpose: str
) -> Iterator[_Hypothesis]:
    """Yield a hypothesis for each estimate.

    An effect's arm is permuted with the control alone, since another arm's effect would distort the
    test. A contrast permutes the arms that it involves.
    """
    fits = [estimand.fit_to_rerandomize(purpose) for estimand in family]
    samples = [fitted.original.require_data(purpose) for fitted in fits]
    union, positions = pool_rows(samples, purpose)
    design = fits[0].original.design
    plans: dict[tuple[int, ...], Assignments] = {}
    for estimand, fitted, data, rows in zip(family, fits, samples, positions, strict=True):
        # The union's code of each of the fit's arms, and the fit's code of each of the union's.
        codes, recode = np.empty(len(data.info.arms), int), np.zeros(len(union.info.arms), int)
        codes[data.arm], recode[union.arm[rows]] = union.arm[rows], data.arm
        for contrast in estimand.linearization.contrasts:
            of_means = np.abs(fitted.contrasts_of_means(contrast))
            arms = tuple(sorted(codes[of_means > 1e-12 * of_means.max()].tolist()))
            plans[arms] = plans.get(arms) or design.assignments(
                union, resampling.reps, resampling.seed, arms
            )
            yield _Hypothesis(
                SharpNull(fitted, contrast, plans[arms]), arms, data, rows, recode, len(union.y)
            )


class _StepDown:
    """The work of testing hypotheses that share their assignments.

    Each observed ``|t|`` is compared with the randomization distribution of the maximum ``|t|``
    over the estimates whose observed ``|t|`` is no larger.

    Attributes
    ----------
    nulls : list of SharpNull
        In increasing order of the observed ``|t|``.
    parts : list
        For each set of hypotheses that share a fit: their positions in ``nulls``, the job that
        refits their outcomes, and any restriction of the assignments to their rows.
    """

    def __init__(self, hypotheses: Sequence[_Hypothesis]) -> None:
        self.nulls = [hypothesis.null for hypothesis in hypotheses]
        self.assignments = self.nulls[0].assignments
        self.reps = self.assignments.reps
        all_rows = hypotheses[0].all_rows
        limits = [min(max_outcomes(null.fitted), _MAX_STACKED) for null in self.nulls]

        def can_join(k: int, group: list[int]) -> bool:
            return len(group) < limits[k] and hypotheses[k].shares_fit(hypotheses[group[0]])

        self.parts: list[tuple[list[int], Job, Restriction | None]] = []
        for group in compatible_groups(range(len(hypotheses)), can_join):
            null, *_, rows, recode, _ = hypotheses[group[0]]
            outcomes = np.array([hypotheses[k].data.y for k in group])[..., None]
            job = null.job(outcomes if group[1:] else outcomes[0])
            is_whole = np.array_equal(rows, np.arange(all_rows)) and (np.diff(recode) == 1).all()
            self.parts.append(
                (group, job, None if is_whole else Restriction(rows, recode, null.fitted))
            )
        jobs = [job for _, job, _ in self.parts]
        self.batch_size = min(max(BATCH_VALUES // all_rows, 1), *(job.batch_size for job in jobs))
        self.threaded = all(job.threaded for job in jobs)

    def run(self, start: int) -> Array:
        """For each hypothesis, count the assignments of one batch that are at least as extreme."""
        all_arms = self.assignments.take(start, min(start + self.batch_size, self.reps))
        statistics = np.empty((len(self.nulls), len(all_arms)))
        for group, job, restriction in self.parts:
            (fitted,) = job.groups[0].fits(restriction(all_arms)[0] if restriction else all_arms)
            refits = np.reshape(
                contrast_of(self.nulls[group[0]].contrast, fitted.effects()), (2, len(group), -1)
            )
            for k, estimate, std_error in zip(group, *refits, strict=True):
                statistics[k] = self.nulls[k].statistic(estimate, std_error)
        largest = np.maximum.accumulate(np.abs(statistics))
        return np.array(list(map(SharpNull.count_extreme, self.nulls, largest)))

    def warnings(self) -> Iterator[Note]:
        """Warn of weights that depend on the arm, and of fits that cannot be re-randomized well."""
        for _, job, _ in self.parts:
            yield from weight_warnings(job.data)
        restricted = [(job, restriction) for _, job, restriction in self.parts if restriction]
        if not restricted:
            return
        starts = np.unique(np.linspace(0, self.reps - 1, 50).astype(int)).tolist()
        kept = np.zeros(len(restricted))
        for arms in (self.assignments.take(k, k + 1) for k in starts):
            kept += [restriction(arms)[1].mean() for _, restriction in restricted]
        too_small = [
            job.data.info.outcome
            for (job, _), total in zip(restricted, kept, strict=True)
            if total > _MAX_SHARE_KEPT * len(starts)
        ]
        if too_small:
            message = (
                f"Re-randomizing often leaves too few rows in an arm for a fit of "
                f"{listing(dict.fromkeys(too_small))}. The strata or subgroups concerned then keep "
                "their actual assignment, so the adjusted p-values may be much too large. Use "
                "adjust='holm', or merge the small subgroups."
            )
            yield Note("few rows to re-randomize", message)


def _step_down(sets: list[list[_Hypothesis]], execution: Execution) -> Iterator[Array]:
    """Yield the step-down p-values within each set of hypotheses."""
    orders = [
        np.argsort([abs(h.null.observed_statistic()) for h in s], kind="stable") for s in sets
    ]
    works = [_StepDown([s[k] for k in order]) for s, order in zip(sets, orders, strict=True)]
    warn(dict.fromkeys(note for work in works for note in work.warnings()))
    for work, order in zip(works, orders, strict=True):
        p, counts = np.empty(len(order)), sum(run_batches(work, execution))
        p[order[::-1]] = np.maximum.accumulate(work.assignments.p_value(np.asarray(counts))[::-1])
        yield p


def westfall_young(family: Sequence[Estimand], resampling: Resampling) -> Array:
    """Step down among the hypotheses that permute the same arms, then apply Holm's method."""
    hypotheses = list(_hypotheses(family, resampling, "adjust='westfall-young'"))
    p = np.concatenate([estimand.estimates.p_value for estimand in family])
    by_arms: dict[tuple[int, ...], list[int]] = {}
    for j in (tested := np.flatnonzero(~np.isnan(p)).tolist()):
        by_arms.setdefault(hypotheses[j].arms, []).append(j)
    sets = [[hypotheses[j] for j in members] for members in by_arms.values()]
    for members, within in zip(
        by_arms.values(), _step_down(sets, resampling.execution), strict=True
    ):
        p[members] = within
    # A set of arms keeps its share of the significance level until all its hypotheses are rejected.
    order = np.argsort(p, kind="stable")[: len(tested)]
    sets_left = [len({hypotheses[j].arms for j in order[k:]}) for k in range(len(order))]
    p[order] = np.minimum(np.maximum.accumulate(p[order] * sets_left), 1)
    return p


def randomization_p(estimand: Estimand, resampling: Resampling) -> Array:
    """Each estimate's unadjusted randomization p-value."""
    alone = [[h] for h in _hypotheses([estimand], resampling, "'Randomization p'")]
    return np.concatenate(list(_step_down(alone, resampling.execution)))
