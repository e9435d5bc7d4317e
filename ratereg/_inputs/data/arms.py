"""The treatment's labels: the arms, the choice of the control, and the names of the effects."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.limits import MAX_ARMS
from ..._base.linalg import Array
from ..._base.messages import TooFewUnitsError, count, join, listing, python_label, show
from ..advice.numeric_text import is_number
from ..advice.remedies import canonical_label, merge_advice, refuse_missing_codes, similar_labels
from ..formula import patsy_adapter
from .columns import Levels, positions

_CONTROL_LABEL = re.compile(
    r"(pure)?(controls?|ctrl|ctl|placebo|sham|comparison|holdout|wait(ing)?list)(group|arm)?"
    r"|untreated|no[nt]?treated|notreatment|nointervention|no|none|false|baseline|reference"
    r"|usualcare|standardcare|standardofcare|treatmentasusual|statusquo|businessasusual"
)
# A numeric treatment with more values is taken to be continuous, unless the user declares it.
_MAX_NUMERIC_ARMS = 10
# One of several treatment columns: its name, its levels, and the number of rows at each level.
_Part = tuple[str, Levels, Array]


def refuse_many_arms(name: str, index: pd.Index, counts: Array, arms_declared: bool) -> None:
    """Refuse a treatment that looks like a measurement or an identifier."""
    arms = int(np.count_nonzero(counts))
    numeric = index.dtype.kind in "iuf" and not arms_declared
    many_values = arms > _MAX_NUMERIC_ARMS or (arms > 3 and 2 * arms > counts.sum())
    if arms > MAX_ARMS or (numeric and many_values):
        override = f"If these really are arms, pass treatment={name!r}."
        advice = f"The limit is {MAX_ARMS} arms." if arms > MAX_ARMS else override
        raise ValueError(
            f"The treatment {name!r} looks continuous: it has {arms:,} distinct values in "
            f"{count(counts.sum(), 'row')}, such as {listing(index[counts > 0][:3])}. If the "
            f"treatment is another column, or a list of columns, pass it as treatment=. {advice}"
        )


def _as_number(label: Any) -> Any:
    return python_label(float(label)) if is_number(label) else None


def _arm_key(label: Any) -> Any:
    """The key under which labels count as one arm: their number, or their canonical text."""
    return canonical_label(label) if (number := _as_number(label)) is None else number


def _find_label(wanted: Any, index: pd.Index) -> int | None:
    """The position of a label, which the user may give as text or, for float32, as a double."""
    if index.dtype == np.float32 and isinstance(wanted, float):
        wanted = float(np.float32(wanted))
    labels = [python_label(label) for label in index]
    equal = (k for k, label in enumerate(labels) if label == wanted)
    same_text = (k for k, label in enumerate(labels) if str(label) == str(python_label(wanted)))
    return next(equal, next(same_text, None))


def _require_arm(wanted: Any, index: pd.Index, option: str, name: str) -> int:
    arms = listing(index, most=10)
    if not pd.api.types.is_scalar(wanted) or wanted is pd.NA:
        raise ValueError(f"{option} must be a single label. The arms are {arms}.")
    if (position := _find_label(wanted, index)) is None:
        raise ValueError(f"{option}={show(wanted)} is not an arm. The arms of {name!r} are {arms}.")
    return position


def _control_position(index: pd.Index, levels: Levels, control: Any, name: str) -> int:
    """Choose the control arm, and return its position in ``index``.

    The order of preference is: ``control=`` or the formula's reference level; the first of
    ``C(levels=)``; the label 0; a single label such as "placebo"; the first label.
    """
    is_treatment_coding, reference = patsy_adapter.reference_level(levels.contrast)
    if not is_treatment_coding:
        raise ValueError(
            f"Every arm is compared with the control, so {name!r} must use treatment coding. "
            "Remove the contrast, and use t_test() for other comparisons."
        )
    # As in patsy, an integer reference that is not a label is a position among the levels.
    all_labels = levels.ordered(np.ones(len(levels.index), bool))
    is_position = type(reference) is int and _find_label(reference, all_labels) is None
    if is_position and -len(all_labels) <= reference < len(all_labels):
        reference = all_labels[reference]
    given = {"control": control, "reference": reference}
    requested = {_require_arm(v, index, key, name) for key, v in given.items() if v is not None}
    if len(requested) > 1:
        raise ValueError(f"control={show(control)} contradicts the formula's {show(reference)}.")
    if requested or levels.explicit:
        return min(requested, default=0)
    zero = [k for k, label in enumerate(index) if _as_number(python_label(label)) == 0]
    # Stata's value labels often start with the numeric code: "0. Control".
    bare_labels = [re.sub(r"^\W*\d+\W+|[\W_]+", "", str(label)).casefold() for label in index]
    named_control = [k for k, text in enumerate(bare_labels) if _CONTROL_LABEL.fullmatch(text)]
    return zero[0] if zero else named_control[0] if len(named_control) == 1 else 0


def order_arms(name: str, levels: Levels, counts: Array, control: Any, hint: str) -> pd.Index:
    """Validate the observed arms, and return their labels with the control first.

    ``hint`` is the advice that ends the error about arms that are too small.
    """
    index = levels.ordered(counts > 0)
    is_text = index.dtype.kind == "O"
    if is_text and not levels.declared:
        refuse_missing_codes("treatment", name, levels.index[counts > 0], counts[counts > 0])
        if all(is_number(label) for label in index):
            index = index[np.argsort([float(label) for label in index], kind="stable")]
    if is_text and (similar := similar_labels(index, _arm_key)):
        raise ValueError(
            f"The treatment {name!r} has labels that differ only by case, spaces or spelling: "
            + merge_advice(name, similar, control)
        )
    _check_sizes(name, index, counts[positions(levels.index, index)], hint)
    first = _control_position(index, levels, control, name)
    return index if not first else index[[first, *(k for k in range(len(index)) if k != first)]]


def _check_sizes(name: str, index: pd.Index, sizes: Array, hint: str) -> None:
    if len(index) < 2 or sizes.min() < 2:
        need = "two arms or more" if len(index) < 2 else "two units or more in every arm"
        order = np.argsort(sizes, kind="stable")
        smallest = [f"{sizes[k]:,} in arm {show(index[k])}" for k in order[:10]]
        raise TooFewUnitsError(
            f"A comparison needs {need}, but the counts of complete rows for the treatment "
            f"{name!r} are {join(smallest, len(index))}. {hint}"
        )


def _part_controls(control: Any, names: list[str]) -> list[Any]:
    """Split ``control=`` into a label for each treatment column; None where none is given."""
    if control is None or (isinstance(control, Mapping) and set(control) <= set(names)):
        return [(control or {}).get(name) for name in names]
    if isinstance(control, list | tuple) and len(control) == len(names):
        return list(control)
    raise ValueError(
        f"control={control!r} is not valid for a treatment of several columns. Give a tuple with a "
        f"label for each of {listing(names, most=20)}, or a dict from column names to labels."
    )


def order_combinations(
    name: str, index: pd.Index, counts: Array, parts: list[_Part], control: Any, hint: str
) -> pd.Index:
    """Order the observed combinations of several treatment columns, with the control first."""
    controls = _part_controls(control, [title for title, _, _ in parts])
    orders = [order_arms(*part, c, hint) for part, c in zip(parts, controls, strict=True)]
    index, sizes = index[counts > 0], counts[counts > 0]
    _check_sizes(name, index, sizes, hint)
    ranks = np.array([positions(arms, index.get_level_values(k)) for k, arms in enumerate(orders)])
    order = np.lexsort(ranks)
    if ranks[:, order[0]].any():
        raise ValueError(
            f"No complete row has {name} = {show(tuple(arms[0] for arms in orders))}, which would "
            f"be the control. Pass control= with one of {listing(index[order], most=10)}."
        )
    return index[order]


def label_text(label: Any) -> str:
    """Format a label for coefficient names and tables."""
    return label if isinstance(label, str) else show(label)


def effect_names(name: str, arms: pd.Index) -> tuple[str, ...]:
    """Name the effects: ``treat`` if 0/1 or boolean, else ``arm[T.label]`` or ``a[1]:b[0]``."""
    if not isinstance(arms, pd.MultiIndex):
        if [_as_number(python_label(label)) for label in arms] == [0, 1]:
            return (name,)
        return tuple(f"{name}[T.{label_text(label)}]" for label in arms[1:])
    if any(sum(label != arms[0][k] for k, label in enumerate(arm)) > 1 for arm in arms[1:]):
        # "a" and "a:b" would be read as a main effect and an interaction, which they are not.
        return tuple(
            ":".join(f"{name}[{label_text(v)}]" for name, v in zip(arms.names, arm, strict=True))
            for arm in arms[1:]
        )
    by_column = (effect_names(name, arms.unique(k)) for k, name in enumerate(arms.names))
    return tuple(name for names in by_column for name in names)
