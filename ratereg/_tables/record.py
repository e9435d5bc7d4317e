"""A fit's estimates as one table or plot shows them."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._base.linalg import Array
from .._fitting.estimates import Estimates
from .._report.labels import Title


@dataclass(frozen=True, eq=False)
class Record(Estimates):
    """`Estimates`, with the state that belongs to one table.

    Attributes
    ----------
    omitted : bool
        Whether the record only holds the place of a fit that failed; none of its numbers count.
    adjusted_p, randomization_p : ndarray or None
        If the user asked for them, p-values adjusted for multiple testing, and those of
        randomization tests.
    p_value_notes : tuple of str
        The table's notes on how those p-values were computed.
    """

    omitted: bool = False
    adjusted_p: Array | None = None
    randomization_p: Array | None = None
    p_value_notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, estimates: Estimates) -> "Record":
        """The record of these estimates, before a table has added to it."""
        return cls(**{field.name: getattr(estimates, field.name) for field in fields(Estimates)})

    @classmethod
    def blank(cls, outcome: str, like: Estimates) -> "Record":
        """The record of a fit that failed. Another fit lends the names of the effects."""
        undefined = like.divided_by(np.nan).annotated(interval_warning="")
        fit = replace(like.fit, info=replace(like.fit.info, outcome=outcome))
        return replace(cls.of(undefined), fit=fit, omitted=True)

    @property
    def starred_p(self) -> Array:
        """The p-values that the stars refer to: the adjusted ones, if there are any."""
        return self.p_value if self.adjusted_p is None else self.adjusted_p


# What a layout receives.
TitledRecords = list[tuple[Title, Record]]
