"""The options that several public functions share, and their validation."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .messages import listing, nearest, normalized

Seed = int | np.random.Generator | None

# Names that users of R and Stata will try. The nearest spelling to "lin" would be "lei-ding".
_ALIASES = {"lin": "ols", "lm_lin": "ols", "ancova": "ols", "neyman": "unadjusted", "robust": "HC1"}
# These are statsmodels' names of the alternatives.
_ALIASES |= {"larger": "greater", "smaller": "less"}
# The values of target=: the units in the experiment, or a population that they were drawn from.
SAMPLE = "sample"
POPULATION = "population"


class Choices(NamedTuple):
    """The options of a call that choose the method; None leaves an option to its default."""

    estimator: str | None = None
    cov_type: str | None = None
    dist: str | None = None
    use_correction: bool = True
    target: str = SAMPLE


class Method(NamedTuple):
    """The user's `Choices`, validated and with the defaults filled in."""

    estimator: str
    cov_type: str
    dist: str
    use_correction: bool = True
    target: str = SAMPLE

    @property
    def satterthwaite(self) -> bool:
        """Whether the reference distribution has Satterthwaite's degrees of freedom."""
        return self.dist in ("satterthwaite", "skew")

    @property
    def omits_correction(self) -> bool:
        """Whether ``use_correction=False`` changes this standard error."""
        return not self.use_correction and self.cov_type in ("LD-HC2", "LD-HC3", "dbHC3")


def choose(option: str, value: Any, valid: Iterable[str]) -> str:
    """Validate an option's value, ignoring case, and return its standard spelling."""
    spellings = {name.casefold(): name for name in valid}
    if isinstance(value, str) and value.casefold() in spellings:
        return spellings[value.casefold()]
    suggestion = _ALIASES.get(normalized(value)) or nearest(str(value), spellings.values())
    hint = f" Did you mean {suggestion!r}?" if suggestion in spellings.values() else ""
    raise ValueError(
        f"{option}={value!r} is not recognized.{hint} The valid values are "
        f"{listing(spellings.values(), most=20)}."
    )


def flag(option: str, value: Any) -> bool:
    """Validate a boolean option strictly, since the string "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    """Validate a significance level."""
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
        raise ValueError(
            f"alpha={alpha!r} is not valid. It must be between 0 and 1: use 0.05 for 95% intervals."
        )
    return float(alpha)


def check_seed(seed: Any) -> int:
    """Validate a seed and return it as an integer, drawing one if given None or a Generator."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(
            f"seed={seed!r} is not valid. Give a non-negative integer, a Generator or None."
        )
    return int(seed)
