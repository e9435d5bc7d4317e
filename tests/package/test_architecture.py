"""Imports point one way, as the manual's page on development says."""

import ast
import graphlib
import importlib.util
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
]
ORDER += ["populations", "results", "model", "_api", "typing", "__init__"]
MAY_IMPORT = {part: set(ORDER[: k + 1]) for k, part in enumerate(ORDER)}
MAY_IMPORT["_inputs"] = {"_base", "_inputs"}
MODULES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("*.py")}


def imported(module):
    """The full names of all that a module imports, also inside functions or for typing alone."""
    package = f"ratereg.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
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


@pytest.mark.parametrize("module", sorted(MODULES))
def test_a_part_imports_only_from_earlier_ones(module):
    assert set(map(part, own(module))) <= MAY_IMPORT[part(module)]


def test_no_circle():
    graph = {module: own(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)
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


@pytest.mark.parametrize("module", sorted(m for m in MODULES if part(m) == "_report"))
def test_reports_see_only_the_record(module):
    behind = {name for name in own(module) if part(name) in ("_fitting", "_estimands", "solver")}
    assert behind <= {"_fitting.estimates", "_fitting.measure"}
