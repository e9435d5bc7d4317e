"""The results of `ratereg.fit_many`."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.messages import Note, listing, show, warn
from .._base.options import Seed
from .._estimands.omitted import Omitted
from .._fitting.fitted import FittedExperiment
from .._inputs.subgroups import Group
from .._report.captions import Title
from .._simulation.multiplicity import adjustment
from .base import Results
from .heterogeneity import equal_effects
from .records import Entries
from .table import table
from .to_pandas import TIDY_COLUMNS, tidy_rows


class Cell(NamedTuple):
    """One outcome in one subgroup, with its results or else the error that prevented the fit.

    ``name`` is the outcome, or the user's name for the formula.
    """

    name: Any
    title: Title
    results: Results | ValueError

    @property
    def key(self) -> Any:
        """The cell's key in the mapping."""
        return (self.name, _group_key(self.title.group)) if self.title.group else self.name

    def describe(self) -> str:
        """The cell in a message, such as ``'y', site = 'a'``."""
        labels = (f"{column} = {show(label)}" for column, label in self.title.group)
        return ", ".join([show(self.name), *labels])


def _group_key(group: Group) -> Any:
    """A subgroup's label, a tuple of labels if it has several, or None for the whole sample."""
    labels = tuple(label for _, label in group)
    return labels[0] if len(labels) == 1 else labels or None


class ManyFits(Mapping[Any, Any]):
    """The results of `ratereg.fit_many`: an immutable mapping.

    The values are `RegressionAdjustmentResults`.
    The keys are the outcomes' names or, with ``by=``, pairs of a name and a subgroup's label.
    """

    def __init__(self, cells: list[Cell]) -> None:
        self._cells = cells
        self._fits = [(cell, cell.results) for cell in cells if isinstance(cell.results, Results)]
        self._results = {cell.key: results for cell, results in self._fits}

    def __getitem__(self, key: Any) -> Any:
        if key not in self._results:
            reasons = (f"could not be estimated: {c.results}" for c in self._cells if c.key == key)
            other = f"is not a fit. The keys are {listing(self._results, most=10)}."
            raise KeyError(f"{key!r} {next(reasons, other)}")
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
        """Every cell for a table or plot, with a blank for each that could not be fitted."""
        fullest = max(
            (res._estimand.fitted for _, res in self._fits), key=lambda f: len(f.info.arms)
        )
        return [
            (title, res._estimand if isinstance(res, Results) else Omitted(fullest, str(name)))
            for name, title, res in self._cells
        ]

    def to_frame(
        self,
        adjust: str | None = None,
        *,
        alpha: float = 0.05,
        reps: int | str | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """One row for each outcome, subgroup and effect that was estimated.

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
            for (name, title, _), res in self._fits
            for row in tidy_rows(res._estimates, alpha)
        ]
        columns = ["outcome", "group", *TIDY_COLUMNS, "control_mean", "nobs"]
        frame = pd.DataFrame(rows, columns=columns)
        if adjusted:
            groups = len({cell.title.group for cell, _ in self._fits})
            family = [res._estimand for _, res in self._fits]
            frame["p_adjusted"] = np.concatenate(adjusted(family, groups))
        return frame

    def heterogeneity(self) -> pd.DataFrame:
        """Test that each effect is the same in all subgroups.

        Wald's statistic is referred to Welch's F distribution or, if clusters span subgroups, to
        Hotelling's. A subgroup whose standard error is zero is left out, with a warning.

        Returns
        -------
        DataFrame
            With ``outcome``, ``term``, Wald's ``statistic``, its ``df``, the ``p_value`` and the
            denominator degrees of freedom ``df_denom``.
        """
        if not self._cells[0].title.group:
            raise ValueError("heterogeneity() compares subgroups. Pass by= to fit_many().")
        if notes := different_controls(self._cells):
            raise ValueError(notes[0].text)
        effects: dict[tuple[Any, Any], tuple[str, list[tuple[FittedExperiment, int]]]] = {}
        exact = []
        for cell, res in self._fits:
            result = res._estimates
            for k, arm in enumerate(result.info.arms[1:]):
                _, groups = effects.setdefault((cell.name, arm), (result.terms[k], []))
                groups += [(res._estimand.fitted, k)] * bool(result.std_error[k])
            exact += [cell.describe()] * (not result.std_error.all())
        rows = [
            (name, term, *equal_effects(groups)) for (name, _), (term, groups) in effects.items()
        ]
        columns = ["outcome", "term", "statistic", "df", "p_value", "df_denom"]
        frame, messages = pd.DataFrame(rows, columns=columns), []
        if exact:
            messages.append(
                f"The test leaves out {'; '.join(exact)}, where a standard error is zero. It says "
                "nothing of the effect there."
            )
        if len(untested := frame["outcome"][frame["p_value"].isna()].unique()):
            messages.append(
                f"The subgroups of {listing(untested)} cannot be compared: only one has an effect "
                "with a standard error, or they share too few clusters. Merge some subgroups."
            )
        warn(Note("heterogeneity untested", message) for message in messages)
        return frame


def different_controls(cells: list[Cell]) -> list[Note]:
    """Warn if the subgroups of one outcome have different control arms."""
    first: dict[Any, Any] = {}
    for cell in cells:
        if isinstance(cell.results, ValueError):
            continue
        name, here = cell.name, (cell.describe(), cell.results._estimates.info.arms[0])
        if first.setdefault(name, here)[1] != here[1]:
            message = (
                f"The control is {show(first[name][1])} for {first[name][0]}, but {show(here[1])} "
                f"for {here[0]}, so their effects cannot be compared. Name the control with "
                "control=, which leaves out the subgroups that lack it."
            )
            return [Note("different controls", message)]
    return []
