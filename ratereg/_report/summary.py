"""The summary of one fit, laid out like a statsmodels summary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

from .._base.messages import count, join
from .._base.options import SAMPLE
from .._fitting.description import FitDescription
from .._fitting.estimates import Estimates
from .._methods.available_methods import AvailableMethods
from .._methods.designs import PAIRS
from .._render import latex, plain_text
from .._render.document import (
    Document,
    Grid,
    Number,
    Row,
    as_change,
    integer,
    number,
    same_decimals,
)
from .._render.plain_text import Displayable

_DIST_NAMES = {
    "normal": "normal",
    "t": "t",
    "satterthwaite": "Satterthwaite t",
    "skew": "skew-adjusted t",
}
SLOPES = {"separate": "separate in each stratum", "pooled": "pooled across strata"}
# A longer name of the outcome gets a line of its own.
_MAX_OUTCOME_WIDTH = 19
# Up to this many covariates are all named. Of a longer list, only the first few are.
_MAX_COVARIATES = 12
_FIRST_COVARIATES = 10
# At most this many dropped covariates are named.
_MAX_LEFT_OUT = 3


class Summary(Displayable):
    """A summary, which prints as text, displays as HTML in a notebook, and can be exported."""

    def __getattr__(self, name: str) -> NoReturn:
        message = f"A summary has no {name!r}."
        if name == "tables":
            # Users of statsmodels look there for the numbers.
            message += (
                " For a DataFrame of its numbers, use the results' compare() or ratereg.table()."
            )
        raise AttributeError(message)

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        return plain_text.text(self._content)

    def as_html(self) -> str:
        """An HTML fragment."""
        return self._repr_html_()

    def as_latex(
        self,
        *,
        standalone: bool = False,
        width: float | None = None,
        environment: str | None = None,
    ) -> str:
        """A LaTeX fragment or a whole document, with the options of a table's ``to_latex``."""
        return latex.render(self._content, standalone, width, environment)

    def as_csv(self) -> str:
        """Comma-separated values. Text that looks like a formula gets a leading apostrophe."""
        return plain_text.to_csv(self._content)


def _describe_error(result: Estimates) -> str:
    """The name of the standard error."""
    if result.error_name == PAIRS:
        return "pair differences" if result.fit.design.matched else "between strata"
    if result.fit.method.omits_correction:
        return f"{result.error_name}, uncorrected"
    return result.error_name


def _describe_model(fit: FitDescription) -> str:
    if not fit.adjusted:
        return "no adjustment"
    if fit.info.crossed_terms:
        return "partly interacted"
    return "interacted" if fit.info.interacted else "additive"


def _overview_grid(result: Estimates, outcome: str) -> Grid:
    """The top of the summary, with the data on the left and the method on the right."""
    fit = result.fit
    if len(outcome) > _MAX_OUTCOME_WIDTH:
        outcome = "see below"
    dist = _DIST_NAMES[fit.method.dist]
    rows = [
        Row(["Dep. Variable:", outcome, "Estimator:", fit.method.estimator]),
        Row(
            [
                "No. Observations:",
                integer(fit.info.nobs),
                "Standard error:",
                _describe_error(result),
            ]
        ),
        Row(["Rows dropped:", integer(fit.info.n_dropped), "Distribution:", dist]),
        Row(["No. Covariates:", integer(len(fit.covariates)), "Model:", _describe_model(fit)]),
    ]
    return Grid([], rows, "lrlr")


def _describe_arm(result: Estimates, arm: int) -> str:
    """An arm's name and its counts, as in ``z = 1 (40 units, 12 events, 2 dropped)``."""
    info = result.fit.info
    sizes = [result.fit.design.describe_arm(arm)]
    for heading, counts in result.annotations.arm_counts.items():
        # The headings are regular plurals, such as "Events".
        singular = heading.lower().removesuffix("s")
        sizes.append(count(counts[arm], singular))
    if info.n_dropped:
        sizes.append(f"{info.dropped[arm]:,} dropped")
    return f"{info.arm_name(arm)} ({', '.join(sizes)})"


def _describe_target(fit: FitDescription) -> str:
    units = f"{fit.design.unit}s"
    if fit.method.target == SAMPLE:
        return f"the sample of {units} in the experiment"
    return f"the population from which the {units} were drawn at random"


