"""How reports present an estimand: its name, its definition and its scale."""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array


class Scale(NamedTuple):
    """Whether estimates are differences or ratios, and the words that reports use for them.

    Attributes
    ----------
    log : bool
        Whether inference is on the log scale, so that reported values are exponentiated.
    name, preposition : str
        As in "Effect on income" or "Ratio of income".
    headings : tuple of str
        A summary's headings for the estimate and its standard error.
    error_note : str
        How a table's note completes "Standard errors are"; empty if no note is needed.
    outcomes_below : str
        What the outcomes layout shows for ``below="se"``.
    is_lift : bool
        Whether a ratio is reported less one, and is printed as a percentage with its sign.
    """

    log: bool
    name: str
    preposition: str
    headings: tuple[str, str]
    error_note: str
    outcomes_below: str
    is_lift: bool = False

    @property
    def no_effect(self) -> float:
        """The reported value if the arms do not differ."""
        return float(self.reported(np.zeros(1))[0])

    def reported(self, values: Array) -> Array:
        """Convert values from the scale of inference to the scale that is reported."""
        if not self.log:
            return values
        with np.errstate(over="ignore"):
            return np.expm1(values) if self.is_lift else np.exp(values)

    def for_inference(self, values: Array) -> Array:
        """The inverse of `reported`."""
        if not self.log:
            return values
        return np.log1p(values) if self.is_lift else np.log(values)


DIFFERENCE = Scale(False, "Effect", "on", ("coef", "std err"), "", "se")
# The standard error of a logarithm would say little beside a ratio.
RATIO = Scale(True, "Ratio", "of", ("ratio", "SE of log"), "on the log scale for ratios", "ci")
LIFT = Scale(
    log=True,
    name="Lift",
    preposition="in",
    headings=("lift", "SE of log"),
    error_note="on the scale of the log ratio for lifts",
    outcomes_below="ci",
    is_lift=True,
)


# The unit of a difference in probabilities.
PROPORTION = "proportion"


class Measure(NamedTuple):
    """How reports present an estimand.

    Attributes
    ----------
    name : str
        A column heading or axis label, such as "Odds ratio".
    title, definition : str
        A summary's title, and its first note, which states the estimand and its assumptions.
        A summary replaces "{target}" with "sample" or "population".
    needs_label : bool
        Whether tables and plots must name the measure. Readers assume a difference in means.
    unit : str
        The unit of the estimates, such as "ratio"; empty if it is that of the outcome.
    mean_name : str
        The word for an arm's value, as in "Control mean"; empty if the arms have none.
    arms_have_means : bool
        Whether an arm's value is the mean of an outcome, which also has a standard deviation.
    full_names : tuple of str, or None
        If ``name`` is a short one such as "Effect", the full names for any outcome and for a binary
        one.
    is_range : bool
        Whether the two estimates are the ends of a range that contains one effect.
    lift_name : str
        The ``name`` of the estimates' lift. Lifts of one name share a column and a family of tests.
    """

    name: str
    title: str
    definition: str
    scale: Scale = DIFFERENCE
    needs_label: bool = True
    unit: str = ""
    mean_name: str = "mean"
    arms_have_means: bool = True
    full_names: tuple[str, str] | None = None
    is_range: bool = False
    lift_name: str = "Lift"

    @property
    def phrase(self) -> str:
        """The name inside a sentence: in lower case, unless it starts with an acronym."""
        if self.name[1].isupper():
            return self.name
        return self.name[0].lower() + self.name[1:]


MEAN_DIFFERENCE = Measure(
    "Effect",
    "Regression Adjustment Results",
    "Each effect is the {target} average treatment effect, treated minus control.",
    needs_label=False,
    full_names=("Mean difference", "Risk difference"),
)
