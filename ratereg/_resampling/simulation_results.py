"""The results of a simulation: each method's performance, and the theoretical quantities."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.linalg import Array, frobenius, weighted_gram
from .._base.messages import count
from .._fitting.fixed_weights import weight_warnings
from .._methods.estimators import ESTIMATORS
from .._methods.inference import critical_values
from .._render.document import Document, Grid, Row, number
from .._render.plain_text import Displayable
from .._report.plots import dot_plot
from .._report.summary import Summary
from .batches import DEGENERATE_NOTES, Job, run_job
from .execution import Execution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _measures(error: Array, std_error: Array, margins: Array, exact: bool) -> dict[str, float]:
    """The performance measures of Morris, White and Crowther (2019), for one method and effect.

    ``error`` is the estimate minus the true effect, and ``margins`` has the interval's lengths
    below and above the estimate. If the assignments were enumerated (``exact``), the Monte Carlo
    standard errors are zero.
    """
    reps = len(error)
    squares, deviations = error**2, (error - error.mean()) ** 2
    sd, rmse = error.std(ddof=0 if exact else 1), np.sqrt(squares.mean())
    coverage = np.mean((error <= margins[0]) & (-error <= margins[1]))
    mcse_factor = 0.0 if exact else 1 / np.sqrt(reps)
    return {
        "bias": error.mean(),
        "sd": sd,
        "rmse": rmse,
        "coverage": coverage,
        "mean_width": margins.sum(0).mean(),
        "median_width": float(np.median(margins.sum(0))),
        "se_over_sd": std_error.mean() / sd if sd else np.nan,
        "bias_mcse": sd * mcse_factor,
        # These two use the delta method, without assuming that the estimates are normal.
        "sd_mcse": deviations.std() * mcse_factor / (2 * sd) if sd else 0.0,
        "rmse_mcse": squares.std() * mcse_factor / (2 * rmse) if rmse else 0.0,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) * mcse_factor,
    }


def _stratum_theory(w: Array, y: Array, treated: int) -> list[float]:
    """Δ_0, Δ_1, σ_L² and σ_W² (Chiang, Matsushita and Otsu 2023, Theorem 2), and κ."""
    n = len(y)
    odds = (n - treated) / treated
    q = np.vstack([np.ones(n), w]) / np.sqrt(n)
    leverage = (q**2).sum(0)
    y = y - y.mean(0)
    e0, e1 = (y - q.T @ (q @ y)).T
    linear = (n * e1 @ e1 / treated + n * e0 @ e0 / (n - treated) - (e1 - e0) @ (e1 - e0)) / (n - 1)
    # The theorem's first three terms form one square, and its double sum is a Frobenius norm.
    rho = e0 / odds**2 - e1
    moment = weighted_gram(q, rho)
    quadratic = odds**2 / n * ((leverage - leverage**2) @ rho**2 + frobenius(moment, moment))
    return [leverage @ e0 / n, leverage @ e1 / n, linear, quadratic, leverage.max() - 1 / n]


class SimulationResults(Displayable):
    """Each method's performance over many assignments, as returned by `ratereg.simulate`."""

    def __init__(self, job: Job, alpha: float, execution: Execution) -> None:
        self._job, self._draws, self._alpha = job, run_job(job, execution), alpha
        self._truth = (job.outcomes[:, 1:] - job.outcomes[:, :1]).mean(0)

    @property
    def reps(self) -> int:
        """The number of assignments."""
        return self._job.assignments.reps

    @property
    def exact(self) -> bool:
        """Whether all possible assignments were enumerated."""
        return self.seed is None

    @property
    def seed(self) -> int | None:
        """The seed that reproduces these draws; None for an enumeration."""
        return self._job.assignments.seed

    @property
    def effect(self) -> pd.Series:
        """The true average treatment effect (ATE)."""
        return pd.Series(self._truth, list(self._job.data.info.effects), copy=True)

    @cached_property
    def _table(self) -> pd.DataFrame:
        references = {self._job.draw_keys(method)[2:] for method in self._job.methods}
        draws, symmetric = self._draws, np.zeros(1)
        quantiles = {
            (df, skew): np.array(
                critical_values(self._alpha, draws[df], draws.get(skew, symmetric))
            )
            for df, skew in references
        }
        # An interval of zero width covers the true effect if it misses by rounding error alone.
        rounding = 1e-12 * np.ptp(self._job.outcomes)
        rows = []
        for k, term in enumerate(self._job.data.info.effects):
            for method in self._job.methods:
                estimate, std_error, df, skew = self._job.draw_keys(method)
                error = self._draws[estimate][:, k] - self._truth[k]
                error[np.abs(error) <= rounding] = 0
                se = self._draws[std_error][:, k]
                measures = _measures(error, se, quantiles[df, skew][..., k] * se, self.exact)
                names = dict(zip(("estimator", "cov_type", "dist"), method, strict=False))
                rows.append({"term": term, **names, **measures})
        return pd.DataFrame(rows)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each ``term``, ``estimator``, ``cov_type`` and ``dist``.

        The measures are ``bias``, ``sd``, ``rmse``, ``coverage``, ``mean_width``,
        ``median_width`` and ``se_over_sd`` (the mean standard error divided by ``sd``). The Monte
        Carlo standard errors of the first four are in ``bias_mcse`` and so on.
        """
        return self._table.copy()

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each ``rep``, ``term`` and method: ``estimate``, ``std_error`` and ``df``."""
        methods, terms = self._job.methods, self._job.data.info.effects
        rows = self.reps * len(terms)
        columns = {
            "rep": np.tile(np.arange(self.reps).repeat(len(terms)), len(methods)),
            "term": pd.Categorical(terms)[np.tile(np.arange(len(terms)), self.reps * len(methods))],
        }
        for k, name in enumerate(("estimator", "cov_type", "dist")):
            columns[name] = pd.Categorical([method[k] for method in methods]).repeat(rows)
        keys = [self._job.draw_keys(method) for method in methods]
        for k, name in enumerate(("estimate", "std_error", "df")):
            columns[name] = np.concatenate([self._draws[key[k]].ravel() for key in keys])
        return pd.DataFrame(columns)

    def assignment(self, rep: int) -> pd.Series:
        """Each unit's arm in draw number ``rep``, counted from 0."""
        if not isinstance(rep, int | np.integer) or not 0 <= rep < self.reps:
            raise ValueError(f"rep={rep!r} is not valid. Give a draw from 0 to {self.reps - 1}.")
        data, arm = self._job.data, self._job.assignments.take(int(rep), int(rep) + 1)[0]
        labels = data.info.arms.to_flat_index()[arm]
        return pd.Series(labels, data.index.copy(), name=data.info.treatment)

    @property
    def theory(self) -> pd.Series | None:
        """The population's ``delta_0``, ``delta_1``, ``sigma2_L``, ``sigma2_W`` and ``kappa``.

        Chiang, Matsushita and Otsu's Theorem 2 defines these quantities for the interacted model:
        the estimate's variance is about ``(sigma2_L + sigma2_W) / n``. With strata they are
        averages weighted by stratum size, except that ``kappa`` is the maximum. The value is None
        with clusters, weights, small strata, pooled slopes or more than two arms, and if there are
        too few units for least squares.
        """
        job, counts = self._job, self._job.data.info.counts
        if counts.shape[1] > 2 or not job.design.allows_all_cov_types or job.w is None:
            return None
        sizes = counts.sum(1)
        strata = np.split(np.argsort(job.data.stratum_codes, kind="stable"), sizes.cumsum()[:-1])
        pairs = zip(strata, counts[:, 1], strict=True)
        table = np.array([_stratum_theory(job.w[:, k], job.outcomes[k], n) for k, n in pairs])
        values = [*np.average(table[:, :4], axis=0, weights=sizes), table[:, 4].max()]
        return pd.Series(values, ["delta_0", "delta_1", "sigma2_L", "sigma2_W", "kappa"])

    @property
    def notes(self) -> list[str]:
        """Notes on how many assignments had a degenerate arm, and any warning about the weights."""
        notes = []
        for kind, text in DEGENERATE_NOTES.items():
            if affected := int(self._draws[kind,].sum()):
                notes.append(f"In {affected:,} of {self.reps:,} assignments {text}.")
        return [*notes, *(note.text for note in weight_warnings(self._job.data))]

    def _document(self) -> Document:
        info, design, table = self._job.data.info, self._job.design, self._table
        reps = f"{self.reps:,}"
        draws = f"all {reps}" if self.exact else f"{reps} at random (seed {self.seed})"
        model = "interacted" if info.interacted else "additive"
        model += ", slopes pooled" * design.pooled
        arms = ", ".join(f"{n:,}" for n in info.counts.sum(0))
        covariates = f"{len(info.covariates)}, {model}" if info.covariates else "none"
        truth = ", ".join(str(number(v, 4, table["sd"].max(), width=9)) for v in self._truth)
        facts = [["Design:", f"{design.describe()}; arms of {arms} units"]]
        facts += [["Covariates:", covariates], ["Assignments:", draws], ["True effect:", truth]]
        if (figures := self.theory) is not None:
            facts.append(["Theory:", ", ".join(f"{k}={v:.3g}" for k, v in figures.items())])
        rows: list[Row] = []
        for term, part in table.groupby("term", sort=False):
            rows += [Row([term], gap=bool(rows))] if len(info.effects) > 1 else []
            decimals = int(np.clip(2 - np.floor(np.log10(part["sd"].min() or 1)), 0, 9))
            decimals, tiny = (2, True) if decimals > 5 else (decimals, False)
            for row in part.itertuples():
                sizes = [number(v, decimals, row.sd, tiny, 7) for v in (row.bias, row.sd, row.rmse)]
                shares = [number(row.coverage, 3, tiny=False), number(row.se_over_sd, 2, width=5)]
                rows.append(Row([row.estimator, row.cov_type, row.dist[:6], *sizes, *shares]))
        header = ["Estimator", "std err", "dist", "bias", "sd", "rmse", "coverage", "se/sd"]
        legend = f"Coverage is that of {100 * (1 - self._alpha):g}% intervals."
        if not self.exact:
            legend += (
                f" Monte Carlo errors are at most {table['bias_mcse'].max():.2g} for a bias and "
                f"{table['coverage_mcse'].max():.2g} for a coverage."
            )
        notes = [f"[{k}] {note}" for k, note in enumerate([legend, *self.notes], 1)]
        grids = [Grid([], [Row(fact) for fact in facts], "ll"), Grid([header], rows, "lllrrrrr")]
        return Document(grids, f"Simulation of {count(info.nobs, 'Unit')}", notes, wide=True)

    def summary(self) -> Summary:
        """The design, the main columns of `table`, and the notes."""
        return Summary(self._document())

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each estimator's mean error and the middle 95% of its errors; return the axes."""
        estimators = list(dict.fromkeys(method.estimator for method in self._job.methods))
        errors = np.array([self._draws["estimate", name] for name in estimators]) - self._truth
        low, high = np.quantile(errors, [0.025, 0.975], axis=1)
        terms = enumerate(self._job.data.info.effects)
        series = [(term, errors[..., k].mean(1), low[:, k], high[:, k]) for k, term in terms]
        label = "Estimate minus true effect: mean and middle 95% of assignments"
        return dot_plot([ESTIMATORS[name].label for name in estimators], series, label, ax)
