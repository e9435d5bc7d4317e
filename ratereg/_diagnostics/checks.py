"""The table of diagnostic checks, and which of them apply to a fit.

A check takes its kind, a fit and the fit's estimates, and yields a `Note` of that kind for each
thing that it finds. A check's kind is its key in `CHECKS`. Designs and regressions list the kinds
that can apply to them.

Checks read the sample and the method from the fit: ``fitted.info`` and ``fitted.original`` describe
the user's rows, and ``fitted.sample`` describes the rows or cluster totals that were regressed.
"""

from collections.abc import Callable, Iterable

from .._base.messages import Note
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from . import covariates, design, imbalance, precision, shares, variance

Check = Callable[[str, FittedExperiment, Estimates], Iterable[Note]]

CHECKS: dict[str, Check] = {
    "mixed clusters": design.mixed_clusters,
    "few clusters": design.few_clusters,
    "unequal clusters": design.unequal_clusters,
    "concentrated weight": design.concentrated_weight,
    "unequal weights": design.unequal_weights,
    "weights differ by arm": design.inverse_probability_weights,
    "unequal shares": shares.unequal_shares,
    "imbalanced covariate": imbalance.imbalanced_covariates,
    "dropped covariate": covariates.dropped,
    "near collinearity": covariates.nearly_collinear,
    "collinear in an arm": covariates.collinear_in_arm,
    "constant in an arm": covariates.constant_in_arm,
    "leverage one": covariates.leverage_one,
    "pooled slopes": covariates.many_pooled_slopes,
    "extrapolation": precision.extrapolation,
    "precision loss": precision.precision_loss,
    "separate slopes": precision.separate_slopes,
    "few events": variance.few_events,
    "skewness": variance.skewness,
    "few observations": variance.few_observations,
    "noisy correction": variance.noisy_correction,
    "variance fallback": variance.fallback,
    "zero variance": variance.zero_variance,
}
# These already say that a covariate depends on the arm, and have more specific advice.
_IMBALANCES = (
    "unequal shares",
    "constant in an arm",
    "collinear in an arm",
    "dummy of another arm",
)


def run_checks(kinds: Iterable[str], fitted: FittedExperiment, estimates: Estimates) -> list[Note]:
    """Run the checks of these kinds, in order, and return their notes."""
    notes: list[Note] = []
    for kind in kinds:
        notes.extend(CHECKS[kind](kind, fitted, estimates))
    return notes


def redundant_covariates(fitted: FittedExperiment) -> list[Note]:
    """The warnings that depend on the covariates alone, and so hold for every assignment."""
    kinds = ["dropped covariate"]
    if "near collinearity" in fitted.regression.checks:
        kinds.append("near collinearity")
    return run_checks(kinds, fitted, fitted.estimates)


def _short_interval_warning(fitted: FittedExperiment, estimates: Estimates) -> list[Note]:
    """The first reason why the interval may be too short, if any. One such warning is enough."""
    kinds = ["few events", "skewness", "few observations"]
    if estimates.fit.from_pseudo_outcome:
        # A pseudo-outcome's most common value says nothing of events, so the estimand counts them.
        kinds.remove("few events")
    for kind in kinds:
        if notes := run_checks([kind], fitted, estimates):
            return notes
    return []


def _imbalance_warnings(
    fitted: FittedExperiment, estimates: Estimates, known: list[Note]
) -> list[Note]:
    """The warning of imbalanced covariates, unless one of the ``known`` warnings says as much."""
    if not estimates.fit.adjusted or any(note.warns and note.kind in _IMBALANCES for note in known):
        return []
    return run_checks(["imbalanced covariate"], fitted, estimates)


def assignment_warnings(fitted: FittedExperiment, estimates: Estimates) -> list[Note]:
    """The warnings that the covariates depend on the arm, whatever model adjusts for them."""
    notes = run_checks(["unequal shares"], fitted, estimates)
    return notes + _imbalance_warnings(fitted, estimates, [*fitted.info.notes, *notes])


def warnings_about(fitted: FittedExperiment, estimates: Estimates) -> list[Note]:
    """Every note about the data, the design and the method of a fit."""
    kinds = [*fitted.original.design.assignment_checks, *fitted.sample.design.checks]
    if estimates.fit.adjusted:
        kinds += ["dropped covariate", *fitted.regression.checks]
    kinds += [
        "weights differ by arm",
        "unequal shares",
        "noisy correction",
        "variance fallback",
        "zero variance",
    ]
    notes = [*fitted.info.notes, *run_checks(kinds, fitted, estimates)]
    notes += _imbalance_warnings(fitted, estimates, notes)
    return notes + _short_interval_warning(fitted, estimates)
