"""Advice for a column that is not found because the user read the data's file with wrong options.

In this module, ``wanted`` is the normalized name of the column that was not found.
"""

from typing import Any

import pandas as pd

from ..._base.messages import normalized
from .numeric_text import is_number

# The UTF-8 mark read as Latin-1, the mark itself, and the UTF-16 mark read as Latin-1.
_BYTE_ORDER_MARKS = ("ï»¿", "\ufeff", "ÿþ")


def garbled_header_advice(wanted: str, names: list[Any]) -> str:
    """Advice if the columns' names show a wrong separator or encoding; otherwise empty."""
    header = ",".join(map(str, names))
    if header.lower().startswith("sep="):
        return "The file starts with a 'sep=' line: read it with that sep= and skiprows=1."
    if any(mark in header for mark in _BYTE_ORDER_MARKS):
        return (
            "The first column's name starts with a byte-order mark: read the file with "
            "encoding='utf-8-sig' (or 'utf-16')."
        )
    for separator in (";", "\t", "|", ","):
        if any(wanted in _fields(name, separator) for name in names):
            decimal = ", decimal=','" if separator == ";" else ""
            return (
                f"The header was read as {header[:60]!r}, so the file is separated by "
                f"{separator!r}: read it with pd.read_csv(path, sep={separator!r}{decimal})."
            )
    return ""


def late_header_advice(wanted: str, first_rows: pd.DataFrame) -> str:
    """Advice if the real header is among the first rows of the data; otherwise empty."""
    for row, (label, *values) in enumerate(first_rows.itertuples(name=None)):
        # If the first line is short, pandas puts the leading fields of other lines in the index.
        index_values = label if isinstance(label, tuple) else [label]
        texts = [*index_values, *values]
        if not any(wanted in (normalized(text), *_fields(text, ";")) for text in texts):
            continue
        # A row of data may hold the name as a label. A header has no numbers, and no other row
        # repeats its fields.
        occurrences = sum(normalized(entry) == wanted for entry in first_rows.to_numpy().ravel())
        if occurrences <= 1 and not any(is_number(value) and pd.notna(value) for value in values):
            return (
                "The name occurs in the first rows, so the file has lines above its header: "
                f"read it with pd.read_csv(path, header={row + 1})."
            )
    return ""


def _fields(text: Any, separator: str) -> list[str]:
    """Split text at a separator and normalize the fields; empty if the separator is absent."""
    parts = str(text).split(separator)
    return [normalized(part).strip('"') for part in parts] if len(parts) > 1 else []
