"""`table`: validate the options, refit for the methods to show, and choose the layout."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from .._base.messages import Note, named, warn
from .._base.options import Seed, check_alpha, choose, flag
from .._hypotheses.multiplicity import read_test_options
from .._methods.available_methods import check_names
from .._render.document import Entry, with_thousands
from .._render.table import Table
from .._report.labels import Labeller, warn_unused_labels
from .._resampling.execution import Execution
from .balance.layout import balance
from .balance.medians import read_median
from .balance.panels import panels
from .by_method import by_method
from .comparison import all_pairings, estimates_and_errors
from .digits import Digits
from .formats import Formats
from .gather import AnyFit, gather, titled_records
from .method_layouts import estimates, tstats
from .options import MDE, RANDOMIZATION_P, TableOptions, is_listed, read_stats
from .outcomes.by_name import by_name
from .outcomes.by_role import by_role
from .record import TitledRecords
from .regression import regression
from .sheet import Sheet
from .styles import Style, read_style, with_style_defaults
from .user_rows import with_user_rows


def _outcomes(fits: TitledRecords, options: TableOptions) -> Sheet[Any]:
    return by_name(fits, options) if options.style.names_arms else by_role(fits, options)


class _Layout(NamedTuple):
    """A kind of table.

    Attributes
    ----------
    compute : callable
        Gives the numbers to show, refitting if need be.
    arrange : callable
        Chooses the columns and the lines that show those numbers.
    accepts : set of str
        Which of the options that only some layouts have apply to this one.
    """

    compute: Callable[[Sequence[AnyFit], TableOptions], Any]
    arrange: Callable[[Any, TableOptions], Sheet[Any]]
    accepts: set[str]


_LAYOUTS = {
    "regression": _Layout(by_method, regression, {"below", "stats", "adjust", "estimators"}),
    "outcomes": _Layout(by_method, _outcomes, {"below", "stats", "adjust", "estimators"}),
    "balance": _Layout(panels, balance, {"below", "stats", "differences", "median"}),
    "estimates": _Layout(estimates_and_errors, estimates, {"estimators"}),
    "tstats": _Layout(all_pairings, tstats, {"estimators"}),
}


def _check_labels(label: Any, labels: Any) -> None:
    """Validate the key for LaTeX, and the type of the dict of labels."""
    if label is not None and not re.fullmatch(r"[\w:.+/-]+", str(label), re.ASCII):
        raise ValueError(
            f"label={label!r} is not a safe key for \\ref. Use one like 'tab:effects'."
        )
    if labels is not None and not isinstance(labels, Mapping):
        raise ValueError("labels must be a dict from names to text, such as {'treat': 'Training'}.")


def _refuse_other_options(layout: str, **is_given: bool) -> None:
    """Raise an error if the user gave an option that does not apply to the layout."""
    for option, given in is_given.items():
        if given and option not in _LAYOUTS[layout].accepts:
            layouts = [name for name, other in _LAYOUTS.items() if option in other.accepts]
            raise ValueError(f"{option}= applies only to {named('layout', layouts)}. Leave it out.")


def _star_levels(stars: Any) -> list[float]:
    """The significance levels of ``stars=``, from the largest to the smallest."""
    if stars is None or stars is False:
        return []
    if stars is True:
        return [0.1, 0.05, 0.01]
    levels = [stars] if isinstance(stars, float) else stars
    if not pd.api.types.is_list_like(levels) or not all(
        isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels
    ):
        raise ValueError(
            f"stars={stars!r} is not valid. Give levels such as (0.1, 0.05, 0.01), or None."
        )
    return sorted({float(level) for level in levels}, reverse=True)


def _warn_of_unused_alpha(layout: str, records: TitledRecords, options: TableOptions) -> None:
    """Warn if the user gave ``alpha`` to a table without intervals."""
    shown = {options.formats.below}
    if layout == "outcomes":
        shown |= {record.measure.scale.outcomes_below for _, record in records}
    if options.formats.alpha != 0.05 and "ci" not in shown and not options.asks_for(MDE):
        message = (
            "alpha= has no effect, as the table shows no intervals. For those, use below='ci'."
        )
        warn([Note("unused option", message)])


def _check_style(style: Style, name: str, layout: str) -> None:
    if style.layouts is not None and layout not in style.layouts:
        layouts = named("layout", style.layouts)
        raise ValueError(f"style={name!r} applies only to {layouts}. Choose one of those.")


def _user_notes(notes: Any, labeller: Labeller) -> list[Entry]:
    """The notes that the user gave in ``notes=``."""
    if isinstance(notes, bool):
        message = (
            f"notes={notes} has no effect: notes= takes text. To leave out the automatic notes, "
            "pass auto_notes=False."
        )
        warn([Note("unused option", message)])
        return []
    if isinstance(notes, str):
        notes = [notes]
    return [labeller.user_text(note) for note in notes or []]


@with_style_defaults
def table(
    results: Any,
    *,
    layout: str = "regression",
    estimators: str | Sequence[str] | None = None,
    cov_types: str | Sequence[str] | None = None,
    below: str = "se",
    alpha: float = 0.05,
    digits: int | str | Mapping[Any, int | str] = 3,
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
    auto_notes: bool = True,
    differences: bool = True,
    executor: Executor | None = None,
    progress: bool = True,
    style: str = "economics",
    median: str | Sequence[str] | None = None,
) -> Table:
    r"""Make a table for a paper from one fit or several.

    Parameters
    ----------
    results : results, or a list or dict of results
        Any of ratereg's results, such as those of `ratereg.fit` or `ratereg.fit_many`. The
        keys of a dict name the fits. A key that holds several fits becomes a heading over their
        columns, and so does the first element of a key that is a pair.
    layout : {"regression", "outcomes", "balance", "estimates", "tstats"}, default "regression"
        - ``"regression"``: a column for each fit, with estimates above their standard errors.
        - ``"outcomes"``: a row for each outcome, and a panel for each subgroup.
        - ``"balance"``: a baseline table (Table 1) of the covariates or, if no fit has any, of the
          outcomes, with the differences between arms.
        - ``"estimates"``: a row for each estimator and for each standard error (Table 1 of Chiang,
          Matsushita and Otsu).
        - ``"tstats"``: t-statistics, estimator by standard error (their Table 2).
    estimators, cov_types : str or list of str, optional
        The first two layouts get columns for each method, and by default show each fit's own
        method. The last two by default show all estimators, with their default standard errors.
    below : {"se", "t", "ci"}, default "se"
        What is shown with an estimate in the first three layouts. In the outcomes layout, a ratio
        is shown with its confidence interval rather than a standard error.
    alpha : float, default 0.05
        Intervals have level ``1 - alpha``.
    digits : int, "auto" or dict, default 3
        The number of decimals. Very small estimates and standard errors get more. ``"auto"`` shows
        two significant digits of each outcome's standard errors. A dict gives either kind of value
        for some outcomes, by name or label; the other outcomes get 3. Lifts are in percent, and
        get one decimal unless you give a number.
    labels : dict, optional
        New text for outcomes, effects, arms, estimators, standard errors or row headings.
        Effects of different fits that get the same label share a row.
    stars : sequence of float or None, default (0.1, 0.05, 0.01)
        An estimate gets one star for each of these levels that its p-value is below. With
        ``adjust``, the adjusted p-value is used. The estimates layout has no stars.
    caption : str, optional
    label : str, optional
        The key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Added after the automatic notes.
    raw_latex : bool, default False
        Pass the ``labels``, ``caption``, ``notes`` and the keys of ``results`` to LaTeX without
        escaping. Names from the data are still escaped, and so is all text in other formats.
    stats : list of str, optional
        In the regression layout, the rows under the estimates, in order, from "N", "N by arm",
        "Control mean", "Events", "p-value", "Randomization p", "Interaction p", "MDE",
        "First-stage F", "Strata", "Clusters", "Covariates", "Interacted", "Estimator" and
        "Standard error". In the outcomes layout, the columns, from "Control mean", "Treated mean",
        "SD", "p-value", "Randomization p", "Interaction p", "MDE", "First-stage F", "N" and
        "Clusters". In the balance layout, the columns "Overall", "p-value" and "Std. difference",
        and the last rows "N" and "Joint test". Some estimands add their own, such as "Respondents".
        "MDE" is the minimum detectable effect, with 80% power at the level ``alpha``.
    rows : dict, optional
        Further rows to add at the end. Each key is a row heading, and each value is a list with an
        entry for each column, or a single entry for all columns.
    adjust, reps, seed
        Add p-values adjusted for multiple testing to the first two layouts, as ``to_frame`` of
        `ratereg.fit_many` does. The estimates of one estimand and one method form a family, which
        always includes all the fits of one call of `ratereg.fit_many`.
        ``reps`` and ``seed`` also apply to "Randomization p".
    auto_notes : bool, default True
        If False, the table has only the ``notes`` that you give.
    differences : bool, default True
        If False, the balance layout leaves out the differences, as medical journals prefer.
    executor, progress
        For re-randomization, as in `ratereg.simulate`.
    style : {"economics", "medical"}, default "economics"
        ``"medical"`` applies to the outcomes and balance layouts. It heads columns with the arms'
        names and sizes, puts intervals beside estimates, and shows risks in percent. It also
        changes the defaults to ``layout="outcomes"``, ``digits="auto"``, ``below="ci"``,
        ``stars=None`` and ``differences=False``.
    median : list of str, optional
        In the balance layout, the variables to summarize by their median and quartiles.

    Returns
    -------
    Table

    See Also
    --------
    plot_estimates, ratereg.typing.Table

    References
    ----------
    Hansen and Bowers (2008), *Statistical Science* 23, 219–236, for the joint test of balance.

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
    layout = choose("layout", layout, _LAYOUTS)
    preset = read_style(style)
    _check_style(preset, style, layout)
    fits = gather(results, for_balance=layout == "balance")
    _check_labels(label, labels)
    below = choose("below", below, ("se", "t", "ci"))
    _refuse_other_options(
        layout,
        below=below != "se",
        stats=stats is not None,
        adjust=adjust is not None,
        estimators=estimators is not None,
        differences=flag("differences", differences) != preset.defaults.get("differences", True),
        median=median is not None,
    )
    records = titled_records(fits)
    labeller = Labeller(labels, flag("raw_latex", raw_latex), records)
    stat_names = read_stats(stats)
    adjustment, randomization = read_test_options(
        adjust, reps, seed, Execution(executor, progress), is_listed(RANDOMIZATION_P, stat_names)
    )
    decimals = Digits(digits, records, labeller, beside_percentages=layout == "balance")
    formats = Formats(preset, decimals, check_alpha(alpha), below, _star_levels(stars))
    options = TableOptions(
        formats=formats,
        labeller=labeller,
        estimators=check_names("estimator", estimators),
        cov_types=check_names("cov_type", cov_types),
        stats=stat_names,
        differences=differences,
        median=read_median(median),
        adjustment=adjustment,
        randomization=randomization,
    )
    _warn_of_unused_alpha(layout, records, options)

    numbers_to_show = _LAYOUTS[layout].compute(fits, options)
    sheet = _LAYOUTS[layout].arrange(numbers_to_show, options)
    document = sheet.document(with_notes=flag("auto_notes", auto_notes))
    document = with_thousands(with_user_rows(document, rows, options))
    warn_unused_labels(labeller)
    warn(formats.digits.warnings())

    title = None if caption is None else labeller.user_text(caption)
    all_notes = [*document.notes, *_user_notes(notes, labeller)]
    return Table(replace(document, title=title, notes=all_notes, label=label))
