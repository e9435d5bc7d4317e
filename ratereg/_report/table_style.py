"""The user's choices for a table, and the cells that follow from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.options import choose
from .._fitting.estimates import Estimates
from .captions import Labeller
from .document import DASH, NO_BREAK, Entry, Number, Phrase, decorate, number, same_decimals

# What the results and their frames call some of the statistics.
_STAT_ALIASES = {"nobs": "N", "cov_type": "Standard error", "p": "p-value", "p_value": "p-value"}


@dataclass(frozen=True)
class Style:
    """The options of `ratereg.table`, checked."""

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: int
    stars: Sequence[float]
    labeller: Labeller
    stats: Any

    def method_labels(self, result: Estimates) -> list[str]:
        """What tells a fit's columns apart, if several methods were asked for."""
        estimator = self.labeller.estimator(result.method.estimator)
        error = self.labeller(result.method.cov_type)
        options = (estimator, self.estimators), (error, self.cov_types)
        return [label for label, requested in options if len(requested or ()) > 1]

    def chosen_stats(self, valid: Sequence[str], optional: Sequence[str]) -> list[str]:
        """The statistics to show."""
        if self.stats is None:
            return [stat for stat in valid if stat not in optional]
        given = self.stats if isinstance(self.stats, list | tuple) else [self.stats]
        names = (_STAT_ALIASES.get(str(name), str(name).replace("_", " ")) for name in given)
        return list(dict.fromkeys(choose("stats", name, valid) for name in names))

    def starred(self, entry: Number | str, p_value: float) -> Entry:
        """A number with a star for each level that its p-value is under."""
        return decorate(entry, stars="*" * sum(p_value < level for level in self.stars))

    def cells(self, result: Estimates, k: int, below: str = "") -> tuple[Entry, Entry]:
        """An estimate with its stars, and its standard error, statistic or interval."""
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
        """Means or standard deviations of the outcome, with decimals that suit its spread."""
        mean, sd, _ = result.observed
        return same_decimals([mean[0], *values], self.digits, sd[0])[1:]

    def below_note(self, results: Sequence[Estimates], qualifier: str = "") -> str:
        """The note that says what is shown with the estimates, and ``of`` what."""
        notes = dict.fromkeys(result.measure.scale.error_note for result in results)
        scale_note = "".join(f", {note}," for note in notes if note)
        return {
            "se": f"Standard errors{qualifier}{scale_note} in parentheses.",
            "t": f"t-statistics{qualifier}{scale_note} in parentheses.",
            "ci": f"{100 * (1 - self.alpha):g}% confidence intervals{qualifier} in brackets.",
        }[self.below]

    def p_value_notes(self, adjustment: str = "") -> list[Entry]:
        """The note on any ``adjustment`` of the p-values, and the key to the stars."""
        parts: list[str | Number] = []
        for k, level in enumerate(self.stars, 1):
            text = f" {'adjusted ' * bool(adjustment)}p < {level:g}".replace(" ", NO_BREAK)
            parts += [Number("", stars="*" * k), text, "." if k == len(self.stars) else ", "]
        return [note for note in (adjustment, Phrase(tuple(parts))) if str(note)]
