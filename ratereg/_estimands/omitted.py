"""The placeholder for an outcome or subgroup that could not be fitted."""

from dataclasses import dataclass, replace

import numpy as np

from .._fitting.estimates import MEAN_DIFFERENCE, Estimates
from .base import Estimand


@dataclass(frozen=True, eq=False)
class Omitted(Estimand):
    """A blank row in a table or plot. ``fitted`` is another fit, which lends the effects' names."""

    outcome: str

    measure = MEAN_DIFFERENCE

    def transform(self, differences: Estimates) -> Estimates:
        info = replace(differences.info, outcome=self.outcome)
        return replace(differences.divided_by(np.nan), info=info, omitted=True)
