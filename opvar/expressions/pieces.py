"""Find where a formula switches from one smooth piece to the next."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from opvar.expressions.numeric import constant_value, vectorize
from opvar.expressions.trees import holds, nodes

# The functions whose value can jump, and those that only bend.
JUMPS = (sympy.Piecewise, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling, sympy.Mod)
KINKS = (sympy.Abs, sympy.Min, sympy.Max)
_SAMPLES = 16385


def breakpoints(expr: sympy.Basic, symbol: sympy.Symbol, lower: float, upper: float) -> list[float]:
    """Return the points strictly between the limits at which `expr` may jump or bend.

    A switch that also depends on another symbol, as in ``where(x < t, 1, 0)``, has no fixed place
    and is left out.

    >>> x = sympy.Symbol("x")
    >>> breakpoints(abs(x - 1) + sympy.floor(x / 2), x, 0, 5)
    [1.0, 2.0, 4.0]
    """
    if not holds(expr, (sympy.Rel, *JUMPS, *KINKS)):
        return []
    lower, upper = float(lower), float(upper)
    margin = 4e-16 * max(abs(lower), abs(upper)) if np.isfinite(upper) else 0.0
    found = sorted(
        point
        for switch in set(_switches(expr))
        if switch.free_symbols == {symbol}
        for point in _changes(switch, symbol, lower, upper)
    )
    points = [lower]
    for point in found:
        if points[-1] + margin < point < upper - margin:
            points.append(point)
    return points[1:]


def jump_tests(jump: sympy.Basic) -> Sequence[sympy.Basic]:
    """Return what decides where one of the JUMPS jumps: the conditions of pieces, or else its arguments."""
    return [pair.cond for pair in jump.args] if isinstance(jump, sympy.Piecewise) else jump.args


def jumps_in(expr: sympy.Expr, symbol: sympy.Symbol) -> list[sympy.Expr]:
    """Return the parts of `expr` that can jump as the symbol varies."""
    return [jump for jump in expr.atoms(*JUMPS) if any(test.has(symbol) for test in jump_tests(jump))]


def holds_jump(expr: sympy.Basic, symbol: sympy.Symbol) -> bool:
    """Tell whether one of the JUMPS holds the symbol at all, if only in a piece."""
    return any(isinstance(node, JUMPS) and node.has(symbol) for node in nodes(expr))


def _switches(expr: sympy.Basic) -> Iterator[sympy.Expr]:
    """Yield formulas whose sign, or for a floor whose value, tells the pieces apart."""
    for node in expr.atoms(sympy.Rel, *JUMPS, *KINKS):
        if isinstance(node, sympy.Rel | sympy.Min | sympy.Max):
            yield from (first - second for first, second in itertools.combinations(node.args, 2))
        elif isinstance(node, sympy.Mod):
            yield sympy.floor(node.args[0] / node.args[1], evaluate=False)
        elif isinstance(node, sympy.floor | sympy.ceiling):
            yield node
        elif not isinstance(node, sympy.Piecewise):
            yield node.args[0]


def _changes(switch: sympy.Expr, symbol: sympy.Symbol, lower: float, upper: float) -> list[float]:
    offset, rest = switch.as_independent(symbol, as_Add=True)
    slope, rest = rest.as_independent(symbol, as_Add=False)
    if rest == symbol:
        return [float(constant_value(-offset / slope).real)]
    function = vectorize(switch, [symbol])

    def piece(points: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(function(points).real)
        return values if isinstance(switch, sympy.floor | sympy.ceiling) else values >= 0

    grid = np.linspace(lower, min(upper, lower + 1e3) if np.isinf(upper) else upper, _SAMPLES)
    changed = np.flatnonzero(np.diff(piece(grid)))
    left, right = grid[changed], grid[changed + 1]
    before = piece(left)
    for _ in range(64 if changed.size else 0):
        middle = (left + right) / 2
        unchanged = piece(middle) == before
        left, right = np.where(unchanged, middle, left), np.where(unchanged, right, middle)
    return right.tolist()
