"""The three layouts of a table for a paper."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from ._cells import DASH, NO_BREAK, Cell, Grid, Number, Phrase, Row, decorate, number, whole
from ._labels import ESTIMATOR_NAMES, Fits, Labeller, headed_effects, is_binary
from ._methods import PAIRS
from ._summary import covariates_used
from ._table_notes import Entries, design_notes, method_notes
from ._view import View

_NO_COVARIATES = "No covariates"


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    estimators: Sequence[str] | None
    cov_types: Sequence[str] | None
    below: str
    alpha: float
    digits: int
    stars: Sequence[float]
    name: Labeller

    def starred(self, cell: Number | str, p_value: float) -> Cell:
        """A number with a star for each level that its p-value is under."""
        return decorate(cell, stars="*" * sum(p_value < level for level in self.stars))

    def star_note(self) -> list[Cell]:
        """The key to the stars."""
        parts: list[str | Number] = []
        for k, level in enumerate(self.stars, 1):
            parts += [
                Number("", stars="*" * k),
                f" p < {level:g}".replace(" ", NO_BREAK),
                "." if k == len(self.stars) else ", ",
            ]
        return [Phrase(tuple(parts))] if parts else []


def regression(fits: Fits, style: Style) -> tuple[Grid, list[Cell]]:
    """The usual table: a column for each fit, and for each method asked for."""
    name = style.name
    choices = [
        {key: value for key, value in (("estimator", estimator), ("cov_type", cov)) if value}
        for estimator, cov in itertools.product(style.estimators or [""], style.cov_types or [""])
    ]
    columns = [(title, view.using(**choice)) for title, view in fits for choice in choices]
    views = [view for _, view in columns]
    outcomes = [name(view.experiment.layout.outcome) for view in views]
    header: list[list[Cell]] = [["", *(f"({k})" for k in range(1, len(views) + 1))]]
    titled = any(title is not None for title, _ in columns)
    if titled:
        header.append(["", *(name(title or "", name.own(title or "")) for title, _ in columns)])
    if not titled or len(set(outcomes)) > 1:
        header.append(["", *outcomes])

    effects = [[name.effect(v, k) for k in range(len(v.estimate))] for v in views]
    if any(len(set(labels)) < len(labels) for labels in effects):
        raise ValueError("labels= gives two effects of one fit the same label. Make them differ.")
    rows: list[Row] = []
    for label in dict.fromkeys(itertools.chain(*effects)):
        pairs = [
            _estimate(view, labels.index(label), style) if label in labels else ("", "")
            for view, labels in zip(views, effects, strict=True)
        ]
        above, below = zip(*pairs, strict=True)
        rows += [Row([label, *above], gap=bool(rows)), Row(["", *below])]

    feet = [_foot(view, labels, name) for view, labels in zip(views, effects, strict=True)]
    keys = sorted(dict.fromkeys(itertools.chain(*feet)), key=lambda key: key[0])
    for k, key in enumerate(keys):
        rows.append(Row([key[1], *(foot.get(key, "") for foot in feet)], rule=k == 0))

    notes: list[Cell] = []
    if titled and len(set(outcomes)) == 1:
        notes.append(Phrase(("The outcome is ", outcomes[0], ".")))
    controls = [name.arm(view, 0) for view in views]
    if len(set(controls)) > 1 and not all(map(is_binary, views)):
        rows.append(Row([name("Control arm"), *controls]))
    elif not all(map(is_binary, views)):
        notes.append(Phrase(("Effects are relative to ", controls[0], ".")))
    explained = {
        "se": "Standard errors in parentheses.",
        "t": "t-statistics in parentheses.",
        "ci": f"{100 * (1 - style.alpha):g}% confidence intervals in brackets.",
    }
    notes += [
        explained[style.below],
        *method_notes(
            [(f"({k})", view) for k, view in enumerate(views, 1)],
            bool(style.stars) or style.below == "ci",
        ),
        *style.star_note(),
    ]
    return Grid(header, rows, "l" + "c" * len(views)), notes


def _estimate(view: View, k: int, style: Style) -> tuple[Cell, Cell]:
    se = view.std_error[k]
    above = style.starred(number(view.estimate[k], style.digits, se), view.p_value[k])
    if not se:
        return above, DASH
    if style.below == "ci":
        low, high = (number(limit[k], style.digits, se) for limit in view.interval(style.alpha))
        return above, Phrase(("[", low, ", ", high, "]"))
    if style.below == "t":
        return above, decorate(number(view.statistic[k], style.digits, tiny=False), "(", ")")
    return above, decorate(number(se, style.digits, se), "(", ")")


def _error_name(view: View, name: Labeller) -> str:
    return name(view.error_name, "Matched pairs" if view.error_name == PAIRS else None)


def _foot(view: View, effects: list[str], name: Labeller) -> dict[tuple[int, Cell], Cell]:
    """The rows under the rule, each keyed by its rank and its label."""
    experiment = view.experiment
    layout, adjusts = experiment.layout, experiment.analysis.adjusts(view.method.estimator)
    foot: dict[tuple[int, Cell], Cell] = {(0, name("N")): whole(layout.nobs)}
    arms: list[Cell] = [name("N, control"), name("N, treated")]
    if len(effects) > 1:
        arms = [Phrase(("N, ", label)) for label in (name.arm(view, 0), *effects)]
    for label, size in zip(arms, layout.counts.sum(0), strict=True):
        foot[1 + (len(effects) > 1), label] = whole(size)
    if layout.strata is not None:
        foot[3, name("Pairs" if experiment.analysis.setting.paired else "Strata")] = whole(
            len(layout.strata)
        )
    if experiment.design and experiment.design.clusters is not None:
        foot[4, name("Clusters")] = whole(len(experiment.design.clusters))
    foot[5, name("Covariates")] = whole(len(covariates_used(experiment)) if adjusts else 0)
    if adjusts:
        foot[6, name("Interacted")] = name("Yes" if layout.interacted else "No")
    foot[7, name("Estimator")] = name.estimator(view.method.estimator)
    foot[8, name("Standard error")] = _error_name(view, name)
    return foot


def _unadjusted_error(fits: Fits, name: Labeller) -> str:
    used = dict.fromkeys(view.default("unadjusted").method.cov_type for _, view in fits)
    return name(
        _NO_COVARIATES, None if list(used) == ["HC2"] else f"{_NO_COVARIATES} ({', '.join(used)})"
    )


def _methods(fits: Fits, style: Style) -> tuple[list[str], list[str]]:
    """The estimators and the standard errors to show: by default all, each with its own error."""
    settings = [view.experiment.analysis.setting for _, view in fits]
    estimators = style.estimators or [
        name for name in ESTIMATOR_NAMES if any(name in s.distinct_estimators for s in settings)
    ]
    cov_types = style.cov_types or list(dict.fromkeys(
        view.using(estimator=estimator).method.cov_type
        for estimator in estimators
        for (_, view), setting in zip(fits, settings, strict=True)
        if estimator in setting.estimators and view.experiment.analysis.adjusts(estimator)
    ))  # fmt: skip
    # What no fit has would be a row of dashes; asking the first fit for it raises the reason.
    for option, wanted in (("estimator", estimators), ("cov_type", cov_types)):
        for value in wanted:
            if not any(value in getattr(setting, option + "s") for setting in settings):
                _ = fits[0][1].using(**{option: value}).method
    return list(estimators), list(cov_types)


def _pairing(view: View, estimator: str, cov_type: str | None) -> View | None:
    setting = view.experiment.analysis.setting
    if estimator in setting.estimators and cov_type in (None, *setting.cov_types):
        return view.using(estimator=estimator, cov_type=cov_type)
    return None


def estimates(fits: Fits, style: Style) -> tuple[Grid, list[Cell]]:
    """Chiang, Matsushita and Otsu's Table 1: estimators, then standard errors, by column."""
    name, effects = style.name, headed_effects(fits, style.name)
    estimators, cov_types = _methods(fits, style)
    shown: Entries = []

    def row(label: str, estimator: str, cov_type: str | None, errors: bool) -> Row:
        cells: list[Cell] = [label]
        for heading, view, k in effects:
            other = _pairing(view, estimator, cov_type)
            if other is None or (errors and not other.std_error[k]):
                cells.append(DASH)
                continue
            shown.extend([(heading, other)] * errors)
            value = other.std_error[k] if errors else other.estimate[k]
            cells.append(number(value, style.digits, other.std_error[k]))
        return Row(cells)

    sizes = [(view.experiment.layout.counts.sum(0), k) for _, view, k in effects]
    rows = [
        Row([name("Sample size")]),
        Row([name("N"), *(whole(size.sum()) for size, _ in sizes)]),
        Row([name("N, treated"), *(whole(size[k + 1]) for size, k in sizes)]),
        Row([name("Estimate")], gap=True),
        *(row(name.estimator(estimator), estimator, None, False) for estimator in estimators),
        Row([name("Standard error")], gap=True),
    ]
    if "unadjusted" in estimators:
        rows.append(row(_unadjusted_error(fits, name), "unadjusted", None, True))
    rows += [row(name(c), "cma" if c.startswith("BC") else "ols", c, True) for c in cov_types]
    notes = design_notes([(heading, view) for heading, view, _ in effects], name)
    notes += method_notes(shown, inference=False)
    if any(c.startswith("BC") for c in cov_types):
        notes.append("The BC standard errors are those of the CMA estimate.")
    return Grid(
        [["", *(heading for heading, _, _ in effects)]], rows, "l" + "c" * len(effects)
    ), notes


