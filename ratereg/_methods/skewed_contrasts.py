"""statsmodels' table of contrasts, with the intervals of ``dist="skew"``. Imported on use."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._base.linalg import Array
from .inference import critical_values, p_value


class SkewedContrasts(ContrastResults):
    """The results of ``t_test``, with p-values and intervals that allow for skewness."""

    def __init__(self, plain: Any, df: Array, skewness: Array) -> None:
        self.__dict__.update(vars(plain))
        self._reference = df, skewness
        self.pvalue = p_value(np.ravel(plain.tvalue), df, skewness).squeeze()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper confidence limit of each contrast."""
        below, above = critical_values(alpha, *self._reference) * np.ravel(self.sd)
        return np.column_stack([self.effect - below, self.effect + above])
