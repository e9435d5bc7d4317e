"""Estimands that are defined for two arms, in experiments that may have more.

Each treated arm is compared with the control on the rows of those two arms alone, exactly as a call
on those rows would. The comparisons are then joined, with the correlation that the control causes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, join, named, show
from .._fitting.description import FitDescription
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.shared_control import effect_correlation
from .._fitting.suggested_strata import shares_differ
from .base import Estimand, cached_across_refits, side_by_side

# The share of the weight that two comparisons may give to different strata without a warning.
_MAX_MOVED_WEIGHT = 0.05


class EachAgainstControl(Estimand):
    """An estimand whose pseudo-outcome in the control depends on the arm it is compared with.

    A subclass sets ``requirements.two_arms_at_a_time``, and overrides `two_arm_pseudo_outcome` and
    `two_arm_warnings` in place of `pseudo_outcomes` and `fit_warnings`.
    """

    def two_arm_pseudo_outcome(self) -> Array:
        """The pseudo-outcome, if there are two arms."""
        raise NotImplementedError

    def two_arm_warnings(self) -> list[Note]:
        """The usual warnings about the working fit, if there are two arms."""
        return super().fit_warnings()

    @cached_across_refits
    def _caches(self) -> list[dict[str, Any]]:
        return [{} for _ in self.fitted.original.two_arm_samples]

    @cached_property
    def comparisons(self) -> list["EachAgainstControl"]:
        """The estimand on the rows of each treated arm and the control; empty with two arms."""
        samples = self.fitted.original.two_arm_samples
        return [
            replace(self, fitted=FittedExperiment(sample, self.fitted.choices), shared=cache)
            for sample, cache in zip(samples, self._caches, strict=True)
        ]

    def pseudo_outcomes(self) -> list[Array]:
        if not self.comparisons:
            return [self.two_arm_pseudo_outcome()]
        # No estimate or standard error comes from this outcome, in which each control has the mean
        # of its values. Its fit gives the df and the skewness of the contrasts of several arms.
        data = self.fitted.original.require_data("A comparison")
        total = np.zeros(len(data.y))
        for arm, comparison in enumerate(self.comparisons, start=1):
            own = comparison.working_fit.original.require_data("A comparison")
            total[data.rows_of_comparison(arm)] += own.y
        return [np.where(data.arm == 0, total / len(self.comparisons), total)]

    @cached_property
    def working_fits(self) -> list[FittedExperiment]:
        (fitted,) = super().working_fits
        if not self.comparisons:
            return [fitted]
        # The default distribution can differ for two arms, and contrasts must keep the effects'.
        method = fitted.method._replace(dist=self.differences.fit.method.dist)
        return [FittedExperiment(fitted.original, fitted.choices, method)]

    @cached_property
    def differences(self) -> Estimates:
        if not self.comparisons:
            return super().differences
        data = self.fitted.original.require_data("A comparison")
        effects = side_by_side([comparison.differences for comparison in self.comparisons])
        correlation = effect_correlation([c.working_fit for c in self.comparisons], data)
        cov = correlation * np.outer(effects.std_error, effects.std_error)
        treated = tuple(range(1, len(data.info.arms)))
        effects = replace(effects, treated=treated, cov=cov, fit=self._describe())
        if self._differing_methods():
            return effects.with_table_note(f"the method is {self._differing_methods()}")
        return effects

    @cached_property
    def covariance(self) -> Array:
        return self.estimates.cov

    def _describe(self) -> FitDescription:
        """The description of all rows, with the method of the comparisons."""
        fits = [comparison.differences.fit for comparison in self.comparisons]
        # If some comparison has degrees of freedom, reports must show them.
        typical = next((fit for fit in fits if fit.method.dist != "normal"), fits[0])
        used = {name for fit in fits for name in fit.covariates}
        sample = self.fitted.original
        return replace(
            typical,
            info=replace(sample.info, outcome_range=typical.info.outcome_range),
            design=sample.design,
            outcome_cells=sample.cells.outcome_only,
            covariates=tuple(name for name in sample.info.covariates if name in used),
            left_out=tuple(c for c in typical.left_out if all(c in fit.left_out for fit in fits)),
        )

    def _differing_methods(self) -> str:
        """Each arm's method in words, if the arms' sizes led to different ones; else empty."""
        arms_by_method: dict[str, list[Any]] = {}
        for comparison in self.comparisons:
            fit = comparison.differences.fit
            parts = [f"{fit.method.cov_type} errors", f"dist={fit.method.dist!r}"]
            if fit.slopes:
                parts.insert(0, f"{fit.slopes} slopes")
            method = f"{fit.method.estimator} ({', '.join(parts)})"
            arms_by_method.setdefault(method, []).append(fit.info.arms[1])
        if len(arms_by_method) == 1:
            return ""
        return join([f"{m} for {named('arm', arms)}" for m, arms in arms_by_method.items()])

    def fits_behind(self, contrast: Array) -> list[tuple[FittedExperiment, Array]]:
        if not self.comparisons:
            return super().fits_behind(contrast)
        return [(self.comparisons[k].working_fit, contrast[[k]]) for k in np.flatnonzero(contrast)]

    def contrast_warnings(self, contrasts: Array) -> list[Note]:
        """Warn if a contrast combines comparisons that weight the strata differently."""
        design = self.fitted.original.design
        for contrast in contrasts:
            compared = np.flatnonzero(contrast)
            if len(compared) < 2:
                continue
            shares = np.array([self.comparisons[k].fitted.original.design.shares for k in compared])
            moved = np.ptp(shares, axis=0).sum() / 2
            if moved > _MAX_MOVED_WEIGHT and shares_differ(design.units[:, compared + 1]):
                message = (
                    "The treated arms' shares differ between the strata, so each comparison with "
                    "the control weights the strata differently. A contrast is then biased if the "
                    "effects vary between strata. To compare two arms directly, fit again with one "
                    "of them as control=."
                )
                return [Note("unequal stratum weights", message)]
        return []

    def fit_warnings(self) -> list[Note]:
        if not self.comparisons:
            return self.two_arm_warnings()
        notes = list(self._warnings_of_comparisons())
        if methods := self._differing_methods():
            text = f"The arms differ in size within the strata, so the method is {methods}."
            notes.append(Note("methods differ", text, warns=False))
        return notes

    def _warnings_of_comparisons(self) -> Iterator[Note]:
        """The warnings that all comparisons share, and the first of each other kind."""
        found = [comparison.two_arm_warnings() for comparison in self.comparisons]
        others: dict[tuple[str, bool], dict[Any, str]] = {}
        for arm, notes in zip(self.fitted.info.arms[1:], found, strict=True):
            for note in notes:
                if all(note in own for own in found):
                    yield note
                else:
                    others.setdefault((note.kind, note.warns), {}).setdefault(arm, note.text)
        for (kind, warns), text_by_arm in others.items():
            first, *rest = text_by_arm
            subject = f"arm {show(first)} against the control"
            if rest:
                subject += f", and similarly for {named('arm', rest)}"
            yield Note(kind, f"For {subject}: {text_by_arm[first]}", warns)
