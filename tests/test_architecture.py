"""Imports point one way, and clients keep to the public interface."""

import ast
import graphlib

from support import ROOT

PACKAGE = ROOT / "src" / "malliax"
LAYERS = [
    *("laws", "events", "processes", "payoffs", "parameters", "model", "binding", "realise"),
    *("results", "sampling", "calculus", "request", "validity", "planning", "estimators"),
    *("entry", "numerics", "models"),
]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("malliax"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("malliax."))


def height(name):
    layer = name.split(".")[1]
    return -1 if layer.startswith("_") else LAYERS.index(layer)


def test_imports_point_down_and_form_no_cycle():
    modules = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): list(imports(file))
        for file in PACKAGE.rglob("*.py")
        if file.stem != "__init__"
    }
    for module, names in modules.items():
        assert all(height(name) <= height(module) for name in names), module
    graph = {
        m: [n if n in modules else n.rpartition(".")[0] for n in ns] for m, ns in modules.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_clients_use_only_public_names():
    for folder in ("paper_repro", "benchmarks"):
        for file in (ROOT / folder).glob("*.py"):
            for name in imports(file):
                assert name.rpartition(".")[0] in ("malliax", "malliax.models"), (file.name, name)


def test_no_module_imports_anothers_private_name():
    for file in PACKAGE.rglob("*.py"):
        names = [name for name in imports(file) if name.rpartition(".")[2].startswith("_")]
        modules = {file.stem for file in PACKAGE.rglob("_*.py")}
        assert {name.rpartition(".")[2] for name in names} <= modules, file.name
