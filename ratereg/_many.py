"""`fit_many`, and its results."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._base.messages import Note, TooFewUnitsError, listing, show, warn
from ._base.options import Seed
from ._fitting.arguments import parse_call, split_keywords
from ._fitting.fitted import FittedExperiment
from ._fitting.reading import read_sample
from ._inputs.formula import each_outcome
from ._inputs.frames import is_dask
from ._inputs.subgroups import Group, read_subgroups
from ._report.captions import Title
from ._results.heterogeneity import equal_effects
from ._results.records import Entries
from ._results.table import table
from ._results.to_pandas import TIDY_COLUMNS, tidy_rows
from ._simulation.multiplicity import adjustment
from .model import RegressionAdjustment
from .results import RegressionAdjustmentResults

# A fit's key (the outcome, or the user's name for it), its title in tables, and its results.
Entry = tuple[Any, Title, RegressionAdjustmentResults]


def _group_key(group: Group) -> Any:
    """A subgroup's label, a tuple of labels if it has several, or None for the whole sample."""
    labels = tuple(label for _, label in group)
    return labels[0] if len(labels) == 1 else labels or None


class ManyFits(Mapping[Any, RegressionAdjustmentResults]):
    """The results of `ratereg.fit_many`: an immutable mapping.

    The keys are the outcomes' names or, with ``by=``, pairs of a name and a subgroup's label.
    """

    def __init__(self, entries: list[Entry]) -> None:
        self._entries = entries
        self._results = {
            (name, _group_key(title.group)) if title.group else name: res
            for name, title, res in entries
        }

    def __getitem__(self, key: Any) -> RegressionAdjustmentResults:
        if key not in self._results:
            raise KeyError(f"{key!r} is not a fit. The keys are {listing(self._results, most=10)}.")
        return self._results[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return repr(table(self, layout="outcomes"))

    def _repr_html_(self) -> str:
        return table(self, layout="outcomes").to_html()

    @property
    def _titled(self) -> Entries:
        return [(title, res._estimand) for _, title, res in self._entries]

    def to_frame(
        self,
        adjust: str | None = None,
        *,
        alpha: float = 0.05,
        reps: int | str | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """One row for each outcome, subgroup and effect.

        Parameters
        ----------
        adjust : {"holm", "westfall-young", "bh", "by"}, optional
            Adjust the p-values, with all rows as one family. The first two methods control the
            familywise error rate, and the other two the false discovery rate. ``"westfall-young"``
            re-randomizes treatment, which gains power when outcomes are correlated, and requires
            that all fits use the same rows.
        alpha : float, default 0.05
            The intervals, which are not adjusted, have level ``1 - alpha``.
        reps, seed
            For ``"westfall-young"``, as in a fit's ``randomization_test``.

        Returns
        -------
        DataFrame
            With ``outcome``, ``group``, the columns of a fit's ``compare()``, ``control_mean``
            (as observed, with any weights), ``nobs`` and, if asked for, ``p_adjusted``.
        """
        adjusted = adjustment(adjust, reps, seed)
        rows = [
            (name, _group_key(title.group), *row, res._estimates.observed.mean[0], res.nobs)
            for name, title, res in self._entries
            for row in tidy_rows(res._estimates, alpha)
        ]
        columns = ["outcome", "group", *TIDY_COLUMNS, "control_mean", "nobs"]
        frame = pd.DataFrame(rows, columns=columns)
        if adjusted:
            groups = len({title.group for title, _ in self._titled})
            frame["p_adjusted"] = np.concatenate(adjusted([e for _, e in self._titled], groups))
        return frame

    def heterogeneity(self) -> pd.DataFrame:
        """Test that each effect is the same in all subgroups.

        The test allows for clusters that span subgroups. It uses the chi-squared distribution, and
        so rejects too often if a subgroup has few units or clusters.

        Returns
        -------
        DataFrame
            With ``outcome``, ``term``, Wald's ``statistic``, its ``df`` and the ``p_value``.
        """
        if not self._entries[0][1].group:
            raise ValueError("heterogeneity() compares subgroups. Pass by= to fit_many().")
        if notes := _different_controls(self._entries):
            raise ValueError(notes[0].text)
        effects: dict[tuple[Any, Any], list[tuple[FittedExperiment, int]]] = {}
        for name, _, res in self._entries:
            for k, arm in enumerate(res._estimates.info.arms[1:]):
                effects.setdefault((name, arm), []).append((res._fitted, k))
        rows = [
            (name, groups[0][0].estimates.terms[groups[0][1]], *equal_effects(groups))
            for (name, _), groups in effects.items()
        ]
        frame = pd.DataFrame(rows, columns=["outcome", "term", "statistic", "df", "p_value"])
        if len(untested := frame["outcome"][frame["statistic"].isna()].unique()):
            message = (
                f"Some subgroups of {listing(untested)} cannot be compared: an arm is in only one "
                "subgroup, a standard error is zero, or there are too few clusters."
            )
            warn([Note("heterogeneity untested", message)])
        return frame


def _describe_fit(name: Any, group: Group) -> str:
    """A fit in a message, such as ``'y', site = 'a'``."""
    return ", ".join([show(name), *(f"{column} = {show(label)}" for column, label in group)])


def _different_controls(entries: list[Entry]) -> list[Note]:
    """Warn if the subgroups of one outcome have different control arms."""
    first: dict[Any, Any] = {}
    for name, title, res in entries:
        here = _describe_fit(name, title.group), res._estimates.info.arms[0]
        if first.setdefault(name, here)[1] != here[1]:
            message = (
                f"The control is {show(first[name][1])} for {first[name][0]}, but {show(here[1])} "
                f"for {here[0]}, so their effects cannot be compared. Leave out the subgroups that "
                "lack the control."
            )
            return [Note("different controls", message)]
    return []


def _named_formulas(formulas: Any) -> list[tuple[Any, Any]]:
    """One formula for each outcome, each with the user's name for it or None."""
    if isinstance(formulas, Mapping):
        pairs = list(formulas.items())
        for name in (name for name, formula in pairs if len(each_outcome(formula)) > 1):
            raise ValueError(f"The formula named {name!r} has several outcomes. Name each of them.")
    else:
        is_list = isinstance(formulas, Sequence) and not isinstance(formulas, str)
        listed = formulas if is_list else [formulas]
        pairs = [(None, single) for formula in listed for single in each_outcome(formula)]
    if not pairs:
        raise ValueError("There are no formulas. Give one, such as 'y1 + y2 ~ treat', or several.")
    return pairs


@contextlib.contextmanager
def _errors_about(place: str, subgroup: bool = False) -> Iterator[None]:
    """Begin any error about the input with the formula or fit that the error is about."""
    try:
        yield
    except ValueError as error:
        too_small = subgroup and isinstance(error, TooFewUnitsError)
        advice = " If the subgroup is too small, or by= depends on the treatment, choose others."
        # The errors of other libraries may need their arguments as they are.
        if type(error) in (ValueError, TooFewUnitsError):
            error.args = (f"For {place}: {error}{advice * too_small}",)
        raise


def _warnings(entries: list[Entry]) -> Iterator[Note]:
    """Each warning once, naming the fits that it is about unless it is about all of several."""
    fits: dict[Note, list[str]] = {}
    for name, title, res in entries:
        for note in res._estimand.warnings:
            fits.setdefault(note, []).append(_describe_fit(name, title.group))
    for note, places in fits.items():
        everywhere = len(places) == len(entries) > 1
        yield note if everywhere else Note(note.kind, f"For {'; '.join(places)}: {note.text}")


def fit_many(
    formulas: str | Sequence[str] | Mapping[Any, str], data: Any, *, by: Any = None, **options: Any
) -> ManyFits:
    """Estimate the effects on several outcomes, or in several subgroups.

    Each entry equals the result of `ratereg.fit` for one outcome in one subgroup, on the rows that
    are complete for that outcome.

    Parameters
    ----------
    formulas : str, or a list or dict of str
        Such as ``"y1 + y2 ~ treat + x"``. The keys of a dict name the fits; otherwise each fit is
        named after its outcome.
    data : DataFrame
        As in `ratereg.fit`.
    by : str, list of str or array_like, optional
        The subgroups, which must be defined before randomization. Not available on Dask.
    **options
        The options of `ratereg.fit`, which apply to every fit.

    Returns
    -------
    ManyFits

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does. A warning names its outcomes and subgroups, unless it is about all.

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> men = nsw_mixtape.load_pandas().data
    >>> fits = ratereg.fit_many("re78 + I(re78 > 0) ~ treat + age", men)
    >>> fits.to_frame(adjust="holm")[["outcome", "estimate", "p_value", "p_adjusted"]].round(3)
           outcome  estimate  p_value  p_adjusted
    0         re78  1758.574    0.009       0.017
    1  I(re78 > 0)     0.111    0.011       0.017
    """
    if by is not None and is_dask(data):
        raise ValueError(
            "by= is not available on a Dask frame. Fit each subgroup, as in data[data['g'] == 1], "
            "or pass data.compute()."
        )
    (described, choices), calls = split_keywords(options), {}
    for given, formula in _named_formulas(formulas):
        with _errors_about(repr(formula)):
            frame, request = parse_call(formula, data, described, choices, by=by)
        if (name := request.spec.outcome.name if given is None else given) in calls:
            raise ValueError(f"Several formulas have the outcome {name!r}. Name them, in a dict.")
        calls[name] = None if given is None else str(given), formula, frame, request
    groups: dict[Group, Any] = {(): None}
    notes: list[Note] = []
    if by is not None:
        with request.message_context():
            groups, notes = read_subgroups(frame, request)
    entries = []
    for name, (heading, formula, frame, request) in calls.items():
        used = frame if by is None else frame[request.columns]
        for group, rows in groups.items():
            subset = (frame, request) if rows is None else (used.iloc[rows], request.subset(rows))
            with _errors_about(_describe_fit(name, group), bool(group)):
                fitted = FittedExperiment(read_sample(*subset), choices)
                res = RegressionAdjustment._results(formula, fitted)
            entries.append((name, Title(heading, group), res))
    warn([*notes, *_warnings(entries), *_different_controls(entries)])
    return ManyFits(entries)
