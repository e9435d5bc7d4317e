"""The complier effect: the effect of assignment on the outcome, over that on take-up."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.messages import join
from .._base.options import check_alpha
from .._estimation.inference import critical_value
from .caveats import caveats
from .estimates import Estimates, estimate
from .experiment import Experiment
from .few_events import few_events

# Below this F statistic a first stage is weak.
MIN_F = 10


@dataclass(frozen=True, eq=False)
class Stages:
    """The effects of assignment on the outcome y, on take-up d, and on ``y - ratio * d``.

    ``ratio`` is the complier effect, or zero if the first stage is.
    """

    itt: Estimates
    first: Estimates
    rest: Estimates
    ratio: float

    @property
    def is_defined(self) -> bool:
        """Whether the assignment changed the take-up at all."""
        return bool(abs(self.first.estimate[0]) > self.first.noise[0])

    @property
    def strength(self) -> float:
        """The first stage's F statistic."""
        error = float(self.first.std_error[0])
        return (
            (self.first.estimate[0] / error) ** 2 if error else math.inf if self.is_defined else 0
        )

    @property
    def is_weak(self) -> bool:
        """Whether the usual interval fails, as it does at least where Fieller's set has no end."""
        df = np.nan_to_num(self.first.df, nan=1e9, posinf=1e9)
        return bool(self.strength < max(MIN_F, critical_value(0.05, df)[0] ** 2))

    @cached_property
    def covariance(self) -> tuple[float, float, float]:
        """The variances of ``first`` and ``rest``, and their covariance, which takes a fit."""
        first, rest = self.first, self.rest
        step = float(rest.std_error[0] / first.std_error[0]) if first.std_error[0] else 0.0
        runs = [first, rest, _less(self.itt, self.ratio + step)]
        if any(run.fallback.any() for run in runs):
            # Only one formula throughout is quadratic in β.
            runs = [run.using(cov_type="LD-HC3") for run in runs]
        of_first, of_rest, beyond = (float(run.cov[0, 0]) for run in runs)
        cross = (of_rest + step**2 * of_first - beyond) / (2 * step) if step else 0.0
        return of_first, of_rest, cross

    def record(self) -> Estimates:
        """The complier effect."""
        itt, first = self.itt, self.first.estimate if self.is_defined else np.full(1, np.nan)
        doubt = ""
        if self.is_weak:
            doubt = (
                f"The first stage is weak (F = {self.strength:.3g}), so the usual error and "
                f"interval do not hold; Fieller's 95% set is {describe_set(fieller(self, 0.05))}"
            )
        return replace(
            self.rest,
            strength=self.strength,
            doubt=doubt,
            kind="complier",
            terms=(self.first.info.outcome,),
            estimate=itt.estimate / first,
            bias_correction=first * np.nan,
            cov=self.rest.cov / first**2,
            noise=self.rest.noise / np.abs(first),
            experiment=itt.experiment,
            remake=partial(_record, itt.experiment),
        )


def _record(experiment: Experiment, **options: Any) -> Estimates:
    return stages(experiment, **options).record()


def _less(itt: Estimates, ratio: float) -> Estimates:
    data = itt.experiment.rows("fit_iv()")
    assert data.takeup is not None
    rest = itt.experiment.with_outcome(itt.info.outcome, data.y - ratio * data.takeup)
    return estimate(rest, **itt.options)


def stages(experiment: Experiment, **options: Any) -> Stages:
    """Fit all three by one method."""
    takeup, name = experiment.rows("fit_iv()").takeup, experiment.info.takeup
    assert takeup is not None and name is not None
    if not np.ptp(takeup):
        raise ValueError(
            f"The take-up {name!r} is {takeup[0]:g} in every complete row, so there are no "
            "compliers. Check that takeup= names what the units really received."
        )
    itt = estimate(experiment, **options)
    found = Stages(itt, estimate(experiment.with_outcome(name, takeup), **options), itt, 0.0)
    if not found.is_defined:
        return found
    ratio = float(itt.estimate[0] / found.first.estimate[0])
    rest, noise = _less(itt, ratio), itt.noise + abs(ratio) * found.first.noise
    # What cancels in the difference leaves the rounding of its parts, which is no variance.
    rest = replace(rest, cov=rest.cov * (rest.std_error > noise), noise=noise)
    return replace(found, rest=rest, ratio=ratio)


def fieller(found: Stages, alpha: float) -> list[tuple[float, float]]:
    """The pieces of the set of all β for which the effect on ``y - βd`` is not significant."""
    first, rest, (of_first, of_rest, cross) = found.first, found.rest, found.covariance
    df = np.nan_to_num(np.where(np.isnan(rest.df), first.df, rest.df), nan=np.inf, posinf=np.inf)
    q2 = float(critical_value(check_alpha(alpha), df)[0]) ** 2
    slope, level = (first.estimate[0], 0.0) if found.is_defined else (0.0, rest.estimate[0])
    # a δ² + 2 b δ + c ≤ 0, with δ = β - ratio.
    a, b, c = slope**2 - q2 * of_first, q2 * cross, level**2 - q2 * of_rest
    spread = b * b - a * c
    if a <= 0 and spread <= 0:
        return [(-math.inf, math.inf)] if c <= 0 else []
    far = -(b + math.copysign(math.sqrt(spread), b))
    roots = [far / a if a else math.copysign(math.inf, far), c / far if far else 0.0]
    low, high = sorted(found.ratio + root for root in roots)
    return [(low, high)] if a >= 0 else [(-math.inf, low), (high, math.inf)]


def describe_set(pieces: list[tuple[float, float]]) -> str:
    """Fieller's set in words."""
    if pieces == [(-math.inf, math.inf)]:
        return "the whole line"
    return join([f"[{low:.4g}, {high:.4g}]" for low, high in pieces]) or "empty"


def complier_caveats(found: Stages) -> list[str]:
    """Those of the fit that gives the standard error, few events, and a weak first stage."""
    notes = list(
        dict.fromkeys([*caveats(found.rest.experiment, found.rest), *few_events(found.itt)])
    )
    if found.is_weak:
        notes.append(
            f"The first stage is weak: the assignment changes {found.first.info.outcome!r} by "
            f"{found.first.estimate[0] * found.is_defined:.3g}, with F = {found.strength:.3g}. The "
            "estimate may be far off, and its standard error and interval do not hold. Report "
            f"Fieller's set, from fieller(), which at 95% is {describe_set(fieller(found, 0.05))}."
        )
    return notes
