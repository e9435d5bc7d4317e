"""The classes of the objects that ratereg returns, for annotations and ``isinstance``.

Their attributes and methods are public. Their constructors are not.
"""

from ._api.fit_bounds import Bounds
from ._api.fit_iv import ComplierEffect
from ._render.table import Table
from ._report.diagnostics import Diagnostics
from ._report.summary import Summary
from ._resampling.randomization import RandomizationTest
from ._resampling.simulation_results import SimulationResults
from ._results.base import RelativeEffects, Results
from ._results.many import ManyFits

__all__ = [
    "Bounds",
    "ComplierEffect",
    "Diagnostics",
    "ManyFits",
    "RandomizationTest",
    "RelativeEffects",
    "Results",
    "SimulationResults",
    "Summary",
    "Table",
]
