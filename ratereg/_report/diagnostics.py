"""Diagnostics for judging whether a covariate adjustment is reliable."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.messages import count, show
from .._inputs.data.arms import label_text
from .._render.document import Document, Entry, Grid, Row, integer, number
from .._render.plain_text import Displayable

# The printed diagnostics list at most this many rows or covariates, and this many effects' balance.
_MAX_LISTED = 8
_MAX_EFFECTS = 4


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Displayable):
    """Leverage, balance and precision diagnostics of a fit, as returned by ``res.diagnostics``.

    For an estimator that is fitted to cluster totals, the units and rows below are clusters, except
    in the ``dropped`` column.

    Attributes
    ----------
    kappa : float
        The largest leverage of the centred covariates over all units. With strata, kappa and the
        two rates are the largest in any stratum. It is NaN if there are too few units for least
        squares, or if the slopes are pooled across strata.
    kappa_p, kappa2_p_log_p : float
        Lei and Ding's rates. OLS needs the first to be small, and their estimator the second.
    arms : pandas.DataFrame
        For each arm: ``units``, ``dropped``, ``units_per_parameter``, ``extrapolation``,
        ``max_leverage`` and ``parameters`` (for ``ridge``, the effective number of parameters).
    high_leverage : pandas.DataFrame
        The ``arm`` and ``leverage`` of the five rows with the highest leverage, and of any further
        rows with leverage one, indexed by the rows' labels.
    dropped_columns : pandas.Series
        The reason why each dropped covariate column was dropped.
    balance : pandas.DataFrame
        Each covariate's standardised mean difference from the control, one column per effect.
    variance_ratio : pandas.Series
        Each effect's estimated variance divided by that of the unadjusted estimator. Adjustment
        gained precision if the ratio is below one, and lost precision if it is above one.
    """

    kappa: float
    kappa_p: float
    kappa2_p_log_p: float
    arms: pd.DataFrame
    high_leverage: pd.DataFrame
    dropped_columns: pd.Series
    balance: pd.DataFrame
    variance_ratio: pd.Series

    def _describe_kappa(self) -> str:
        if np.isnan(self.kappa):
            return "kappa is undefined without a least-squares fit in each stratum"
        return (
            f"kappa = {self.kappa:.3g}, kappa p = {self.kappa_p:.3g}, "
            f"kappa^2 p log p = {self.kappa2_p_log_p:.3g}"
        )

    def _overview_grid(self) -> Grid:
        """The lines above the table of arms."""
        highest = self.high_leverage["leverage"].head(_MAX_LISTED)
        leverages = [f"{show(label)} ({leverage:.3f})" for label, leverage in highest.items()]
        rows = [
            Row(["Leverage:", self._describe_kappa()]),
            Row(["Highest in rows:", ", ".join(leverages)]),
        ]
        for k, (effect, ratio) in enumerate(self.variance_ratio.items()):
            heading = "Variance:" if k == 0 else ""
            rows.append(Row([heading, f"{effect}: {_describe_variance_ratio(ratio)}"]))
        rows.append(Row(["Left out:", _describe_dropped(self.dropped_columns)]))
        return Grid([], rows, "ll")

    def _document(self) -> Document:
        grids = [self._overview_grid(), _arms_grid(self.arms)]
        shown = _least_balanced(self.balance)
        if len(shown) > 0:
            grids.append(_balance_grid(shown))
        notes = []
        if shown.size < self.balance.size:
            covariates = count(len(self.balance), "covariate")
            notes.append(f"See .balance for all {covariates} and all arms.")
        return Document(grids, "Diagnostics", notes, wide=True)


def _describe_variance_ratio(ratio: float) -> str:
    if np.isnan(ratio):
        return "undefined"
    direction = "higher" if ratio > 1 else "lower"
    return f"{abs(1 - ratio):.1%} {direction} than unadjusted"


def _describe_dropped(reasons: pd.Series) -> str:
    dropped = [f"{name} ({reason})" for name, reason in reasons.items()]
    if not dropped:
        return "no columns"
    text = "; ".join(dropped[:_MAX_LISTED])
    if len(dropped) > _MAX_LISTED:
        text += f"; {len(dropped) - _MAX_LISTED} more"
    return text


def _arms_grid(arms: pd.DataFrame) -> Grid:
    header = [
        "Arm",
        "units",
        "dropped",
        "parameters",
        "units/par.",
        "extrapolation",
        "max leverage",
    ]
    rows = []
    for arm in arms.itertuples():
        entries: list[Entry] = [
            label_text(arm.Index),
            integer(arm.units),
            integer(arm.dropped),
            number(arm.parameters, 1),
            number(arm.units_per_parameter, 1),
            number(arm.extrapolation, 2),
            number(arm.max_leverage, 3),
        ]
        rows.append(Row(entries))
    return Grid([header], rows, "lrrrrrr")


def _least_balanced(balance: pd.DataFrame) -> pd.DataFrame:
    """The part of the standardised differences that is printed, with the largest first."""
    imbalance = balance.abs().max(axis=1).fillna(0).to_numpy()
    order = np.argsort(-imbalance, kind="stable")
    return balance.iloc[order[:_MAX_LISTED], :_MAX_EFFECTS]


def _balance_grid(balance: pd.DataFrame) -> Grid:
    rows = []
    for covariate, *differences in balance.itertuples(name=None):
        figures = [number(difference, 3, tiny=False) for difference in differences]
        rows.append(Row([covariate, *figures]))
    header = ["Standardised difference", *balance.columns]
    return Grid([header], rows, "l" + "r" * len(balance.columns))
