"""Rules for the source as a whole: the direction of imports, and what it may not rest on."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = ["opvar", "pde", "galerkin"]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
TREES = {module: ast.parse(text) for module, text in SOURCES.items()}


def imports(module):
    """The dotted name of everything that a module imports: at the top, in a function, or for typing."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_modules(module):
    return {name if name in SOURCES else name.rpartition(".")[0] for name in imports(module)} & SOURCES.keys()


IMPORTS = {module: own_modules(module) for module in SOURCES}


def matching(pattern, within=""):
    return [name for name, text in SOURCES.items() if name.startswith(within) and re.search(pattern, text)]


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_one_way(package):
    later = {*PACKAGES[PACKAGES.index(package) + 1 :], "tests", "benchmarks", "pickle"}
    own = (module for module in SOURCES if module.partition(".")[0] == package)
    assert [(m, name) for m in own for name in imports(m) if name.partition(".")[0] in later] == []


def test_there_is_no_circle_of_imports():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == SOURCES.keys()


def test_no_method_imports_from_another():
    def method(module):
        return module.split(".")[2] if module.startswith("galerkin.methods.") else None

    pairs = ((user, used) for user in filter(method, IMPORTS) for used in filter(method, IMPORTS[user]))
    assert [pair for pair in pairs if method(pair[0]) != method(pair[1])] == []


def test_the_checker_imports_no_search():
    reached, waiting = set(), [module for module in SOURCES if module.startswith("opvar.checker")]
    while waiting:
        reached.add(module := waiting.pop())
        waiting += IMPORTS[module] - reached
    assert len(reached) > 1
    assert [module for module in reached if module.startswith("opvar.lpi")] == []


def test_pde_does_not_know_the_methods():
    assert matching(r"""method=\\?["'](pie|elements|dual|fractional|sinc|tensor)""", "pde") == []


def test_no_source_can_run_text_as_code():
    assert matching(r"(?<![\w.])(eval|exec)\(|\b(sympify|lambdify|parse_expr)\b") == []


def test_nothing_depends_on_the_platform_or_changes_the_warning_filters():
    assert matching(r"longdouble|float128|catch_warnings") == []


def test_no_private_name_of_a_library_is_imported():
    foreign = ((m, name) for m in SOURCES for name in imports(m) if name.partition(".")[0] not in PACKAGES)
    assert [pair for pair in foreign if re.search(r"\._[a-zA-Z]", pair[1])] == []
    assert matching(r"\._(from_args|args|mpf_|mpc_|new_rawargs|prec)\b") == []
