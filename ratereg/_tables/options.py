"""The user's options for a table, and the formatting of cells under those options."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._base.linalg import Array
from .._base.options import choose
from .._hypotheses.multiplicity import Adjustment
from .._hypotheses.westfall_young import Resampling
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
from .record import Record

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


def read_stats(given: Any) -> list[str] | None:
    """The names in ``stats=``, which each layout validates; None for the layout's default."""
    if given is None:
        return None
    names = given if isinstance(given, list | tuple) else [given]
    return [_STAT_ALIASES.get(str(name), str(name).replace("_", " ")) for name in names]


def is_listed(stat: str, stats: Sequence[str] | None) -> bool:
    """Whether ``stats=`` names a statistic, in any case."""
    return stat.casefold() in [name.casefold() for name in stats or ()]


@dataclass(frozen=True)
class TableOptions:
    """The validated options of `ratereg.table`.

    ``adjustment`` and ``randomization`` are None unless the user asked for those p-values.
    """

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: Digits
    stars: Sequence[float]
    labeller: Labeller
    stats: Sequence[str] | None
    differences: bool
    adjustment: Adjustment | None = None
    randomization: Resampling | None = None

    def method_labels(self, result: Record) -> list[str]:
        """The labels of the estimator and the standard error, each if several were requested."""
        estimator = self.labeller.estimator(result.fit.method.estimator)
        error = self.labeller(result.fit.method.cov_type)
        labels = []
        if len(self.estimators or ()) > 1:
            labels.append(estimator)
        if len(self.cov_types or ()) > 1:
            labels.append(error)
        return labels

    def asks_for(self, stat: str) -> bool:
        """Whether ``stats=`` names a statistic."""
        return is_listed(stat, self.stats)

    def chosen_stats(self, valid: Sequence[str], optional: Sequence[str]) -> list[str]:
        """The statistics to show: the user's, or else all valid ones that are not optional."""
        if self.stats is None:
            return [stat for stat in valid if stat not in optional]
        return list(dict.fromkeys(choose("stats", name, valid) for name in self.stats))

    def starred(self, entry: Number | str, p_value: float) -> Entry:
        """Add a star to a number for each significance level that its p-value is below."""
        return decorate(entry, stars="*" * sum(p_value < level for level in self.stars))

    def cells(self, result: Record, k: int, below: str = "") -> tuple[Entry, Entry]:
        """Format effect ``k``: the starred estimate, and its standard error, t or interval."""
        se = result.std_error[k]
        below = below or self.below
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

    def statistic(self, result: Record, k: int) -> Number | str:
        """Format the t-statistic of effect ``k``."""
        return number(result.statistic[k], self.digits.of_others(result), tiny=False)

    def means(self, result: Record, values: Array | None = None) -> list[Number | str]:
        """Format the arms' observed means, or other ``values`` in the outcome's units."""
        mean, sd, _ = result.observed
        return same_decimals(
            [mean[0], *(mean if values is None else values)], self.digits.of_means(result), sd[0]
        )[1:]

    def below_heading(self, below: str) -> str:
        """The heading of a column of standard errors, t-statistics or intervals."""
        return {"se": "SE", "t": "t", "ci": f"{100 * (1 - self.alpha):g}% CI"}[below]

    def below_note(self, results: Sequence[Record]) -> str:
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
        if not self.stars:
            return []
        parts: list[str | Number] = []
        if adjusted:
            parts.append("Stars refer to the adjusted p-values: ")
        for k, level in enumerate(self.stars, 1):
            text = f" p < {level:g}".replace(" ", NO_BREAK)
            parts += [Number("", stars="*" * k), text, "." if k == len(self.stars) else ", "]
        return [MixedText(tuple(parts))]
