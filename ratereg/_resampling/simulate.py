"""Simulate a design, with known potential outcomes or with outcomes imputed from a fit."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.limits import MAX_MAGNITUDE
from .._base.linalg import Array
from .._base.messages import listing, named, show, warn
from .._base.options import POPULATION, Choices, Method, Seed, check_alpha, check_seed
from .._diagnostics.checks import redundant_covariates
from .._fitting.fitted import FittedExperiment
from .._fitting.fixed_weights import weight_warnings
from .._fitting.reading import read_sample
from .._fitting.sample import Sample
from .._inputs.data.columns import Labels, Numbers, read_column, read_labels
from .._inputs.data.frames import Columns, align, as_series
from .._inputs.formula.from_arrays import describe_arrays
from .._inputs.request import Options, Requirements, make_request
from .._methods.assignments import Reps
from .._methods.available_methods import AvailableMethods, check_spelling
from .batches import Job
from .execution import Execution
from .simulation_results import SimulationResults

Methods = str | Sequence[str | tuple[str, ...]] | None


def _parse_methods(
    available: AvailableMethods, methods: Methods, use_correction: bool
) -> list[Method]:
    """Validate the option ``methods``, and return the distinct methods with defaults filled in."""
    given: Iterable[Any]
    if methods is None:
        given = available.estimators
    elif isinstance(methods, str):
        given = available.pairings if methods.casefold() == "all" else [methods]
    else:
        given = methods if np.iterable(methods) else []
    # Each method becomes a tuple of an estimator, and perhaps a cov_type and a dist.
    tuples = [(method,) if isinstance(method, str) else method for method in given]
    well_formed = all(isinstance(names, tuple | list) and 0 < len(names) <= 3 for names in tuples)
    if not tuples or not well_formed:
        raise ValueError(
            "methods must be 'all', or a list of estimators or of tuples (estimator, cov_type) or "
            "(estimator, cov_type, dist), such as ['loop', ('ols', 'HC3', 'normal')]."
        )
    resolved = []
    for names in tuples:
        choices = Choices(*names)._replace(use_correction=use_correction)
        resolved.append(available.resolve(check_spelling(choices)))
    return list(dict.fromkeys(resolved))


def _make_job(
    sample: Sample, outcomes: Array, methods: list[Method], reps: Reps, seed: Seed
) -> Job:
    """Get the design's assignments, warn if the weights depend on the arm, and return the job."""
    data = sample.require_data("A simulation")
    assignments = sample.design.assignments(data, reps, check_seed(seed))
    warn(weight_warnings(data))
    return Job(sample, outcomes, assignments, methods)


def per_effect(option: str, values: Any, names: Sequence[str]) -> Array:
    """Return one finite number per effect, from a scalar, a sequence, or a mapping by name."""
    result = _one_per_name(values, names)
    if result is None or not (np.abs(result) < MAX_MAGNITUDE).all():
        raise ValueError(f"{option} must be a finite number, or one for each of {listing(names)}.")
    return result


def _one_per_name(values: Any, names: Sequence[str]) -> Array | None:
    """Convert the values to one float for each name; return None if that is not possible."""
    if isinstance(values, str):
        return None
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(names):
            return None
        values = [values[name] for name in names]
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), len(names))
    except (TypeError, ValueError):
        return None


def impute(y: Array, arm: Array, effects: Array) -> Array:
    """Return the potential outcomes, of shape (n, arms), assuming constant ``effects``."""
    shifts = np.append(0.0, effects)
    return y[:, None] + (shifts - shifts[arm][:, None])


def rerandomize(
    fitted: FittedExperiment,
    effect: Any,
    methods: Methods,
    reps: Reps,
    seed: Seed,
    alpha: float,
    execution: Execution,
) -> SimulationResults:
    """Re-randomize a fit's data, with potential outcomes imputed from a constant effect."""
    data = fitted.original.require_data("rerandomize()")
    if fitted.method.target == POPULATION:
        raise ValueError(
            "rerandomize() keeps the units fixed, so it cannot check intervals for a population. "
            "Call using(target='sample') first."
        )
    result = fitted.estimates
    effects = per_effect("effect", result.estimate if effect is None else effect, result.terms)
    chosen = _parse_methods(fitted.available, methods, fitted.method.use_correction)
    if methods is None and fitted.method not in chosen:
        chosen.append(fitted.method)
    outcomes = impute(data.y, data.arm, effects)
    alpha = check_alpha(alpha)
    job = _make_job(fitted.original, outcomes, chosen, reps, seed)
    return SimulationResults(job, alpha, execution)