def _sample_rows(result: Estimates) -> Iterator[Row]:
    """The lines about the design, the arms, and the rows that were dropped."""
    info = result.fit.info
    yield Row(["Design:", result.fit.design.describe()])
    yield Row(["Target:", _describe_target(result.fit)])
    if info.weights_name is not None:
        yield Row(["Weights:", info.weights_name])
    yield Row(["Control:", _describe_arm(result, 0)])
    for arm in range(1, len(info.arms)):
        heading = "Treated:" if arm == 1 else ""
        yield Row([heading, _describe_arm(result, arm)])
    if info.sample_ratio:
        yield Row(["Sample ratio:", info.sample_ratio.describe()])
    # The arms' values are shown if they have any, and those are not plain means of the outcome.
    mean_name = result.measure.mean_name
    if mean_name and not result.measure.arms_have_means:
        values = ", ".join(f"{value:.6g}" for value in result.observed.mean)
        yield Row(["Unadjusted:", f"{mean_name} by arm {values}"])
    without_arm = info.n_dropped - int(info.dropped.sum())
    if without_arm:
        yield Row(["Neither:", f"{count(without_arm, 'row')} dropped"])
    if info.exclusions:
        yield Row(["Dropped:", "; ".join("".join(pieces) for pieces in info.exclusions)])


def _describe_covariates(fit: FitDescription) -> str:
    if len(fit.covariates) <= _MAX_COVARIATES:
        text = ", ".join(fit.covariates)
    else:
        text = join(list(fit.covariates[:_FIRST_COVARIATES]), len(fit.covariates))
    if fit.info.trim:
        text += f"; winsorized at {100 * fit.info.trim:g}% in each tail"
    return text


def _model_rows(fit: FitDescription) -> Iterator[Row]:
    """The lines about the covariates and the regression."""
    if fit.covariates:
        yield Row(["Covariates:", _describe_covariates(fit)])
    if fit.fitted_to:
        size = "cluster size" if fit.design.clusters else "the weight"
        yield Row(["Fitted to:", f"{fit.fitted_to}, with {size} as a covariate"])
    if fit.slopes:
        yield Row(["Slopes:", SLOPES[fit.slopes]])
    if fit.left_out:
        yield Row(["Left out:", join(list(fit.left_out[:_MAX_LEFT_OUT]), len(fit.left_out))])


def _details_grid(result: Estimates, outcome: str) -> Grid:
    """The descriptions of the sample and the model that need a whole line each."""
    rows = []
    if len(outcome) > _MAX_OUTCOME_WIDTH:
        rows.append(Row(["Outcome:", outcome]))
    rows.extend(_sample_rows(result))
    rows.extend(_model_rows(result.fit))
    return Grid([], rows, "ll")


def _figure(value: float, decimals: int, scale: float) -> Number | str:
    """Format an estimate, a standard error or a confidence limit to fit a summary's column."""
    return number(value, decimals, scale, width=9)


def _estimate(result: Estimates, k: int, value: float, decimals: int) -> Number | str:
    """Format estimate ``k`` or one of its limits. A lift is in percent, with its own decimals."""
    if not result.measure.scale.is_lift:
        return _figure(value, decimals, result.std_error[k])
    error = 100 * result.value_error[k]
    _, percent = same_decimals([100 * result.value[k], 100 * value], 1, error)
    return as_change(percent)


def _statistic(value: float) -> Number | str:
    return number(value, 3, tiny=False, width=7)


def _degrees_of_freedom(df: float, dist: str) -> Number | str:
    """Format the df with one decimal, or with none if they are the whole df of ``dist="t"``."""
    decimals = 1 if dist != "t" or df % 1 > 0 else 0
    return number(df, decimals, width=7)


def _effects_grid(result: Estimates, alpha: float) -> Grid:
    """The coefficient table, with a row for each effect."""
    low, high = result.interval(alpha)
    dist = result.fit.method.dist
    test_headings = ["z", "P>|z|"] if dist == "normal" else ["t", "df", "P>|t|"]
    limit_headings = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = ["", *result.measure.scale.headings, *test_headings, *limit_headings]
    rows = []
    for k, name in enumerate(result.terms):
        se = result.std_error[k]
        entries = [
            name,
            _estimate(result, k, result.value[k], 4),
            _figure(se, 3, se),
            _statistic(result.statistic[k]),
        ]
        if dist != "normal":
            entries.append(_degrees_of_freedom(result.df[k], dist))
        entries += [
            number(result.p_value[k], 3, tiny=False),
            _estimate(result, k, low[k], 3),
            _estimate(result, k, high[k], 3),
        ]
        rows.append(Row(entries))
    return Grid([header], rows, "l" + "r" * (len(header) - 1))


