"""Imports go one way, and only the command line prints or exits."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import afieti_mpi

ROOT = Path(afieti_mpi.__file__).parent
LAYERS = [
    *("base", "splines", "geometry", "physics", "problem", "mesh", "parallel"),
    *("kernels", "fem", "operators", "constraints", "results", "solvers", "discrete"),
    *("analysis", "api", "cli", "__main__"),
]
SERIAL = {
    "base",
    "splines",
    "geometry",
    "physics",
    "problem",
    "mesh",
    "kernels",
    "fem",
    "operators",
}


def nodes_of(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        for node in ast.walk(ast.parse(path.read_text())):
            yield package, node


def imports_of(layer):
    for package, node in nodes_of(layer):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_every_module_is_in_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    imports = list(imports_of(layer))
    ours = {name[1] for name in imports if name[0] == "afieti_mpi"} - {"__version__"}
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in SERIAL:
        assert not {name[0] for name in imports} & {"mpi4py", "petsc4py"}


def test_the_library_neither_prints_nor_exits_nor_runs_text():
    for layer in LAYERS[: LAYERS.index("cli")]:
        calls = {ast.unparse(n.func) for _, n in nodes_of(layer) if isinstance(n, ast.Call)}
        assert not calls & {"print", "exit", "sys.exit", "os._exit", "eval", "exec"}, layer
        assert not [call for call in calls if call.endswith(".Abort")], layer


def test_every_public_name_is_our_own():
    for name in afieti_mpi.__all__:
        assert getattr(afieti_mpi, name).__module__.startswith("afieti_mpi."), name


def modules():
    """Yield each module's dotted name, its package and its syntax tree."""
    for path in sorted(ROOT.rglob("*.py")):
        *package, stem = path.relative_to(ROOT.parent).with_suffix("").parts
        name = ".".join(package if stem == "__init__" else [*package, stem])
        yield name, ".".join(package), ast.parse(path.read_text())


def imported(package, tree):
    """Yield the module and the name of each relative import, also those inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((module, alias.name) for alias in node.names)


def test_no_modules_import_each_other_in_a_cycle():
    trees = {name: (package, tree) for name, package, tree in modules()}
    graph = {
        name: {f"{m}.{n}" if f"{m}.{n}" in trees else m for m, n in imported(*source)}
        for name, source in trees.items()
        if name != "afieti_mpi"
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)  # a cycle raises


def test_no_layer_uses_the_private_names_of_another():
    defined, used = {layer: set() for layer in LAYERS}, []
    for name, package, tree in modules():
        if (layer := [*name.split("."), ""][1]) not in defined:
            continue
        for module, item in imported(package, tree):
            foreign = [*module.split("."), layer][1] != layer
            assert not (foreign and item.startswith("_")), f"{name} imports {item}"
        for node in ast.walk(tree):
            match node:
                case ast.FunctionDef(name=word) | ast.Name(id=word) | ast.keyword(arg=word):
                    defined[layer].add(word)
                case ast.Attribute(attr=word, value=ast.Name(id="self" | "cls")):
                    defined[layer].add(word)
                case ast.Attribute(attr=word) if re.fullmatch(r"_[^_].*", word):
                    used.append((layer, name, word))
    allowed = {"_exit", "_replace", "_asdict", "_fields"}  # public names of the standard library
    assert [use for use in used if use[2] not in defined[use[0]] | allowed] == []


def test_only_the_physics_the_tables_and_the_kernels_know_the_lame_constants():
    for layer in set(LAYERS) - {"physics", "problem", "kernels"}:
        words = {getattr(n, key, "") for _, n in nodes_of(layer) for key in ("id", "attr", "arg")}
        assert not [word for word in words if "lame" in str(word).lower().split("_")], layer


def test_the_layers_that_compute_see_only_a_ranks_local_mesh():
    for layer in LAYERS[LAYERS.index("parallel") : LAYERS.index("discrete")]:
        whole = ("mesh.planning.plan.", "mesh.distribution.", "geometry.model.")
        assert not [n for n in imports_of(layer) if ".".join(n[1:]).startswith(whole)], layer


def test_no_class_name_has_two_meanings():
    trees = [tree for _, _, tree in modules()]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
