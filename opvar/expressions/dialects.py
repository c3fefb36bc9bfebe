"""The functions and operations of Mathematica, Maple, MATLAB, SymPy and NumPy, as trees of our own."""

from collections.abc import Callable, Sequence

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.syntax import Node, call, integer, operation

MODULES = frozenset(
    {"np", "numpy", "math", "cmath", "sp", "sym", "sympy", "scipy", "special", "jnp", "torch"}
)
NUMERIC_MODULES = MODULES - {"sp", "sym", "sympy"}
CONSTANTS = {"pi": Node("name", "pi"), "Pi": Node("name", "pi"), "I": Node("constant", sympy.I)}
CONSTANTS |= dict.fromkeys("eE", call("exp", integer(1)))
INTEGRALS = frozenset({"int", "Int", "Integral", "integrate", "Integrate", "NIntegrate"})
DERIVATIVES = frozenset({"diff", "Diff", "D", "Derivative"})
# These need the space variables, so the parser writes them out.
LAPLACIANS = frozenset({"Delta", "laplacian", "Laplacian", "laplace", "lap"})
GRADIENTS = frozenset({"grad", "Grad", "gradient"})
DIVERGENCES = frozenset({"div", "Div", "divergence"})

_SUBSTITUTIONS = ("subs", "Subs", "eval")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RENAMED = {
    **{name.capitalize(): name for name in FUNCTION_NAMES - {"where", "float", "gamma"}},
    **{"Arc" + name.capitalize(): "a" + name for name in _TRIGONOMETRIC},
    **{f"Bessel{kind}": f"bessel{kind.lower()}" for kind in "JYIK"},
    **{f"{kind}v": f"bessel{kind}" for kind in "jyik"},
    **dict.fromkeys(("UnitStep", "HeavisideTheta", "step"), "heaviside"),
    **dict.fromkeys(("delta", "dirac", "Dirac"), "DiracDelta"),
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    **dict.fromkeys(("sgn", "signum"), "sign"),
    "AiryAi": "airyai",
    "AiryBi": "airybi",
    "arctan2": "atan2",
    "GAMMA": "gamma",
    "If": "where",
    "maximum": "max",
    "minimum": "min",
    "real": "re",
    "imag": "im",
    "Subs": "subs",
    "eval": "subs",
}
_RENAMED = {name: ours for name, ours in _RENAMED.items() if name not in FUNCTION_NAMES | {"Re", "Im"}}
_FORMULAS: dict[str, tuple[int, Callable[..., Node]]] = {
    **dict.fromkeys(("pow", "power", "Power", "Pow"), (2, lambda base, power: operation("^", base, power))),
    **dict.fromkeys(
        ("dot", "Dot", "matmul"), (2, lambda left, right: operation("*", left, operation("@", right)))
    ),
    "Rational": (2, lambda above, below: operation("*", above, operation("/", below))),
    "square": (1, lambda base: operation("^", base, integer(2))),
    "Boole": (1, lambda condition: call("where", condition, integer(1), integer(0))),
    "array": (1, lambda entries: entries),
    "Matrix": (1, lambda entries: entries),
}
ALIASES = frozenset(
    {*_RENAMED, *_FORMULAS, *INTEGRALS, *DERIVATIVES, *LAPLACIANS, *GRADIENTS, *DIVERGENCES}
    | {"Piecewise", "piecewise", *_SUBSTITUTIONS}
) - {"diff", "subs"}


def translated(name: str, arguments: Sequence[Node]) -> Node:
    """Return a call of integral, subs or one of the ALIASES, other than a derivative, in our own words."""
    if name == "integral" or name in INTEGRALS:
        return _integral(arguments, outermost_first=name.endswith("Integrate"))
    if name in _SUBSTITUTIONS:
        return _substitution(arguments)
    if name.lower() == "piecewise":
        return _piecewise(arguments)
    if name in _FORMULAS:
        count, formula = _FORMULAS[name]
        if len(arguments) != count:
            raise ExpressionError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        return formula(*arguments)
    return call(_RENAMED[name], *arguments)


def _substitution(arguments: Sequence[Node]) -> Node:
    """Read ``subs(f, x, 1)``, and Maple's ``subs(x = 1, f)`` in either order."""
    for body, rule in (arguments, arguments[::-1]) if len(arguments) == 2 else ():
        if sides := equality(rule):
            return call("subs", body, *sides)
    return call("subs", *arguments)


def equality(node: Node) -> tuple[Node, ...]:
    """Return the two sides of ``a = b``, or nothing for another node."""
    inner = node.operands[0] if node[:2] == ("operator", "&") and len(node.operands) == 1 else node
    return inner.operands if inner[:2] == ("operator", "=") else ()


def _integral(arguments: Sequence[Node], outermost_first: bool) -> Node:
    """Read the limits as ``s, 0, 1``, ``(s, 0, 1)``, ``{s, 0, 1}`` or ``s = 0..1``."""
    body, *rest = arguments
    ranges = []
    for node in rest:
        sides = equality(node)
        if sides and sides[1].kind == "list":
            ranges.append((sides[0], *sides[1].operands))
        elif node.kind == "list":
            ranges.append(node.operands)
    if not ranges or len(ranges) < len(rest):
        return call("integral", *arguments)
    for limits in ranges[::-1] if outermost_first else ranges:
        body = call("integral", body, *limits)
    return body


def _piecewise(arguments: Sequence[Node]) -> Node:
    """Mathematica and Maple take 0 where no piece holds, and MATLAB and SymPy no value at all."""
    first = arguments[0]
    if first.kind != "list":
        pairs = list(zip(arguments[1::2], arguments[::2], strict=False))
        rest = arguments[2 * len(pairs) :]
    else:
        nested = all(node.kind == "list" for node in first.operands)
        pieces, rest = (first.operands, arguments[1:]) if nested else (arguments, [])
        if any(piece.kind != "list" or len(piece.operands) != 2 for piece in pieces):
            raise ExpressionError("each piece is a value and a condition", "write where(x < 0.5, 1, 0)")
        pairs = [(piece.operands[0], piece.operands[1]) for piece in pieces]
    result = rest[0] if rest else integer(0)
    for value, condition in reversed(pairs):
        result = value if condition[:2] == ("name", "True") else call("where", condition, value, result)
    return result
