"""What the ``fit_*`` functions share: the way from a call to the results of an estimand."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from .._estimands.base import Estimand
from .._estimands.mean_difference import MeanDifference
from .._fitting.arguments import parse_call, split_keywords
from .._fitting.fitted import FittedExperiment
from .._fitting.reading import read_sample
from .._inputs.request import Requirements
from .._results.base import Results, issue_warnings
from ..model import mean_difference_results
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

    def results_of(self, formula: str, fitted: FittedExperiment) -> Results:
        """The results for a fit of the observed outcome. No warnings are issued."""
        if self.results is RegressionAdjustmentResults:
            # Only these results have a model object.
            return mean_difference_results(formula, fitted)
        names = {field.name for field in fields(self.estimand)}
        parameters = {name: value for name, value in self.arguments.items() if name in names}
        return self.results(self.estimand(fitted, **parameters))

    def fit(self, formula: str, data: Any, keywords: Mapping[str, Any]) -> Any:
        """`ratereg.fit` for this estimand; ``keywords`` are the options of that function."""
        options, choices = split_keywords(keywords)
        frame, request = parse_call(formula, data, options, choices, self.requirements)
        fitted = FittedExperiment(read_sample(frame, request), choices)
        return issue_warnings(self.results_of(formula, fitted))


MEAN_DIFFERENCES = Analysis(MeanDifference, RegressionAdjustmentResults, {})
