"""`table`: its options, and their checks."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._base.messages import named
from .._base.options import Seed, check_alpha, choose, flag
from .._estimation.available_methods import spelled
from .._report import table_by_outcome, table_layouts
from .._report.captions import Labeller, report_unused
from .._report.document import Document, with_thousands
from .._report.table import Table
from .._report.table_foot import with_own_rows
from .._report.table_style import Style
from .._simulation.multiplicity import adjustment
from . import records

# For each layout: the function that makes its records, the function that lays them out, and which
# of the options that only some layouts have it accepts.
_ALL_OPTIONS = {"below", "stats", "adjust", "estimators"}
_LAYOUTS: dict[str, tuple[Callable[..., Any], Callable[..., Any], set[str]]] = {
    "regression": (records.by_method, table_layouts.regression, _ALL_OPTIONS),
    "outcomes": (records.by_method, table_by_outcome.outcomes, _ALL_OPTIONS),
    "balance": (records.baseline, table_by_outcome.balance, {"below"}),
    "estimates": (records.estimates_and_errors, table_layouts.estimates, {"estimators"}),
    "tstats": (records.all_pairings, table_layouts.tstats, {"estimators"}),
}


def _star_levels(stars: Any) -> list[float]:
    if stars is None or stars is False:
        return []
    levels = [0.1, 0.05, 0.01] if stars is True else [stars] if isinstance(stars, float) else stars
    if not pd.api.types.is_list_like(levels) or not all(
        isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels
    ):
        raise ValueError(
            f"stars={stars!r} is not valid. Give levels such as (0.1, 0.05, 0.01), or None."
        )
    return sorted({float(level) for level in levels}, reverse=True)


def table(
    results: Any,
    *,
    layout: str = "regression",
    estimators: str | Sequence[str] | None = None,
    cov_types: str | Sequence[str] | None = None,
    below: str = "se",
    alpha: float = 0.05,
    digits: int = 3,
    labels: Mapping[Any, str] | None = None,
    stars: Sequence[float] | None = (0.1, 0.05, 0.01),
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    raw_latex: bool = False,
    stats: str | Sequence[str] | None = None,
    rows: Mapping[Any, Any] | None = None,
    adjust: str | None = None,
    reps: int | str | None = None,
    seed: Seed = None,
) -> Table:
    r"""Make a table for a paper from one fit or several.

    Parameters
    ----------
    results : results, or a list or dict of results
        Those of `ratereg.fit`, `ratereg.fit_many`, `ratereg.fit_iv` or ``relative()``. The keys of
        a dict name the fits. A key that holds several fits, or the first of a pair as a key, spans
        their columns.
    layout : {"regression", "outcomes", "balance", "estimates", "tstats"}, default "regression"
        The usual table of estimates over standard errors; a row for each outcome and a panel for
        each subgroup; the covariates' means by arm, and their differences; each estimator and each
        standard error in a row (Table 1 of Chiang, Matsushita and Otsu); or t-statistics of
        estimator by standard error (their Table 2).
    estimators, cov_types : str or list of str, optional
        In the first two layouts, columns for each; by default the fit's own. In the last two, by
        default all estimators and the standard errors that go with them.
    below : {"se", "t", "ci"}, default "se"
        What stands under or beside an estimate, in the first three layouts. In the outcomes layout
        a ratio has its interval in place of a standard error.
    alpha : float, default 0.05
        Intervals have level ``1 - alpha``.
    digits : int, default 3
        Decimals. An estimate and its error get more if they would otherwise show too little.
    labels : dict, optional
        New text for outcomes, effects, arms, estimators, standard errors or row headings.
        Effects of different fits that get the same label share a row.
    stars : sequence of float or None, default (0.1, 0.05, 0.01)
        One star for each level that the p-value is under. The estimates layout has none. With
        ``adjust``, it is the adjusted p-value.
    caption : str, optional
    label : str, optional
        The key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Added after the table's own notes.
    raw_latex : bool, default False
        Pass the ``labels``, ``caption``, ``notes`` and the keys of ``results`` to LaTeX as they
        are. Names from the data are escaped all the same, and so is every other format.
    stats : list of str, optional
        The foot of the regression layout, in order, from "N", "N by arm", "Control mean", "Events",
        "p-value", "First-stage F", "Strata", "Clusters", "Covariates", "Interacted", "Estimator"
        and "Standard error". In the outcomes layout, columns from "Control mean", "Treated mean",
        "p-value", "First-stage F" and "N".
    rows : dict, optional
        Lines of your own at the end: each heading with a list of one entry for each column, or
        with one entry for all.
    adjust, reps, seed
        Add adjusted p-values to the first two layouts, as ``to_frame`` of `ratereg.fit_many` does.
        All of the table's estimates of one kind and method are a family.

    Returns
    -------
    Table

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> res = ratereg.fit("re78 ~ treat + age", nsw_mixtape.load_pandas().data)
    >>> effects = ratereg.table(res, digits=0, stats="N", labels={"treat": "Training"})
    >>> effects.to_frame().iloc[:, 0].tolist()
    ['1759***', '(666)', '445']
    >>> latex = effects.to_latex()
    """
    entries = records.gather(results)
    make_records, lay_out, accepted = _LAYOUTS[choose("layout", layout, _LAYOUTS)]
    if not isinstance(digits, numbers.Integral) or not 0 <= digits <= 15:
        raise ValueError(f"digits={digits!r} is not valid. Give a whole number from 0 to 15.")
    if label is not None and not re.fullmatch(r"[\w:.+/-]+", str(label), re.ASCII):
        raise ValueError(
            f"label={label!r} is not a safe key for \\ref. Use one like 'tab:effects'."
        )
    if labels is not None and not isinstance(labels, Mapping):
        raise ValueError("labels must be a dict from names to text, such as {'treat': 'Training'}.")
    below = choose("below", below, ("se", "t", "ci"))
    given = {"below": below != "se", "stats": stats is not None, "adjust": adjust is not None}
    for option, used in (given | {"estimators": estimators is not None}).items():
        if used and option not in accepted:
            takers = [other for other, (*_, options) in _LAYOUTS.items() if option in options]
            raise ValueError(f"{option}= applies only to {named('layout', takers)}. Leave it out.")
    name = Labeller(labels, flag("raw_latex", raw_latex), records.records(entries))
    methods = spelled("estimator", estimators), spelled("cov_type", cov_types)
    style = Style(
        *methods, below, check_alpha(alpha), int(digits), _star_levels(stars), name, stats
    )
    selection = records.Selection(*methods, adjustment(adjust, reps, seed))
    grid, own_notes = lay_out(make_records(entries, selection), style)
    grid, own_notes = with_thousands(with_own_rows(grid, rows, style), own_notes)
    report_unused(name)
    extra = [name.own(note) for note in ([notes] if isinstance(notes, str) else notes or [])]
    title = None if caption is None else name.own(caption)
    return Table(Document([grid], title, [*own_notes, *extra], label=label))
