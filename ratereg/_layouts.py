"""The three layouts of a table for a paper."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ._arms import label_text
from ._cells import DASH, NO_BREAK, Cell, Grid, Number, Phrase, Raw, Row, decorate, number, whole
from ._methods import PAIRS
from ._summary import DIST_NAMES, covariates_used
from ._view import View
from ._words import join, plain

Fits = list[tuple[str | None, View]]

ESTIMATOR_NAMES = {
    "unadjusted": "Unadjusted",
    "ols": "OLS",
    "lei-ding": "Lei–Ding",
    "cross-fit": "Cross-fit",
    "cma": "CMA",
    "cmo": "CMO",
    "loop": "LOOP",
}
_NO_COVARIATES = "No covariates"


class Labeller:
    """Replaces names by the user's labels, and remembers which labels found a use."""

    def __init__(self, labels: Mapping[Any, str] | None, raw: bool = False) -> None:
        self._labels = {str(plain(key)): str(text) for key, text in (labels or {}).items()}
        self._raw = raw
        self.unused = dict.fromkeys(self._labels)

    def own(self, text: Any) -> str:
        """Text that the user wrote for this table."""
        return Raw(text) if self._raw else str(text)

    def __call__(self, name: str, default: str | None = None) -> str:
        """The label for a name, or for the text that would stand for it."""
        for key in (name, default):
            if key in self._labels:
                self.unused.pop(key, None)
                return self.own(self._labels[key])
        return name if default is None else default

    def effect(self, view: View, k: int) -> str:
        """An effect goes by its arm's label, where that is a word."""
        layout = view.experiment.layout
        name, arm = layout.effects[k], layout.arms[k + 1]
        if name == layout.treatment:
            return self(name)
        text = label_text(arm)
        return self(
            name, self(text, text if isinstance(arm, str) else f"{layout.treatment} = {text}")
        )

    def estimator(self, name: str) -> str:
        """An estimator's name in print."""
        return self(name, ESTIMATOR_NAMES[name])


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
    controls = {label_text(v.experiment.layout.arms[0]) for v in views if not _is_binary(v)}
    if len(controls) == 1:
        notes.append(Phrase(("Effects are relative to ", name(controls.pop()), ".")))
    elif controls:
        arms = [name(label_text(view.experiment.layout.arms[0])) for view in views]
        rows.append(Row([name("Control arm"), *arms]))
    explained = {
        "se": "Standard errors in parentheses.",
        "t": "t-statistics in parentheses.",
        "ci": f"{100 * (1 - style.alpha):g}% confidence intervals in brackets.",
    }
    notes += [explained[style.below], *_method_notes(views, style), *style.star_note()]
    return Grid(header, rows, "l" + "c" * len(views)), notes


def _is_binary(view: View) -> bool:
    layout = view.experiment.layout
    return layout.effects == (layout.treatment,)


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
    control, *treated = (whole(size) for size in layout.counts.sum(0))
    foot: dict[tuple[int, Cell], Cell] = {
        (0, name("N")): whole(layout.nobs),
        (1, name("N, control")): control,
    }
    for label, size in zip(effects, treated, strict=True):
        foot[2, Phrase(("N, ", label)) if len(effects) > 1 else name("N, treated")] = size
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


def _method_notes(views: Sequence[View], style: Style, inference: bool = True) -> list[Cell]:
    """What a reader needs, beyond the names, to reproduce the numbers."""
    notes: list[Cell] = []
    dists: dict[str, dict[str, None]] = {}
    for view in views:
        dists.setdefault(view.method.dist, {})[ESTIMATOR_NAMES[view.method.estimator]] = None
    if inference and (style.stars or style.below == "ci"):
        uses = [
            f"the {DIST_NAMES[dist]} distribution"
            + (f" for {join(list(who))}" if len(dists) > 1 else "")
            for dist, who in dists.items()
        ]
        notes.append(f"Inference uses {', and '.join(uses)}.")
    if any(view.effects.fallback.any() for view in views):
        notes.append("LD-HC3 replaces dbHC3 where that variance is not positive.")
    if any(view.method.drops_correction for view in views):
        notes.append("LD-HC2, LD-HC3 and dbHC3 divide by the squared arm size.")
    trims = {view.experiment.layout.trim or 0.0 for view in views}
    if any(trims):
        shares = join([f"{100 * trim:g}%" for trim in sorted(trims) if trim])
        some = "" if all(trims) else " in some columns"
        notes.append(f"Covariates are trimmed at {shares} in each tail{some}.")
    return notes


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


def headed_effects(fits: Fits, name: Labeller) -> list[tuple[Cell, View, int]]:
    """Each effect of each fit, with a heading that tells it from the others."""
    several = len({view.experiment.layout.outcome for _, view in fits}) > 1
    found: list[tuple[Cell, View, int]] = []
    for position, (title, view) in enumerate(fits, 1):
        for k in range(len(view.estimate)):
            parts = [f"({position}) "] if title is None and len(fits) > 1 else []
            if title is not None:
                parts += [name(title, name.own(title)), *[": "] * (len(view.estimate) > 1)]
            elif several:
                parts += [name(view.experiment.layout.outcome), ": "]
            if title is None or len(view.estimate) > 1:
                parts.append(name.effect(view, k))
            found.append((Phrase(tuple(parts)), view, k))
    return found


def estimates(fits: Fits, style: Style) -> tuple[Grid, list[Cell]]:
    """Chiang, Matsushita and Otsu's Table 1: estimators, then standard errors, by column."""
    name, effects = style.name, headed_effects(fits, style.name)
    estimators, cov_types = _methods(fits, style)
    shown: list[View] = []

    def row(label: str, estimator: str, cov_type: str | None, errors: bool) -> Row:
        cells: list[Cell] = [label]
        for _, view, k in effects:
            other = _pairing(view, estimator, cov_type)
            if other is None or (errors and not other.std_error[k]):
                cells.append(DASH)
                continue
            shown.extend([other] * errors)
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
        rows.append(row(name(_NO_COVARIATES), "unadjusted", None, True))
    rows += [row(name(c), "cma" if c.startswith("BC") else "ols", c, True) for c in cov_types]
    notes = _method_notes(shown, style, inference=False)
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
                shown.append(other)
                statistic = number(other.statistic[k], style.digits, tiny=False)
                cells.append(style.starred(statistic, other.p_value[k]))
            rows.append(Row(cells))
    header = [["", *(name(cov_type or _NO_COVARIATES) for cov_type in columns)]]
    notes = [
        "Each entry is the t-statistic of the row's estimator with the column's standard error."
    ]
    return Grid(header, rows, "l" + "c" * len(columns)), [
        *notes,
        *_method_notes(shown, style),
        *style.star_note(),
    ]


LAYOUTS = {"regression": regression, "estimates": estimates, "tstats": tstats}