def tstats(fits: Fits, style: Style) -> tuple[Grid, list[Cell]]:
    """Chiang, Matsushita and Otsu's Table 2: t-statistics of estimator by standard error."""
    name = style.name
    estimators, cov_types = _methods(fits, style)
    columns: list[str | None] = [*([None] if "unadjusted" in estimators else []), *cov_types]
    rows: list[Row] = []
    shown = []
    for heading, view, k in headed_effects(fits, name):
        rows.append(Row([heading], gap=bool(rows)))
        for estimator in estimators:
            cells: list[Cell] = [name.estimator(estimator)]
            for cov_type in columns:
                other = _pairing(view, estimator, cov_type)
                if other is None or (estimator == "unadjusted") != (cov_type is None):
                    cells.append(DASH)
                    continue
                shown.append((heading, other))
                statistic = number(other.statistic[k], style.digits, tiny=False)
                cells.append(style.starred(statistic, other.p_value[k]))
            rows.append(Row(cells))
    header = [
        [
            "",
            *(
                name(cov_type) if cov_type else _unadjusted_error(fits, name)
                for cov_type in columns
            ),
        ]
    ]
    notes = [
        "Each entry is the t-statistic of the row's estimator with the column's standard error."
    ]
    return Grid(header, rows, "l" + "c" * len(columns)), [
        *notes,
        *design_notes(shown, name),
        *method_notes(shown, bool(style.stars)),
        *style.star_note(),
    ]


LAYOUTS = {"regression": regression, "estimates": estimates, "tstats": tstats}
