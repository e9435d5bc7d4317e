"""Regression adjustment for randomized experiments.

The names in ``__all__`` are the public interface; everything else may change.
"""

from . import populations
from . import typing as typing
from ._api.fit_bounds import fit_bounds
from ._api.fit_glm import fit_glm
from ._api.fit_iv import fit_iv
from ._api.fit_many import fit_many
from ._api.fit_quantile import fit_quantile
from ._api.fit_ratio import fit_ratio
from ._api.fit_survival import fit_survival
from ._api.plot_survival import plot_survival
from ._base.messages import RateregWarning
from ._resampling.simulate import simulate
from ._tables.plot import plot_estimates
from ._tables.table import table
from .model import RegressionAdjustment, fit
from .results import RegressionAdjustmentResults

__version__ = "0.4.0"

__all__ = [
    "RateregWarning",
    "RegressionAdjustment",
    "RegressionAdjustmentResults",
    "fit",
    "fit_bounds",
    "fit_glm",
    "fit_iv",
    "fit_many",
    "fit_quantile",
    "fit_ratio",
    "fit_survival",
    "plot_estimates",
    "plot_survival",
    "populations",
    "simulate",
    "table",
]
