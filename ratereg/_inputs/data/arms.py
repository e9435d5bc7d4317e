"""The treatment's labels: the arms, the choice of the control, and the names of the effects."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.limits import MAX_ARMS
from ..._base.linalg import Array
from ..._base.messages import Note, TooFewUnitsError, count, join, listing, python_label, show
from ..advice.numeric_text import is_number
from ..advice.remedies import (
    BLANK,
    canonical_label,
    merge_advice,
    refuse_missing_codes,
    similar_labels,
)
from ..formula import patsy_adapter
from .columns import Levels, positions
from .label_codes import are_codes, label_words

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
    """Refuse a treatment that looks like a measurement or an identifier.

    ``counts`` has the number of rows at each label in ``index``.
    """
    arms = int(np.count_nonzero(counts))
    numeric = index.dtype.kind in "iuf" and not arms_declared
    many_values = arms > _MAX_NUMERIC_ARMS or (arms > 3 and 2 * arms > counts.sum())
    if arms > MAX_ARMS or (numeric and many_values):
        if arms > MAX_ARMS:
            advice = f"The limit is {MAX_ARMS} arms."
        else:
            advice = f"If these really are arms, pass treatment={name!r}."
        raise ValueError(
            f"The treatment {name!r} looks continuous: it has {arms:,} distinct values in "
            f"{count(counts.sum(), 'row')}, such as {listing(index[counts > 0][:3])}. If the "
            f"treatment is another column, or a list of columns, pass it as treatment=. {advice}"
        )


def _as_number(label: Any) -> Any:
    """The number that a label is or spells, or None for any other label."""
    return python_label(float(label)) if is_number(label) else None


def _arm_key(label: Any) -> Any:
    """The key under which labels count as one arm: their number, or their canonical text."""
    number = _as_number(label)
    return canonical_label(label) if number is None else number


def find_label(wanted: Any, index: pd.Index) -> int | None:
    """The position of a label, which the user may give as text or, for float32, as a double."""
    if index.dtype == np.float32 and isinstance(wanted, float):
        wanted = float(np.float32(wanted))
    labels = [python_label(label) for label in index]
    for position, label in enumerate(labels):
        if label == wanted:
            return position
    for position, label in enumerate(labels):
        if str(label) == str(python_label(wanted)):
            return position
    return None


def _require_arm(wanted: Any, index: pd.Index, option: str, name: str) -> int:
    """The position of the arm that an option names. Anything but an arm's label is an error."""
    arms = listing(index, most=10)
    if not pd.api.types.is_scalar(wanted) or wanted is pd.NA:
        raise ValueError(f"{option} must be a single label. The arms are {arms}.")
    position = find_label(wanted, index)
    if position is None:
        raise ValueError(f"{option}={show(wanted)} is not an arm. The arms of {name!r} are {arms}.")
    return position


def _reference_label(levels: Levels, name: str) -> Any:
    """The label that the formula names in ``C(arm, Treatment(reference))``, or None."""
    is_treatment_coding, reference = patsy_adapter.reference_level(levels.contrast)
    if not is_treatment_coding:
        raise ValueError(
            f"Every arm is compared with the control, so {name!r} must use treatment coding. "
            "Remove the contrast, and use t_test() for other comparisons."
        )
    # As in patsy, an integer reference that is not a label is a position among the levels.
    if type(reference) is int:
        labels = levels.ordered(np.ones(len(levels.index), bool))
        if find_label(reference, labels) is None and -len(labels) <= reference < len(labels):
            return labels[reference]
    return reference


def _recognized_control(index: pd.Index) -> int | None:
    """The position of the label 0, or of the only label such as "placebo", or else None."""
    for position, label in enumerate(index):
        if _as_number(python_label(label)) == 0:
            return position
    # Keep only the words. Stata's value labels often start with the numeric code: "0. Control".
    bare_labels = [re.sub(r"^\W*\d+\W+|[\W_]+", "", str(label)).casefold() for label in index]
    named_control = [k for k, text in enumerate(bare_labels) if _CONTROL_LABEL.fullmatch(text)]
    return named_control[0] if len(named_control) == 1 else None


