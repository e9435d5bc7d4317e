"""The generalized linear working model of g-computation, which statsmodels fits."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array, dot, group_totals, independent_columns
from .._base.messages import TooFewUnitsError, count
from .._inputs.model_data import ModelData

_MAX_ITERATIONS = 100
# Under separation, every further Newton step moves some linear predictors by about one.
_DIVERGING_STEP = 0.3
# Where the model fits a 0 or a 1 exactly, the iterations stop with a residual below this.
_EXACT_FIT = 1e-7


class Family(NamedTuple):
    """A family with its canonical link.

    Attributes
    ----------
    statsmodels_name : str
    model : str
        The working model's name in a sentence.
    low, high : float
        The range of the outcome.
    outcomes : str
        That range in words, and what to do with other outcomes.
    """

    statsmodels_name: str
    model: str
    low: float = -np.inf
    high: float = np.inf
    outcomes: str = ""


FAMILIES = {
    "binomial": Family(
        "Binomial",
        "logistic",
        low=0,
        high=1,
        outcomes="from 0 to 1. Code an event as 1 and its absence as 0; for a count use "
        "family='poisson', and for any other number family='gaussian'",
    ),
    "poisson": Family(
        "Poisson",
        "Poisson",
        low=0,
        outcomes="that is not negative. Set any codes for missing values to NaN, or use "
        "family='gaussian'",
    ),
    "gaussian": Family("Gaussian", "linear"),
}


class Regressors(NamedTuple):
    """The working model's columns: the arms' dummies, the covariates, and their products.

    Attributes
    ----------
    x : ndarray of shape (covariates, rows)
        The standardized covariates.
    is_crossed : ndarray of bool
        Which covariates have a slope for each arm.
    arms : int
    """

    x: Array
    is_crossed: Array
    arms: int

    @classmethod
    def of(cls, data: ModelData) -> "Regressors":
        """The regressors of the model that the formula describes."""
        centred = data.x[:]
        largest = np.abs(centred).max(1, initial=0)
        centred -= centred.mean(1, keepdims=True)
        sd = np.sqrt(dot(centred, centred) / len(data.y))
        # What is left of a constant column after centring is rounding error.
        varies = sd > 1e-13 * largest
        centred *= np.divide(1, sd, out=np.zeros_like(sd), where=varies)[:, None]
        return cls(centred, data.info.crossed_columns, len(data.info.arms))

    def matrix(self, arm: Array) -> Array:
        """The model matrix, if the rows are in these arms."""
        dummies = arm == np.arange(self.arms)[:, None]
        crossed = self.x[self.is_crossed]
        products = [dummy * crossed for dummy in dummies[1:]]
        return np.concatenate([dummies, self.x, *products]).T

    def split(self, values: Array) -> tuple[Array, Array, Array]:
        """Split a value for each column into those of the arms, the covariates and the products."""
        of_arms, of_covariates, of_products = np.split(values, [self.arms, self.arms + len(self.x)])
        return of_arms, of_covariates, of_products.reshape(self.arms - 1, self.is_crossed.sum())

    def linear_predictors(self, coefficients: Array) -> Array:
        """Every row's linear predictor under every arm, of shape (rows, arms)."""
        intercepts, slopes, interactions = self.split(coefficients)
        slopes_by_arm = np.tile(slopes, (self.arms, 1))
        slopes_by_arm[1:, self.is_crossed] += interactions
        return np.asarray(intercepts + self.x.T @ slopes_by_arm.T)


class Identified(NamedTuple):
    """Which of the model's columns the data identify.

    Attributes
    ----------
    columns : ndarray of bool
        The mask of the model matrix's columns that are not collinear with earlier ones.
    covariates : ndarray of bool
        Which covariates are in the model.
    lacks_slope : ndarray of bool
        Which of those have no slope of their own in some arm, although the formula asks for one.
    """

    columns: Array
    covariates: Array
    lacks_slope: Array

    @classmethod
    def of(cls, regressors: Regressors, matrix: Array) -> "Identified":
        """Find the columns that the model matrix identifies."""
        # The columns of R have the cross-products of the matrix, and are far shorter.
        r = np.asarray(np.linalg.qr(matrix, mode="r"))
        columns = independent_columns(r / np.sqrt(len(matrix)))
        _, covariates, by_arm = regressors.split(columns)
        lacks_slope = np.zeros(len(covariates), bool)
        lacks_slope[regressors.is_crossed] = ~by_arm.all(0)
        return cls(columns, covariates, lacks_slope & covariates)

    @property
    def parameters(self) -> int:
        """The number of coefficients."""
        return int(self.columns.sum())


class Residuals(NamedTuple):
    """The model's residuals, and how much the model can have shrunk them.

    Attributes
    ----------
    values, leverages : ndarray of shape (rows,)
    separated_rows : int
        The number of rows whose fitted values tend to an end of the outcome's range.
    cluster_leverage : float
        The mean leverage of a cluster's total, beyond what the arms' intercepts account for.
    """

    values: Array
    leverages: Array
    separated_rows: int = 0
    cluster_leverage: float = 0.0


