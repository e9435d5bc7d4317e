"""The rules of the manual's page on development: what may import what, and plain code."""

import ast
import graphlib
import importlib.util
import re
from functools import cache
from pathlib import Path

import pytest

import ratereg

ROOT = Path(ratereg.__file__).parent
ORDER = [
    "_base",
    "solver",
    "_regression",
    "_methods",
    "_inputs",
    "_fitting",
    "_diagnostics",
    "_estimands",
    "_render",
    "_report",
    "_resampling",
    "_hypotheses",
    "_tables",
    "_results",
    "populations",
    "results",
    "model",
    "_api",
    "typing",
    "__init__",
]
MAY_IMPORT = {part: set(ORDER[: k + 1]) for k, part in enumerate(ORDER)}
MAY_IMPORT["_inputs"] = {"_base", "_inputs"}
MAY_IMPORT["_render"] = {"_base", "_render"}
BRANCHING = (ast.If, ast.IfExp, ast.For, ast.While, ast.ExceptHandler, ast.match_case, ast.Assert)
MAX_BRANCHES = 20
MODULES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("*.py")}


@cache
def nodes(module):
    return list(ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))))


def imported(module):
    """The full names of all that a module imports, also inside functions or for typing alone."""
    package = f"ratereg.{module}".rpartition(".")[0]
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                full = f"{source}.{alias.name}"
                yield full if full.removeprefix("ratereg.") in MODULES else source


def own(module):
    names = (name for name in imported(module) if name.partition(".")[0] == "ratereg")
    return {name.partition(".")[2] or "__init__" for name in names}


def part(module):
    return module.partition(".")[0]


def test_a_part_imports_only_from_earlier_ones():
    forbidden = {
        module: set(map(part, own(module))) - MAY_IMPORT[part(module)] for module in MODULES
    }
    assert {module: parts for module, parts in forbidden.items() if parts} == {}


def test_no_circle():
    graph = {module: own(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)
    assert "_fitting.sample" in graph["model"]


@pytest.mark.parametrize(
    ("library", "parts"),
    [
        ("pandas", set(ORDER[ORDER.index("_inputs") :])),
        ("patsy", {"_inputs"}),
        ("dask", {"_fitting"}),
        ("tabulate", {"_render"}),
    ],
)
def test_a_library_stays_in_its_parts(library, parts):
    users = {part(module) for module in MODULES if library in map(part, imported(module))}
    assert users and users <= parts


def test_reports_see_only_the_estimates():
    used = {name for module in MODULES if part(module) == "_report" for name in own(module)}
    behind = {name for name in used if part(name) in ("_fitting", "_estimands", "solver")}
    assert "_fitting.estimates" in behind
    assert behind <= {"_fitting.estimates", "_fitting.description", "_fitting.measure"}


def test_only_the_public_interface_chooses_an_estimand():
    choosers = {
        part(module)
        for module in MODULES
        for name in own(module)
        if name.startswith("_estimands.") and name != "_estimands.base"
    }
    assert choosers == {"_estimands", "_results", "model", "results", "_api"}


def strings_in_code(module):
    """The module's string constants, without its docstrings."""
    docstrings = {node.value for node in nodes(module) if isinstance(node, ast.Expr)}
    for node in nodes(module):
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        ):
            yield node.value


def test_no_other_part_names_an_estimand():
    words = re.compile(
        r"(?i)first.stage|complier|take-?up|intention|\bbounds|denominator|hazard|RMST"
    )
    # An error about another tool's syntax may show the call of the public function to use instead.
    shows_a_call = re.compile(r"fit_\w+\(")
    naming = {
        part(module)
        for module in MODULES
        for text in strings_in_code(module)
        if words.search(text) and not shows_a_call.search(text)
    }
    assert naming == {"_estimands", "_api", "typing"}


def test_the_folders_of_tests_mirror_the_parts():
    tests = Path(__file__).parents[1]
    folders = {path.parent.relative_to(tests).as_posix() for path in tests.rglob("test_*.py")}
    subpackages = {path.parent.name.lstrip("_") for path in ROOT.glob("*/__init__.py")}
    assert folders == subpackages | {"solver", "populations", "package"}


def branches(function):
    total = 0
    for node in ast.walk(function):
        if isinstance(node, BRANCHING):
            total += 1
        elif isinstance(node, ast.BoolOp):
            total += len(node.values) - 1
        elif isinstance(node, ast.comprehension):
            total += 1 + len(node.ifs)
    return total


def test_no_function_has_many_branches():
    counts = {
        f"{module}.{node.name}": branches(node)
        for module in MODULES
        for node in nodes(module)
        if isinstance(node, ast.FunctionDef)
    }
    assert max(counts.values()) > MAX_BRANCHES / 2
    assert {name: n for name, n in counts.items() if n > MAX_BRANCHES} == {}


def is_private(name):
    of_named_tuples = ("_replace", "_asdict", "_fields", "_field_defaults", "_make")
    return name.startswith("_") and not name.startswith("__") and name not in of_named_tuples


def private_uses(module):
    """The private attributes that a module probes for, or uses without having defined them."""
    defined = set()
    used = set()
    for node in nodes(module):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ("self", "cls", "super()")
            if not is_own:
                used.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            names = [arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)]
            yield from filter(is_private, names)
    yield from filter(is_private, used - defined)


def test_a_private_attribute_is_used_only_where_it_is_defined():
    found = {name for module in MODULES for name in private_uses(module)}
    # These are the interfaces of Python, of IPython, of Dask and of python-docx.
    assert found - {"_repr_html_"} == {"_getframe", "_meta", "_p", "_tbl", "_tc", "_tr"}
