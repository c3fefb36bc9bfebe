"""Write data as a sum of products of factors in few variables, so that no grid in all of them is needed."""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np
import sympy

from galerkin.spacetime.box import Axis, number
from galerkin.spacetime.data import Points, sample_unchecked

# Past this many products a sum stays whole, as one factor in all its variables.
_MOST_PRODUCTS = 512


@attrs.frozen
class Factor:
    """A formula in the axes with the given indices."""

    expr: sympy.Expr
    axes: tuple[int, ...]


@attrs.frozen
class Product:
    """``scale * factors``. The factors cover once each axis that the data lives on."""

    scale: complex
    factors: tuple[Factor, ...]


def separate(expr: sympy.Expr, axes: Sequence[Axis], without: int | None = None) -> tuple[Product, ...]:
    """Return the data as products. `without` is the axis that is fixed on a face."""
    if expr == 0:
        return ()
    indices = {axis.variable: j for j, axis in enumerate(axes) if j != without}
    return tuple(_product(factors, indices) for factors in _products(expr, axes))


def _products(expr: sympy.Expr, axes: Sequence[Axis]) -> list[list[sympy.Expr]]:
    if len(expr.free_symbols) <= 1:
        return [[expr]]
    if expr.is_Add:
        return [product for term in expr.args for product in _products(term, axes)]
    factors = _factors(expr, axes)
    if len(factors) == 1:
        return [[expr]]
    choices = [_products(factor, axes) for factor in factors]
    while math.prod(map(len, choices)) > _MOST_PRODUCTS:
        longest = max(range(len(choices)), key=lambda i: len(choices[i]))
        choices[longest] = [[factors[longest]]]
    return [list(itertools.chain(*choice)) for choice in itertools.product(*choices)]


def _factors(expr: sympy.Expr, axes: Sequence[Axis]) -> Sequence[sympy.Expr]:
    if expr.is_Mul:
        return expr.args
    if expr.is_Pow and expr.exp.is_number and expr.base.is_Mul:
        if all(_is_positive(factor, axes) for factor in expr.base.args):
            return [factor**expr.exp for factor in expr.base.args]
    elif isinstance(expr, sympy.exp) and len(expr.free_symbols) > 2:
        terms = sympy.Add.make_args(sympy.expand_mul(expr.args[0], deep=False))
        return [sympy.exp(term) for term in terms]
    return [expr]


def _is_positive(expr: sympy.Expr, axes: Sequence[Axis]) -> bool:
    grid = [Points.spread(axis, 200) for axis in axes if expr.has(axis.variable)]
    if len(grid) > 1:
        return False
    values = sample_unchecked(expr, grid) if grid else np.asarray(number(expr))
    return bool(np.isrealobj(values) and (values >= 0).all())


def _product(factors: list[sympy.Expr], indices: dict[sympy.Symbol, int]) -> Product:
    scale: complex = 1.0
    groups: dict[frozenset[int], sympy.Expr] = {frozenset([j]): sympy.S.One for j in indices.values()}
    for factor in factors:
        own = frozenset(indices[variable] for variable in factor.free_symbols)
        if not own:
            scale *= number(factor)
            continue
        touched = [group for group in groups if group & own]
        groups[own.union(*touched)] = sympy.Mul(factor, *[groups.pop(group) for group in touched])
    return Product(scale, tuple(Factor(expr, tuple(sorted(group))) for group, expr in groups.items()))
