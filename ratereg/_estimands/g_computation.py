"""G-computation: each arm's mean is the mean of a working model's predictions under that arm.

With m that mean, e a row's residual, h its leverage, ``c = e / √(1 - h)``, and bars for means in
the row's arm, the pseudo-outcome is ``m + ē + c - c̄``. It is analysed without covariates.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide
from .._base.messages import Note, count
from .._diagnostics.checks import assignment_warnings, warnings_about
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.measure import MEAN_DIFFERENCE, Measure
from .._fitting.population import predictor_of_rows
from .._fitting.sample import Sample
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .._methods.estimators import G_COMPUTATION
from .base import Estimand, cached_across_refits
from .working_model import FAMILIES, WorkingModel, check_range, fit_working_model
from .working_model_checks import model_warnings


@dataclass(frozen=True, eq=False)
class GComputation(Estimand):
    """The difference in means, adjusted by a generalized linear model of this ``family``."""

    family: str

    requirements = Requirements(
        "fit_glm", on_dask=False, only_estimator=G_COMPUTATION, may_cross_some_terms=True
    )
    compares_means = True

    @property
    def measure(self) -> Measure:
        definition = (
            f"{MEAN_DIFFERENCE.definition} Each arm's mean is standardized from a "
            f"{FAMILIES[self.family].model} working model (g-computation). The effects are "
            "marginal, and the model need not be correct."
        )
        return MEAN_DIFFERENCE._replace(title="G-computation", definition=definition)

    @property
    def data(self) -> ModelData:
        """The complete rows."""
        return self.fitted.original.require_data("fit_glm()")

    @cached_across_refits
    def model(self) -> WorkingModel:
        """The fitted working model."""
        check_range(self.data, self.family)
        return fit_working_model(self.data, FAMILIES[self.family])

    @property
    def _omega(self) -> Array:
        """Each row's share of its arm under the design."""
        return self.data.arm_shares(self.fitted.original.cell_shares)

    def _pseudo_outcome(self) -> Array:
        data = self.data
        residuals = self.model.residuals
        means = np.average(self.model.predictions, 0, data.weights)
        has_residual = residuals.leverages <= LEVERAGE_ONE
        corrected = divide(residuals.values, np.sqrt(np.abs(1 - residuals.leverages)), has_residual)
        shifts = np.bincount(data.arm, self._omega * (residuals.values - corrected))
        return np.asarray((means + shifts)[data.arm] + corrected)

    @cached_across_refits
    def _pseudo_sample(self) -> Sample:
        sample = self.fitted.original.without_covariates(self._pseudo_outcome())
        predictor = predictor_of_rows(
            self.data, self.model.predictions, sample.design.small, self._omega
        )
        return replace(sample, predictor=predictor)

    @cached_property
    def working_fits(self) -> list[FittedExperiment]:
        return [self.fitted.on(self._pseudo_sample)]

    def transform(self, effects: Estimates) -> Estimates:
        info = self.fitted.info
        is_kept = self.model.identified.covariates
        # Reports describe the observed outcome and the working model, not the pseudo-outcome.
        description = replace(
            effects.fit,
            info=info,
            outcome_cells=self.fitted.original.cells.outcome_only,
            covariates=tuple(itertools.compress(info.covariates, is_kept)),
            left_out=tuple(itertools.compress(info.covariates, ~is_kept)),
            adjusted=bool(is_kept.any()),
        )
        estimates = replace(effects, fit=description)
        if not description.adjusted:
            return estimates
        return estimates.with_table_note(f"the working model is {FAMILIES[self.family].model}")

    def summary_lines(self, alpha: float) -> dict[str, str]:
        parameters = count(self.model.identified.parameters, "parameter")
        return {"Working model": f"{FAMILIES[self.family].model}, with {parameters}"}

    def fit_warnings(self) -> list[Note]:
        # The working fit has no covariates, so those are checked on the observed outcome's fit.
        of_covariates = assignment_warnings(self.fitted, self.estimates)
        return [*warnings_about(self.working_fit, self.differences), *of_covariates]

    def further_warnings(self) -> Iterator[Note]:
        yield from self.rare_outcome_warnings(self.differences)
        family = FAMILIES[self.family]
        yield from model_warnings(self.model, family, self.data, self.differences.std_error)