def _control_position(index: pd.Index, levels: Levels, control: Any, name: str) -> int:
    """Choose the control arm, and return its position in ``index``.

    The order of preference is: ``control=`` or the formula's reference level; the first of
    ``C(levels=)``; the label 0; a single label such as "placebo"; the first label.
    """
    reference = _reference_label(levels, name)
    requested = set()
    if control is not None:
        requested.add(_require_arm(control, index, "control", name))
    if reference is not None:
        requested.add(_require_arm(reference, index, "reference", name))
    if len(requested) > 1:
        raise ValueError(f"control={show(control)} contradicts the formula's {show(reference)}.")
    if requested:
        return requested.pop()
    recognized = None if levels.explicit else _recognized_control(index)
    return 0 if recognized is None else recognized


def order_arms(name: str, levels: Levels, counts: Array, control: Any, hint: str) -> pd.Index:
    """Validate the observed arms, and return their labels with the control first.

    ``hint`` is the advice that ends the error about arms that are too small.
    """
    index = levels.ordered(counts > 0)
    if index.dtype.kind == "O" and not levels.declared:
        refuse_missing_codes("treatment", name, levels.index[counts > 0], counts[counts > 0])
        if all(is_number(label) for label in index):
            # Numbers that are stored as text sort by value, so that "5" comes before "10".
            index = index[np.argsort([float(label) for label in index], kind="stable")]
    if similar := similar_labels(index, _arm_key):
        raise ValueError(
            f"The treatment {name!r} has labels that differ only by case, spaces or spelling: "
            + merge_advice(name, similar, control)
        )
    _check_sizes(name, index, counts[positions(levels.index, index)], hint)
    first = _control_position(index, levels, control, name)
    if first == 0:
        return index
    others = [k for k in range(len(index)) if k != first]
    return index[[first, *others]]


def _check_sizes(name: str, index: pd.Index, sizes: Array, hint: str) -> None:
    """Refuse fewer than two arms, or an arm with fewer than two rows."""
    if len(index) < 2 or sizes.min() < 2:
        need = "two arms or more" if len(index) < 2 else "two units or more in every arm"
        order = np.argsort(sizes, kind="stable")
        smallest = [f"{sizes[k]:,} in arm {show(index[k])}" for k in order[:10]]
        raise TooFewUnitsError(
            f"A comparison needs {need}, but the counts of complete rows for the treatment "
            f"{name!r} are {join(smallest, len(index))}. {hint}"
        )


def part_controls(control: Any, names: list[str]) -> list[Any]:
    """Split ``control=`` into a label for each treatment column; None where none is given."""
    if control is None:
        return [None] * len(names)
    if isinstance(control, Mapping) and set(control) <= set(names):
        return [control.get(name) for name in names]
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
    controls = part_controls(control, [title for title, _, _ in parts])
    orders = []
    for (title, levels, part_counts), part_control in zip(parts, controls, strict=True):
        orders.append(order_arms(title, levels, part_counts, part_control, hint))
    index = index[counts > 0]
    _check_sizes(name, index, counts[counts > 0], hint)
    # ranks[k, j] is the place of combination j among the arms of column k, where the control is 0.
    ranks = np.array([positions(arms, index.get_level_values(k)) for k, arms in enumerate(orders)])
    order = np.lexsort(ranks)
    if ranks[:, order[0]].any():
        raise ValueError(
            f"No complete row has {name} = {show(tuple(arms[0] for arms in orders))}, which would "
            f"be the control. Pass control= with one of {listing(index[order], most=10)}."
        )
    return index[order]


def _words_beside_control(label: Any) -> float:
    """How many words a label has beside a name such as "usual care"; infinite without one."""
    words = label_words(label)
    spans = itertools.combinations(range(len(words) + 1), 2)
    return min(
        (len(words) - (j - i) for i, j in spans if _CONTROL_LABEL.fullmatch("".join(words[i:j]))),
        default=math.inf,
    )


