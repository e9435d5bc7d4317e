"""One factor of a formula, such as ``age`` or ``np.log(age)``, and the look-up of its names."""

import ast
import builtins
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Role, categorical
from ..data.frames import Columns
from . import patsy_adapter
from .missing_values import missing_rules

NO_OFFSET = (
    "A model cannot have an offset. For events per unit of exposure, call fit_ratio() with the "
    "exposure as denominator=."
)
_R_EQUIVALENTS = {
    "factor": "C()",
    "poly": "x + I(x**2), and so on",
    "ifelse": "np.where()",
    "Surv": "the time alone, and call fit_survival() with event=",
}


@dataclass(frozen=True)
class Factor:
    """A column, or a Python expression of columns. An option's factor may also be a number.

    Attributes
    ----------
    code : str or None
        The expression, with ``_column0`` and so on for the columns; None for a plain column.
    scope : dict
        The functions, modules and constants that the expression uses, by name.
    nullable : frozenset
        The columns whose missing values the expression handles, as ``x`` in ``x.fillna(w)``.
    fallbacks : frozenset
        The columns that replace those missing values, as ``w`` in ``x.fillna(w)``.
    avoidable : frozenset
        The other columns that may be missing in a row where pandas still gives a meaningful value.
    is_c_call : bool
        Whether the expression is ``C(column, ...)``.
    parts : tuple of Factor
        For a treatment of several columns, the factors whose combinations are the arms.
    """

    name: str = field(compare=False)
    columns: tuple[Any, ...]
    role: Role = "covariate"
    code: str | None = None
    scope: dict[str, Any] = field(default_factory=dict, compare=False)
    nullable: frozenset[Any] = frozenset()
    fallbacks: frozenset[Any] = frozenset()
    avoidable: frozenset[Any] = frozenset()
    is_c_call: bool = False
    parts: tuple["Factor", ...] = ()

    def __hash__(self) -> int:
        return hash((self.code, self.columns))

    @property
    def title(self) -> str:
        """The factor's name without a surrounding ``C()``."""
        return str(self.columns[0]) if self.is_c_call else self.name

    @property
    def inside_c(self) -> str | None:
        """The column or expression that the factor wraps in ``C()``; None for any other factor."""
        if self.is_c_call:
            return self.title
        if self.code is None:
            return None
        match ast.parse(self.name, mode="eval").body:
            case ast.Call(ast.Name("C"), [wrapped, *_]):
                return ast.unparse(wrapped)
        return None

    @property
    def required(self) -> list[Any]:
        """The columns that must be observed in a row for the factor to have a value."""
        return [column for column in self.columns if column not in self.nullable]


# A term of a formula is the product of its factors, as in ``age:sex``. The intercept has none.
Term = tuple[Factor, ...]


def column_factor(column: Any, role: Role = "covariate") -> Factor:
    """The factor for an untransformed column."""
    return Factor(str(column), (column,), role)


def combination(parts: list[Factor]) -> Factor:
    """The treatment whose arms are the combinations of these factors' labels."""
    if len(parts) == 1:
        return parts[0]
    columns = tuple(dict.fromkeys(column for part in parts for column in part.columns))
    name = f"({', '.join(part.title for part in parts)})"
    return Factor(name, columns, parts=tuple(replace(part, role="label") for part in parts))


class _NameResolver(ast.NodeTransformer):
    """Replaces columns by placeholders, and looks up other names in the caller's scope.

    Attributes
    ----------
    used : dict
        The number of each column's placeholder, in the order in which the columns were met.
    scope : dict
        The value of each name that is not a column.
    """

    def __init__(self, columns: Columns, environment: Mapping[str, Any]) -> None:
        self.columns = columns
        self.environment = environment
        self.used: dict[Any, int] = {}
        self.scope: dict[str, Any] = {}

    def _placeholder(self, name: Any) -> ast.Name:
        """The placeholder for the column of this name, which must exist."""
        column = self.columns.require(name)
        number = self.used.setdefault(column, len(self.used))
        return ast.Name(f"_column{number}", ast.Load())

    def _look_up(self, name: str, accept: Callable[[Any], bool]) -> bool:
        """Put the first acceptable value of a name into `scope`, and say whether there was one."""
        always_available = {"np": np, "pd": pd, **patsy_adapter.HELPERS}
        for source in (self.environment, always_available, vars(builtins)):
            if name in source and accept(source[name]):
                self.scope[name] = source[name]
                return True
        return False

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # A column takes precedence over a variable of the same name.
        if self.columns.find(node.id) is None and self._look_up(node.id, lambda _: True):
            return node
        return self._placeholder(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        # Before a dot, a module takes precedence over a column of the same name.
        if isinstance(node.value, ast.Name) and self._look_up(node.value.id, _is_module):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return self._placeholder(name)
            case ast.Call(ast.Name("Q"), [ast.Name(v)]) if isinstance(self.environment.get(v), str):
                return self._placeholder(self.environment[v])
            case ast.Call(ast.Name("Q")):
                raise ValueError('Q() takes the name of a column in quotes, as in Q("first year").')
            case ast.Call(ast.Name("C")):
                self.scope["C"] = categorical
            case ast.Call(ast.Name("I")):
                self.scope["I"] = patsy_adapter.HELPERS["I"]
            case ast.Call(ast.Name(name)):
                if not self._look_up(name, callable):
                    raise ValueError(_undefined_function_text(name))
            case _:
                node.func = self.visit(node.func)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _is_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType)


