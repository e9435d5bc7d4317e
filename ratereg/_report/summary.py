"""The summary of one fit, laid out like a statsmodels summary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

from .._base.messages import count, join
from .._fitting.estimates import Estimates
from .._methods.available_methods import AvailableMethods
from .._methods.designs import PAIRS
from .._render import latex, plain_text
from .._render.document import Document, Entry, Grid, Number, Row, integer, number
from .._render.plain_text import Displayable

_DIST_NAMES = {
    "normal": "normal",
    "t": "t",
    "satterthwaite": "Satterthwaite t",
    "skew": "skew-adjusted t",
}
SLOPES = {"separate": "separate in each stratum", "pooled": "pooled across strata"}
_MAX_OUTCOME_WIDTH = 19


class Summary(Displayable):
    """A summary, which prints as text, displays as HTML in a notebook, and can be exported."""

    def __getattr__(self, name: str) -> NoReturn:
        hint = " For a DataFrame of its numbers, use the results' compare() or ratereg.table()."
        raise AttributeError(f"A summary has no {name!r}.{hint * (name == 'tables')}")

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        return plain_text.text(self._content)

    def as_html(self) -> str:
        """An HTML fragment."""
        return self._repr_html_()

    def as_latex(self, *, standalone: bool = False) -> str:
        """A LaTeX fragment that needs booktabs; with ``standalone``, a whole document."""
        return latex.render(self._content, standalone)

    def as_csv(self) -> str:
        """Comma-separated values. Text that looks like a formula gets a leading apostrophe."""
        return plain_text.to_csv(self._content)


def _header(result: Estimates, yname: str | None) -> list[Grid]:
    """The two grids that describe the model, the design and the sample."""
    info, method, covariates = result.fit.info, result.fit.method, result.fit.covariates
    outcome = info.outcome if yname is None else str(yname)
    error = result.error_name
    if error == PAIRS:
        error = "pair differences" if result.fit.design.matched else "between strata"
    elif method.omits_correction:
        error += ", uncorrected"
    model = "interacted" if info.interacted else "additive"
    if not result.fit.adjusted:
        model = "no adjustment"
    short_outcome = outcome if len(outcome) <= _MAX_OUTCOME_WIDTH else "see below"
    pairs: list[list[Entry]] = [
        ["Dep. Variable:", short_outcome, "Estimator:", method.estimator],
        ["No. Observations:", integer(info.nobs), "Standard error:", error],
        ["Rows dropped:", integer(info.n_dropped), "Distribution:", _DIST_NAMES[method.dist]],
        ["No. Covariates:", integer(len(covariates)), "Model:", model],
    ]
    facts = [["Outcome:", outcome]] if len(outcome) > _MAX_OUTCOME_WIDTH else []
    facts.append(["Design:", result.fit.design.describe()])
    if info.weights_name is not None:
        facts.append(["Weights:", info.weights_name])
    for k in range(len(info.arms)):
        size = result.fit.design.describe_arm(k)
        for heading, counts in result.annotations.arm_counts.items():
            size += f", {count(counts[k], heading.lower().removesuffix('s'))}"
        if info.n_dropped:
            size += f", {info.dropped[k]:,} dropped"
        role = ("Control:", "Treated:", "")[min(k, 2)]
        facts.append([role, f"{info.arm_name(k)} ({size})"])
    if result.measure.mean_name not in ("", "mean"):
        values = ", ".join(f"{value:.6g}" for value in result.observed.mean)
        facts.append(["Unadjusted:", f"{result.measure.mean_name} by arm {values}"])
    if unassigned := info.n_dropped - int(info.dropped.sum()):
        facts.append(["Neither:", f"{count(unassigned, 'row')} dropped"])
    if info.exclusions:
        facts.append(["Dropped:", "; ".join(info.exclusions)])
    if covariates:
        trimming = f"; winsorized at {100 * info.trim:g}% in each tail" if info.trim else ""
        abridged = join(list(covariates[:10]), len(covariates))
        names = ", ".join(covariates) if len(covariates) <= 12 else abridged
        facts.append(["Covariates:", names + trimming])
    if result.fit.fitted_to:
        size = "cluster size" if result.fit.design.clusters else "the weight"
        facts.append(["Fitted to:", f"{result.fit.fitted_to}, with {size} as a covariate"])
    if result.fit.slopes:
        facts.append(["Slopes:", SLOPES[result.fit.slopes]])
    if dropped := list(result.fit.left_out):
        facts.append(["Left out:", join(dropped[:3], len(dropped))])
    return [Grid([], list(map(Row, pairs)), "lrlr"), Grid([], list(map(Row, facts)), "ll")]


def _figure(value: float, decimals: int, scale: float) -> Number | str:
    """Format an estimate, a standard error or a confidence limit to fit a summary's column."""
    return number(value, decimals, scale, width=9)


