"""The user's options for a table, and the formatting of cells under those options."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._base.linalg import Array
from .._base.options import choose
from .._fitting.estimates import Estimates
from .._render.document import (
    DASH,
    NO_BREAK,
    Entry,
    MixedText,
    Number,
    Row,
    bracketed,
    decorate,
    number,
    same_decimals,
)
from .._report.labels import Labeller
from .digits import Digits

# stats= also accepts the names that results and their DataFrames use for these statistics.
_STAT_ALIASES = {"nobs": "N", "cov_type": "Standard error", "p": "p-value", "p_value": "p-value"}


def stack(panels: dict[Any, list[Row]], labeller: Labeller) -> list[Row]:
    """Stack the panels' rows, each under its heading. A panel's key is a subgroup or a phrase."""
    rows: list[Row] = []
    for key, panel in panels.items():
        if any(panels):
            heading = key if isinstance(key, MixedText) else labeller.group(key)
            rows.append(Row([heading], gap=bool(rows)))
        rows += panel
    return rows


@dataclass(frozen=True)
class Style:
    """The validated options of `ratereg.table`."""

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: Digits
    stars: Sequence[float]
    labeller: Labeller
    stats: Any
    differences: bool

    def method_labels(self, result: Estimates) -> list[str]:
        """The labels of the estimator and the standard error, each if several were requested."""
        estimator = self.labeller.estimator(result.method.estimator)
        error = self.labeller(result.method.cov_type)
        options = (estimator, self.estimators), (error, self.cov_types)
        return [label for label, requested in options if len(requested or ()) > 1]

    @property
    def _stat_names(self) -> list[str]:
        given = self.stats if isinstance(self.stats, list | tuple) else [self.stats]
        return [_STAT_ALIASES.get(str(name), str(name).replace("_", " ")) for name in given]

    def asks_for(self, stat: str) -> bool:
        """Whether ``stats=`` names a statistic."""
        return stat.casefold() in map(str.casefold, self._stat_names)

    def chosen_stats(self, valid: Sequence[str], optional: Sequence[str]) -> list[str]:
        """The statistics to show: the user's, or else all valid ones that are not optional."""
        if self.stats is None:
            return [stat for stat in valid if stat not in optional]
        return list(dict.fromkeys(choose("stats", name, valid) for name in self._stat_names))

    def starred(self, entry: Number | str, p_value: float) -> Entry:
        """Add a star to a number for each significance level that its p-value is below."""
        return decorate(entry, stars="*" * sum(p_value < level for level in self.stars))

    def cells(self, result: Estimates, k: int, below: str = "") -> tuple[Entry, Entry]:
        """Format effect ``k``: the starred estimate, and its standard error, t or interval."""
        se, below = result.std_error[k], below or self.below
        digits = self.digits.of_estimates(result)
        numbers = [column[k] for column in (result.value, *result.interval(self.alpha))]
        value, low, high = same_decimals(numbers, digits, result.value_error[k])
        error = same_decimals([result.estimate[k], se], digits, se)[1]
        above = self.starred(value, result.starred_p[k])
        if not se > 0:
            return above, DASH
        if below == "ci":
            return above, bracketed(low, high)
        return above, decorate(error if below == "se" else self.statistic(result, k), "(", ")")

    def statistic(self, result: Estimates, k: int) -> Number | str:
        """Format the t-statistic of effect ``k``."""
        return number(result.statistic[k], self.digits.of_others(result), tiny=False)

    def means(self, result: Estimates, values: Array | None = None) -> list[Number | str]:
        """Format the arms' observed means, or other ``values`` in the outcome's units."""
        mean, sd, _ = result.observed
        return same_decimals(
            [mean[0], *(mean if values is None else values)], self.digits.of_means(result), sd[0]
        )[1:]

    def below_heading(self, below: str) -> str:
        """The heading of a column of standard errors, t-statistics or intervals."""
        return {"se": "SE", "t": "t", "ci": f"{100 * (1 - self.alpha):g}% CI"}[below]

    def below_note(self, results: Sequence[Estimates]) -> str:
        """The note that says what the parentheses or brackets under the estimates contain."""
        notes = dict.fromkeys(result.measure.scale.error_note for result in results)
        scale_note = "".join(f", {note}," for note in notes if note)
        return {
            "se": f"Standard errors{scale_note} in parentheses.",
            "t": f"t-statistics{scale_note} in parentheses.",
            "ci": f"{100 * (1 - self.alpha):g}% confidence intervals in brackets.",
        }[self.below]

    def star_key(self, adjusted: bool = False) -> list[Entry]:
        """The key to the stars, if there are any."""
        parts: list[str | Number] = ["Stars refer to the adjusted p-values: "] * adjusted
        for k, level in enumerate(self.stars, 1):
            text = f" p < {level:g}".replace(" ", NO_BREAK)
            parts += [Number("", stars="*" * k), text, "." if k == len(self.stars) else ", "]
        return [MixedText(tuple(parts))] if self.stars else []
