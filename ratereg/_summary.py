"""The summary of one fit, in statsmodels' layout."""

from collections.abc import Sequence

from . import _latex, _render
from ._arms import label_text
from ._cells import Cell, Document, Grid, Number, Row, number, whole
from ._diagnostics import dropped_columns
from ._experiment import Experiment
from ._notes import of_all_estimators
from ._render import Described
from ._view import View
from ._words import count, join

DIST_NAMES = {"normal": "normal", "t": "t", "satterthwaite": "Satterthwaite t"}
_SHORT = 19


class Summary(Described):
    """A summary that prints as text, shows as HTML in a notebook, and converts to other formats."""

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        return _render.text(self._content)

    def as_html(self) -> str:
        """An HTML fragment."""
        return self._repr_html_()

    def as_latex(self, *, standalone: bool = False) -> str:
        """A LaTeX fragment that needs booktabs; with ``standalone``, a whole document."""
        return _latex.render(self._content, standalone)

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run gets a leading apostrophe."""
        return _render.to_csv(self._content)


def describe_design(experiment: Experiment) -> str:
    """How the units were randomized."""
    layout, setting = experiment.layout, experiment.analysis.setting
    parts = []
    if layout.strata is not None:
        kind = ("stratum", "strata")
        if setting.paired:
            kind = ("matched pair" if len(layout.arms) == 2 else "matched set", "")
        parts.append(f"{count(len(layout.strata), *kind)} ({layout.strata_name})")
    if experiment.design and experiment.design.clusters is not None:
        parts.insert(
            0, f"{count(len(experiment.design.clusters), 'cluster')} ({layout.cluster_name})"
        )
    return " in ".join(parts) or "complete randomization"


def covariates_used(experiment: Experiment) -> list[str]:
    """The columns that are in the fit, in some stratum at least."""
    kept = experiment.analysis.fit.whitening.kept.sum(0) > 0
    return [name for name, used in zip(experiment.layout.covariates, kept, strict=True) if used]


def _header(view: View, yname: str | None) -> list[Grid]:
    experiment, method = view.experiment, view.method
    layout = experiment.layout
    outcome = layout.outcome if yname is None else str(yname)
    used = covariates_used(experiment)
    error = view.error_name
    if experiment.analysis.setting.paired:
        error = "pair differences"
    elif method.drops_correction:
        error += ", uncorrected"
    model = "interacted" if layout.interacted else "additive"
    if not experiment.analysis.adjusts(method.estimator):
        model = "no adjustment"
    pairs: list[list[Cell]] = [
        [
            "Dep. Variable:",
            outcome if len(outcome) <= _SHORT else "see below",
            "Estimator:",
            method.estimator,
        ],
        ["No. Observations:", whole(layout.nobs), "Standard error:", error],
        ["Rows dropped:", whole(layout.n_dropped), "Distribution:", DIST_NAMES[method.dist]],
        ["No. Covariates:", whole(len(used)), "Model:", model],
    ]
    facts = [["Outcome:", outcome]] if len(outcome) > _SHORT else []
    facts.append(["Design:", describe_design(experiment)])
    for k, arm in enumerate(layout.arms):
        size = count(layout.counts[:, k].sum(), "unit")
        if layout.cluster_name is not None:
            size += f" in {count(experiment.units[:, k].sum(), 'cluster')}"
        if layout.n_dropped:
            size += f", {layout.dropped[k]:,} dropped"
        role = ("Control:", "Treated:", "")[min(k, 2)]
        facts.append([role, f"{layout.treatment} = {label_text(arm)} ({size})"])
    if unassigned := layout.n_dropped - int(layout.dropped.sum()):
        facts.append(["Neither:", f"{count(unassigned, 'row')} dropped"])
    if used:
        trimmed = f"; trimmed at {100 * layout.trim:g}% in each tail" if layout.trim else ""
        names = ", ".join(used) if len(used) <= 12 else join(used[:10], len(used))
        facts.append(["Covariates:", names + trimmed])
    if dropped := [f"{layout.covariates[k]} ({why})" for k, why, _ in dropped_columns(experiment)]:
        facts.append(["Left out:", join(dropped[:3], len(dropped))])
    return [
        Grid([], [Row(cells) for cells in pairs], "lrlr"),
        Grid([], [Row(f) for f in facts], "ll"),
    ]


def _figure(value: float, decimals: int, scale: float) -> Number | str:
    return number(value, decimals, scale, width=9)


def _statistic(value: float) -> Number | str:
    return number(value, 3, tiny=False, width=7)


def _effects(view: View, alpha: float) -> Grid:
    low, high = view.interval(alpha)
    normal = view.method.dist == "normal"
    letter = "z" if normal else "t"
    header = ["", "coef", "std err", letter, *(["df"] * (not normal)), f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    for k, name in enumerate(view.experiment.layout.effects):
        se, df = view.std_error[k], view.df[k]
        cells = [
            name,
            _figure(view.estimate[k], 4, se),
            _figure(se, 3, se),
            _statistic(view.statistic[k]),
        ]
        cells += [] if normal else [number(df, int(view.method.dist != "t"), width=7)]
        cells += [
            number(view.p_value[k], 3, tiny=False),
            _figure(low[k], 3, se),
            _figure(high[k], 3, se),
        ]
        rows.append(Row(cells))
    return Grid([header], rows, "l" + "r" * (len(header) - 1))


def _estimators(view: View) -> Grid:
    effects = view.experiment.layout.effects
    views = [view.default(name) for name in view.experiment.analysis.setting.distinct_estimators]
    rows = []
    for k, effect in enumerate(effects):
        rows += [Row([effect], gap=k > 0)] if len(effects) > 1 else []
        for other in views:
            se = other.std_error[k]
            estimate, correction = (
                _figure(v[k], 4, se) for v in (other.estimate, other.bias_correction)
            )
            errors = [_figure(se, 3, se), other.error_name, _statistic(other.statistic[k])]
            rows.append(Row([other.method.estimator, estimate, correction, *errors]))
    return Grid([["Estimator", "coef", "bias corr.", "std err", "type", "t"]], rows, "lrrrrr")


def summarize(
    view: View, notes: Sequence[str], yname: str | None, title: str | None, alpha: float
) -> Summary:
    """Describe the summary."""
    grids = [*_header(view, yname), _effects(view, alpha)]
    legend = "Each effect is a treated arm less the control."
    if view.experiment.analysis.setting.covariates:
        grids.append(_estimators(view))
        legend += " The bias correction is the estimate less the OLS estimate."
        # The other estimators' numbers are on show, so their caveats must be too.
        notes = list(dict.fromkeys([*notes, *of_all_estimators(view)]))
    numbered = [f"[{k}] {note}" for k, note in enumerate([legend, *notes], 1)]
    title = "Regression Adjustment Results" if title is None else str(title)
    return Summary(Document(grids, title, numbered, wide=True))
