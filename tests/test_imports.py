"""Imports run one way, those within functions and for type checking included."""

import ast
import graphlib

from launch import ROOT

# From the bottom up. A package may use those before it, but not one beside it.
LAYERS = "errors problem runtime readers,fem solids stokes control unsteady multilevel optimise reduced,forward"
ORDER = [layer.split(",") for layer in f"{LAYERS} measured results api studies cli __main__".split()]
HEIGHT = {package: height for height, packages in enumerate(ORDER) for package in packages}
FOR_RESULTS = ("pstokes.errors", "pstokes.problem", "pstokes.runtime", "pstokes.results", "pstokes.fem.lines")
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "pstokes").rglob("*.py")
}


def imported(module, for_types=True):
    found, pending = set(), [ast.parse(FILES[module].read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in FILES else node.module for name in names}
        elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending += ast.iter_child_nodes(node)
    return found


def package(module):
    return module.split(".")[1]


def test_a_package_uses_only_those_below_it():
    wrong = []
    for module in FILES.keys() - {"pstokes"}:
        for other in imported(module) & FILES.keys() - {"pstokes"}:
            if package(module) == "results":
                allowed = other.startswith(FOR_RESULTS)
            else:
                allowed = package(other) == package(module) or HEIGHT[package(other)] < HEIGHT[package(module)]
            wrong += [f"{module} imports {other}"] * (not allowed)
    assert not sorted(wrong)


def test_no_modules_form_a_cycle():
    graphlib.TopologicalSorter({module: imported(module) & FILES.keys() for module in FILES}).prepare()


def test_problems_readers_and_results_need_neither_petsc_nor_mpi():
    pending = [
        module for module in FILES if module == "pstokes" or package(module) in ("problem", "readers", "results")
    ]
    reached = set(pending)
    while pending:
        module = pending.pop()
        names = imported(module, for_types=False)
        assert not [name for name in names if name.startswith(("petsc4py", "mpi4py"))], module
        new = (names | {module.rpartition(".")[0]}) & FILES.keys() - reached
        reached |= new
        pending += new
