"""A joint test that some estimates are all zero."""

from typing import NamedTuple

import numpy as np

from .._fitting.estimates import Estimates
from .._methods.inference import hotelling


class JointTest(NamedTuple):
    """Hotelling's test that all estimates are zero. The p-value is NaN if there is no test."""

    statistic: float
    rank: int
    df_denom: float
    p_value: float

    @classmethod
    def of(cls, estimates: Estimates) -> "JointTest":
        """Test these estimates, with the smallest of their degrees of freedom."""
        from scipy.special import chdtrc, fdtrc

        rank = len(estimates.terms)
        df = float(estimates.df.min())
        errors = estimates.std_error
        if not errors.all() or df < rank:
            return cls(np.nan, rank, np.nan, np.nan)
        correlation = estimates.cov / np.outer(errors, errors)
        if np.linalg.eigvalsh(correlation)[0] < 1e-13:
            return cls(np.nan, rank, np.nan, np.nan)
        wald = float(estimates.statistic @ np.linalg.solve(correlation, estimates.statistic))
        if np.isinf(df):
            return cls(wald, rank, df, float(chdtrc(rank, wald)))
        f, df_denom = hotelling(wald, rank, df)
        return cls(f, rank, df_denom, float(fdtrc(rank, df_denom, f)))

    def describe(self) -> str:
        """The statistic and the p-value, for a summary."""
        if np.isnan(self.p_value):
            return "not possible, with too few units or no residual variance"
        name = f"F({self.rank}, {self.df_denom:.1f})"
        if np.isinf(self.df_denom):
            name = f"chi2({self.rank})"
        return f"{name} = {self.statistic:.3f}, p = {self.p_value:.4g}"
