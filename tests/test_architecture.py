"""Imports point one way, and clients keep to the public interface."""

import ast
import graphlib

from support import ROOT

PACKAGE = ROOT / "src" / "malliax"
#: Each floor imports only from itself and from those before it. A name is a package of `malliax`.
FLOORS = [
    *("_version", "_core", "laws", "results", "paths"),
    *("engine.run", "engine.request", "engine.facts", "engine.plan"),
    *("methods", "importance", "api", "models"),
]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("malliax"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("malliax."))


def height(name):
    return next(i for i, floor in enumerate(FLOORS) if f"{name}.".startswith(f"malliax.{floor}."))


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


def sources(*folders, without=()):
    for folder in folders:
        for file in (PACKAGE / folder).rglob("*.py"):
            if not set(file.relative_to(PACKAGE).parts) & set(without):
                yield file


def words(file):
    """The identifiers and string constants of a module."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        yield from (x for x in vars(node).values() if isinstance(x, str))


def test_a_sampler_knows_no_process_or_law():
    for file in sources("engine/run", without=("batch.py",)):
        for name in imports(file):
            assert not name.startswith(("malliax.laws", "malliax.paths.model")), file.name
            assert name.startswith("malliax.paths.processes.draw.") or ".processes." not in name, (
                file.name
            )


def test_an_estimator_knows_neither_sampler_nor_process():
    hidden = ("malliax.paths.processes", "malliax.paths.realise", "malliax.importance")
    for file in sources("methods", "engine/plan", without=("quantiles",)):
        names = set(imports(file)) - {"malliax.paths.processes.draw.OutOfRoom"}
        assert not [name for name in names if name.startswith(hidden)], file.name
        assert "malliax.engine.run.sampler.Sampler" not in set(imports(file)), file.name
        assert not {"draws", "_draw"} & set(words(file)) or file.stem == "pilot", file.name


def test_only_processes_know_their_kinds():
    kinds = {"is_clocked", "Hawkes", "TelegraphPoisson"}
    for file in sources(".", without=("processes", "models", "__init__.py")):
        assert not kinds & set(words(file)), file.name


def test_groups_of_coordinates_are_not_spelt_out():
    for file in sources("engine/facts", "engine/plan", "methods", "importance", "api"):
        tree = ast.parse(file.read_text("utf-8"))
        constants = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert not constants & {"times", "marks", "latent"}, file.name


def test_clients_use_only_public_names():
    for folder in ("paper_repro", "benchmarks"):
        for file in (ROOT / folder).glob("*.py"):
            for name in imports(file):
                assert name.rpartition(".")[0] in ("malliax", "malliax.models"), (file.name, name)


def test_no_module_imports_anothers_private_name():
    for file in PACKAGE.rglob("*.py"):
        names = [name for name in imports(file) if name.rpartition(".")[2].startswith("_")]
        modules = {file.stem for file in PACKAGE.rglob("_*.py")}
        assert {name.rpartition(".")[2] for name in names} <= modules | {"__version__"}, file.name
