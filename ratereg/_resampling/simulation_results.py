"""The results of a simulation: each method's performance, and the theoretical quantities."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.linalg import Array, frobenius, weighted_gram
from .._base.messages import count
from .._base.options import Method
from .._fitting.fixed_weights import weight_warnings
from .._methods.estimators import ESTIMATORS
from .._methods.inference import critical_values
from .._render.document import Document, Grid, Row, number
from .._render.plain_text import Displayable
from .._report.plots import Series, dot_plot
from .._report.summary import Summary
from .batches import DEGENERATE_NOTES, DrawKey, Job, run_job
from .execution import Execution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _measures(
    error: Array, std_error: Array, margins: Array, effect: float, exact: bool
) -> dict[str, float]:
    """The performance measures of Morris, White and Crowther (2019), for one method and effect.

    ``error`` is the estimate minus the true ``effect``, and ``margins`` has the interval's lengths
    below and above the estimate. If the assignments were enumerated (``exact``), the Monte Carlo
    standard errors are zero.
    """
    below, above = margins
    widths = below + above
    squares = error**2
    squared_deviations = (error - error.mean()) ** 2
    sd = error.std(ddof=0 if exact else 1)
    rmse = np.sqrt(squares.mean())
    coverage = np.mean((error <= below) & (-error <= above))
    estimate = effect + error
    # A standard error of zero gives no test, as in a fit.
    power = np.mean(((estimate > below) | (-estimate > above)) & (std_error > 0))
    mcse_factor = 0.0 if exact else 1 / np.sqrt(len(error))
    return {
        "bias": error.mean(),
        "sd": sd,
        "rmse": rmse,
        "coverage": coverage,
        "mean_width": widths.mean(),
        "median_width": float(np.median(widths)),
        "se_over_sd": std_error.mean() / sd if sd else np.nan,
        "bias_mcse": sd * mcse_factor,
        # These two use the delta method, without assuming that the estimates are normal.
        "sd_mcse": squared_deviations.std() * mcse_factor / (2 * sd) if sd else 0.0,
        "rmse_mcse": squares.std() * mcse_factor / (2 * rmse) if rmse else 0.0,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) * mcse_factor,
        "power": power,
        "power_mcse": np.sqrt(power * (1 - power)) * mcse_factor,
    }


def _stratum_theory(w: Array, y: Array, treated: int) -> list[float]:
    """Δ_0, Δ_1, σ_L² and σ_W² (Chiang, Matsushita and Otsu 2023, Theorem 2), and κ.

    ``w`` has the stratum's whitened covariates, of shape (p, n), and ``y`` its potential outcomes,
    of shape (n, 2). ``treated`` is the number of treated units.
    """
    n = len(y)
    odds = (n - treated) / treated
    # The rows of q are an orthonormal basis of the constant and the covariates.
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


def _performance_rows(table: pd.DataFrame) -> list[Row]:
    """The summary's rows for the part of `SimulationResults.table` that is about one effect."""
    # Give the smallest standard deviation three significant digits. If that takes more than five
    # decimals, let each number choose its own.
    decimals = int(np.clip(2 - np.floor(np.log10(table["sd"].min() or 1)), 0, 9))
    tiny = decimals > 5
    if tiny:
        decimals = 2
    rows = []
    for row in table.itertuples():
        errors = [
            number(value, decimals, scale=row.sd, tiny=tiny, width=7)
            for value in (row.bias, row.sd, row.rmse)
        ]
        coverage = number(row.coverage, 3, tiny=False)
        se_over_sd = number(row.se_over_sd, 2, width=5)
        short_dist = row.dist[:6]
        power = number(row.power, 2, tiny=False)
        method = [row.estimator, row.cov_type, short_dist]
        rows.append(Row([*method, *errors, coverage, se_over_sd, power]))
    return rows