def _read_outcome(values: Any, name: str, index: pd.Index) -> Array:
    """Align and validate one vector of potential outcomes."""
    values = align(values, name, index, "the other inputs")
    column = read_column(values, name, "outcome")
    assert isinstance(column, Numbers)
    y = column.array().astype(float)
    invalid = ~(np.abs(y) < MAX_MAGNITUDE)
    if invalid.any():
        raise ValueError(
            f"{name} is missing, infinite or too large in {named('row', values.index[invalid])}. "
            "A simulation needs both potential outcomes of every unit."
        )
    return y


def _read_groups(values: Any, option: str, index: pd.Index) -> Labels:
    """Align and validate the labels of the strata or the clusters."""
    labels = read_labels(align(values, option, index, "y0"), option)
    missing = labels.missing()
    if missing is not None:
        rows = named("row", index[missing])
        raise ValueError(f"{option} is missing in {rows}. Every unit needs a label.")
    return labels


def _treated_by_stratum(n_treated: Any, labels: pd.Index, stratified: bool) -> list[Any]:
    """The value of ``n_treated`` for each of the strata that have these labels."""
    if not (stratified and isinstance(n_treated, Mapping | pd.Series)):
        return [n_treated] * len(labels)
    given = dict(n_treated.items())
    unmatched = [label for label in labels if label not in given]
    unmatched += [label for label in given if label not in labels]
    if unmatched:
        raise ValueError(
            f"n_treated must have one entry for each stratum; check {listing(unmatched)}."
        )
    return [given[label] for label in labels]


def _treat_first_units(strata: Labels, n_treated: Any, stratified: bool, unit: str) -> Array:
    """Validate ``n_treated``, and return an assignment that treats each stratum's first units."""
    sizes = strata.counts()
    labels = strata.levels.index
    present = np.flatnonzero(sizes)
    wanted = _treated_by_stratum(n_treated, labels[present], stratified)
    minimum = 1 if len(present) > 1 else 2
    treated = np.zeros(len(sizes), int)
    for code, number in zip(present, wanted, strict=True):
        is_whole = isinstance(number, numbers.Integral)
        if not (is_whole and minimum <= number <= sizes[code] - minimum):
            where = hint = ""
            if stratified:
                where = f" in stratum {show(labels[code])}"
                hint = " One number applies to every stratum; use a dict if they differ."
            raise ValueError(
                f"n_treated={number!r} is not valid for the {sizes[code]:,} {unit}s{where}. Give a "
                f"whole number that leaves two {unit}s per arm (one, with several strata).{hint}"
            )
        treated[code] = int(number)
    position = pd.Series(strata.codes).groupby(strata.codes).cumcount().to_numpy()
    return (position < treated[strata.codes]).astype(int)


def _first_assignment(index: pd.Index, n_treated: Any, strata: Any, cluster: Any) -> Array:
    """One assignment with the requested numbers of treated units, for the design to draw from."""
    stratified = strata is not None
    stratum = _read_groups(strata if stratified else np.zeros(len(index), int), "strata", index)
    if cluster is None:
        return _treat_first_units(stratum, n_treated, stratified, "unit")
    codes = _read_groups(cluster, "cluster", index).codes
    _, first_rows, cluster_of_row = np.unique(codes, return_index=True, return_inverse=True)
    stratum = replace(stratum, codes=stratum.codes[first_rows])
    return _treat_first_units(stratum, n_treated, stratified, "cluster")[cluster_of_row]


