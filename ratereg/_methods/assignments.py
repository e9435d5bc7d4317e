"""The assignments that a design allows: counted, enumerated, or drawn at random.

`Design.assignments` returns an `Assignments`, which is all that simulations and randomization tests
know of how treatment was assigned. `Permutations` is the kind that the present designs return.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from .._base.limits import MAX_ENUMERATION
from .._base.linalg import Array

# The option ``reps``: a number of assignments to draw, or "all" to enumerate them.
Reps = int | Literal["all"]
Count = TypeVar("Count", float, Array)

# Beyond ten to this power, assignments are not counted exactly, as that would be slow.
_MAX_LOG10_COUNT = 15


class AssignedRows(Protocol):
    """What a design needs to know of an experiment's rows in order to assign them again."""

    @property
    def arm(self) -> Array:
        """Each row's actual arm, as a code that is 0 for the control."""

    @property
    def stratum_codes(self) -> Array:
        """Each row's stratum, or all zeros in an unstratified experiment."""

    @property
    def cluster(self) -> Array | None:
        """Each row's cluster, or None if there are no clusters."""

    @property
    def first_rows(self) -> Array:
        """Each cluster's first row."""

    def mixed_clusters(self, values: Array) -> Iterable[Any]:
        """The labels of the clusters inside which the values vary."""


@dataclass(frozen=True, eq=False)
class Assignments(ABC):
    """A numbered sequence of assignments, which are equally likely under a design.

    A subclass implements `take`. An instance must be picklable, as it is sent to the workers of the
    user's executor.

    Attributes
    ----------
    reps : int
        The number of assignments.
    seed : int or None
        The seed of a random sample of assignments, or None if all assignments are enumerated.
    """

    reps: int
    seed: int | None

    @abstractmethod
    def take(self, start: int, stop: int) -> Array:
        """Return each row's arm under the assignments numbered ``start`` to ``stop - 1``.

        The shape is (assignments, rows). Assignment number k must depend only on k and the seed, so
        that the work can be split into any batches.
        """

    def p_value(self, as_extreme: Count) -> Count:
        """The p-value, given how many assignments are at least as extreme as the actual one."""
        if self.seed is None:
            return as_extreme / self.reps
        # An enumeration includes the actual assignment, but a random sample must have it added.
        return (as_extreme + 1) / (self.reps + 1)


@dataclass(frozen=True, eq=False)
class Permutations(Assignments):
    """Assignments that permute the randomization units' arms within strata.

    Attributes
    ----------
    arm : ndarray of shape (units,)
        Each unit's arm in the assignment that is permuted.
    movable, stratum : ndarray
        The units whose arms are permuted, and the stratum of each of those.
    unit_of_row : ndarray of shape (n,), or slice
        Each row's randomization unit.
    """

    arm: Array
    movable: Array
    stratum: Array
    unit_of_row: Array | slice

    def take(self, start: int, stop: int) -> Array:
        """Return each row's arm under the permutations numbered ``start`` to ``stop - 1``."""
        assigned = np.tile(self.arm, (stop - start, 1))
        if self.seed is None:
            self._enumerate(assigned, np.arange(start, stop))
        else:
            # Each earlier permutation has used one random number for each movable unit.
            generator = np.random.PCG64(self.seed).advance(start * len(self.movable))
            self._shuffle(assigned, generator)
        return assigned[:, self.unit_of_row]

    def _shuffle(self, assigned: Array, generator: np.random.BitGenerator) -> None:
        """Overwrite each row of ``assigned`` with a random permutation within strata."""
        # From the highest bits down, a unit's key holds its stratum, random bits and its arm.
        # Sorting the keys shuffles the arms within strata, three times as fast as an argsort would.
        stratum_bits = int(self.stratum.max()).bit_length()
        arm_bits = int(self.arm.max()).bit_length()
        fixed_bits = self.arm[self.movable].astype(np.uint64)
        # A single stratum takes no bits, but a shift by all 64 bits is undefined.
        fixed_bits |= self.stratum.astype(np.uint64) << np.uint64(min(64 - stratum_bits, 63))
        keys = generator.random_raw((len(assigned), len(self.movable)))
        keys &= np.uint64(2 ** (64 - stratum_bits) - 2**arm_bits)
        keys |= fixed_bits
        keys.sort()
        by_stratum = self.movable[np.argsort(self.stratum, kind="stable")]
        assigned[:, by_stratum] = keys & np.uint64(2**arm_bits - 1)

    def _enumerate(self, assigned: Array, indices: Array) -> None:
        """Overwrite the rows of ``assigned`` with the assignments that have these indices.

        An index is a mixed-radix number with one digit for each stratum. The digit is the rank of
        that stratum's arrangement of arms in lexicographic order.
        """
        draws = np.arange(len(indices))
        for stratum in np.unique(self.stratum):
            units = self.movable[self.stratum == stratum]
            sizes = np.bincount(self.arm[units])
            arrangements = _count_arrangements(sizes)
            indices, rank = np.divmod(indices, arrangements)
            open_places = np.repeat(sizes[:, None], len(rank), axis=1)
            # For each draw, the number of ways to arrange the units that have no arm yet.
            ways = np.full(len(rank), arrangements)
            for placed, unit in enumerate(units):
                # The arrangements that give this unit arm 0 come first, then arm 1, and so on.
                ways_by_arm = open_places * ways // (len(units) - placed)
                cumulative = ways_by_arm.cumsum(0)
                arm = (rank >= cumulative).sum(0)
                ways = ways_by_arm[arm, draws]
                rank -= cumulative[arm, draws] - ways
                open_places[arm, draws] -= 1
                assigned[:, unit] = arm


