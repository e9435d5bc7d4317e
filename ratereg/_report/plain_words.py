"""Write a term of a formula for a paper, as in "log income" for ``np.log(income)``."""

import ast
import re
from collections.abc import Callable

Label = Callable[[str], str]

_OPERATORS: dict[type, str] = {
    ast.Eq: " = ", ast.NotEq: " ≠ ", ast.Lt: " < ", ast.LtE: " ≤ ", ast.Gt: " > ", ast.GtE: " ≥ ",
    ast.Add: " + ", ast.Sub: " − ", ast.Mult: " × ", ast.Div: "/", ast.Pow: "^",
    ast.BitAnd: " and ", ast.BitOr: " or ",
}  # fmt: skip
_POWERS = {2: " squared", 3: " cubed"}
# The words before and after a function's first argument, or a method's object.
_FUNCTIONS = {
    **dict.fromkeys(["I", "C", "center", "standardize", "scale", "astype", "strip"], ("", "")),
    **dict.fromkeys(["bs", "cr", "cc"], ("a spline in ", "")),
    **dict.fromkeys(["log", "log2", "log10"], ("log ", "")),
    **dict.fromkeys(["notna", "notnull"], ("", " observed")),
    **dict.fromkeys(["isna", "isnull", "missing"], ("", " missing")),
    **dict.fromkeys(["cut", "qcut"], ("", " group")),
    "log1p": ("log(1 + ", ")"),
    "sqrt": ("square root of ", ""),
    "abs": ("absolute ", ""),
    "fillna": ("", ""),
}
_MODULES = {"np", "numpy", "pd", "pandas", "math"}


def in_words(term: str, label: Label) -> list[str]:
    """The pieces of a term's text. ``label`` gives the text for a column's name."""
    pieces: list[str] = []
    for factor in _factors(term):
        if pieces:
            pieces.append(" × ")
        pieces += _factor_in_words(factor, label)
    return pieces


def _factors(term: str) -> list[str]:
    """Split an interaction at its colons. A colon next to a space is part of a column's name."""
    factors = [""]
    for piece in re.split(r"(?<=\S):(?=\S)", term):
        is_inside_call = factors[-1].count("(") > factors[-1].count(")")
        if is_inside_call:
            factors[-1] += f":{piece}"
        else:
            factors.append(piece)
    return factors[1:]


def _factor_in_words(factor: str, label: Label) -> list[str]:
    # A column can have a name such as "Weight (kg)", which would parse as a call.
    if not re.match(r"[\w.]+\(", factor):
        return [label(factor)]
    try:
        return _words(ast.parse(factor, mode="eval").body, label)
    except SyntaxError:
        # A name such as x.1 is no Python, so only the wrapper can be removed.
        return [re.sub(r"^I\((.*)\)$", r"\1", factor).replace("==", "=")]


def _words(node: ast.expr, label: Label) -> list[str]:
    match node:
        case ast.Constant(value):
            return [str(value).strip()]
        case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))) if power in _POWERS:
            return [*_operand(base, label), _POWERS[power]]
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
            return [
                *_condition(left, node, label),
                _OPERATORS[type(operator)],
                *_condition(right, node, label),
            ]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            continues_chain = isinstance(left, ast.BinOp) and type(left.op) is type(operator)
            first = _words(left, label) if continues_chain else _operand(left, label)
            return [*first, _OPERATORS[type(operator)], *_operand(right, label)]
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return [*_words(left, label), _OPERATORS[type(comparison)], *_words(right, label)]
        case ast.UnaryOp(ast.Invert(), operand):
            return ["not ", *_operand(operand, label)]
        case ast.Call():
            return _call(node, label)
    return [label(ast.unparse(node))]


def _operand(node: ast.expr, label: Label) -> list[str]:
    """The words for a part of an expression, in parentheses if that part has an operator."""
    if isinstance(node, ast.BinOp | ast.Compare):
        return ["(", *_words(node, label), ")"]
    return _words(node, label)


def _condition(node: ast.expr, whole: ast.BinOp, label: Label) -> list[str]:
    """The words for one side of "and" or "or", which needs parentheses only inside the other."""
    if isinstance(node, ast.BinOp) and type(node.op) is not type(whole.op):
        return _operand(node, label)
    return _words(node, label)


def _call(node: ast.Call, label: Label) -> list[str]:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(column))]):
            return [label(column)]
        case ast.Call(ast.Name(name), [argument, *_]):
            pass
        case ast.Call(ast.Attribute(ast.Name(module), name), [argument, *_]) if module in _MODULES:
            pass
        case ast.Call(ast.Attribute(ast.Attribute(argument, "str"), name)):
            pass
        case ast.Call(ast.Attribute(argument, name)):
            pass
        case _:
            name = ""
    if name not in _FUNCTIONS:
        return [re.sub(r"\b(np|pd)\.", "", ast.unparse(node))]
    before, after = _FUNCTIONS[name]
    inner = _operand(argument, label) if before or after else _words(argument, label)
    return [before, *inner, after]
