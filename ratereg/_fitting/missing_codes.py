"""Recognize numbers such as -99 or 999 that a file uses in place of missing values."""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, count, listing
from .._inputs.advice.remedies import column_fix
from .._inputs.model_data import ModelData
from .._inputs.request import Request
from .._regression.first_pass import Cells, arm_moments, overall_moments


def _usual_codes() -> frozenset[float]:
    """9, 99, 999 and so on, their neighbours 98 and 997, and 66, 777 or 8888, of either sign."""
    codes = {9}
    for digits in range(2, 10):
        nines = 10**digits - 1
        codes |= {nines, nines - 1, nines - 2, nines - 3}
        codes |= {int(digit * digits) for digit in "678"}
    return frozenset(float(sign * code) for code in codes for sign in (1, -1))


_CODES = _usual_codes()
# A code must lie this many times the range of the other values beyond them.
_MIN_DISTANCE = 3
# The same for a code such as -99 below the other values, which is seldom a real value.
_MIN_DISTANCE_IF_NEGATIVE = 1
# A column is read to its end only if this many first rows show a code, or if the later rows raise
# the standard deviation by more than the factor below. Codes that do neither hardly matter.
_FIRST_ROWS = 2000
_MAX_SD_RATIO = 1.1


def _suspects(columns: Array) -> list[bool]:
    """For each row of ``columns``, whether its smallest or its largest value is a usual code."""
    extremes = zip(columns.min(1).tolist(), columns.max(1).tolist(), strict=True)
    return [low in _CODES or high in _CODES for low, high in extremes]


def _overall_sds(cells: Cells) -> Array:
    """The standard deviations of the outcome and of the covariates, from the first pass."""
    means, root_squares = cells.outcome_only.y_moments
    means = means + cells.origin[:, -1:]
    by_cell = (values.reshape(-1, 1) for values in (cells.weight_sum, means, root_squares**2))
    _, of_outcome = overall_moments(*by_cell)
    _, of_covariates = overall_moments(*arm_moments(cells))
    return np.append(of_outcome, of_covariates)


def _far_codes(values: Array) -> Array:
    """The values that are usual codes, far from all others, and fewer than the others."""
    is_code = np.isin(values, list(_CODES))
    codes = values[is_code]
    others = values[~is_code]
    if len(others) <= len(codes) or np.ptp(others) == 0:
        return codes[:0]
    distance = np.maximum(others.min() - codes, codes - others.max()) / np.ptp(others)
    limit = np.where(codes < -9, _MIN_DISTANCE_IF_NEGATIVE, _MIN_DISTANCE)
    return np.asarray(codes[distance > limit])


def missing_code_notes(request: Request, data: ModelData, cells: Cells) -> Iterator[Note]:
    """Warn of each outcome or covariate in which some values look like codes for missing."""
    first_rows = np.concatenate([data.y[None, :_FIRST_ROWS], data.x[:, :_FIRST_ROWS]])
    is_suspect = np.array(_suspects(first_rows))
    if len(data.y) > _FIRST_ROWS:
        is_suspect |= _overall_sds(cells) > _MAX_SD_RATIO * first_rows.std(1)
    for k in np.flatnonzero(is_suspect):
        if k == 0:
            role, name, values = "outcome", data.info.outcome, data.y
            if request.requirements.keeps_missing_outcome:
                values = values[data.extra["observed"]]
        else:
            role, name, values = "covariate", data.info.covariates[k - 1], data.x[k - 1]
        if len(found := _far_codes(values)):
            yield _describe(request, role, name, found)


def _describe(request: Request, role: str, name: str, found: Array) -> Note:
    codes = [int(code) for code in np.unique(found)]
    remedy = "."
    if name in request.columns:
        with request.message_context():
            remedy = column_fix(name, f"COLUMN.mask(COLUMN.isin({codes}))")
    text = (
        f"The {role} {name!r} is {listing(codes)} in {count(len(found), 'row')}, far from all its "
        "other values, and is analysed as it is. If such a number is a code for a missing value, "
        f"the results are wrong, and you must set it to missing{remedy}"
    )
    return Note("missing-value code", text)