def _estimators_grid(result: Estimates, others: list[Estimates]) -> Grid:
    """The comparison of the estimators, with a panel for each effect."""
    rows = []
    for k, effect in enumerate(result.terms):
        if len(result.terms) > 1:
            rows.append(Row([effect], gap=k > 0))
        for other in others:
            se = other.std_error[k]
            entries = [
                other.fit.method.estimator,
                _figure(other.estimate[k], 4, se),
                _figure(other.bias_correction[k], 4, se),
                _figure(se, 3, se),
                other.error_name,
                _statistic(other.statistic[k]),
            ]
            rows.append(Row(entries))
    return Grid([["Estimator", "coef", "bias corr.", "std err", "type", "t"]], rows, "lrrrrr")


def _components_grid(components: Mapping[str, Estimates], alpha: float) -> Grid:
    """The effects of assignment from which the estimand is computed, with one row for each."""
    grids = [
        _effects_grid(replace(component, terms=(name,)), alpha)
        for name, component in components.items()
    ]
    _, *headings = grids[0].header[0]
    rows = [grid.rows[0] for grid in grids]
    return Grid([["Assignment", *headings]], rows, grids[0].align)


def _estimand_notes(result: Estimates) -> Iterator[str]:
    """Define the estimand, and say if some strata have their own kind of variance."""
    yield result.measure.definition.replace("{target}", result.fit.method.target)
    design = result.fit.design
    if design.small.any() and not design.small.all():
        yield (
            f"For the strata with only one {design.unit} in an arm, the variance is estimated "
            "from the differences between the strata's effects."
        )


def _estimator_notes(result: Estimates, others: list[Estimates]) -> Iterator[str]:
    """Explain how the estimators' rows differ."""
    yield "The bias correction is the estimate minus the OLS estimate."
    on_totals = [other.fit for other in others if other.fit.fitted_to]
    if on_totals:
        names = join([fit.method.estimator for fit in on_totals])
        first = on_totals[0]
        sentence = f"For {names}, the regression is fitted to {first.fitted_to}"
        if first.slopes and first.slopes != result.fit.slopes:
            sentence += f", with slopes {SLOPES[first.slopes]}"
        yield f"{sentence}."
    if any(other.fit.slopes == "pooled" for other in others):
        yield "With pooled slopes, the standard error is validated by simulation, not by a theorem."


def _unavailable_notes(result: Estimates, available: AvailableMethods) -> Iterator[str]:
    """Explain why estimators that are defined for the design and the model cannot be computed."""
    unavailable = [name for name in available.distinct if not available.can_fit(name)]
    ruled_out = []
    if unavailable and available.totals and available.totals.why_unavailable:
        # Only the estimators of totals are affected. Any others merely lack units.
        ruled_out = [name for name in unavailable if available.uses_totals(name)]
        if ruled_out:
            cause = available.totals.why_unavailable.cause
            yield f"The estimators {join(ruled_out)} cannot be used: {cause}."
    lacking_units = [name for name in unavailable if name not in ruled_out]
    if lacking_units:
        yield f"There are too few {result.fit.design.unit}s for {join(lacking_units)}."


def _omitted_notes(
    result: Estimates, others: list[Estimates], available: AvailableMethods
) -> Iterator[str]:
    """Explain why estimators that could be computed have no row."""
    shown = [other.fit.method.estimator for other in others]
    cost = "read the Dask frame again" if result.fit.on_dask else "take several seconds"
    for name in available.estimators:
        if name not in shown:
            yield (
                f"The {name} row is omitted because it would {cost}; "
                f"call using(estimator={name!r})."
            )


def summarize(
    result: Estimates,
    *,
    notes: Sequence[str],
    others: list[Estimates],
    available: AvailableMethods,
    components: Mapping[str, Estimates],
    lines: Mapping[str, str],
    yname: str | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Lay out the summary of ``result``.

    ``others`` holds the same fit under each estimator to compare, and ``available`` explains any
    that are absent. ``components`` and ``lines`` are the estimand's further rows, by heading.
    """
    outcome = result.fit.info.outcome if yname is None else str(yname)
    grids = [
        _overview_grid(result, outcome),
        _details_grid(result, outcome),
        _effects_grid(result, alpha),
    ]
    if components:
        grids.append(_components_grid(components, alpha))
    if lines:
        rows = [Row([f"{heading}:", text]) for heading, text in lines.items()]
        grids.append(Grid([], rows, "ll"))
    first_note = list(_estimand_notes(result))
    if others and len(available.distinct) > 1:
        grids.append(_estimators_grid(result, others))
        first_note.extend(_estimator_notes(result, others))
        first_note.extend(_unavailable_notes(result, available))
        first_note.extend(_omitted_notes(result, others, available))
    all_notes = [" ".join(first_note), *notes]
    numbered = [f"[{k}] {note}" for k, note in enumerate(all_notes, 1)]
    title = result.measure.title if title is None else str(title)
    return Summary(Document(grids, title, numbered, wide=True))
