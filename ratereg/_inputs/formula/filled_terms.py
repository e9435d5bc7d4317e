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
    if factor.code is None:
        name = quote(factor.name)
        # With one kind of quotation mark, the code can be shown as a string without escapes.
        value = json.dumps(zero) if '"' in name else repr(zero)
        return f"{name}.fillna({value})"
    tree = _unwrapped(ast.parse(factor.code, mode="eval").body)
    names = [quote(column) for column in factor.columns]
    code = _with_names(ast.unparse(tree), names)
    if _is_condition(tree, negations=False):
        return f"I({code}).fillna(0)"
    if len(factor.columns) == 1 and _is_condition(tree, negations=True):
        # pandas makes ``x != 0`` true where x is blank, which leaves nothing for fillna() to fill.
        return f"I({names[0]}.notna() & ({code}))"
    if _is_sum(tree):
        # Filling in the sum would lose the other parts of a row in which one part is blank.
        filled = [
            f"{name}.fillna(0)" if column in blank else name
            for column, name in zip(factor.columns, names, strict=True)
        ]
        return f"I({_with_names(ast.unparse(tree), filled)})"
    if len(factor.columns) == 1 and _is_arithmetic(tree):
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


def _is_sum(node: ast.expr) -> bool:
    """Whether the code adds up columns."""
    match node:
        case ast.BinOp(a, ast.Add() | ast.Sub(), b):
            return all(_is_column(part) or _is_sum(part) for part in (a, b))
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
