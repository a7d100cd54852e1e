"""Imports point one way, from the later steps to the earlier."""

import ast
import graphlib
import re

from conftest import ROOT

ORDER = ["base", "compiler", "files", "systems", "controllers", "scenario", "solve", "batch", "results", "analysis"]
ORDER += ["cruise", "fitting", "plot", "single_run", "reports", "study", "exporting", "cli", "__main__"]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "mfcjax").rglob("*.py")}


def imported(node):
    """Our modules that this code imports when it runs, within functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names if alias.name.startswith("mfcjax."))
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0
        for alias in node.names if node.module.startswith("mfcjax") else ():
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in MODULES or node.module == "mfcjax" else node.module
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


IMPORTS = {name: set(imported(ast.parse(path.read_bytes()))) for name, path in MODULES.items()}
del IMPORTS["mfcjax.__init__"]


def step(module):
    return ORDER.index(module.split(".")[1])


def test_no_module_imports_against_the_flow():
    against = [(name, other) for name, others in IMPORTS.items() for other in others if step(other) > step(name)]
    assert against == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises CycleError


def test_the_compiler_knows_nothing_of_the_rest():
    used = {other for name, others in IMPORTS.items() if name.startswith("mfcjax.compiler.") for other in others}
    assert {other for other in used if not other.startswith("mfcjax.compiler")} == {"mfcjax.base.jax_internals"}


def test_the_compiler_has_no_circle_even_for_its_types():
    def named(path):
        return {node.module for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)}

    ours = {name: IMPORTS[name] | named(path) for name, path in MODULES.items() if name.startswith("mfcjax.compiler.")}
    graphlib.TopologicalSorter(
        {name.removesuffix(".__init__"): used - {name.rpartition(".")[0]} for name, used in ours.items()}
    ).prepare()


def test_only_one_module_imports_names_that_jax_may_move():
    unstable = re.compile(
        r"\b(jax\.(_src|core|extend|interpreters|experimental|custom_derivatives)|(equinox|eqx)\.internal)\b"
    )
    users = [name for name, path in MODULES.items() if unstable.search(path.read_text(encoding="utf-8"))]
    assert users == ["mfcjax.base.jax_internals"]
