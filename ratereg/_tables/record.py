"""A fit's estimates as one table or plot shows them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._fitting.estimates import Estimates
from .._report.labels import Title


class Interaction(NamedTuple):
    """The test that an effect is the same in all subgroups of one variable.

    Attributes
    ----------
    p_value : float
    is_complete : bool
        Whether every subgroup has an estimate and a standard error, and so is part of the test.
    is_valid : bool
        Whether all of those standard errors are valid.
    """

    p_value: float
    is_complete: bool
    is_valid: bool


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
        The clauses of the table's notes on how those p-values were computed.
    interactions : mapping
        The tests of interaction, by the position of the effect. Of all the subgroups that a test
        compares, only the first has the test.
    effect_interval : tuple of float, or None
        If the estimates are the ends of a range, the confidence interval of the effect within it.
    """

    omitted: bool = False
    adjusted_p: Array | None = None
    randomization_p: Array | None = None
    p_value_notes: tuple[str, ...] = ()
    interactions: Mapping[int, Interaction] = field(default_factory=dict)
    effect_interval: tuple[float, float] | None = None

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

    @property
    def arm_sizes(self) -> Array:
        """The number of rows in each arm."""
        return np.asarray(self.fit.info.counts.sum(0))


class Effect(NamedTuple):
    """One estimate of one fit: the ``k``-th of its record."""

    title: Title
    record: Record
    k: int

    @property
    def arm(self) -> int | None:
        """The position of the treated arm; None for a contrast."""
        return self.record.treated[self.k]


# What a layout receives.
TitledRecords = list[tuple[Title, Record]]


def each_effect(fits: TitledRecords) -> list[Effect]:
    """The estimates of the fits. A range that has the effect's interval counts as one estimate."""
    effects = []
    for title, record in fits:
        terms = len(record.terms) if record.effect_interval is None else 1
        effects += [Effect(title, record, k) for k in range(terms)]
    return effects
