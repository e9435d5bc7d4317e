"""The placeholder for an outcome or subgroup that could not be fitted."""

from dataclasses import dataclass, replace

import numpy as np

from .._fitting.estimates import Estimates
from .base import Derived


@dataclass(frozen=True, eq=False)
class Omitted(Derived):
    """A blank row in a table or plot. ``base`` is another fit, which lends the effects' names."""

    outcome: str

    def transform(self, effects: Estimates) -> Estimates:
        info = replace(effects.info, outcome=self.outcome)
        return replace(effects.divided_by(np.nan), info=info, caution="", omitted=True)
