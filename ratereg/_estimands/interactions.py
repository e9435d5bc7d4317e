"""Interactions of the treatment with the covariates: each treated arm's slopes minus the control's.

These are the slopes of the best linear approximation to the units' effects (Ding, Feller and
Miratrix 2019). They are not differences in means, so the fit's own variance is not used.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._base.linalg import Array, diagonal, divide
from .._base.messages import Name, Note, TableNote, Topic, listing
from .._diagnostics.checks import assignment_warnings, run_checks
from .._fitting.description import FitDescription
from .._fitting.estimates import Estimates
from .._fitting.measure import DIFFERENCE, Measure
from .._inputs.model_data import ModelData
from .._regression.covariance import differences
from .arm_slopes import Slopes, covariance_between, fit_arms
from .base import Estimand, Linearization, cached_across_refits
from .interaction_checks import interaction_warnings
from .joint_test import JointTest

INTERACTION = Measure(
    "Interaction",
    "Interactions of the Treatment",
    "Each coefficient says how much larger the effect is, on average, where the covariate is one "
    "unit higher and the other covariates are the same. The coefficients are the slopes of the "
    "best linear approximation to the units' effects. The effects need not be linear in the "
    "covariates, and a slope does not show that changing the covariate would change the effect. "
    "The slopes are fitted by least squares in each arm, whatever the fit's estimator.",
    scale=DIFFERENCE._replace(name="Interaction", preposition="for"),
    unit="outcome per unit of the covariate",
    mean_name="",
    arms_have_means=False,
    full_names=("Difference in slope", "Difference in slope"),
)


@dataclass(frozen=True, eq=False)
class Interactions(Estimand):
    """One estimate for each treated arm and covariate, with the covariates varying fastest."""

    @property
    def measure(self) -> Measure:
        return INTERACTION

    @property
    def data(self) -> ModelData:
        """The complete rows, if the model has interactions."""
        info = self.fitted.info
        if not info.covariates:
            raise ValueError(
                "interactions() needs covariates. Name them in the formula, as in "
                "'y ~ treat * (x1 + x2)'."
            )
        if not info.interacted:
            raise ValueError(
                f"An additive fit has no interactions. Use {info.model_phrase(interacted=True)}."
            )
        return self.fitted.original.require_data("interactions()")

    @cached_across_refits
    def _slopes(self) -> Slopes:
        return fit_arms(self.data, self.data.arm_shares(self.fitted.original.cell_shares))

    def _welch_df(self, variances: Array) -> Array:
        """Welch's df, from the variance of each arm's slopes and the arm's number of units."""
        units = np.array([arm.changes.shape[1] for arm in self._slopes.arms])[:, None]
        totals = variances[1:] + variances[0]
        treated_share = np.where(totals > 0, divide(variances[1:], totals, totals > 0), np.nan)
        df = 1 / (treated_share**2 / (units[1:] - 1) + (1 - treated_share) ** 2 / (units[0] - 1))
        clusters = self.fitted.original.design.clusters
        if clusters:
            # A cluster with several arms has been counted in each.
            df = np.minimum(df, clusters - 1)
        return np.asarray(df.ravel())

    def _describe(self) -> FitDescription:
        fit = self.differences.fit
        is_kept = self._slopes.is_kept
        method = fit.method._replace(
            estimator="ols",
            cov_type="CR3" if fit.design.clusters else "HC3",
            dist="normal" if self.fitted.choices.dist == "normal" else "satterthwaite",
        )
        return replace(
            fit,
            method=method,
            covariates=tuple(itertools.compress(fit.info.covariates, is_kept)),
            left_out=tuple(itertools.compress(fit.info.covariates, ~is_kept)),
            adjusted=True,
            slopes=None,
            fitted_to="",
        )

    def transform(self, effects: Estimates) -> Estimates:
        arms = self._slopes.arms
        fit = self._describe()
        pairs = list(itertools.product(range(1, len(arms)), fit.covariates))
        minus_control = np.kron(differences(len(arms)), np.eye(len(fit.covariates)))
        cov = np.block([[covariance_between(a, b) for b in arms] for a in arms])
        df = np.full(len(pairs), np.inf)
        if fit.method.satterthwaite:
            df = self._welch_df(diagonal(cov).reshape(len(arms), -1))
        estimates = replace(
            effects,
            terms=tuple(f"{fit.info.effects[arm - 1]}:{name}" for arm, name in pairs),
            treated=(None,) * len(pairs),
            estimate=minus_control @ np.concatenate([arm.slopes for arm in arms]),
            cov=minus_control @ cov @ minus_control.T,
            df=df,
            skewness=np.zeros(1),
            noise=np.zeros(len(pairs)),
            bias_correction=np.zeros(len(pairs)),
            fallback=np.zeros(1, bool),
            fit=fit,
        )
        notes = tuple(_table_notes(estimates))
        return estimates.annotated(interacted=tuple(pairs), table_notes=notes)

    def summary_lines(self, alpha: float) -> dict[str, str]:
        return {"Joint test of no heterogeneity": JointTest.of(self.estimates).describe()}

    def fit_warnings(self) -> list[Note]:
        # The fit's other warnings are about its own estimator and standard error.
        kinds = ["weights differ by arm", "zero variance"]
        return [
            *self.fitted.info.notes,
            *run_checks(kinds, self.fitted, self.estimates),
            *assignment_warnings(self.fitted, self.estimates),
        ]

    def further_warnings(self) -> Iterator[Note]:
        return interaction_warnings(self.fitted, self._slopes, self.estimates)

    def refuse(self, purpose: str) -> NoReturn:
        raise ValueError(
            f"{purpose} is not defined for interactions. Use it on the fit that interactions() "
            "was called on."
        )

    @property
    def linearization(self) -> Linearization:
        raise ValueError(
            "contrast() is not defined for interactions. To compare the slopes of two treated "
            "arms, fit again with one of them as control=."
        )

    def skewness(self) -> Array:
        """Zero, as the skewness of slopes is not estimated."""
        return np.zeros(len(self.estimates.terms))

    def fit_to_rerandomize(self, purpose: str) -> NoReturn:
        raise ValueError(
            f"{purpose} tests that the treatment has no effect at all, which is not the hypothesis "
            "of an interaction. Use the usual p-values, with adjust='holm' if there are several."
        )

    def using(self, **changes: Any) -> "Interactions":
        if fixed := [name for name in changes if name not in ("dist", "target")]:
            raise ValueError(
                f"Interactions are always estimated by least squares, with leave-one-out standard "
                f"errors, so {listing(fixed)} cannot be chosen."
            )
        return super().using(**changes)


def _table_notes(estimates: Estimates) -> Iterator[TableNote]:
    """What the entries are, and the joint test."""
    info = estimates.fit.info
    pieces = ["interactions are the slopes of a linear approximation to the effect"]
    if info.effects != (info.treatment,):
        control = info.arms[0]
        pieces += [" against ", Name(control if isinstance(control, str) else info.arm_name(0))]
    yield TableNote(tuple(pieces))
    p = JointTest.of(estimates).p_value
    if len(estimates.terms) > 1 and not np.isnan(p):
        value = "below 0.001" if p < 0.001 else f"of {p:.3f}"
        yield TableNote((f"the joint test of no heterogeneity has a p-value {value}",), Topic.TESTS)
