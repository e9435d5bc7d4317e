"""What the ``fit_*`` functions share."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from .._estimands.base import Estimand
from .._estimands.mean_difference import MeanDifference
from .._fitting.arguments import parse_call, split_keywords
from .._fitting.fitted import FittedExperiment
from .._fitting.reading import read_sample
from .._inputs.request import Requirements
from .._results.base import Results
from ..model import RegressionAdjustment
from ..results import RegressionAdjustmentResults


class Analysis(NamedTuple):
    """An estimand, the class of its results, and the arguments that are specific to the estimand.

    The ``arguments`` name the columns of the estimand's ``requirements``, and fill its fields.
    """

    estimand: type[Estimand]
    results: type[Results]
    arguments: Mapping[str, Any]

    @property
    def requirements(self) -> Requirements:
        """The estimand's requirements, with the user's arguments."""
        return self.estimand.requirements._replace(arguments=self.arguments)

    def results_of(self, formula: str, fitted: FittedExperiment) -> Any:
        """The results for a fit of the observed outcome. No warnings are raised."""
        if self.estimand is MeanDifference:
            return RegressionAdjustment._results(formula, fitted)
        names = self.arguments.keys() & {field.name for field in fields(self.estimand)}
        return self.results(self.estimand(fitted, **{name: self.arguments[name] for name in names}))

    def fit(self, formula: str, data: Any, keywords: Mapping[str, Any]) -> Any:
        """`fit` for this estimand; ``keywords`` are the options of `fit`."""
        options, choices = split_keywords(keywords)
        sample = read_sample(*parse_call(formula, data, options, choices, self.requirements))
        return self.results_of(formula, FittedExperiment(sample, choices))._warn()


MEAN_DIFFERENCES = Analysis(MeanDifference, RegressionAdjustmentResults, {})