def check_reps(reps: object) -> Reps:
    """Validate the option ``reps``."""
    if isinstance(reps, str) and reps.casefold() == "all":
        return "all"
    if isinstance(reps, numbers.Integral) and 2 <= int(reps) <= MAX_ENUMERATION:
        return int(reps)
    raise ValueError(
        f"reps={reps!r} is not valid. Give 'all', or an integer from 2 to {MAX_ENUMERATION:,}."
    )


def permute_within_strata(
    arm: Array,
    stratum: Array,
    unit_of_row: Array | slice,
    reps: Reps,
    seed: int,
    tested_arms: Sequence[int] | None,
) -> Permutations:
    """Return the permutations of the units' arms, to be enumerated or drawn at random.

    Parameters
    ----------
    arm, stratum : ndarray of shape (units,)
        Each randomization unit's actual arm and its stratum.
    unit_of_row : ndarray of shape (n,), or slice
        Each row's randomization unit.
    reps, seed, tested_arms
        As in `Design.assignments`.
    """
    movable = np.arange(len(arm))
    if tested_arms is not None:
        movable = movable[np.isin(arm, tested_arms)]
    stratum = stratum[movable]
    total, log10_total = _count_permutations(arm[movable], stratum)
    permutations = partial(
        Permutations, arm=arm, movable=movable, stratum=stratum, unit_of_row=unit_of_row
    )

    if reps == "all":
        if total is None or total > MAX_ENUMERATION:
            total_text = f"about 10^{log10_total:.0f}" if total is None else f"{total:,}"
            raise ValueError(
                f"There are {total_text} assignments, too many to enumerate; the limit is "
                f"{MAX_ENUMERATION:,}. Draw some at random, with reps=10_000 for example."
            )
        return permutations(reps=total, seed=None)
    # Only a test enumerates unasked. A simulation makes as many draws as were requested.
    if tested_arms is not None and total is not None and total <= reps:
        return permutations(reps=total, seed=None)
    return permutations(reps=reps, seed=seed)


def _count_permutations(arm: Array, stratum: Array) -> tuple[int | None, float]:
    """The number of distinct permutations within strata, or None if it is huge, and its log10."""
    from scipy.special import gammaln

    strata = int(stratum.max()) + 1
    arms = int(arm.max()) + 1
    sizes = np.bincount(stratum * arms + arm, minlength=strata * arms).reshape(strata, arms)
    log10_total = (gammaln(sizes.sum(1) + 1).sum() - gammaln(sizes + 1).sum()) / math.log(10)
    if log10_total >= _MAX_LOG10_COUNT:
        return None, log10_total
    return math.prod(map(_count_arrangements, sizes)), log10_total


def _count_arrangements(sizes: Array) -> int:
    """The multinomial coefficient: the number of ways to fill arms of these sizes."""
    return math.prod(math.comb(int(n), int(k)) for n, k in zip(sizes.cumsum(), sizes, strict=True))
