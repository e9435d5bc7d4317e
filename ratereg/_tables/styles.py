"""The styles of tables and forest plots. A style is a preset, and has no code of its own."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from .._base.options import choose
from .._render.document import NO_BREAK

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Style:
    """The conventions of a field's journals.

    Attributes
    ----------
    defaults : mapping
        The options of `ratereg.table` whose defaults the style changes.
    layouts : tuple of str, or None
        The layouts that have the style; None for all.
    headings : mapping
        The style's own words for some headings.
    names_arms : bool
        Whether columns are headed by the arms' names and sizes, and by each measure's full name.
    joins_error : bool
        Whether an estimate and its interval share a cell.
    in_percent : bool
        Whether proportions are shown as percentages, and their differences as percentage points.
    short_p_values : bool
        Whether a p-value above 0.01 has two decimals, and not three.
    rounds_half_up : bool
        Whether 12.25 is written as 12.3, and not as 12.2.
    explains_abbreviations : bool
        Whether the notes spell out "CI" and "SD", and call "HC2" robust.
    interval : tuple of str
        The text before, between and after an interval's limits.
    percent_sign : str
        What follows the percentage in "27 (9.2%)".
    p_values : str
        How the notes spell that word.
    minus : str
    """

    defaults: Mapping[str, Any] = field(default_factory=dict)
    layouts: tuple[str, ...] | None = None
    headings: Mapping[str, str] = field(default_factory=dict)
    names_arms: bool = False
    joins_error: bool = False
    in_percent: bool = False
    short_p_values: bool = False
    rounds_half_up: bool = False
    explains_abbreviations: bool = False
    interval: tuple[str, str, str] = ("[", ", ", "]")
    percent_sign: str = "%"
    p_values: str = "p-values"
    minus: str = "-"


_STYLES = {
    # An empty dict chooses the digits of no outcome. So estimates get three decimals, but lifts,
    # which are in percent, get their own.
    "economics": Style(defaults={"digits": {}}),
    "medical": Style(
        defaults={
            "layout": "outcomes",
            "digits": "auto",
            "stars": None,
            "below": "ci",
            "differences": False,
        },
        layouts=("outcomes", "balance"),
        headings={
            "p-value": "P value",
            "Adjusted p": "Adjusted P",
            "Randomization p": "Randomization P",
            "Interaction p": "P for interaction",
            "Std. difference": "Standardized difference",
            "All": "All patients",
        },
        names_arms=True,
        joins_error=True,
        in_percent=True,
        short_p_values=True,
        rounds_half_up=True,
        explains_abbreviations=True,
        interval=("(", " to ", ")"),
        percent_sign="",
        p_values=f"P{NO_BREAK}values",
        minus="−",
    ),
}


def read_style(name: Any) -> Style:
    """The style that ``style=`` names."""
    return _STYLES[choose("style", name, _STYLES)]


def with_style_defaults(function: F) -> F:
    """Give a function's options the defaults of its ``style=``. The user's own values still win.

    Inside the function, an option that was left out cannot be told from its default in the
    signature. So the style's defaults are filled in before the call.
    """

    @functools.wraps(function)
    def with_defaults(*arguments: Any, **options: Any) -> Any:
        style = read_style(options.get("style", "economics"))
        return function(*arguments, **{**style.defaults, **options})

    return cast(F, with_defaults)
