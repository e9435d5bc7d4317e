"""The treatment's labels: which arms there are, which is the control, and the effects' names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_ARMS
from .._base.linalg import Array
from .._base.messages import TooFewUnitsError, count, join, listing, python_label, show
from . import patsy_adapter
from .columns import Levels, positions
from .numeric_text import is_number
from .remedies import merge_advice, refuse_missing_marks, similar_labels, spelling

_CONTROL = re.compile(
    r"(pure)?(controls?|ctrl|ctl|placebo|sham|comparison|holdout|wait(ing)?list)(group|arm)?"
    r"|untreated|no[nt]?treated|notreatment|nointervention|no|none|false|baseline|reference"
    r"|usualcare|standardcare|standardofcare|treatmentasusual|statusquo|businessasusual"
)
# More distinct numbers than this are a measurement, unless the user says otherwise.
_MOST_NUMERIC_ARMS = 10


def refuse_many_arms(name: str, index: pd.Index, counts: Array, arms_declared: bool) -> None:
    """Refuse a treatment that looks like a measurement or an identifier."""
    arms = int(np.count_nonzero(counts))
    numeric = index.dtype.kind in "iuf" and not arms_declared
    scattered = arms > _MOST_NUMERIC_ARMS or (arms > 3 and 2 * arms > counts.sum())
    if arms > MAX_ARMS or (numeric and scattered):
        mend = f"The limit is {MAX_ARMS} arms."
        if arms <= MAX_ARMS:
            mend = f"If these really are arms, pass treatment={name!r}."
        raise ValueError(
            f"The treatment {name!r} looks continuous: it has {arms:,} distinct values in "
            f"{count(counts.sum(), 'row')}, such as {listing(index[counts > 0][:3])}. If another "
            f"column is the treatment, name it with treatment=, or several in a list. {mend}"
        )


def _number(label: Any) -> Any:
    return python_label(float(label)) if is_number(label) else None


def find_label(wanted: Any, index: pd.Index) -> int | None:
    """The position of a label as the user wrote it: as text, or as a double for a float32."""
    if index.dtype == np.float32 and isinstance(wanted, float):
        wanted = float(np.float32(wanted))
    labels = [python_label(label) for label in index]
    for same in (lambda v: v == wanted, lambda v: str(v) == str(python_label(wanted))):
        for position, label in enumerate(labels):
            if same(label):
                return position
    return None


def _find(wanted: Any, index: pd.Index, source: str, name: str) -> int:
    arms = listing(index, most=10)
    if not pd.api.types.is_scalar(wanted) or wanted is pd.NA:
        raise ValueError(f"{source} must be one label, one of {arms}.")
    if (position := find_label(wanted, index)) is None:
        raise ValueError(
            f"{source}={show(wanted)} is not an arm. The arms are {arms}, in {name!r}."
        )
    return position


def _control(index: pd.Index, levels: Levels, control: Any, name: str) -> int:
    coded, reference = patsy_adapter.reference_level(levels.contrast)
    if not coded:
        raise ValueError(
            f"Every arm is compared with the control, so {name!r} cannot take another contrast. "
            "Remove it, and use t_test() for other comparisons."
        )
    # To patsy, a whole number that is no label is a position among the levels.
    every = levels.ordered(np.ones(len(levels.index), bool))
    if type(reference) is int and find_label(reference, every) is None:
        reference = every[reference] if -len(every) <= reference < len(every) else reference
    given = {"control": control, "reference": reference}
    asked = {
        _find(label, index, source, name) for source, label in given.items() if label is not None
    }
    if len(asked) > 1:
        raise ValueError(f"control={show(control)} contradicts the formula's {show(reference)}.")
    if asked or levels.explicit:
        return min(asked, default=0)
    zero = [k for k, label in enumerate(index) if _number(python_label(label)) == 0]
    # Stata's value labels often keep the code in front: "0. Control".
    words = [re.sub(r"^\W*\d+\W+|[\W_]+", "", str(label)).casefold() for label in index]
    said = [k for k, word in enumerate(words) if _CONTROL.fullmatch(word)]
    return zero[0] if zero else said[0] if len(said) == 1 else 0


def order_arms(name: str, levels: Levels, counts: Array, control: Any, losses: str) -> pd.Index:
    """The arms that occur, with the control first; ``losses`` tells of missing values."""
    index = levels.ordered(counts > 0)
    if not levels.declared:
        refuse_missing_marks("treatment", name, levels.index[counts > 0], counts[counts > 0])
        if index.dtype.kind == "O" and all(is_number(label) for label in index):
            index = index[np.argsort([float(label) for label in index], kind="stable")]
    if alike := similar_labels(index, lambda v: spelling(v) if _number(v) is None else _number(v)):
        raise ValueError(
            f"The treatment {name!r} has labels that differ only by case, spaces or spelling: "
            + merge_advice(name, alike, control)
        )
    _check_sizes(name, index, counts[positions(levels.index, index)], losses)
    first = _control(index, levels, control, name)
    return index if not first else index[[first, *(k for k in range(len(index)) if k != first)]]


def _check_sizes(name: str, index: pd.Index, sizes: Array, losses: str) -> None:
    if len(index) < 2 or sizes.min() < 2:
        need = "two arms or more" if len(index) < 2 else "two units or more in every arm"
        small = [f"{show(index[k])}: {sizes[k]:,}" for k in np.argsort(sizes, kind="stable")[:10]]
        raise TooFewUnitsError(
            f"A comparison needs {need}, but the complete rows of the treatment {name!r} count "
            f"{join(small, len(index))}. Check the labels{losses}; if another "
            "column is the treatment, name it with treatment=."
        )


def part_controls(control: Any, names: list[str]) -> list[Any]:
    """The user's ``control=`` for each column of a treatment; None where it is not given."""
    if control is None or (isinstance(control, Mapping) and set(control) <= set(names)):
        return [(control or {}).get(name) for name in names]
    if isinstance(control, list | tuple) and len(control) == len(names):
        return list(control)
    raise ValueError(
        f"control={control!r} does not fit a treatment of several columns. Give a tuple with a "
        f"label for each of {listing(names, most=20)}, or a dict with some of them as its keys."
    )


