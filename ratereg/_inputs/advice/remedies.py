"""Checks of labels, and the code that messages suggest, on indented lines that can be pasted."""

import re
import unicodedata
from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any

import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import Note, count, join, listing, normalized, show

# `Request.message_context` sets this pair while the data are read. The first item is
# `Request.source`: "data" for a pandas frame, "dask", or code that converts the data to pandas. The
# second has the inputs that are columns of ``data`` rather than separate arrays; None means all.
DATA_SOURCE = ContextVar[tuple[str, Collection[Any] | None]]("data", default=("data", None))
# What only the user can fill in. It is a syntax error, so the code cannot run until that is done.
BLANK = "?"
_MISSING_CODE = re.compile(
    r"\.[a-z]?|\.\.+|-+|[–—?]|#?n/?a|n\.a\.|<na>|nan|null|missing"
    # The errors of spreadsheets, such as #DIV/0! and Err:502.
    r"|#[¡¿]?[a-z/0]+[!?]|err:\d{3}"
)


def code_suggestion(name: Any, lines: list[str]) -> str:
    """End a sentence with pandas code about column ``name``, converting ``data`` if need be."""
    source, columns = DATA_SOURCE.get()
    if columns is not None and name not in columns:
        lines = [f"# first make {name!r} a column of a data frame", *lines]
    elif source not in ("data", "dask"):
        lines = [f"data = {source}", *lines]
    return ":" + "".join(f"\n    {line}" for line in lines)


def column_fix(name: Any, expression: str) -> str:
    """End a sentence with code that assigns ``expression``, in which COLUMN is the column."""
    source, _ = DATA_SOURCE.get()
    if source == "dask":
        expression = expression.replace("pd.to_", "dd.to_")
    column = f"data[{name!r}]"
    return code_suggestion(name, [f"{column} = {expression.replace('COLUMN', column)}"])


def row_loss_phrase(rows: int) -> str:
    """The phrase for the cost of setting values to missing: "makes 2 rows incomplete"."""
    return f"makes {count(rows, 'row')} incomplete"


def canonical_label(label: Any) -> str:
    """Normalize a label by ignoring case, spaces, invisible characters and final full stops."""
    text = normalized(label)
    if not text.isascii():
        # The category Cf holds the invisible formatting characters, such as a zero-width space.
        text = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return text.rstrip(".")


def similar_labels(labels: pd.Index, key: Callable[[Any], Any]) -> list[list[Any]]:
    """The groups of two or more labels that have the same ``key``; empty for numeric dtypes."""
    if labels.dtype.kind != "O":
        return []
    groups: dict[Any, list[Any]] = {}
    for label in labels.tolist():
        groups.setdefault(key(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def merge_advice(name: Any, groups: list[list[Any]], preferred: Any = None) -> str:
    """List similar labels, with code that maps each group to its ``preferred`` or shortest one."""

    def rank(label: Any) -> tuple[bool, int, str, bool]:
        """The preferred label comes first, then the shortest, and a number before its text."""
        return label != preferred, len(str(label)), str(label), isinstance(label, str)

    merged: dict[Any, Any] = {}
    for group in groups:
        best = min(group, key=rank)
        merged |= {label: best for label in group if label is not best}
    # Escape non-ASCII text, because two Unicode forms of one accent would look identical.
    shown = [ascii(v) if isinstance(v, str) else show(v) for group in groups for v in group]
    if len(merged) <= 20:
        code = f"COLUMN.replace({merged!a})"
    else:
        code = (
            r"COLUMN.astype('string').str.normalize('NFKC').str.lower()"
            r".str.replace(r'\s|\.+\s*$', '', regex=True)"
        )
    labels = join(shown[:10], len(shown))
    return f"{labels}. If they mean the same, merge them{column_fix(name, code)}"


def similar_label_notes(role: str, name: Any, labels: pd.Index) -> list[Note]:
    """Warn of labels that differ only by case, spaces, a full stop, Unicode form or type."""
    groups = similar_labels(labels, canonical_label)
    if not groups:
        return []
    problem = f"The {role} {name!r} has labels that differ only by case, spaces or spelling"
    text = f"{problem}, but are treated as distinct: {merge_advice(name, groups)}"
    return [Note("similar labels", text)]


def check_labels(role: str, name: Any, index: pd.Index, sizes: Array, declared: bool) -> list[Note]:
    """Refuse missing-value codes among undeclared group labels, and warn of similar labels."""
    if not declared:
        refuse_missing_codes(role, name, index, sizes)
    return similar_label_notes(role, name, index.unique()) if index.dtype.kind == "O" else []


def is_missing_code(value: Any) -> bool:
    """Whether a value is text, such as "." or "n/a", that usually denotes a missing value."""
    is_short_text = isinstance(value, str) and len(value) < 12
    return is_short_text and bool(_MISSING_CODE.fullmatch(normalized(value)))


def missing_code_text(subject: str, name: Any, codes: list[str], rows: int, tail: str = "") -> str:
    """The message about labels such as "." that look like missing values, with both fixes."""
    masked = f"COLUMN.mask(COLUMN.isin({codes!r}))"
    declared = "COLUMN.astype('category')"
    return (
        f"{subject} has the label {listing(codes)}, which looks like a missing value{tail}. "
        f"If it means missing, mask it, which {row_loss_phrase(rows)}{column_fix(name, masked)}\n"
        f"If it is a real label{column_fix(name, declared)}"
    )


def refuse_missing_codes(role: str, name: Any, labels: pd.Index, counts: Array) -> None:
    """Refuse labels such as "n/a", which would turn the missing values into a group."""
    if labels.dtype.kind != "O":
        return
    is_code = [is_missing_code(label) for label in labels]
    if any(is_code):
        codes = labels[is_code].unique().tolist()
        rows = int(counts[is_code].sum())
        raise ValueError(missing_code_text(f"The {role} {name!r}", name, codes, rows))
