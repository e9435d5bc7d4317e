"""The default estimand: the difference between the arms' mean outcomes."""

from .._fitting.estimates import Estimates
from .._fitting.measure import MEAN_DIFFERENCE
from .._inputs.request import Requirements
from .base import Estimand
from .dask_clusters import cluster_totals_advice


def _bounds_advice(arms: int) -> str:
    """What to do if many outcomes are missing."""
    advice = "For bounds that allow for the missing outcomes, use fit_bounds()"
    if arms > 2:
        advice += " on two arms at a time"
    return f"{advice}."


class MeanDifference(Estimand):
    """The sample average treatment effect (ATE) of each treated arm against the control."""

    measure = MEAN_DIFFERENCE
    requirements = Requirements(
        missing_outcome_advice=_bounds_advice, dask_cluster_advice=cluster_totals_advice
    )
    compares_means = True

    @property
    def estimates(self) -> Estimates:
        return self.fitted.estimates
