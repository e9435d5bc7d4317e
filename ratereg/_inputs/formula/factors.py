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

_R_EQUIVALENTS = {
    "factor": "C()",
    "poly": "x + I(x**2), and so on",
    "ifelse": "np.where()",
    "Surv": "the time alone, and call fit_survival() with event=",
}


@dataclass(frozen=True)
class Factor:
    """A column, or a Python expression of columns.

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
    is_wrapped : bool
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
    is_wrapped: bool = False
    parts: tuple["Factor", ...] = ()

    def __hash__(self) -> int:
        return hash((self.code, self.columns))

    @property
    def title(self) -> str:
        """The factor's name without a surrounding ``C()``."""
        return str(self.columns[0]) if self.is_wrapped else self.name

    @property
    def required(self) -> list[Any]:
        """The columns that must be observed in a row for the factor to have a value."""
        return [column for column in self.columns if column not in self.nullable]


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
    """Replaces columns by placeholders, and looks up other names in the caller's scope."""

    def __init__(self, columns: Columns, environment: Mapping[str, Any]) -> None:
        self.columns, self.environment = columns, environment
        self.used: dict[Any, int] = {}
        self.scope: dict[str, Any] = {}

    def _placeholder(self, column: Any) -> ast.Name:
        return ast.Name(f"_column{self.used.setdefault(column, len(self.used))}", ast.Load())

    def _look_up(self, name: str, accept: Callable[[Any], bool]) -> bool:
        shared = {"np": np, "pd": pd, **patsy_adapter.HELPERS}
        for source in (self.environment, shared, vars(builtins)):
            if name in source and accept(source[name]):
                self.scope[name] = source[name]
                return True
        return False

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if self.columns.find(node.id) is None and self._look_up(node.id, lambda _: True):
            return node
        return self._placeholder(self.columns.require(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = getattr(node.value, "id", "")
        is_module = self._look_up(name, lambda value: isinstance(value, types.ModuleType))
        return node if is_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return self._placeholder(self.columns.require(name))
            case ast.Call(ast.Name("Q"), [ast.Name(v)]) if isinstance(self.environment.get(v), str):
                return self._placeholder(self.columns.require(self.environment[v]))
            case ast.Call(ast.Name("Q")):
                raise ValueError('Q() takes the name of a column in quotes, as in Q("first year").')
            case ast.Call(ast.Name("C" | "I" as name)):
                self.scope[name] = categorical if name == "C" else patsy_adapter.HELPERS["I"]
            case ast.Call(ast.Name(name)) if not self._look_up(name, callable):
                equivalent = _R_EQUIVALENTS.get(name, f"np.{name}()" if hasattr(np, name) else "")
                raise ValueError(
                    f"The formula calls {name}(), which is not defined where the model is built. "
                    + (f"Write {equivalent}." if equivalent else "Define or import it.")
                )
        node.func = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        node.args, node.keywords = ([*map(self.visit, part)] for part in (node.args, node.keywords))
        return node


def compile_factor(code: str, columns: Columns, environment: Mapping[str, Any]) -> Factor:
    """Parse a factor's code, and find the columns and the caller's variables that it uses."""
    # A lone name needs no quoting, even with dots (as in R) or if it is a keyword such as "class".
    if all(part.isidentifier() for part in code.split(".")):
        column = columns.find(code) if "." in code else columns.require(code)
        if column is not None:
            return column_factor(column)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f"{code!r} in the formula is neither a column nor Python code.") from None
    name, names = ast.unparse(tree), _NameResolver(columns, environment)
    if any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree)):
        raise ValueError(f"{name} has a lambda or a comprehension. Define a function and call it.")
    tree, used = names.visit(tree), tuple(names.used)
    for key, value in names.scope.items():
        # A caller's array has no index, so its rows cannot be checked against those of the data.
        array_length = isinstance(value, list | np.ndarray) and np.iterable(value) and len(value)
        is_function = callable(value) or isinstance(value, types.ModuleType)
        if (array_length and array_length == len(columns.index)) or not (used or is_function):
            raise ValueError(
                f"{key!r} in {name} is not a column of the data, and a variable cannot be used in "
                f"place of a column: add it to the data first. {columns.advice(key)}"
            )
    if not used:
        raise ValueError(f"{name} uses no column of the data. Remove it.")
    if isinstance(tree, ast.Name):
        return column_factor(used[0])
    rules: Any = (frozenset(used[k] for k in rule) for rule in missing_rules(tree))
    is_c_call = getattr(getattr(tree, "func", None), "id", "") == "C"
    wrapped = is_c_call and any(isinstance(first, ast.Name) for first in tree.args[:1])
    factor = Factor(name, used, "covariate", ast.unparse(tree), names.scope, *rules)
    return replace(factor, is_wrapped=wrapped)
