"""The planned allocation, and the test of the arms' sizes against it (sample ratio mismatch)."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, join, listing, python_label, show
from .data.arms import find_label

EQUAL = "equal"
# Every experiment is tested, so the level is low.
MIN_P_VALUE = 0.001
_MAX_LISTED = 6

# The planned share of each arm by its label, in any unit; or `EQUAL`.
Allocation = dict[Any, float] | str


def read_allocation(given: Any) -> Allocation | None:
    """Validate the option ``allocation``, as far as is possible without the arms."""
    if given is None:
        return None
    if isinstance(given, str) and given.casefold() == EQUAL:
        return EQUAL
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            f"allocation={given!r} is not valid. Give 'equal', or a dict from each arm's label to "
            "its planned share, such as {'control': 9, 'new': 1}."
        )
    for label, share in given.items():
        if not (isinstance(share, numbers.Real) and 0 < float(share) < math.inf):
            raise ValueError(
                f"allocation= gives arm {show(label)} the share {share!r}. Give a positive number."
            )
    return {python_label(label): python_label(share) for label, share in given.items()}


class SampleRatio(NamedTuple):
    """The number of randomization units in each arm before any were dropped, and the plan."""

    arms: tuple[Any, ...]
    units: Array
    planned_shares: Array
    unit: str

    @property
    def expected_units(self) -> Array:
        """The number of units that the plan gives each arm."""
        return self.planned_shares * self.units.sum()

    @property
    def p_value(self) -> float:
        """The p-value of Pearson's chi-squared test."""
        from scipy.special import chdtrc

        expected = self.expected_units
        statistic = ((self.units - expected) ** 2 / expected).sum()
        return float(chdtrc(len(self.units) - 1, statistic))

    @property
    def is_mismatch(self) -> bool:
        """Whether chance cannot explain the arms' sizes."""
        return self.p_value < MIN_P_VALUE

    def describe(self) -> str:
        """The result, for a summary."""
        p = "p < 0.0001" if self.p_value < 0.0001 else f"p = {self.p_value:.4f}"
        return f"{p}, by Pearson's test against the planned allocation"

    def warnings(self, subject: str = "") -> list[Note]:
        """Warn of a mismatch. ``subject`` names the rows, if the warning belongs to no one fit."""
        if not self.is_mismatch:
            return []
        expected = self.expected_units
        # With many arms, those that are furthest from the plan are listed.
        furthest = np.argsort(-np.abs(self.units - expected) / np.sqrt(expected), kind="stable")
        sizes = [
            f"{self.units[k]:,} in arm {show(self.arms[k])} ({expected[k]:,.0f} expected)"
            for k in sorted(furthest[:_MAX_LISTED])
        ]
        p = f"p = {self.p_value:.2g}" if self.p_value > 1e-300 else "p < 1e-300"
        message = (
            f"There is a sample ratio mismatch ({p}): against the planned allocation, the numbers "
            f"of {self.unit}s are {join(sizes, len(self.arms))}. If {self.unit}s were lost or "
            "added in a way that depends on the arm, every estimate may be biased. Check the "
            "assignment, the logging and any filter of the data."
        )
        return [Note("sample ratio mismatch", f"For {subject}: {message}" if subject else message)]


def sample_ratio(
    allocation: Allocation, arms: pd.Index, units: Array, unit: str, in_subgroup: bool
) -> SampleRatio:
    """Match the plan with the arms that occur, which have these numbers of ``units``.

    A planned arm that does not occur is an error, as its label is probably misspelled. But a
    subgroup can lack an arm, which then has no units.
    """
    labels = [python_label(arm) for arm in arms]
    if isinstance(allocation, str):
        return SampleRatio(tuple(labels), units, np.full(len(arms), 1 / len(arms)), unit)
    shares = np.zeros(len(arms))
    absent = {}
    for label, share in allocation.items():
        position = find_label(label, arms)
        if position is None:
            absent[label] = share
        elif shares[position]:
            raise ValueError(f"allocation= names arm {show(labels[position])} twice. Keep one.")
        else:
            shares[position] = share
    if absent and not in_subgroup:
        raise ValueError(
            f"allocation= names {listing(absent)}, which no row has. The arms are "
            f"{listing(labels, most=10)}. Correct the label, or leave out an arm that you removed "
            "from the data."
        )
    if not shares.all():
        raise ValueError(
            f"allocation= has no share for {listing(arms[shares == 0])}. Give one for each of "
            f"{listing(labels, most=10)}."
        )
    shares = np.append(shares, list(absent.values()))
    units = np.append(units, np.zeros(len(absent), int))
    return SampleRatio((*labels, *absent), units, shares / shares.sum(), unit)
