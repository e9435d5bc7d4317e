"""The user's options for a table or a forest plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._base.options import choose
from .._hypotheses.multiplicity import Adjustment
from .._hypotheses.westfall_young import Resampling
from .._report.labels import Labeller
from .formats import Formats
from .record import Record
from .styles import Style

# The names in stats= that several modules refer to.
P_VALUE = "p-value"
RANDOMIZATION_P = "Randomization p"
ADJUSTED_P = "Adjusted p"
INTERACTION_P = "Interaction p"
MDE = "MDE"

# stats= also accepts the names that results and their DataFrames use for these statistics.
_STAT_ALIASES = {"nobs": "N", "cov_type": "Standard error", "p": P_VALUE, "p_value": P_VALUE}


def read_stats(given: Any) -> list[str] | None:
    """The names in ``stats=``, which each layout validates; None for the layout's default."""
    if given is None:
        return None
    names = given if isinstance(given, list | tuple) else [given]
    return [_STAT_ALIASES.get(str(name), str(name).replace("_", " ")) for name in names]


def is_listed(stat: str, stats: Sequence[str] | None) -> bool:
    """Whether ``stats=`` names a statistic, in any case."""
    return stat.casefold() in [name.casefold() for name in stats or ()]


@dataclass(frozen=True)
class TableOptions:
    """The validated options of `ratereg.table`, or those that a forest plot has.

    ``adjustment`` and ``randomization`` are None unless the user asked for those p-values.
    """

    formats: Formats
    labeller: Labeller
    estimators: Sequence[str] | None = None
    cov_types: Sequence[str] | None = None
    stats: Sequence[str] | None = None
    differences: bool = True
    median: Sequence[str] = ()
    adjustment: Adjustment | None = None
    randomization: Resampling | None = None

    @property
    def style(self) -> Style:
        """The style."""
        return self.formats.style

    @property
    def compares_methods(self) -> bool:
        """Whether several estimators or standard errors were requested, which headings name."""
        return len(self.estimators or ()) > 1 or len(self.cov_types or ()) > 1

    def heading(self, name: str) -> str:
        """The user's label for one of the package's own headings, or else the style's."""
        return self.labeller(name, self.style.headings.get(name))

    def adjusted_p_heading(self) -> str:
        """The heading of the results of ``adjustment``."""
        if self.adjustment and self.adjustment.gives_q_values:
            return self.heading("Sharpened q")
        return self.heading(ADJUSTED_P)

    def method_labels(self, record: Record) -> list[str]:
        """The labels of the estimator and the standard error, each if several were requested."""
        estimator = self.labeller.estimator(record.fit.method.estimator)
        error = self.labeller(record.fit.method.cov_type)
        labels = []
        if len(self.estimators or ()) > 1:
            labels.append(estimator)
        if len(self.cov_types or ()) > 1:
            labels.append(error)
        return labels

    def asks_for(self, stat: str) -> bool:
        """Whether ``stats=`` names a statistic."""
        return is_listed(stat, self.stats)

    def chosen_stats(self, valid: Sequence[str], default: Sequence[str]) -> list[str]:
        """The statistics to show: the user's, in the user's order, or else the ``default`` ones."""
        if self.stats is None:
            return list(default)
        return list(dict.fromkeys(choose("stats", name, valid) for name in self.stats))