def _statistic(value: float) -> Number | str:
    return number(value, 3, tiny=False, width=7)


def _effects_grid(result: Estimates, alpha: float) -> Grid:
    """The coefficient table, with a row for each effect."""
    low, high = result.interval(alpha)
    normal = result.fit.method.dist == "normal"
    letter = "z" if normal else "t"
    header = ["", *result.measure.scale.headings, letter, *(["df"] * (not normal)), f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    for k, name in enumerate(result.terms):
        se, df = result.std_error[k], result.df[k]
        entries = [name, _figure(result.value[k], 4, se), _figure(se, 3, se)]
        entries.append(_statistic(result.statistic[k]))
        if not normal:
            entries.append(number(df, int(result.fit.method.dist != "t" or df % 1 > 0), width=7))
        entries.append(number(result.p_value[k], 3, tiny=False))
        rows.append(Row([*entries, _figure(low[k], 3, se), _figure(high[k], 3, se)]))
    return Grid([header], rows, "l" + "r" * (len(header) - 1))


def _estimators_grid(result: Estimates, others: list[Estimates]) -> Grid:
    """The comparison of the estimators, with a panel for each effect."""
    rows = []
    for k, effect in enumerate(result.terms):
        rows += [Row([effect], gap=k > 0)] if len(result.terms) > 1 else []
        for other in others:
            se = other.std_error[k]
            figures = [_figure(v[k], 4, se) for v in (other.estimate, other.bias_correction)]
            errors = [_figure(se, 3, se), other.error_name, _statistic(other.statistic[k])]
            rows.append(Row([other.fit.method.estimator, *figures, *errors]))
    return Grid([["Estimator", "coef", "bias corr.", "std err", "type", "t"]], rows, "lrrrrr")


def _components_grid(components: Mapping[str, Estimates], alpha: float) -> Grid:
    """The effects of assignment from which the estimand is computed."""
    grids = [_effects_grid(replace(fit, terms=(name,)), alpha) for name, fit in components.items()]
    header = [["Assignment", *grids[0].header[0][1:]]]
    return Grid(header, [grid.rows[0] for grid in grids], grids[0].align)


def _estimator_notes(
    result: Estimates, others: list[Estimates], available: AvailableMethods
) -> Iterator[str]:
    """Explain how the estimators' rows differ, and why any defined estimator has no row."""
    yield "The bias correction is the estimate minus the OLS estimate."
    if on_totals := [other for other in others if other.fit.fitted_to]:
        slopes, names = (
            on_totals[0].fit.slopes,
            join([other.fit.method.estimator for other in on_totals]),
        )
        pooling = (
            f", with slopes {SLOPES[slopes]}" if slopes and slopes != result.fit.slopes else ""
        )
        yield f"For {names}, the regression is fitted to {on_totals[0].fit.fitted_to}{pooling}."
    if any(other.fit.slopes == "pooled" for other in others):
        yield "With pooled slopes, the standard error is validated by simulation, not by a theorem."
    shown = [other.fit.method.estimator for other in others]
    if infeasible := [name for name in available.distinct if name not in available.estimators]:
        too_few = f"There are too few {result.fit.design.unit}s"
        problem = available.totals and available.totals.why_unavailable
        yield (
            f"The estimators {join(infeasible)} cannot be used: {problem.cause}."
            if problem
            else (f"{too_few} for {join(infeasible)}.")
        )
    for name in (name for name in available.estimators if name not in shown):
        cost = "read the Dask frame again" if result.fit.on_dask else "take several seconds"
        yield f"The {name} row is omitted because it would {cost}; call using(estimator={name!r})."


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
    grids = [*_header(result, yname), _effects_grid(result, alpha)]
    grids += [_components_grid(components, alpha)] if components else []
    grids += [Grid([], [Row([f"{k}:", text]) for k, text in lines.items()], "ll")] if lines else []
    legend = result.measure.definition
    if result.fit.design.small.any() and not result.fit.design.small.all():
        legend += (
            f" For the strata with only one {result.fit.design.unit} in an arm, the variance is "
            "estimated from the differences between the strata's effects."
        )
    if others and len(available.distinct) > 1:
        grids.append(_estimators_grid(result, others))
        legend = " ".join([legend, *_estimator_notes(result, others, available)])
    numbered = [f"[{k}] {note}" for k, note in enumerate([legend, *notes], 1)]
    title = result.measure.title if title is None else str(title)
    return Summary(Document(grids, title, numbered, wide=True))
