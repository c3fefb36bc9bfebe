"""One formula, from text to SymPy."""

import inspect
import re
import traceback
import warnings
from collections.abc import Iterable, Mapping

import attrs
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.builder import Builder
from opvar.expressions.calculus import Parser, scope_for
from opvar.expressions.latex import GREEK
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from opvar.expressions.tokens import StrayCharacterError, quote, tokenize
from opvar.support.console import for_console


def parse_expression(
    text: str,
    names: Mapping[str, sympy.Expr] | None = None,
    *,
    warn: bool = False,
    variables: Iterable[str] = "xs",
) -> sympy.Expr:
    """Read a formula. With `names`, only those may occur; without, each name is a symbol.

    Without `names`, a bracket after one of the `variables` is a product.
    With `warn`, a symbol that was probably meant as something else, such as e in ``e^x``, gives a warning.

    >>> parse_expression("0.1x² − sin(π s)")
    x**2/10 - sin(pi*s)
    """
    builder = Builder(names)
    try:
        tree = _tree(text, builder.names, frozenset(variables))
        formula = builder.formula(tree)
    except ExpressionError as error:
        where = "" if isinstance(error, StrayCharacterError) else f"in {quote(text)}: "
        raise ExpressionError(where + error.cause, error.remedy) from None
    if warn and names is None:
        _warn_of_habits(text, tree)
    return formula


def _tree(text: str, names: Mapping[str, sympy.Expr] | None, variables: frozenset[str]) -> Node:
    if names is None:
        scope = Scope(variables, ("x",), open=True)
    else:
        variables = frozenset(name for name, value in names.items() if getattr(value, "is_Symbol", False))
        constants = frozenset(names) - variables
        scope = Scope(variables, ("x",), declared=constants, constants=constants, conventions=True)
    if (names is None or ("nu" in names and "u" not in names)) and "\n" not in text.replace("\nu", ""):
        text = re.sub(r"\nu(?![^\W_])", r"\\nu", text)  # Python has read the backslash of nu as a line end.
    return formula_tree(text, scope)


def formula_tree(text: str, scope: Scope) -> Node:
    """Return the syntax tree of one formula."""
    tokens, _, latex = tokenize(text, scope.declared)
    while tokens and tokens[-1].text in ("\n", ";"):
        tokens.pop()
    scope = scope_for(tokens, scope, latex)
    parser = Parser(tokens, scope)
    tree = parser.tree()
    # In plain notation, with all its stars, every unknown name of a kernel is a parameter.
    if scope.open and (parser.juxtaposed or latex or scope.mathematica):
        return Parser(tokens, attrs.evolve(scope, conventions=True)).tree()
    return tree


def _warn_of_habits(text: str, tree: Node) -> None:
    parts = list(tree.walk())
    names = {node.value for node in parts if node.kind == "name"}
    powers = [node.operands for node in parts if node[:2] == ("operator", "^")]
    bases = {base.value for base, exponent in powers if base.kind == "name" and exponent.kind != "constant"}
    if re.search(r"γ\s*\(", text):
        _warn(text, "γ(...) is taken as the gamma function; for a product write γ*(...)")
    for name in sorted(names - {"x", "s", "sx", "pi"}):
        product = re.fullmatch(f"(x|s|pi|{'|'.join(GREEK)})(x|s)", name)
        if name in ("e", "E") and name in bases:
            meaning = "for a power of Euler's number write exp(...)"
        elif name in ("i", "I") and "E" not in names - bases:  # E*I is the stiffness of a beam
            meaning = "the imaginary unit is 1j"
        elif name == "Pi" or (product and not product[1].lower().startswith("delta")):
            meaning = f"for the product write {product[1]}*{product[2]}" if product else "the constant is pi"
        else:
            continue
        _warn(text, f"{name} is taken as a parameter; {meaning}")


def _warn(text: str, message: str) -> None:
    warnings.warn(for_console(f"in {quote(text)}: {message}"), UserWarning, stacklevel=_outside_the_library())


def _outside_the_library() -> int:
    """Return the stack level, as seen from the caller, of the first frame that is the user's."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    return next((level for level, name in enumerate(packages) if name not in ("opvar", "pde", "galerkin")), 1)
