"""The doubt about an outcome that is nearly always the same, such as a rare event.

An arm that happens to have no events seems to have no variance, under every standard error.
"""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array
from .._base.messages import join, listing, show
from .estimates import Estimates

# Agresti and Caffo's variance may be this many times the usual one.
MAX_GROWTH = 1.2
# So many rows are enough to see whether most have one value.
_SAMPLE = 1000


def is_fragile(events: Array, sizes: Array) -> Array:
    """Whether one more event and non-event in each arm would change an effect's variance much.

    The last axis is the arm, and in the result the effect.
    """
    seen, padded = events / sizes, (events + 1) / (sizes + 2)
    usual, safer = seen * (1 - seen) / (sizes - 1), padded * (1 - padded) / (sizes + 2)
    return safer[..., 1:] + safer[..., :1] > MAX_GROWTH * (usual[..., 1:] + usual[..., :1])


def _events(result: Estimates, sizes: Array) -> tuple[float, Array, bool] | None:
    """The value that most rows have, each arm's count of others, and whether those vary."""
    if (data := result.experiment.data) is None:
        if (ones := result.observed.events) is None:
            return None
        return (0, ones, False) if 2 * ones.sum() <= sizes.sum() else (1, sizes - ones, False)
    # An odd step meets both units of pairs that are listed in turn.
    sample = np.sort(data.y[:: len(data.y) // _SAMPLE | 1])
    usual = sample[len(sample) // 2]
    if 2 * np.count_nonzero(sample == usual) < len(sample):
        return None
    others = np.flatnonzero(data.y != usual)
    varied = bool((data.y[others] != data.y[others[:1]]).any())
    return usual, np.bincount(data.arm[others], minlength=len(sizes)), varied


def few_events(result: Estimates) -> Iterator[str]:
    """A note if a standard error rests on a handful of events."""
    info = result.info
    sizes = info.counts.sum(0)
    if (found := _events(result, sizes)) is None:
        return
    usual, events, varied = found
    # An arm of nothing but events still has a variance, if they differ in size.
    fragile = is_fragile(np.minimum(events, sizes / 2) if varied else events, sizes)
    if len(few := np.flatnonzero(fragile & (result.std_error > 0))):
        arms = [
            f"{events[k]:,} of {sizes[k]:,} rows in arm {show(info.arms[k])}" for k in (0, *few + 1)
        ]
        yield (
            f"There are few events: {info.outcome!r} differs from {show(usual)} in "
            f"{join(arms[:5], len(arms))}. The standard error of "
            f"{listing([result.terms[k] for k in few])} may be too small, and its interval too "
            "short. Take the p-value from randomization_test()."
        )
