"""One method's numbers for one fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ._analysis import Effects
from ._experiment import Experiment
from ._inference import blank_zero, check_alpha, critical_value, p_value
from ._linalg import Array
from ._methods import Method, resolve


@dataclass(frozen=True)
class View:
    """The effects under the options that the user gave; what is not given follows the estimator."""

    experiment: Experiment
    options: dict[str, Any] = field(default_factory=dict)

    def using(self, **options: Any) -> "View":
        """The view with these options changed; None goes back to the default."""
        return View(self.experiment, self.options | options)

    def default(self, estimator: str) -> "View":
        """An estimator with its own standard error and distribution."""
        return self.using(estimator=estimator, cov_type=None, dist=None)

    @cached_property
    def method(self) -> Method:
        """The options, with the defaults filled in."""
        return resolve(self.experiment.analysis.setting, **self.options)

    @cached_property
    def effects(self) -> Effects:
        """The estimates and covariance, with a leading axis of length one."""
        return self.experiment.analysis.effects(self.method)

    @property
    def estimate(self) -> Array:
        """The effects."""
        return self.effects.estimate[0]

    @property
    def std_error(self) -> Array:
        """Their standard errors."""
        return self.effects.std_error[0]

    @cached_property
    def bias_correction(self) -> Array:
        """The estimates less those of OLS."""
        analysis = self.experiment.analysis
        return self.estimate - analysis.over_strata(analysis.stratum_effects("ols"))[0]

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom."""
        df = self.experiment.analysis.df(self.method)[0]
        undefined = (self.std_error == 0) & (self.method.dist == "satterthwaite")
        return np.where(undefined, np.nan, df)

    @property
    def statistic(self) -> Array:
        """The estimates over their standard errors."""
        return self.estimate / blank_zero(self.std_error)

    @property
    def p_value(self) -> Array:
        """Two-sided, against no effect."""
        return p_value(self.statistic, self.df)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The lower and upper confidence limits."""
        margin = critical_value(check_alpha(alpha), self.df) * blank_zero(self.std_error)
        return self.estimate - margin, self.estimate + margin

    @property
    def error_name(self) -> str:
        """The standard error that was really used."""
        fallback = self.effects.fallback
        if not fallback.any():
            return self.method.cov_type
        return "LD-HC3" if fallback.all() else "dbHC3/LD-HC3"