class SimulationResults(Displayable):
    """Each method's performance over many assignments, as returned by `ratereg.simulate`."""

    def __init__(self, job: Job, alpha: float, execution: Execution) -> None:
        self._job = job
        self._alpha = alpha
        self._draws = run_job(job, execution)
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

    def _critical_values(self) -> dict[Method, Array]:
        """Each method's critical values below and above, of shape (2, assignments, effects)."""
        # Student's quantiles are slow, so methods with the same df and skewness share them.
        shared: dict[tuple[DrawKey, DrawKey | None], Array] = {}
        by_method = {}
        for method in self._job.methods:
            keys = self._job.draw_keys(method)
            reference = (keys.df, keys.skewness)
            if reference not in shared:
                df = self._draws[keys.df]
                skewness = np.zeros(1) if keys.skewness is None else self._draws[keys.skewness]
                shared[reference] = np.array(critical_values(self._alpha, df, skewness))
            by_method[method] = shared[reference]
        return by_method

    @cached_property
    def _table(self) -> pd.DataFrame:
        critical = self._critical_values()
        # An interval of zero width covers the true effect if it misses by rounding error alone.
        rounding = 1e-12 * np.ptp(self._job.outcomes)
        rows = []
        for k, term in enumerate(self._job.data.info.effects):
            for method in self._job.methods:
                keys = self._job.draw_keys(method)
                error = self._draws[keys.estimate][:, k] - self._truth[k]
                error[np.abs(error) <= rounding] = 0
                std_error = self._draws[keys.std_error][:, k]
                margins = critical[method][..., k] * std_error
                rows.append(
                    {
                        "term": term,
                        "estimator": method.estimator,
                        "cov_type": method.cov_type,
                        "dist": method.dist,
                        **_measures(error, std_error, margins, self._truth[k], self.exact),
                    }
                )
        return pd.DataFrame(rows)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each ``term``, ``estimator``, ``cov_type`` and ``dist``.

        The measures are ``bias``, ``sd``, ``rmse``, ``coverage``, ``mean_width``,
        ``median_width``, ``se_over_sd`` (the mean standard error divided by ``sd``) and ``power``:
        the share of intervals that exclude zero, which is the type I error if the true effect is
        zero. The Monte Carlo standard errors of the first four and of the last are in
        ``bias_mcse`` and so on.
        """
        return self._table.copy()

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each ``rep``, ``term`` and method: ``estimate``, ``std_error`` and ``df``."""
        methods = self._job.methods
        terms = self._job.data.info.effects
        keys = [self._job.draw_keys(method) for method in methods]

        def repeated(names: list[str]) -> pd.Categorical:
            return pd.Categorical(names).repeat(self.reps * len(terms))

        def concatenated(draw_keys: list[DrawKey]) -> Array:
            return np.concatenate([self._draws[key].ravel() for key in draw_keys])

        # The terms vary fastest, then the assignments, then the methods.
        columns = {
            "rep": np.tile(np.arange(self.reps).repeat(len(terms)), len(methods)),
            "term": pd.Categorical(terms)[np.tile(np.arange(len(terms)), self.reps * len(methods))],
            "estimator": repeated([method.estimator for method in methods]),
            "cov_type": repeated([method.cov_type for method in methods]),
            "dist": repeated([method.dist for method in methods]),
            "estimate": concatenated([key.estimate for key in keys]),
            "std_error": concatenated([key.std_error for key in keys]),
            "df": concatenated([key.df for key in keys]),
        }
        return pd.DataFrame(columns)

    def assignment(self, rep: int) -> pd.Series:
        """Each unit's arm in draw number ``rep``, counted from 0."""
        if not isinstance(rep, int | np.integer) or not 0 <= rep < self.reps:
            raise ValueError(f"rep={rep!r} is not valid. Give a draw from 0 to {self.reps - 1}.")
        data = self._job.data
        (arm,) = self._job.assignments.take(int(rep), int(rep) + 1)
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
        job = self._job
        counts = job.data.info.counts
        if counts.shape[1] > 2 or not job.design.allows_all_cov_types or job.w is None:
            return None
        sizes = counts.sum(1)
        order = np.argsort(job.data.stratum_codes, kind="stable")
        rows_by_stratum = np.split(order, sizes.cumsum()[:-1])
        table = np.array(
            [
                _stratum_theory(job.w[:, rows], job.outcomes[rows], treated)
                for rows, treated in zip(rows_by_stratum, counts[:, 1], strict=True)
            ]
        )
        averages = np.average(table[:, :-1], axis=0, weights=sizes)
        kappa = table[:, -1].max()
        return pd.Series(
            [*averages, kappa], ["delta_0", "delta_1", "sigma2_L", "sigma2_W", "kappa"]
        )

    @property
    def notes(self) -> list[str]:
        """Notes on how many assignments had a degenerate arm, and any warning about the weights."""
        notes = []
        for kind, text in DEGENERATE_NOTES.items():
            if affected := int(self._draws["degenerate", kind].sum()):
                notes.append(f"In {affected:,} of {self.reps:,} assignments {text}.")
        return [*notes, *(note.text for note in weight_warnings(self._job.data))]

    def _facts(self) -> list[Row]:
        """The summary's rows about the design, the model and the population."""
        info = self._job.data.info
        design = self._job.design
        arm_sizes = ", ".join(f"{n:,}" for n in info.counts.sum(0))
        covariates = "none"
        if info.covariates:
            model = "interacted" if info.interacted else "additive"
            covariates = f"{len(info.covariates)}, {model}"
            if design.pooled:
                covariates += ", slopes pooled"
        if self.exact:
            assignments = f"all {self.reps:,}"
        else:
            assignments = f"{self.reps:,} at random (seed {self.seed})"
        scale = self._table["sd"].max()
        truth = ", ".join(str(number(effect, 4, scale, width=9)) for effect in self._truth)
        facts = [
            Row(["Design:", f"{design.describe()}; arms of {arm_sizes} units"]),
            Row(["Covariates:", covariates]),
            Row(["Assignments:", assignments]),
            Row(["True effect:", truth]),
        ]
        theory = self.theory
        if theory is not None:
            figures = ", ".join(f"{name}={value:.3g}" for name, value in theory.items())
            facts.append(Row(["Theory:", figures]))
        return facts

    def _document(self) -> Document:
        info = self._job.data.info
        table = self._table
        rows: list[Row] = []
        for term, of_term in table.groupby("term", sort=False):
            if len(info.effects) > 1:
                rows.append(Row([term], gap=bool(rows)))
            rows += _performance_rows(of_term)
        header = ["Estimator", "std err", "dist", "bias", "sd", "rmse", "coverage", "se/sd"]
        header.append("power")
        legend = (
            f"Coverage is that of {100 * (1 - self._alpha):g}% intervals, and power is the share "
            "of them that exclude zero."
        )
        if not self.exact:
            legend += (
                f" Monte Carlo errors are at most {table['bias_mcse'].max():.2g} for a bias, "
                f"{table['coverage_mcse'].max():.2g} for a coverage and "
                f"{table['power_mcse'].max():.2g} for a power."
            )
        notes = [f"[{k}] {note}" for k, note in enumerate([legend, *self.notes], 1)]
        grids = [Grid([], self._facts(), "ll"), Grid([header], rows, "lllrrrrrr")]
        return Document(grids, f"Simulation of {count(info.nobs, 'Unit')}", notes, wide=True)

    def summary(self) -> Summary:
        """The design, the main columns of `table`, and the notes."""
        return Summary(self._document())

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each estimator's mean error and the middle 95% of its errors; return the axes."""
        estimators = list(dict.fromkeys(method.estimator for method in self._job.methods))
        errors = np.array([self._draws["estimate", name] for name in estimators]) - self._truth
        low, high = np.quantile(errors, [0.025, 0.975], axis=1)
        series = [
            Series(term, errors[..., k].mean(1), low[:, k], high[:, k])
            for k, term in enumerate(self._job.data.info.effects)
        ]
        label = "Estimate minus true effect: mean and middle 95% of assignments"
        return dot_plot([ESTIMATORS[name].label for name in estimators], series, label, ax)
