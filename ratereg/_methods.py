"""Which estimator, standard error and distribution: names, defaults and valid pairs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ._clusters import CLUSTER_TYPES
from ._covariance import COV_TYPES
from ._estimators import ESTIMATORS
from ._words import fold, listing, nearest

PAIRS = "pairs"
# What users of R and Stata will type. Spelling alone would send "lin" to "lei-ding".
_OTHER_NAMES = {
    "lin": "ols",
    "lm_lin": "ols",
    "ancova": "ols",
    "neyman": "unadjusted",
    "robust": "HC1",
}
_VALUES = {
    "estimator": list(ESTIMATORS),
    "cov_type": [*COV_TYPES, *CLUSTER_TYPES, PAIRS],
    "dist": ["normal", "t", "satterthwaite"],
}


class Method(NamedTuple):
    """One way to estimate the effects and judge them."""

    estimator: str
    cov_type: str
    dist: str
    use_correction: bool = True

    @property
    def drops_correction(self) -> bool:
        """Whether ``use_correction=False`` changes this standard error."""
        return not self.use_correction and self.cov_type in ("LD-HC2", "LD-HC3", "dbHC3")


class Setting(NamedTuple):
    """What about an experiment and its model decides which methods apply."""

    interacted: bool
    covariates: bool
    clustered: bool = False
    paired: bool = False
    # Shown to a user who asks an additive model for what only the interacted one has.
    interacted_form: str = "interacted=True"

    @property
    def estimators(self) -> list[str]:
        """The estimators that are defined."""
        if self.paired:
            return ["unadjusted"]
        if self.clustered:
            return ["unadjusted", "ols"]
        return [name for name, row in ESTIMATORS.items() if self.interacted or row.additive]

    @property
    def distinct_estimators(self) -> list[str]:
        """The estimators worth listing: without covariates all give the difference in means."""
        return self.estimators if self.covariates else ["unadjusted"]

    @property
    def cov_types(self) -> list[str]:
        """The standard errors that are defined."""
        if self.paired:
            return [PAIRS]
        if self.clustered:
            return list(CLUSTER_TYPES)
        return [
            name for name, kind in COV_TYPES.items() if self.interacted or kind.weighting.sandwich
        ]


def choose(option: str, value: Any, valid: Iterable[str]) -> str:
    """The valid spelling of an option's value, in whatever case it was given."""
    spellings = {name.casefold(): name for name in valid}
    if isinstance(value, str) and value.casefold() in spellings:
        return spellings[value.casefold()]
    close = _OTHER_NAMES.get(fold(value)) or nearest(str(value), spellings.values())
    hint = f" Did you mean {close!r}?" if close in spellings.values() else ""
    raise ValueError(
        f"{option}={value!r} is not known.{hint} The valid values are "
        f"{listing(spellings.values(), most=20)}."
    )


def flag(option: str, value: Any) -> bool:
    """An option that must be True or False; the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_spelling(estimator: Any, cov_type: Any, dist: Any, use_correction: Any) -> list[Any]:
    """The options in their proper spelling; None stays None."""
    given = zip(_VALUES.items(), (estimator, cov_type, dist), strict=True)
    names = [None if v is None else choose(option, v, valid) for (option, valid), v in given]
    return [*names, flag("use_correction", use_correction)]


def spelled(option: str, values: Any) -> list[str] | None:
    """One value of an option or several, in their proper spelling; None stays None."""
    if values is None:
        return None
    several = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    return list(dict.fromkeys(choose(option, value, _VALUES[option]) for value in several or [[]]))


def _require(option: str, value: str, valid: list[str], setting: Setting) -> None:
    if value in valid:
        return
    if setting.paired:
        cause = "is not defined for matched pairs, whose variance comes from the pair differences"
    elif value == PAIRS:
        cause = "needs strata= that mark matched pairs"
    elif setting.clustered:
        cause = "assumes that units were assigned one by one, so it cannot be used with cluster="
    elif value in CLUSTER_TYPES:
        cause = "needs cluster="
    else:
        cause = f"is defined only for the interacted model: use {setting.interacted_form}"
    raise ValueError(
        f"{option}={value!r} {cause}. The valid values here are {listing(valid, most=20)}."
    )


def resolve(
    setting: Setting,
    estimator: str | None = None,
    cov_type: str | None = None,
    dist: str | None = None,
    use_correction: bool = True,
) -> Method:
    """Check the user's choices, and fill in the estimator's default pairing."""
    estimator, cov_type, dist, corrected = check_spelling(estimator, cov_type, dist, use_correction)
    if estimator is not None:
        _require("estimator", estimator, setting.estimators, setting)
    elif not setting.covariates:
        estimator = "unadjusted"
    else:
        estimator = "cross-fit" if setting.interacted and not setting.clustered else "ols"

    if cov_type is not None:
        _require("cov_type", cov_type, setting.cov_types, setting)
    elif setting.paired or setting.clustered:
        cov_type = setting.cov_types[-1]
    else:
        cov_type = ESTIMATORS[estimator].cov_type

    if dist is None:
        # For CR0 and CR1, Stata and estimatr use t.
        dist = "t" if cov_type in (PAIRS, "CR0", "CR1") else ESTIMATORS[estimator].dist
    return Method(estimator, cov_type, dist, corrected)