def order_combinations(
    name: str, index: pd.Index, counts: Array, parts: list[pd.Index], losses: str
) -> pd.Index:
    """The combinations that occur, from each column's labels with its control first."""
    index, sizes = index[counts > 0], counts[counts > 0]
    _check_sizes(name, index, sizes, losses)
    ranks = np.array([positions(part, index.get_level_values(k)) for k, part in enumerate(parts)])
    order = np.lexsort(ranks)
    if ranks[:, order[0]].any():
        raise ValueError(
            f"No complete row has {name} = {show(tuple(part[0] for part in parts))}, which would "
            f"be the control. Pass control= with one of {listing(index[order], most=10)}."
        )
    return index[order]


def label_text(label: Any) -> str:
    """A label as it stands in names and tables."""
    return label if isinstance(label, str) else show(label)


def _combination_names(arms: pd.MultiIndex) -> tuple[str, ...]:
    changed = [[k for k, label in enumerate(arm) if label != arms[0][k]] for arm in arms[1:]]
    if any(len(columns) > 1 for columns in changed):
        # "a" and "a:b" would be read as a main effect and an interaction, which they are not.
        return tuple(
            ":".join(f"{name}[{label_text(v)}]" for name, v in zip(arms.names, arm, strict=True))
            for arm in arms[1:]
        )
    each = (effect_names(name, arms.unique(k)) for k, name in enumerate(arms.names))
    return tuple(name for names in each for name in names)


def effect_names(name: str, arms: pd.Index) -> tuple[str, ...]:
    """``treat`` for a 0/1 or boolean treatment, else ``arm[T.label]``, or ``a[1]:b[0]``."""
    if isinstance(arms, pd.MultiIndex):
        return _combination_names(arms)
    if [_number(python_label(label)) for label in arms] == [0, 1]:
        return (name,)
    return tuple(f"{name}[T.{label_text(label)}]" for label in arms[1:])
