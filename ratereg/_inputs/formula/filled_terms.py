"""Write the code for a term in which a blank counts as zero, for messages to suggest."""

import ast
import json
import re
from collections.abc import Collection, Hashable

from .factors import Factor
from .missing_values import columns_in
from .parsing import quote


def with_blanks_as_zero(factor: Factor, blank: Collection[Hashable], zero: object) -> str | None:
    """The factor's code with the ``blank`` columns filled in; None if no code is surely right.

    ``zero`` is the value that stands for zero in a plain column, such as "No".
    """
    names = [quote(column) for column in factor.columns]
    tree = _unwrapped(ast.parse(factor.code or "_column0", mode="eval").body)
    if _is_column(tree):
        (name,) = names
        # With one kind of quotation mark, the code can be shown as a string without escapes.
        value = json.dumps(zero) if '"' in name else repr(zero)
        return f"{name}.fillna({value})"
    code = _with_names(ast.unparse(tree), names)
    if len(names) == 1:
        if _is_condition(tree, negations=False) or (_is_arithmetic(tree) and not _is_total(tree)):
            return f"I({code}).fillna(0)"
        if _is_condition(tree, negations=True):
            # pandas makes ``x != 0`` true where x is blank, which leaves fillna() nothing to fill.
            return f"I({names[0]}.notna() & ({code}))"
    if _is_total(tree):
        # Filling in the result would lose the other parts of a row in which one part is blank.
        filled = [
            f"{name}.fillna(0)" if column in blank else name
            for column, name in zip(factor.columns, names, strict=True)
        ]
        return f"I({_with_names(ast.unparse(tree), filled)})"
    if _is_condition(tree, negations=False) and _tests_columns_apart(tree):
        return f"I({code}).fillna(0)"
    return None


def _unwrapped(node: ast.expr) -> ast.expr:
    """The code without ``I()``, and without a step that only turns a condition into 1 and 0."""
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            return _unwrapped(inner)
        case (
            ast.Call(ast.Attribute(inner, "astype"), [ast.Name("int" | "float")])
            | ast.Call(
                ast.Attribute(ast.Name(), "where"), [inner, ast.Constant(1), ast.Constant(0)]
            )
            | ast.BinOp(inner, ast.Mult(), ast.Constant(1))
        ) if _is_condition(inner, negations=True):
            return inner
    return node


def _with_names(code: str, names: list[str]) -> str:
    """Replace the columns' placeholders."""
    return re.sub(r"\b_column(\d+)", lambda match: names[int(match[1])], code)


def _is_condition(node: ast.expr, negations: bool) -> bool:
    """Whether the code compares columns. Without ``negations``, a blank cannot make it true."""
    match node:
        case ast.BinOp(a, ast.BitAnd() | ast.BitOr(), b):
            return _is_condition(a, negations) and _is_condition(b, negations)
        case ast.UnaryOp(ast.Invert(), operand):
            return negations and _is_condition(operand, negations)
        case ast.Compare(a, [operator], [b]):
            is_allowed = negations or not isinstance(operator, ast.NotEq)
            return is_allowed and _is_arithmetic(a) and _is_arithmetic(b)
        case ast.Call(ast.Attribute(ast.Name() as owner, "isin" | "between")):
            return _is_arithmetic(owner)
    return False


def _tests_columns_apart(node: ast.expr) -> bool:
    """Whether each comparison in a condition reads one column, and is surely false for a blank."""
    match node:
        case ast.BinOp(a, ast.BitAnd() | ast.BitOr(), b):
            return _tests_columns_apart(a) and _tests_columns_apart(b)
        case ast.Compare(_, [ast.Eq() | ast.LtE()], [ast.Constant(0)]) | ast.Compare(
            _, [ast.Lt()], [ast.Constant(1)]
        ):
            # This may be meant to hold where the column is blank.
            return False
    return len(columns_in(node)) == 1


def _is_total(node: ast.expr) -> bool:
    """Whether the code adds up columns or takes their maximum, or tests that this is large."""
    match node:
        case ast.Compare(total, [ast.Gt() | ast.GtE()], [ast.Constant(int() | float())]):
            # A difference may be one of dates, in which a blank is not zero.
            subtracts = any(isinstance(part, ast.Sub) for part in ast.walk(total))
            return _is_total(total) and not subtracts
        case ast.BinOp(a, ast.Add() | ast.Sub() | ast.BitOr(), b) | ast.Call(
            ast.Attribute(ast.Name("np"), "maximum" | "fmax" | "logical_or"), [a, b], []
        ):
            return all(_is_column(part) or _is_total(part) for part in (a, b))
    return False


def _is_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and bool(columns_in(node))


def _is_arithmetic(node: ast.expr) -> bool:
    """Whether the code is known to pass on the missing values of its columns."""
    match node:
        case ast.BinOp(a, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), b):
            return _is_arithmetic(a) and _is_arithmetic(b)
        case ast.Call(ast.Attribute(owner, "clip" | "abs" | "round")) if columns_in(owner):
            return _is_arithmetic(owner)
    return _is_column(node) or not columns_in(node)