def _control_is_alphabetical(name: str, levels: Levels, arms: pd.Index, control: Any) -> bool:
    """Whether nothing but the alphabet made the first of ``arms`` the control."""
    if control is not None or arms.dtype.kind != "O":
        return False
    if not any(isinstance(label, str | bytes) and not is_number(label) for label in arms):
        return False
    if _recognized_control(arms) is not None or _reference_label(levels, name) is not None:
        return False
    if levels.has_chosen_order:
        return False
    if not are_codes(arms):
        return True
    # Codes are in order on purpose, unless their words say otherwise: "1_drug" and "2_placebo".
    first, *others = map(_words_beside_control, arms)
    return min(others, default=math.inf) < first


def _alphabetical_control_note(control: str, option: str) -> Note:
    return Note(
        "alphabetical control",
        f"The control is {control} only because that comes first in the alphabet. If another arm "
        f"is the control, the effects are measured against the wrong one. Name it with {option}.",
    )


def control_notes(name: str, levels: Levels, arms: pd.Index, control: Any) -> list[Note]:
    """Warn if the control that `order_arms` chose is merely the first label in the alphabet."""
    if not _control_is_alphabetical(name, levels, arms, control):
        return []
    if len(arms) == 2:
        option = f"control={show(arms[0])} or control={show(arms[1])}"
    else:
        option = f"control=, which takes one of {listing(arms, most=10)}"
    return [_alphabetical_control_note(f"{name} = {show(arms[0])}", option)]


def combination_control_notes(arms: pd.MultiIndex, parts: list[_Part], control: Any) -> list[Note]:
    """The same warning for `order_combinations`, given once for all the treatment's columns."""
    controls = part_controls(control, [title for title, _, _ in parts])
    doubtful = []
    entries = []
    for k, ((title, levels, _), given) in enumerate(zip(parts, controls, strict=True)):
        labels = arms.unique(k)
        if _control_is_alphabetical(title, levels, labels, given):
            doubtful.append(f"{title} = {show(labels[0])}")
            entries.append(f"{title!r}: {BLANK}")
        elif given is not None:
            entries.append(f"{title!r}: {python_label(given)!r}")
    if not doubtful:
        return []
    option = f"control={{{', '.join(entries)}}}, with a label in place of each {BLANK}"
    return [_alphabetical_control_note(join(doubtful), option)]


def label_text(label: Any) -> str:
    """Format a label for coefficient names and tables."""
    return label if isinstance(label, str) else show(label)


def effect_names(name: str, arms: pd.Index) -> tuple[str, ...]:
    """Name the effects: ``treat`` if 0/1 or boolean, else ``arm[T.label]`` or ``a[1]:b[0]``."""
    if isinstance(arms, pd.MultiIndex):
        return _combination_names(arms)
    if [_as_number(python_label(label)) for label in arms] == [0, 1]:
        return (name,)
    return tuple(f"{name}[T.{label_text(label)}]" for label in arms[1:])


def _combination_names(arms: pd.MultiIndex) -> tuple[str, ...]:
    """Name the effects of a treatment of several columns. The first arm is the control."""
    control = arms[0]
    treated = arms[1:]
    changed_columns = [sum(a != b for a, b in zip(arm, control, strict=True)) for arm in treated]
    names: list[str] = []
    if max(changed_columns, default=0) > 1:
        # "a" and "a:b" would be read as a main effect and an interaction, which they are not.
        for arm in treated:
            labels = zip(arms.names, arm, strict=True)
            names.append(":".join(f"{column}[{label_text(label)}]" for column, label in labels))
    else:
        # Each arm differs from the control in one column, as with a dummy for each arm.
        for level, column in enumerate(arms.names):
            names.extend(effect_names(column, arms.unique(level)))
    return tuple(names)