def simulate(
    y0: Any,
    y1: Any,
    exog: Any = None,
    *,
    n_treated: int | Mapping[Any, int],
    reps: int | Literal["all"] = 1000,
    seed: Seed = None,
    interacted: bool = True,
    strata: Any = None,
    cluster: Any = None,
    slopes: str | None = None,
    trim: float | None = None,
    methods: Methods = None,
    alpha: float = 0.05,
    use_correction: bool = True,
    executor: Executor | None = None,
    progress: bool = True,
) -> SimulationResults:
    """Randomize a fixed population many times, and measure how each method performs.

    Every draw gives the same results as `ratereg.fit` would give on that assignment.

    Parameters
    ----------
    y0, y1 : array_like of shape (n,)
        Each unit's outcome under control and under treatment.
    exog : array_like of shape (n, p) or DataFrame, optional
        The covariates, without a constant.
    n_treated : int or dict
        The number of treated units or, with ``cluster``, of treated clusters. With ``strata``, the
        number in every stratum, or a dict that maps each stratum to its number.
    reps : int or "all", default 1000
        The number of assignments to draw; ``"all"`` enumerates every one, up to 20 million.
    seed : int or numpy.random.Generator, optional
        A seed gives the same results with any executor and any number of workers.
    interacted : bool, default True
        Whether to fit separate slopes in each arm.
    strata, cluster : array_like of shape (n,), optional
        Each unit's stratum and cluster.
    slopes, trim, use_correction
        As in `ratereg.fit`.
    methods : "all" or list, optional
        Estimators, or tuples ``(estimator, cov_type)`` or ``(estimator, cov_type, dist)``. By
        default, every estimator is run with its default standard error; ``"all"`` pairs every
        estimator with each of its valid standard errors.
    alpha : float, default 0.05
        The intervals have level ``1 - alpha``.
    executor : concurrent.futures.Executor, optional
        Where to run the work, such as a ``ProcessPoolExecutor`` or a Dask client's
        ``get_executor()``.
    progress : bool, default True
        Show a progress bar once a run has taken two seconds. The bar needs tqdm.

    Returns
    -------
    SimulationResults

    See Also
    --------
    RegressionAdjustmentResults.rerandomize, ratereg.typing.SimulationResults

    References
    ----------
    Morris, White and Crowther (2019), *Statistics in Medicine* 38, 2074–2102.

    Examples
    --------
    >>> import ratereg
    >>> y0, y1, x = ratereg.populations.chang_middleton_aronow(1, 1, n=15)
    >>> sim = ratereg.simulate(y0, y1, x, n_treated=6, reps="all", methods=["ols", "loop"])
    >>> sim.table["bias"].abs().round(3).tolist()
    [0.302, 0.0]
    """
    inputs = (y0, y1, exog, strata, cluster)
    labelled = [values for values in inputs if isinstance(values, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else as_series(y0, "y0").index
    outcomes = np.column_stack([_read_outcome(y0, "y0", index), _read_outcome(y1, "y1", index)])

    # Read the population as an experiment would be read, under one of the possible assignments.
    arm = _first_assignment(index, n_treated, strata, cluster)
    outcome = pd.Series(outcomes[:, 0], index, name="y0")
    frame, spec = describe_arrays(outcome, arm, exog, interacted)
    has_missing = frame.isna().any()
    if has_missing.any():
        raise ValueError(
            f"exog has missing values in {listing(frame.columns[has_missing])}. Impute them, or "
            "leave out those units."
        )
    options = Options(strata=strata, cluster=cluster, slopes=slopes, trim=trim, missing="raise")
    requirements = Requirements("simulate", estimator_option="methods")
    sample = read_sample(frame, make_request(spec, Columns(frame), options, requirements))

    if methods is None:
        # The default list would silently omit least squares if there were too few units.
        sample.available.resolve(Choices("ols"))
    chosen = _parse_methods(sample.available, methods, use_correction)
    fitted = FittedExperiment(sample, Choices(), chosen[0])
    warn([*sample.info.notes, *redundant_covariates(fitted)])
    alpha = check_alpha(alpha)
    job = _make_job(sample, outcomes, chosen, reps, seed)
    return SimulationResults(job, alpha, Execution(executor, progress))