class WorkingModel(NamedTuple):
    """The fitted model. ``predictions`` has a row for each row, and a column for each arm."""

    predictions: Array
    residuals: Residuals
    identified: Identified


def check_range(data: ModelData, name: str) -> None:
    """Refuse an outcome that the family cannot have."""
    family = FAMILIES[name]
    outside = data.y[(data.y < family.low) | (data.y > family.high)]
    if len(outside):
        raise ValueError(
            f"The outcome {data.info.outcome!r} has the value {outside[0]:g}, but family={name!r} "
            f"needs an outcome {family.outcomes}."
        )


def _fit_by_statsmodels(y: Array, matrix: Array, weights: Array | None, family: Any) -> Array:
    """The coefficients, which are NaN if the iterations fail."""
    from statsmodels.genmod.generalized_linear_model import GLM

    failed = np.full(matrix.shape[1], np.nan)
    if weights is not None:
        weights = weights / weights.mean()
    # statsmodels warns of separation and overflow in its own words. `GComputation` has ours.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            model = GLM(y, matrix, family, var_weights=weights, hasconst=True)
            fitted = model.fit(maxiter=_MAX_ITERATIONS, rtol=1e-13, scale=1.0)
        except (ValueError, np.linalg.LinAlgError):
            return failed
    return np.asarray(fitted.params) if fitted.converged else failed


def _location_and_scale(y: Array, family: Family) -> tuple[float, float]:
    """Units for the outcome that the family allows, in which statsmodels' tolerances suit it."""
    if np.isfinite(family.high):
        return 0.0, 1.0
    if np.isfinite(family.low):
        return 0.0, float(y.mean())
    return float(y.mean()), float(y.std())


def _cluster_leverage(data: ModelData, coordinates: Array, information: Array) -> float:
    """How much of a cluster's total residual the covariates absorb, on average.

    ``coordinates`` is an orthonormal basis of the model, with rows weighted by their information.
    """
    if data.cluster is None:
        return 0.0
    root = np.sqrt(information)
    totals = group_totals(root[:, None] * coordinates, data.cluster)
    leverages = dot(totals, totals) / np.bincount(data.cluster, information)
    return float(leverages.mean() - len(data.info.arms) / len(leverages))


def _residuals(data: ModelData, matrix: Array, values: Array, variances: Array) -> Residuals:
    """Describe these residuals, given the family's variance function at the fitted values."""
    weights = 1.0 if data.weights is None else data.weights / data.weights.mean()
    information = np.maximum(weights * variances, 1e-300)
    root = np.sqrt(information)
    coordinates, _ = np.linalg.qr(matrix * root[:, None])
    # This is the change in the linear predictors that one more Newton step would make.
    step = coordinates @ (coordinates.T @ (weights * values / root)) / root
    is_separated = (np.abs(step) > _DIVERGING_STEP) & (np.abs(values) < _EXACT_FIT)
    return Residuals(
        values=np.where(is_separated, 0.0, values),
        leverages=dot(coordinates, coordinates),
        separated_rows=int(is_separated.sum()),
        cluster_leverage=_cluster_leverage(data, coordinates, information),
    )


def _refuse_exact_fit(identified: Identified, rows: int) -> None:
    if identified.parameters >= rows:
        parameters = count(identified.parameters, "parameter")
        raise TooFewUnitsError(
            f"The working model has {parameters} for {count(rows, 'row')}, so it fits every "
            "outcome exactly. Use fewer covariates, or fit() with estimator='ridge'."
        )


def fit_working_model(data: ModelData, family: Family) -> WorkingModel:
    """Fit the model, and predict every row's outcome under every arm."""
    from statsmodels.genmod import families

    rows = len(data.y)
    regressors = Regressors.of(data)
    matrix = regressors.matrix(data.arm)
    identified = Identified.of(regressors, matrix)
    _refuse_exact_fit(identified, rows)
    if np.ptp(data.y) == 0:
        constant = np.full((rows, regressors.arms), data.y[0])
        return WorkingModel(constant, Residuals(np.zeros(rows), np.zeros(rows)), identified)
    if not identified.columns.all():
        matrix = matrix[:, identified.columns]

    location, scale = _location_and_scale(data.y, family)
    y = (data.y - location) / scale
    glm_family = getattr(families, family.statsmodels_name)()
    coefficients = np.zeros(len(identified.columns))
    coefficients[identified.columns] = _fit_by_statsmodels(y, matrix, data.weights, glm_family)
    with np.errstate(over="ignore"):
        predictions = glm_family.link.inverse(regressors.linear_predictors(coefficients))
    if not np.isfinite(predictions).all():
        raise ValueError(
            f"The {family.model} working model for {data.info.outcome!r} did not converge. An "
            "outlying covariate or too many terms can cause that. Use fewer covariates or trim=, "
            "or adjust linearly with fit()."
        )

    fitted = predictions[np.arange(rows), data.arm]
    residuals = _residuals(data, matrix, y - fitted, glm_family.variance(fitted))
    residuals = residuals._replace(values=scale * residuals.values)
    return WorkingModel(location + scale * predictions, residuals, identified)
