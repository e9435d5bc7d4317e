"""The user's options for a table, and the formatting of cells under those options."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.options import choose
from .._fitting.estimates import Estimates
from .captions import Labeller
from .document import DASH, NO_BREAK, Entry, Number, Phrase, decorate, number, same_decimals

# stats= also accepts the names that results and their DataFrames use for these statistics.
_STAT_ALIASES = {"nobs": "N", "cov_type": "Standard error", "p": "p-value", "p_value": "p-value"}


@dataclass(frozen=True)
class Style:
    """The validated options of `ratereg.table`."""

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: int
    stars: Sequence[float]
    labeller: Labeller
    stats: Any

    def method_labels(self, result: Estimates) -> list[str]:
        """The labels of the estimator and the standard error, each if several were requested."""
        estimator = self.labeller.estimator(result.method.estimator)
        error = self.labeller(result.method.cov_type)
        options = (estimator, self.estimators), (error, self.cov_types)
        return [label for label, requested in options if len(requested or ()) > 1]

    def chosen_stats(self, valid: Sequence[str], optional: Sequence[str]) -> list[str]:
        """The statistics to show: the user's, or else all valid ones that are not optional."""
        if self.stats is None:
            return [stat for stat in valid if stat not in optional]
        given = self.stats if isinstance(self.stats, list | tuple) else [self.stats]
        names = (_STAT_ALIASES.get(str(name), str(name).replace("_", " ")) for name in given)
        return list(dict.fromkeys(choose("stats", name, valid) for name in names))

    def starred(self, entry: Number | str, p_value: float) -> Entry:
        """Add a star to a number for each significance level that its p-value is below."""
        return decorate(entry, stars="*" * sum(p_value < level for level in self.stars))

    def cells(self, result: Estimates, k: int, below: str = "") -> tuple[Entry, Entry]:
        """Format effect ``k``: the starred estimate, and its standard error, t or interval."""
        se, below = result.std_error[k], below or self.below
        numbers = [column[k] for column in (result.value, *result.interval(self.alpha))]
        value, low, high = same_decimals(numbers, self.digits, result.value_error[k])
        error = same_decimals([result.estimate[k], se], self.digits, se)[1]
        above = self.starred(value, result.starred_p[k])
        if not se > 0:
            return above, DASH
        if below == "ci":
            return above, Phrase(("[", low, ", ", high, "]"))
        figure = error if below == "se" else number(result.statistic[k], self.digits, tiny=False)
        return above, decorate(figure, "(", ")")

    def means(self, result: Estimates, values: Iterable[float]) -> list[Number | str]:
        """Format means or standard deviations of the outcome, with decimals that suit its SD."""
        mean, sd, _ = result.observed
        return same_decimals([mean[0], *values], self.digits, sd[0])[1:]

    def below_note(self, results: Sequence[Estimates], qualifier: str = "") -> str:
        """The note that says what the parentheses or brackets under the estimates contain."""
        notes = dict.fromkeys(result.measure.scale.error_note for result in results)
        scale_note = "".join(f", {note}," for note in notes if note)
        return {
            "se": f"Standard errors{qualifier}{scale_note} in parentheses.",
            "t": f"t-statistics{qualifier}{scale_note} in parentheses.",
            "ci": f"{100 * (1 - self.alpha):g}% confidence intervals{qualifier} in brackets.",
        }[self.below]

    def p_value_notes(self, adjustment: str = "") -> list[Entry]:
        """The note on any multiple-testing ``adjustment``, and the key to the stars."""
        parts: list[str | Number] = []
        for k, level in enumerate(self.stars, 1):
            text = f" {'adjusted ' * bool(adjustment)}p < {level:g}".replace(" ", NO_BREAK)
            parts += [Number("", stars="*" * k), text, "." if k == len(self.stars) else ", "]
        return [note for note in (adjustment, Phrase(tuple(parts))) if str(note)]
