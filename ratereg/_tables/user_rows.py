"""The rows that the user adds to a table with ``rows=``."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._render.document import Document, Entry, Row, integer, number
from .options import TableOptions


def _entry(value: Any, options: TableOptions) -> Entry:
    if value is None:
        return ""
    if pd.api.types.is_bool(value):
        return options.labeller("Yes" if value else "No")
    if isinstance(value, numbers.Integral):
        return integer(int(value))
    if isinstance(value, numbers.Real):
        return number(float(value), options.formats.digits.of_others())
    return options.labeller.user_text(value)


def with_user_rows(document: Document, rows: Any, options: TableOptions) -> Document:
    """Append the user's rows to the table, under a rule unless the table has a foot already."""
    if rows is None:
        return document
    if not isinstance(rows, Mapping):
        example = "{'Sample': ['All', 'Girls']}"
        raise ValueError(f"rows must be a dict from headings to entries, such as {example}.")
    (grid,) = document.grids
    width = len(grid.align) - 1
    all_rows = list(grid.rows)
    for heading, given in rows.items():
        values = list(given) if pd.api.types.is_list_like(given) else [given] * width
        if len(values) != width or isinstance(given, Mapping):
            raise ValueError(
                f"rows= must give {heading!r} a list with one entry for each of the {width} "
                "columns, or a single entry for all of them. None leaves a cell empty."
            )
        entries = [options.labeller.user_text(heading), *(_entry(v, options) for v in values)]
        all_rows.append(Row(entries, rule=not any(row.rule for row in all_rows)))
    return replace(document, grids=[grid._replace(rows=all_rows)])