def _undefined_function_text(name: str) -> str:
    """The message about an unknown function, with its equivalent if it is from R or NumPy."""
    if name in _R_EQUIVALENTS:
        advice = f"Write {_R_EQUIVALENTS[name]}."
    elif name == "offset":
        advice = NO_OFFSET
    elif hasattr(np, name):
        advice = f"Write np.{name}()."
    else:
        advice = "Define or import it."
    return f"The formula calls {name}(), which is not defined where the model is built. {advice}"


def compile_factor(code: str, columns: Columns, environment: Mapping[str, Any]) -> Factor:
    """Parse a factor's code, and find the columns and the caller's variables that it uses."""
    column = _named_column(code, columns)
    if column is not None:
        return column_factor(column)
    tree = _parse_expression(code)
    name = ast.unparse(tree)
    resolver = _NameResolver(columns, environment)
    tree = resolver.visit(tree)
    used = tuple(resolver.used)
    _refuse_variables_as_columns(name, resolver.scope, columns, uses_columns=bool(used))
    if not used:
        raise ValueError(f"{name} uses no column of the data. Remove it.")
    if isinstance(tree, ast.Name):
        # The code only quotes a column, as in Q("first year").
        return column_factor(used[0])
    rules = missing_rules(tree)
    return Factor(
        name=name,
        columns=used,
        code=ast.unparse(tree),
        scope=resolver.scope,
        nullable=frozenset(used[k] for k in rules.nullable),
        fallbacks=frozenset(used[k] for k in rules.fallbacks),
        avoidable=frozenset(used[k] for k in rules.avoidable),
        is_c_call=_is_wrapped_column(tree),
    )


def _named_column(code: str, columns: Columns) -> Any:
    """The column that a factor's code names by itself, or None if the code is an expression.

    A lone name needs no quoting, even with dots (as in R) or if it is a keyword such as "class".
    """
    if code.isidentifier():
        return columns.require(code)
    if all(part.isidentifier() for part in code.split(".")):
        # If no column has this name, the code is attribute access, as in day.dt.year.
        return columns.find(code)
    return None


def _parse_expression(code: str) -> ast.expr:
    """Parse a factor's code. Syntax that binds names of its own is refused."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f"{code!r} in the formula is neither a column nor Python code.") from None
    if any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree)):
        raise ValueError(
            f"{ast.unparse(tree)} has a lambda or a comprehension. Define a function and call it."
        )
    return tree


def _refuse_variables_as_columns(
    factor_name: str, scope: dict[str, Any], columns: Columns, uses_columns: bool
) -> None:
    """Refuse a caller's variable that stands where a column of the data should.

    Such a variable is either an array as long as the data, which has no index by which to check
    its rows, or any value in a factor that uses no column at all.
    """
    rows = len(columns.index)
    for name, value in scope.items():
        is_array = isinstance(value, list | np.ndarray) and np.iterable(value)
        has_value_per_row = is_array and rows > 0 and len(value) == rows
        is_data = not (callable(value) or _is_module(value))
        if has_value_per_row or (is_data and not uses_columns):
            raise ValueError(
                f"{name!r} in {factor_name} is not a column of the data, and a variable cannot be "
                f"used in place of a column: add it to the data first. {columns.advice(name)}"
            )


def _is_wrapped_column(tree: ast.expr) -> bool:
    """Whether an expression is ``C(column, ...)``."""
    match tree:
        case ast.Call(ast.Name("C"), [ast.Name(), *_]):
            return True
    return False
