"""Build the model's arrays from the values of the factors."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.cell_order import Covariates, order_by_cell
from ..._base.linalg import Array
from ..._base.messages import Note
from ..._base.threads import thread_map
from ..advice.remedies import check_labels
from ..data.columns import Labels, Numbers, compact
from ..formula.factors import Factor
from ..model_data import ExperimentInfo, ModelData, SourceRows
from ..request import Request
from .complete_rows import Values, stored_text
from .memo import Memo, cached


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
        Each item gives a set of columns: all products of one column from each of its factors.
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
) -> Callable[[int], Array]:
    """Return a function that gives the factor's k-th column in the complete rows.

    A categorical's columns are made one at a time, so that they are never all held beside x.
    """
    matrix = part.matrix
    if matrix is None:
        numbers = _imputed_numbers(part.factor, values, encoding, rows)
        return lambda k: numbers[:, k]
    codes = _imputed_codes(part.factor, values, encoding, rows)
    return lambda k: np.ascontiguousarray(matrix[:, k])[codes]


def _imputed_numbers(
    factor: Factor, values: Values, encoding: Encoding, rows: Array | slice
) -> Array:
    """A numeric factor's values as a matrix, with the mean in place of a missing value."""
    n_rows = len(values.keep)
    value = values.factors.get(factor)
    # A factor has no value in a partition in which it is always missing.
    numbers = value.array() if isinstance(value, Numbers) else np.zeros(n_rows)
    numbers = numbers.reshape(n_rows, -1)[rows]
    missing = values.imputed.get(factor)
    if missing is None:
        return numbers
    return np.where(missing[rows, None], encoding.fill_values[factor], numbers)


def _imputed_codes(
    factor: Factor, values: Values, encoding: Encoding, rows: Array | slice
) -> Array:
    """Each row's position among a factor's levels, with the first in place of a missing label."""
    value = values.factors.get(factor)
    if not isinstance(value, Labels):
        # A factor has no value in a partition in which it is always missing.
        return np.zeros(len(values.keep), np.intp)[rows]
    return np.maximum(value.recode(encoding.levels[factor])[rows], 0).astype(np.intp)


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
    """A copy of a numeric factor's values in the complete rows."""
    numbers = values.factors[factor]
    assert isinstance(numbers, Numbers)
    return numbers.array()[rows].astype(float)


def _term_columns(
    product: list[CodedFactor], values: Values, encoding: Encoding, rows: Array | slice
) -> Iterator[Array]:
    """A term's columns in the complete rows, which may share memory with the frame."""
    first, *others = [_column_getter(part, values, encoding, rows) for part in product]
    column_ranges = [range(len(part.names)) for part in product]
    for first_position, *other_positions in itertools.product(*column_ranges):
        column = np.asarray(first(first_position), float)
        for factor, position in zip(others, other_positions, strict=True):
            column = column * factor(position)
        yield column


def _covariates(
    values: Values, encoding: Encoding, rows: Array | slice, arm: Array, stratum: Array | None
) -> tuple[Covariates, tuple[int, ...]]:
    """Copy each covariate once, in order by cell; also return those that trimming made constant."""
    info = encoding.info
    order = order_by_cell(arm[None], stratum, info.counts.shape, len(info.covariates))
    x = np.empty((len(info.covariates), len(arm)))
    starts = [0, *itertools.accumulate(len(term.columns) for term in info.terms)]

    def copy_term(k: int) -> None:
        columns = _term_columns(encoding.products[k], values, encoding, rows)
        for position, column in enumerate(columns, starts[k]):
            order.arrange_into(x[position], column)

    thread_map(copy_term, range(len(info.terms)), threaded=order.part_counts is not None)
    for position, factor in enumerate(encoding.indicators, starts[-1]):
        is_missing = values.imputed.get(factor, np.zeros_like(values.keep))
        order.arrange_into(x[position], is_missing[rows].astype(float))
    constant_after_trim: tuple[int, ...] = ()
    if info.trim:
        # Indicators are not trimmed: a rare one would vanish, and the imputed value would matter.
        constant_after_trim = _trim_columns(x[: len(x) - info.indicators], info.trim)
    return Covariates(x, order), constant_after_trim


def _complete_rows(values: Values) -> Array | slice:
    # A slice gives views, so an array that must not share memory with the frame must be copied.
    return slice(None) if values.keep.all() else np.flatnonzero(values.keep)


class CellCodes(NamedTuple):
    """Each complete row's position among the arms and the strata; -1 for a label not among them."""

    arm: Array
    stratum: Array | None

    @classmethod
    def of(cls, values: Values, info: ExperimentInfo, request: Request) -> "CellCodes":
        """The codes, as new arrays."""
        rows = _complete_rows(values)
        treatment = values.factors[request.spec.treatment]
        assert isinstance(treatment, Labels)
        arm = compact(treatment.recode(info.arms)[rows], len(info.arms)).copy()
        return cls(arm, values.strata.recode(info.strata)[rows].copy() if values.strata else None)

    @property
    def are_known(self) -> bool:
        """Whether every label is among the arms and the strata."""
        return all(codes is None or codes.min() >= 0 for codes in self)


def _number_clusters(
    labels: Labels, rows: Array | slice, name: str | None
) -> tuple[Array, pd.Index, list[Note]]:
    """Return each complete row's cluster, the clusters' labels, and warnings about the labels."""
    # Number the clusters by first appearance, so that no result depends on how labels sort.
    cluster, present = pd.factorize(labels.codes[rows])
    clusters = labels.levels.index[present]
    sizes = np.bincount(cluster)
    notes = check_labels("cluster column", name, clusters, sizes, labels.levels.declared)
    return cluster, clusters, notes


def _source_rows(keep: Array, request: Request) -> SourceRows:
    """Locate the complete rows in the user's frame, of which they may be in one subgroup."""
    if request.subgroup is None:
        return SourceRows(keep, len(keep))
    length, positions = request.subgroup
    return SourceRows(keep, length, positions)


def encode(
    values: Values,
    encoding: Encoding,
    request: Request,
    index: pd.Index,
    memo: Memo | None = None,
) -> ModelData:
    """Build the arrays. Fits with the same rows and covariates share their x through ``memo``."""
    info = encoding.info
    spec = request.spec
    rows = _complete_rows(values)
    arm, stratum = CellCodes.of(values, info, request)
    build_x = partial(_covariates, values, encoding, rows, arm, stratum)
    key = (spec.treatment, spec.terms)
    x, constant_after_trim = cached(memo, build_x, key=key, rows=values.keep)
    y = _floats(values, spec.outcome, rows)

    cluster = clusters = None
    if values.cluster:
        cluster, clusters, notes = _number_clusters(values.cluster, rows, info.cluster_name)
        info = replace(info, notes=(*info.notes, *notes))

    extra = {option: _floats(values, factor, rows) for option, factor in spec.extra.items()}
    if request.requirements.keeps_missing_outcome:
        missing = values.imputed.get(spec.outcome, np.zeros_like(values.keep))[rows]
        extra["observed"] = ~missing
        y[missing] = 0
    text = stored_text(values.factors)
    return ModelData(
        info=info,
        index=index[rows],
        y=y,
        arm=arm,
        x=x,
        stratum=stratum,
        cluster=cluster,
        clusters=clusters,
        weights=None if values.weights is None else values.weights[rows],
        constant_after_trim=constant_after_trim,
        extra=extra,
        extra_text={option: text[f] for option, f in spec.extra.items() if f in text},
        source=_source_rows(values.keep, request),
    )
