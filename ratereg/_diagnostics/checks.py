"""The table of diagnostic checks, and which of them apply to a fit.

A check takes a fit and its record, and yields the text of each warning. The key in the table is
the warning's kind. Designs and regressions list the kinds that can apply to them.
"""

from collections.abc import Callable, Iterable

from .._base.messages import Note
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from . import covariates, design, variance

CHECKS: dict[str, Callable[[FittedExperiment, Estimates], Iterable[str]]] = {
    "mixed clusters": design.mixed_clusters,
    "few clusters": design.few_clusters,
    "unequal clusters": design.unequal_clusters,
    "concentrated weight": design.concentrated_weight,
    "dropped covariate": covariates.dropped,
    "near collinearity": covariates.nearly_collinear,
    "collinear in an arm": covariates.collinear_in_arm,
    "constant in an arm": covariates.constant_in_arm,
    "leverage one": covariates.leverage_one,
    "pooled slopes": covariates.many_pooled_slopes,
    "extrapolation": covariates.extrapolation,
    "precision loss": covariates.precision_loss,
    "few observations": variance.few_observations,
    "few events": variance.few_events,
    "noisy correction": variance.noisy_correction,
    "variance fallback": variance.fallback,
    "zero variance": variance.zero_variance,
}


def run_checks(kinds: Iterable[str], fitted: FittedExperiment, result: Estimates) -> list[Note]:
    """The warnings of these kinds."""
    return [Note(kind, text) for kind in kinds for text in CHECKS[kind](fitted, result)]


def redundant_covariates(fitted: FittedExperiment) -> list[Note]:
    """The warnings that depend on the covariates alone, and so hold for every assignment."""
    kinds = ["dropped covariate", *{"near collinearity"} & {*fitted.regression.checks}]
    return run_checks(kinds, fitted, fitted.estimates)


def warnings_about(fitted: FittedExperiment, result: Estimates) -> list[Note]:
    """Every warning about the data, the design and the method of a fit."""
    kinds = [*result.design.assignment_checks, *fitted.sample.design.checks]
    if result.adjusted:
        kinds += ["dropped covariate", *fitted.regression.checks, "few observations"]
    kinds += ["few events", "noisy correction", "variance fallback", "zero variance"]
    return [*result.info.notes, *run_checks(kinds, fitted, result)]
