"""An operator on a box as one line of multiple integrals for each component that it returns."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import sympy

from opvar.display.integrals import shortest, term
from opvar.display.styles import LATEX, Style
from opvar.expressions import s, x
from opvar.kernels.formulas import MAX_SHORT_TERMS
from opvar.operators import Opvar
from opvar.rules import NAMES
from opvar.tensors.boxes import Box, Component, Components, dummy, space_text
from opvar.tensors.compression import Product
from opvar.tensors.entries import Table

# The limits of each block's integral. "whole" stands for R1 and R2 together, where they are equal.
_LIMITS = {"Q1": ("a", "b"), "R1": ("a", "x"), "R2": ("x", "b"), "whole": ("a", "b")}


def describe(table: Table, style: Style) -> str:
    """Return a heading with the spaces, and a line for each component."""
    intervals = (
        f"{style.symbol(axis)}{style.words(' in ')}[{', '.join(map(style.formula, _ends(table.box, axis)))}]"
        for axis in table.box
    )
    heading = f"{_space(table.source, style)}{style.words(' to ')}{_space(table.range, style)}"
    heading += (
        style.words(" for ") + ", ".join(intervals) + ("" if table.exact else style.words(", in floats"))
    )
    sides = rows(table, _names("u", table.source), style)
    lefts = (
        _call(name, map(sympy.Symbol, axes), style)
        for name, axes in zip(_names("v", table.range), table.range, strict=True)
    )
    return style.lines(heading, [f"{left} = {side}" for left, side in zip(lefts, sides, strict=True)])


def rows(table: Table, names: Sequence[str], style: Style, *, time: bool = False) -> list[str]:
    """Return each component of the result as a formula in the named components of the source."""
    terms: list[list[str]] = [[] for _ in table.range]
    numbers = itertools.count(1)
    for (i, j), products in table.entries.items():
        for parts, kernel in _kernels(products, table.box, numbers, style):
            integrated = {
                axis: _LIMITS[part] for axis, part in zip(table.box, parts, strict=True) if part in _LIMITS
            }
            places = [
                _dummy(axis, style) if axis in integrated else sympy.Symbol(axis) for axis in table.source[j]
            ]
            text = term(kernel, _call(names[j], places + [sympy.Symbol("t")] * time, style), style)
            sign, text = "-" * text.startswith("-"), text.removeprefix("-")
            for axis, limits in reversed(integrated.items()):
                ends = dict(zip("abx", (*_ends(table.box, axis), sympy.Symbol(axis)), strict=True))
                text = style.integral(ends[limits[0]], ends[limits[1]], text, _dummy(axis, style))
            terms[i].append(sign + text)
    return [style.sum(own) for own in terms]


def _kernels(
    products: Sequence[Product], box: Box, numbers: Iterator[int], style: Style
) -> Iterator[tuple[tuple[str, ...], sympy.Expr]]:
    """Yield the kernel of each combination of blocks. A long series in floats is shown by a name."""
    blocks = [_blocks(factors) for factors in zip(*products, strict=True)]
    for parts in itertools.product(*blocks):
        chosen = zip(*(own[part] for own, part in zip(blocks, parts, strict=True)), strict=True)
        present = [kernels for kernels in chosen if not any(kernel.is_zero for kernel in kernels)]
        if not present:
            continue
        renames = [{x: sympy.Symbol(axis), s: _dummy(axis, style)} for axis in box]
        if (
            not products[0][0].exact
            and sum(k.coefficients.size for own in present for k in own) > MAX_SHORT_TERMS
        ):
            used = [
                rename[v]
                for v in (x, s)
                for k, rename in enumerate(renames)
                if any(v in own[k].variables for own in present)
            ]
            yield parts, sympy.Function(f"K{next(numbers)}")(*used)
            continue
        terms = [
            sympy.Mul(*(k.to_sympy()[0].xreplace(r) for k, r in zip(own, renames, strict=True)))
            for own in present
        ]
        if (kernel := sympy.expand(sympy.Add(*terms))) != 0:
            yield parts, shortest(kernel) if products[0][0].exact else kernel


def _blocks(factors: Sequence[Opvar]) -> dict[str, list]:
    """Return the kernels of the factors along one axis, by block."""
    blocks = {name: [getattr(factor, name) for factor in factors] for name in NAMES}
    if blocks["R1"] == blocks["R2"]:
        blocks["whole"] = blocks.pop("R1")
        del blocks["R2"]
    return {name: kernels for name, kernels in blocks.items() if not all(k.is_zero for k in kernels)}


def _ends(box: Box, axis: str) -> list:
    return [sympy.Float(end) if isinstance(end, float) else end for end in box[axis]]


def _dummy(axis: str, style: Style) -> sympy.Symbol:
    """Return the variable of integration, which LaTeX shows with a subscript."""
    return sympy.Symbol(f"s_{axis}") if style is LATEX else dummy(axis)


def _call(name: str, arguments: Iterable[sympy.Symbol], style: Style) -> str:
    inside = ", ".join(map(style.formula, arguments))
    return style.symbol(name) + (f"({inside})" if inside else "")


def _names(letter: str, space: Components) -> list[str]:
    return [letter] if len(space) == 1 else [f"{letter}{k + 1}" for k in range(len(space))]


def _space(space: Components, style: Style) -> str:
    if style is not LATEX:
        return space_text(space)

    def one(axes: Component) -> str:
        return f"L_2[{', '.join(map(style.symbol, axes))}]" if axes else r"\mathbb{R}"

    return r" \times ".join(map(one, space)) or r"\{0\}"
