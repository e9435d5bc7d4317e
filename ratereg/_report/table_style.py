"""The user's choices for a table, and the cells that follow from them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from .._base.linalg import Array
from .._base.messages import count
from .._base.options import choose
from .._fitting.estimates import Estimates
from .captions import Labeller
from .document import DASH, NO_BREAK, Entry, Number, Phrase, decorate, number, same_decimals
from .fits import Fits

# What the results and their frames call some of the statistics.
_ALSO = {"nobs": "N", "cov_type": "Standard error", "p": "p-value", "p_value": "p-value"}


class Adjusting(Protocol):
    """An adjustment of p-values."""

    def describe(self) -> str:
        """In words."""

    def __call__(self, family: Sequence[Estimates], groups: int) -> list[Array]:
        """Each record's adjusted p-values."""


@dataclass(frozen=True)
class Style:
    """The options of `ratereg.table`, checked."""

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: int
    stars: Sequence[float]
    name: Labeller
    stats: Any
    adjust: Adjusting | None

    def methods(self, fits: Fits) -> Fits:
        """Each fit under each method that was asked for."""
        choices = [
            {key: value for key, value in (("estimator", estimator), ("cov_type", cov)) if value}
            for estimator, cov in itertools.product(self.estimators or [""], self.cov_types or [""])
        ]
        return [
            (title, result.using(**choice) if choice else result)
            for title, result in fits
            for choice in choices
        ]

    def choice(self, result: Estimates) -> tuple[str, ...]:
        """What tells a fit's columns apart, if several methods were asked for."""
        names = self.name.estimator(result.method.estimator), self.name(result.method.cov_type)
        asked = self.estimators or (), self.cov_types or ()
        return tuple(name for name, own in zip(names, asked, strict=True) if len(own) > 1)

    def chosen(self, valid: Iterable[str], default: Iterable[str]) -> list[str]:
        """The statistics to show."""
        if self.stats is None:
            return list(default)
        given = self.stats if isinstance(self.stats, list | tuple) else [self.stats]
        spelt = (_ALSO.get(str(name), str(name).replace("_", " ")) for name in given)
        return list(dict.fromkeys(choose("stats", name, valid) for name in spelt))

    def p_values(self, fits: Fits) -> tuple[list[Array], list[Entry]]:
        """Each fit's p-values, adjusted if that was asked for, and the note that says how."""
        values = [result.p_value for _, result in fits]
        if self.adjust is None:
            return values, []
        families: dict[Any, list[int]] = {}
        for k, (_, result) in enumerate(fits):
            families.setdefault((result.kind, self.choice(result)), []).append(k)
        for own in families.values():
            found = self.adjust([fits[k][1] for k in own], len({fits[k][0].group for k in own}))
            for k, adjusted in zip(own, found, strict=True):
                values[k] = adjusted
        tests = {sum(len(values[k]) for k in own) for own in families.values()}
        over = count(min(tests), "test") if len(tests) == 1 else "the tests"
        over += " of each kind and method" * (len(families) > 1)
        return values, [f"Adjusted p-values are by {self.adjust.describe()}, over {over}."]

    def starred(self, entry: Number | str, p_value: float) -> Entry:
        """A number with a star for each level that its p-value is under."""
        return decorate(entry, stars="*" * sum(p_value < level for level in self.stars))

    def cells(
        self, result: Estimates, k: int, p_value: float, below: str = ""
    ) -> tuple[Entry, Entry]:
        """An estimate with its stars, and its standard error, statistic or interval."""
        se, below = result.std_error[k], below or self.below
        limits = [limit[k] for limit in result.interval(self.alpha)]
        if result.is_ratio:
            value, low, high = same_decimals(
                [result.value[k], *limits], self.digits, se * result.value[k]
            )
            error = same_decimals([se], self.digits, se)[0]
        else:
            value, error, low, high = same_decimals(
                [result.estimate[k], se, *limits], self.digits, se
            )
        above = self.starred(value, p_value)
        if not se > 0:
            return above, DASH
        if below == "ci":
            return above, Phrase(("[", low, ", ", high, "]"))
        under = error if below == "se" else number(result.statistic[k], self.digits, tiny=False)
        return above, decorate(under, "(", ")")

    def means(self, result: Estimates, values: Iterable[float]) -> list[Number | str]:
        """Means or standard deviations of the outcome, with decimals that suit its spread."""
        mean, sd, _ = result.observed
        return same_decimals([mean[0], *values], self.digits, sd[0])[1:]

    def below_note(self, results: Sequence[Estimates]) -> str:
        """What stands with the estimates."""
        logs = ", of the logarithm for a ratio," * any(result.is_ratio for result in results)
        return {
            "se": f"Standard errors{logs} in parentheses.",
            "t": f"t-statistics{logs} in parentheses.",
            "ci": f"{100 * (1 - self.alpha):g}% confidence intervals in brackets.",
        }[self.below]

    def star_note(self) -> list[Entry]:
        """The key to the stars."""
        parts: list[str | Number] = []
        for k, level in enumerate(self.stars, 1):
            text = f" {'adjusted ' * bool(self.adjust)}p < {level:g}".replace(" ", NO_BREAK)
            parts += [Number("", stars="*" * k), text, "." if k == len(self.stars) else ", "]
        return [Phrase(tuple(parts))] if parts else []
