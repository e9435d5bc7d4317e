"""Build the model's arrays from the values of the factors."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..advice.remedies import check_labels
from ..data.columns import Labels, Numbers, compact
from ..formula.factors import Factor
from ..model_data import ExperimentInfo, ModelData, SourceRows
from ..request import Request
from .complete_rows import Values
from .memo import Memo, recall


class CodedFactor(NamedTuple):
    """The columns of one factor within a term. ``matrix`` is a categorical's contrast matrix."""

    factor: Factor
    names: list[str]
    matrix: Array | None = None


@dataclass(frozen=True)
class Encoding:
    """The rules that turn the factors' values into the covariate matrix.

    Attributes
    ----------
    products : list of list of CodedFactor
        Each entry gives a block of columns: all products of one column from each of its factors.
    levels, fill_values : dict
        The levels of each categorical factor, and the means imputed for each numeric factor.
    indicators : list of Factor
        The factors that get a missingness indicator.
    """

    info: ExperimentInfo
    products: list[list[CodedFactor]]
    levels: dict[Factor, pd.Index]
    fill_values: dict[Factor, Array]
    indicators: list[Factor]


def _column_getter(
    part: CodedFactor, values: Values, encoding: Encoding, rows: Array | slice
) -> Any:
    """Return a function that gives the factor's k-th column in the complete rows."""
    factor, missing = part.factor, values.imputed.get(part.factor)
    value = values.factors.get(factor)
    if part.matrix is not None:
        # A missing label is imputed as the first level.
        matrix, codes = part.matrix, np.zeros(len(values.keep), np.intp)[rows]
        if isinstance(value, Labels):
            codes = np.maximum(value.recode(encoding.levels[factor])[rows], 0).astype(np.intp)
        return lambda k: np.ascontiguousarray(matrix[:, k])[codes]
    numbers = value.array() if isinstance(value, Numbers) else np.zeros(len(values.keep))
    numbers = numbers.reshape(len(values.keep), -1)[rows]
    if missing is not None:
        numbers = np.where(missing[rows, None], encoding.fill_values[factor], numbers)
    return lambda k: numbers[:, k]


def _trim_columns(x: Array, trim: float) -> tuple[int, ...]:
    """Winsorize each covariate, a row of ``x``, in place (Lei and Ding 2021, section 4.5).

    Returns the positions of the covariates that this makes constant.
    """
    constant_after_trim = []
    for k, column in enumerate(x):
        low, high = np.quantile(column, [trim, 1 - trim])
        if low == high and np.ptp(column):
            constant_after_trim.append(k)
        np.clip(column, low, high, out=column)
    return tuple(constant_after_trim)


def _floats(values: Values, factor: Factor, rows: Array | slice) -> Array:
    numbers = values.factors[factor]
    assert isinstance(numbers, Numbers)
    return numbers.array()[rows].astype(float)


def _covariates(
    values: Values, encoding: Encoding, rows: Array | slice
) -> tuple[Array, tuple[int, ...]]:
    """Build x, copying each covariate once; also return the columns that trimming made constant."""
    info = encoding.info
    x = np.empty((len(info.covariates), np.count_nonzero(values.keep)))
    targets = iter(x)
    for product in encoding.products:
        first, *others = (_column_getter(part, values, encoding, rows) for part in product)
        for j, *ks in itertools.product(*(range(len(part.names)) for part in product)):
            target = next(targets)
            target[:] = first(j)
            for column, k in zip(others, ks, strict=True):
                target *= column(k)
    for factor, target in zip(encoding.indicators, targets, strict=True):
        target[:] = values.imputed[factor][rows] if factor in values.imputed else 0
    # Indicators are not trimmed: a rare one would vanish, and the imputed value would then matter.
    return x, _trim_columns(x[: len(x) - info.indicators], info.trim) if info.trim else ()


def encode(
    values: Values,
    encoding: Encoding,
    request: Request,
    index: pd.Index,
    memo: Memo | None = None,
) -> ModelData:
    """Build the arrays. Fits with the same rows and covariates share their x through ``memo``."""
    info, spec = encoding.info, request.spec
    rows = slice(None) if values.keep.all() else np.flatnonzero(values.keep)
    y, arms = _floats(values, spec.outcome, rows), values.factors[spec.treatment]
    assert isinstance(arms, Labels)
    build = partial(_covariates, values, encoding, rows)
    x, constant_after_trim = recall(memo, build, (spec.treatment, spec.terms), values.keep)
    stratum = values.strata.recode(info.strata)[rows].copy() if values.strata else None
    cluster = clusters = None
    if values.cluster:
        # Number the clusters by first appearance, so that no result depends on how labels sort.
        cluster, present = pd.factorize(values.cluster.codes[rows])
        clusters = values.cluster.levels.index[present]
        sizes, declared = np.bincount(cluster), values.cluster.levels.declared
        notes = check_labels("cluster column", info.cluster_name, clusters, sizes, declared)
        info = replace(info, notes=(*info.notes, *notes))
    arm = compact(arms.recode(info.arms)[rows], len(info.arms)).copy()
    extra = {option: _floats(values, factor, rows) for option, factor in spec.extra.items()}
    if request.requirements.keeps_missing_outcome:
        extra["observed"] = ~values.imputed.get(spec.outcome, np.zeros_like(values.keep))[rows]
        y[~extra["observed"]] = 0
    weights = None if values.weights is None else values.weights[rows]
    source = SourceRows(values.keep, *(request.subgroup or (len(index), None)))
    groups = stratum, cluster, clusters
    return ModelData(
        info, index[rows], y, arm, x, *groups, weights, constant_after_trim, extra, source
    )
