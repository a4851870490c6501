"""Imports follow the layers of docs/architecture.md, and the reference is complete."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pyomo_mjls"
LAYERS = [
    "support",
    "backends",
    "problem",
    "conic",
    "scenario_tree",
    "closed_loop",
    "policies",
    "control",
    "worst_case",
    "methods",
    "specifications",
    "pyomo_internals",
    "solvers",
    "components",
    "kernel",
    "riccati",
    "workflows",
]
RANKS = {layer: rank for rank, layer in enumerate(LAYERS)}
METHODS = sorted(path.parent.name for path in PACKAGE.glob("methods/*/design"))
PUBLIC = {"_replace", "_asdict", "_fields", "_exit"}  # of named tuples and of os


def imports(layer):
    """Yield each file of a layer with the full name of each thing that it imports, anywhere."""
    for path in [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]:
        file = path.relative_to(ROOT)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                module = resolve_name(relative, ".".join(file.parent.parts))
                yield from ((file, f"{module}.{alias.name}") for alias in node.names)


def own_imports(layer):
    """Yield the imports from this package, each with its rank. The top level ranks highest."""
    for file, name in imports(layer):
        package, _, rest = name.partition(".")
        if package == "pyomo_mjls":
            yield file, name, RANKS.get(rest.partition(".")[0], len(RANKS))


def test_every_module_is_in_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {"__init__", *RANKS}


@pytest.mark.parametrize("layer", RANKS)
def test_imports_run_downward(layer):
    assert not [(file, name) for file, name, rank in own_imports(layer) if rank > RANKS[layer]]


@pytest.mark.parametrize(
    "layer", [layer for layer in RANKS if RANKS[layer] < RANKS["pyomo_internals"]]
)
def test_lower_layers_do_not_import_pyomo(layer):
    assert not [(file, name) for file, name in imports(layer) if name.split(".")[0] == "pyomo"]


def test_solvers_know_no_control_theory():
    below = range(RANKS["problem"], RANKS["pyomo_internals"])
    names = [name for _, name, rank in own_imports("solvers") if rank in below]
    assert not names


def test_no_import_cycles():
    def module(file):
        return ".".join(file.with_suffix("").parts).removesuffix(".__init__")

    modules = {module(path.relative_to(ROOT)) for path in PACKAGE.rglob("*.py")}
    graph = nx.DiGraph(
        (module(file), name if name in modules else name.rpartition(".")[0])
        for layer in RANKS
        for file, name, _ in own_imports(layer)
    )
    assert not next(nx.simple_cycles(graph), None)


@pytest.mark.parametrize("method", METHODS)
def test_no_design_reads_a_check(method):
    assert not [name for _, name in imports(f"methods/{method}/design") if ".check." in name]


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"envelopes", "cells"}))
def test_the_checks_of_the_sweeps_read_no_design(method):
    assert not [name for _, name in imports(f"methods/{method}/check") if ".design." in name]


def files_that_match(pattern):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(pattern, path.read_text(encoding="utf-8"))
    }


def test_few_files_ask_whether_the_horizon_is_infinite():
    asks = r"is_endless|horizon (==|!=|<) (np|math)\.inf|(if|not) [\w.]+\.(recurring|cycle|once):"
    assert len(files_that_match(asks)) <= 12


def test_only_the_chain_and_the_tree_read_the_transition_matrix():
    readers = files_that_match(r"\.transition\b|chain\.(lower|upper)\b")
    assert {name.rpartition("/")[0] for name in readers} == {"problem/chain", "scenario_tree"}


def test_the_paths_in_the_architecture_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+(?:/|\.py))`", page)
    assert not [
        name
        for name in named
        if not any(PACKAGE.rglob(name.rstrip("/"))) and not (ROOT / name).exists()
    ]


def test_no_function_holds_a_tolerance_without_a_name():
    bare = [
        (path.name, node.lineno)
        for path in PACKAGE.rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, float)
        and 0 < node.value < 1e-2
    ]
    assert not bare


def test_the_tests_mirror_the_source():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {folder for folder in folders if not (PACKAGE / folder).is_dir()} == {Path("examples")}


def test_no_module_name_begins_with_an_underscore():
    assert {path.name for path in PACKAGE.rglob("_*.py")} == {"__init__.py"}


@pytest.mark.parametrize("layer", sorted(RANKS.keys() - {"pyomo_internals"}))
def test_private_names_stay_in_the_module_that_defines_them(layer):
    strays = []
    for path in [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        defined = {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
        defined |= {n.id for n in nodes if isinstance(n, ast.Name)}
        reads = [n for n in nodes if isinstance(n, ast.Attribute) and re.match("_[^_]", n.attr)]
        defined |= {n.attr for n in reads if getattr(n.value, "id", None) in ("self", "cls")}
        strays += [(path.name, n.attr) for n in reads if n.attr not in defined | PUBLIC]
    assert not strays


def test_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: pyomo_mjls\.(\S+)$", page, re.MULTILINE))
    assert not {*mj.__all__, "kernel"} - listed


def test_every_component_has_a_kernel_twin():
    exports = {name: getattr(mj, name) for name in mj.__all__}
    components = {n for n, x in exports.items() if isinstance(x, type) and issubclass(x, pyo.Block)}
    assert components == set(mjk.__all__)
