"""Diagnostics for judging whether a covariate adjustment is reliable."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.messages import count, show
from .._inputs.data.arms import label_text
from .._render.document import Document, Grid, Row, integer, number
from .._render.plain_text import Displayable

_MAX_LISTED = 8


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

    def _facts(self) -> Iterator[tuple[str, str]]:
        """Yield the heading and the text of each line above the table of arms."""
        rates = f"kappa p = {self.kappa_p:.3g}, kappa^2 p log p = {self.kappa2_p_log_p:.3g}"
        leverage = f"kappa = {self.kappa:.3g}, {rates}"
        undefined = "kappa is undefined without a least-squares fit in each stratum"
        yield "Leverage:", undefined if np.isnan(self.kappa) else leverage
        highest = self.high_leverage["leverage"].head(_MAX_LISTED)
        yield "Highest in rows:", ", ".join(f"{show(k)} ({h:.3f})" for k, h in highest.items())
        for k, (name, ratio) in enumerate(self.variance_ratio.items()):
            change = f"{abs(1 - ratio):.1%} {'higher' if ratio > 1 else 'lower'} than unadjusted"
            yield "" if k else "Variance:", f"{name}: {'undefined' if np.isnan(ratio) else change}"
        left_out = [f"{name} ({reason})" for name, reason in self.dropped_columns.items()]
        unlisted = f"; {len(left_out) - _MAX_LISTED} more" if len(left_out) > _MAX_LISTED else ""
        yield "Left out:", "; ".join(left_out[:_MAX_LISTED]) + unlisted or "no columns"

    def _document(self) -> Document:
        header = ["Arm", "units", "dropped", "parameters"]
        header += ["units/par.", "extrapolation", "max leverage"]
        arms = []
        for arm, units, dropped, *measures, parameters in self.arms.itertuples(name=None):
            figures = map(number, (parameters, *measures), (1, 1, 2, 3))
            arms.append(Row([label_text(arm), integer(units), integer(dropped), *figures]))
        grids = [Grid([], list(map(Row, self._facts())), "ll"), Grid([header], arms, "lrrrrrr")]
        imbalance = self.balance.abs().max(axis=1).fillna(0).to_numpy()
        worst = self.balance.iloc[np.argsort(-imbalance, kind="stable")[:_MAX_LISTED], :4]
        rows = [
            Row([name, *(number(value, 3, tiny=False) for value in values)])
            for name, *values in worst.itertuples(name=None)
        ]
        header = ["Standardised difference", *worst.columns]
        grids += [Grid([header], rows, "l" + "r" * worst.shape[1])] if rows else []
        note = f"See .balance for all {count(len(self.balance), 'covariate')} and all arms."
        return Document(
            grids, "Diagnostics", [note] * bool(worst.size < self.balance.size), wide=True
        )
