"""The table of diagnostic checks, and which of them apply to a fit.

A check takes a fit and its record, and yields the text of each warning. The key in the table is
the warning's kind; a `Remark` is only listed under the summary. Designs and regressions list the
kinds that can apply to them.
"""

from collections.abc import Callable, Iterable
from itertools import islice

from .._base.messages import Note, Remark
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from . import covariates, design, precision, shares, variance

CHECKS: dict[str, Callable[[FittedExperiment, Estimates], Iterable[str]]] = {
    "mixed clusters": design.mixed_clusters,
    "few clusters": design.few_clusters,
    "unequal clusters": design.unequal_clusters,
    "concentrated weight": design.concentrated_weight,
    "unequal weights": design.unequal_weights,
    "weights differ by arm": design.inverse_probability_weights,
    "unequal shares": shares.unequal_shares,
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

# These all say that the interval may be too short, so only the first that applies is reported.
_SHORT_INTERVAL = "few events", "skewness", "few observations"


def run_checks(kinds: Iterable[str], fitted: FittedExperiment, result: Estimates) -> list[Note]:
    """The warnings of these kinds."""
    found = ((kind, text) for kind in kinds for text in CHECKS[kind](fitted, result))
    return [Note(kind, str(text), not isinstance(text, Remark)) for kind, text in found]


def redundant_covariates(fitted: FittedExperiment) -> list[Note]:
    """The warnings that depend on the covariates alone, and so hold for every assignment."""
    kinds = ["dropped covariate", *{"near collinearity"} & {*fitted.regression.checks}]
    return run_checks(kinds, fitted, fitted.estimates)


def warnings_about(fitted: FittedExperiment, result: Estimates) -> list[Note]:
    """Every warning about the data, the design and the method of a fit."""
    kinds = [*result.fit.design.assignment_checks, *fitted.sample.design.checks]
    if result.fit.adjusted:
        kinds += ["dropped covariate", *fitted.regression.checks]
    kinds += [
        "weights differ by arm",
        "unequal shares",
        "noisy correction",
        "variance fallback",
        "zero variance",
    ]
    # A pseudo-outcome's most common value says nothing of events, which its estimand must count.
    causes = _SHORT_INTERVAL[result.fit.from_pseudo_outcome :]
    short = (note for kind in causes for note in run_checks([kind], fitted, result))
    return [*result.fit.info.notes, *run_checks(kinds, fitted, result), *islice(short, 1)]
