"""Applying an operator on a box to functions, one axis at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np
import sympy
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from opvar.display.figures import shown_once
from opvar.errors import OpvarError
from opvar.expressions import x
from opvar.operators import Opvar
from opvar.scalars import require_values
from opvar.support.extras import require
from opvar.tensors.boxes import Box, Component, box_text, space_text
from opvar.tensors.entries import Table
from opvar.tensors.reading import as_call, to_formula
from opvar.tensors.separation import separated_formula, separated_series

_PLOT_POINTS = 161


@attrs.frozen(eq=False, repr=False)
class BoxFunction:
    """A function on a box: a sum of products of a weight and a function of each axis. Arguments broadcast."""

    domain: Box
    _terms: tuple[tuple[complex, tuple[Callable[[np.ndarray], np.ndarray], ...]], ...]

    def __call__(self, *points: ArrayLike) -> Any:
        if len(points) != len(self.domain):
            raise OpvarError(
                f"this function takes {', '.join(self.domain)}, but got {len(points)} argument(s)"
            )
        for ends, own in zip(self.domain.values(), points, strict=True):
            ends.to_reference(own)
        arrays = [np.asarray(own, dtype=float) for own in points]
        total: np.ndarray = np.zeros(np.broadcast_shapes(*(array.shape for array in arrays)))
        for weight, factors in self._terms:
            total = total + weight * math.prod(f(array) for f, array in zip(factors, arrays, strict=True))
        return total[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the real part, with any axes past the second held at their middles. Return the figure."""
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        names, ends = list(self.domain), [interval.floats for interval in self.domain.values()]
        grids = [np.linspace(*own, _PLOT_POINTS) for own in ends[:2]]
        middles = [sum(own) / 2 for own in ends[2:]]
        values = np.real(self(*np.ix_(*grids), *middles))
        if len(grids) == 1:
            ax.plot(grids[0], values)
        else:
            ax.figure.colorbar(ax.pcolormesh(*grids, values.T, shading="gouraud"), ax=ax)
            ax.set_ylabel(names[1])
        held = (f"{name} = {middle:g}" for name, middle in zip(names[2:], middles, strict=True))
        ax.set(xlabel=names[0], title=", ".join(held))
        return shown_once(ax.figure)

    def __repr__(self) -> str:
        return f"<function of {box_text(self.domain)}>"


def apply(table: Table, arguments: Sequence[Any]) -> Any:
    """Return the image of one argument for each component: alone if there is one component, else a tuple."""
    if len(arguments) == 1 and isinstance(arguments[0], list | tuple):
        arguments = arguments[0]
    if len(arguments) != len(table.source):
        raise OpvarError(
            f"this operator takes {space_text(table.source)}, but got {len(arguments)} component(s)",
            "give a number, a formula or a callable for each",
        )
    given = [_separated(value, table.box, axes) for value, axes in zip(arguments, table.source, strict=True)]
    exact = table.exact and all(
        isinstance(part, sympy.Expr) for own in given for term in own for part in term
    )
    table = table if exact else table.numeric()
    rows: list[list[tuple[Any, ...]]] = [[] for _ in table.range]
    for (i, j), product in table.products():
        images = [_applier(factor) for factor in product]
        rows[i] += [tuple(image(part) for image, part in zip(images, term, strict=True)) for term in given[j]]
    results = [
        _as_formula(terms, table.box) if exact else _as_function(terms, table.box, axes)
        for terms, axes in zip(rows, table.range, strict=True)
    ]
    return results[0] if len(results) == 1 else tuple(results)


def _applier(factor: Opvar) -> Callable[[Any], Any]:
    of_formula = cache(factor)
    return lambda part: of_formula(part) if isinstance(part, sympy.Expr) else factor(part)


def _separated(value: Any, box: Box, axes: Component) -> list[tuple[Any, ...]]:
    """Return products of a number, a formula in x or a Chebyshev series for each axis."""
    symbols = [sympy.Symbol(axis) for axis in axes]
    if callable(value) and not isinstance(value, sympy.Expr | sympy.Poly):
        formula, name = as_call(value, box, symbols), "the callable"
    else:
        formula = to_formula(value, box, symbols)
        if (terms := separated_formula(formula, [[sympy.Symbol(axis)] for axis in box])) is not None:
            return [
                tuple(part.xreplace({sympy.Symbol(a): x}) for part, a in zip(t, box, strict=True))
                for t in terms
            ]
        require_values(formula.free_symbols - set(symbols))
        name = str(formula)
    return [
        tuple(
            Chebyshev(part, box[a].floats) if a in axes else part.item()
            for part, a in zip(t, box, strict=True)
        )
        for t in separated_series(
            formula, [{sympy.Symbol(a): box[a]} if a in axes else {} for a in box], name
        )
    ]


def _as_formula(terms: Sequence[tuple[Any, ...]], box: Box) -> sympy.Expr:
    products = (
        sympy.Mul(*(part.xreplace({x: sympy.Symbol(axis)}) for part, axis in zip(term, box, strict=True)))
        for term in terms
    )
    return sympy.expand(sympy.Add(*products), power_exp=False, log=False)


def _as_function(terms: Sequence[tuple[Any, ...]], box: Box, axes: Component) -> Any:
    weighted = tuple(
        (
            math.prod(part for part, axis in zip(term, box, strict=True) if axis not in axes),
            tuple(part for part, axis in zip(term, box, strict=True) if axis in axes),
        )
        for term in terms
    )
    return (
        BoxFunction({axis: box[axis] for axis in axes}, weighted)
        if axes
        else sum(w for w, _ in weighted) + 0.0
    )
