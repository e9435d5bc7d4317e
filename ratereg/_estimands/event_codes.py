"""The checks that the indicators of events are coded 1 for an event and 0 for anything else."""

import ast
import re
from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, listing, named
from .._inputs.advice.numeric_text import is_number, means_yes
from .._inputs.advice.remedies import BLANK
from .._inputs.formula.parsing import quote
from .._inputs.model_data import ModelData

# Names of columns in which 1 usually stands for no event, as in the CDISC variable CNSR.
_CENSORING_NAME = re.compile(r"(\w+_)?(cnsr|censor(ed|ing)?|alive|survived)(_\w+)?", re.IGNORECASE)


def _column_code(data: ModelData, option: str) -> str:
    """Formula code for an option's values. Digits that are stored as text become numbers."""
    name = data.info.extra[option]
    code = name if "(" in name else quote(name)
    labels = data.extra_text.get(option)
    if labels is not None and any(map(is_number, labels)):
        return f"pd.to_numeric({code})"
    return code


def _option(data: ModelData, value: object) -> str:
    """The argument that makes an event of each row in which the indicator was read as ``value``."""
    code = _column_code(data, "event")
    labels = data.extra_text.get("event")
    if labels is None or any(map(is_number, labels)):
        condition = f"{code} == {value}"
    else:
        spellings = sorted((label for label in labels if means_yes(label) == value), key=str)
        if len(spellings) == 1:
            condition = f"{code} == {spellings[0]!r}"
        else:
            condition = f"{code}.isin({spellings!r})"
    return "event=" + repr(f"I({condition})")


def check_events(data: ModelData) -> None:
    """Refuse an event indicator that has values other than 0 and 1."""
    event = data.extra["event"]
    if ((event == 0) | (event == 1)).all():
        return
    values = np.unique(event).tolist()
    if len(values) > 10:
        advice = "If this is the time, make it the formula's outcome, and pass the indicator here."
    elif set(values) <= {1, 2}:
        advice = (
            "If 2 is the event and 1 is censoring, as in R's survival, pass "
            f"{_option(data, 2)}; if 1 is the event, pass {_option(data, 1)}."
        )
    else:
        advice = f"Pass {_option(data, BLANK)}, with the code of the event in place of the {BLANK}."
        if len(values) > 2:
            competing = f"I({_column_code(data, 'event')} == {BLANK})"
            advice += (
                " If another code is a competing event, such as a transplant before death, "
                f"censoring it overstates the risk. Then pass {_option(data, BLANK)}, "
                f"competing={competing!r}, measure='risk', with that code in the second place."
            )
    raise ValueError(
        f"The event indicator {data.info.extra['event']!r} must be 1 or True for an event and 0 or "
        f"False for censoring, but it has the values {listing(values)}. {advice}"
    )


def read_competing(data: ModelData, is_event: Array) -> Array:
    """The validated mask of the rows that end in a competing event."""
    if "competing" not in data.extra:
        return np.zeros(len(is_event), bool)
    values = data.extra["competing"]
    name = data.info.extra["competing"]
    is_competing = values == 1
    if not (is_competing | (values == 0)).all():
        code = f"I({_column_code(data, 'competing')} == {BLANK})"
        raise ValueError(
            f"The competing event's indicator {name!r} must be 1 or True for a competing event and "
            f"0 or False otherwise, but it has the values {listing(np.unique(values).tolist())}. "
            f"Pass competing={code!r}, with the code of that event in place of the {BLANK}."
        )
    both = is_event & is_competing
    if both.any():
        raise ValueError(
            f"Both the event {data.info.extra['event']!r} and the competing event {name!r} are "
            f"marked in {named('row', data.index[both])}. Mark only the one that came first, and "
            "give its time as the outcome."
        )
    return np.asarray(is_competing)


def _bare_name(node: ast.expr) -> str:
    """The column whose ones the code leaves as they are; empty if the code may do anything else."""
    match node:
        case ast.Name(name):
            return name
        case (
            ast.Call(ast.Name("I"), [inner])
            | ast.Call(ast.Attribute(ast.Name("pd"), "to_numeric"), [inner])
            | ast.Call(ast.Attribute(inner, "fillna" | "astype" | "notna" | "notnull"))
            | ast.BinOp(inner, ast.Mult(), ast.Constant(1))
            | ast.BinOp(ast.Constant(1), ast.Mult(), inner)
        ):
            return _bare_name(inner)
    return ""


def censoring_name_notes(data: ModelData) -> Iterator[Note]:
    """Warn if the event is a column with a name such as "censored", and is not compared."""
    name = data.info.extra["event"]
    column = name
    if not name.isidentifier():
        try:
            column = _bare_name(ast.parse(name, mode="eval").body)
        except SyntaxError:
            # The name is that of a column, with spaces or symbols.
            return
    if _CENSORING_NAME.fullmatch(column):
        message = (
            f"The name of the event indicator {name!r} suggests that 1 stands for censoring. "
            f"If so, the estimate is wrong: pass {_option(data, 0)}. If 1 stands for "
            f"the event, pass {_option(data, 1)} to silence this warning."
        )
        yield Note("censoring indicator", message)
