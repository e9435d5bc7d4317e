"""The assignments that a design allows: counted, enumerated, or drawn at random.

Assignment number k depends only on k and the seed, so the work can be split into any batches.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.limits import MAX_ENUMERATION
from .._base.linalg import Array
from .._base.messages import listing
from .._inputs.model_data import ModelData


class Assignments(NamedTuple):
    """A sequence of permutations of the randomization units' arms within groups.

    Attributes
    ----------
    arm : ndarray of shape (units,)
        Each unit's arm in the assignment that is permuted.
    movable, group : ndarray
        The units whose arms are permuted, and the group (stratum) of each.
    unit : ndarray of shape (n,), or slice
        Each row's randomization unit.
    reps : int
        The number of assignments.
    seed : int or None
        None if all assignments are enumerated.
    """

    arm: Array
    movable: Array
    group: Array
    unit: Array | slice
    reps: int
    seed: int | None

    @property
    def is_random(self) -> bool:
        """Whether the assignments are a random sample, rather than all that the design allows."""
        return self.seed is not None

    def p_value(self, as_extreme: Any) -> Any:
        """The p-value for a count of assignments. A random sample counts the actual one too."""
        return (as_extreme + self.is_random) / (self.reps + self.is_random)

    def take(self, start: int, stop: int) -> Array:
        """Return each row's arm under the assignments numbered ``start`` to ``stop - 1``."""
        assigned = np.tile(self.arm, (stop - start, 1))
        if self.seed is None:
            self._enumerate(assigned, np.arange(start, stop))
        else:
            self._shuffle(assigned, np.random.PCG64(self.seed).advance(start * len(self.movable)))
        return assigned[:, self.unit]

    def _shuffle(self, assigned: Array, generator: np.random.BitGenerator) -> None:
        """Overwrite each row of ``assigned`` with a random permutation within groups."""
        # From the highest bits down, a unit's key holds its group, random bits and its arm. Sorting
        # the keys shuffles the arms within groups, three times as fast as an argsort would.
        group_bits, arm_bits = int(self.group.max()).bit_length(), int(self.arm.max()).bit_length()
        fixed_bits = self.arm[self.movable].astype(np.uint64)
        fixed_bits |= self.group.astype(np.uint64) << np.uint64(min(64 - group_bits, 63))
        keys = generator.random_raw((len(assigned), len(self.movable)))
        keys &= np.uint64(2 ** (64 - group_bits) - 2**arm_bits)
        keys |= fixed_bits
        keys.sort()
        by_group = self.movable[np.argsort(self.group, kind="stable")]
        assigned[:, by_group] = keys & np.uint64(2**arm_bits - 1)

    def _enumerate(self, assigned: Array, indices: Array) -> None:
        """Overwrite the rows of ``assigned`` with the assignments that have these indices."""
        draws = np.arange(len(indices))
        for group in np.unique(self.group):
            units = self.movable[self.group == group]
            sizes = np.bincount(self.arm[units])
            indices, rank = np.divmod(indices, _count_arrangements(sizes))
            open_places = np.repeat(sizes[:, None], len(rank), axis=1)
            ways = np.full(len(rank), _count_arrangements(sizes))
            # The order is lexicographic: arrangements that give the next unit arm 0 come first.
            for remaining, unit in zip(range(len(units), 0, -1), units, strict=True):
                ways_by_arm = open_places * ways // remaining
                cumulative = ways_by_arm.cumsum(0)
                arm = (rank >= cumulative).sum(0)
                ways = ways_by_arm[arm, draws]
                rank -= cumulative[arm, draws] - ways
                open_places[arm, draws] -= 1
                assigned[:, unit] = arm


def _count_arrangements(sizes: Array) -> int:
    """The multinomial coefficient: the number of ways to fill arms of these sizes."""
    return math.prod(math.comb(int(n), int(k)) for n, k in zip(sizes.cumsum(), sizes, strict=True))


def plan_assignments(
    data: ModelData, reps: Any, seed: int, tested_arms: Sequence[int] | None
) -> Assignments:
    """Validate ``reps``, and return the assignments to draw or enumerate under the design.

    For a test that compares ``tested_arms``, only the units of those arms are permuted, and all
    assignments are enumerated if there are at most ``reps``. With None, all arms are permuted.
    """
    wants_all = isinstance(reps, str) and reps.casefold() == "all"
    is_count = isinstance(reps, numbers.Integral) and 2 <= int(reps) <= MAX_ENUMERATION
    if not (wants_all or is_count):
        raise ValueError(
            f"reps={reps!r} is not valid. Give 'all', or an integer from 2 to {MAX_ENUMERATION:,}."
        )
    first_rows, unit = data.randomization_units()
    arm, stratum = data.arm[first_rows], data.stratum_codes[first_rows]
    if (arm[unit] != data.arm).any():
        raise ValueError(
            f"The treatment varies inside clusters ({listing(data.mixed_clusters(data.arm))}), so "
            "clusters cannot be re-randomized. If randomization was within them, fit with strata=."
        )
    movable = np.arange(len(arm))
    if tested_arms is not None:
        movable = movable[np.isin(arm, tested_arms)]
    group = stratum[movable]

    from scipy.special import gammaln

    shape = group.max() + 1, len(data.info.arms)
    sizes = np.bincount(group * shape[1] + arm[movable], minlength=math.prod(shape)).reshape(shape)
    log10_total = (gammaln(sizes.sum(1) + 1).sum() - gammaln(sizes + 1).sum()) / math.log(10)
    total = math.prod(map(_count_arrangements, sizes)) if log10_total < 15 else None
    if wants_all and (total is None or total > MAX_ENUMERATION):
        total_text = f"about 10^{log10_total:.0f}" if total is None else f"{total:,}"
        raise ValueError(
            f"There are {total_text} assignments, too many to enumerate; the limit is "
            f"{MAX_ENUMERATION:,}. Draw some at random, with reps=10_000 for example."
        )
    if total is not None and (wants_all or (tested_arms is not None and total <= reps)):
        return Assignments(arm, movable, group, unit, total, None)
    return Assignments(arm, movable, group, unit, int(reps), seed)
