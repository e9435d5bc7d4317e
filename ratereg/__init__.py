"""Regression adjustment for randomized experiments.

The names in ``__all__`` are the public interface; everything else may change.
"""

from . import populations
from ._plots import plot_estimates
from ._simulation import simulate
from ._tables import table
from ._words import RateregWarning
from .model import RegressionAdjustment, fit
from .results import RegressionAdjustmentResults

__version__ = "0.1.0"

__all__ = [
    "RateregWarning",
    "RegressionAdjustment",
    "RegressionAdjustmentResults",
    "fit",
    "plot_estimates",
    "populations",
    "simulate",
    "table",
]
