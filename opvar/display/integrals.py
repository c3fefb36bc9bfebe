"""An operator as one line of integrals for each component that it returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from opvar import engines
from opvar.display.styles import Style
from opvar.expressions import s, x
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.rules import NAMES, Blocks
from opvar.spaces import Interval, Space

Entries = dict[tuple[int, int], sympy.Expr]


def describe(blocks: Blocks, style: Style) -> str:
    """Return a heading with the spaces, and a line for each component."""
    a, b = map(style.formula, _ends(blocks.P.domain))
    heading = style.space(blocks.source) + style.words(" to ") + style.space(blocks.range)
    return style.lines(
        f"{heading}{style.words(' on ')}[{a}, {b}]{style.words(_engine_note(blocks))}",
        equations(blocks, style),
    )


def equations(blocks: Blocks, style: Style, *, owner: str = "") -> list[str]:
    """Return the lines that give ``(y, v)`` in terms of ``(z, u)``."""
    outputs = component_names(blocks.range, "y", "v")
    sides = rows(blocks, component_names(blocks.source, "z", "u"), style, owner=owner)
    return [
        f"{style.symbol(name)}{'(x)' * (k >= blocks.range.finite)} = {side}"
        for k, (name, side) in enumerate(zip(outputs, sides, strict=True))
    ]


def _ends(domain: Interval) -> list[Any]:
    """Return the ends to print. Floats are exact where six digits would not tell them apart."""
    if not domain.parameters and domain.length < 1e-3 * max(map(abs, domain.floats)):
        return [domain.lower, domain.upper]
    return [sympy.Float(end) if isinstance(end, float) else end for end in domain]


def _engine_note(blocks: Blocks) -> str:
    if engines.is_exact(blocks):
        return ""
    return f", in floats of degree {max(max(kernel.coefficients.shape[:2]) for kernel in blocks) - 1}"


def component_names(space: Space, finite: str, function: str) -> list[str]:
    """Return names such as ``z, u1, u2``."""
    return [
        f"{name}{k + 1 if n > 1 else ''}"
        for name, n in zip((finite, function), space, strict=True)
        for k in range(n)
    ]


def rows(
    blocks: Blocks, names: Sequence[str], style: Style, *, time: bool = False, owner: str = ""
) -> list[str]:
    """Return each component of the result as a formula in the named components of the source.

    With ``time`` they are written ``z(t)`` and ``u(x, t)``. A long kernel is named after the ``owner``.
    """
    entries = Blocks(
        *(shown_entries(kernel, name, owner) for name, kernel in zip(NAMES, blocks, strict=True))
    )
    a, b = _ends(blocks.P.domain)
    n = blocks.source.finite
    z = [style.symbol(name) + "(t)" * time for name in names[:n]]
    at_x, at_s = ([f"{style.symbol(name)}({v}{', t' * time})" for name in names[n:]] for v in "xs")
    whole = {index: entry for index, entry in entries.R1.items() if entries.R2.get(index) == entry}
    lower, upper = (
        {k: entry for k, entry in part.items() if k not in whole} for part in (entries.R1, entries.R2)
    )

    def terms(part: Entries, row: int, operands: Sequence[str]) -> list[str]:
        return [term(part[row, j], operand, style) for j, operand in enumerate(operands) if (row, j) in part]

    def integral(part: Entries, row: int, start: Any, stop: Any) -> list[str]:
        inside = terms(part, row, at_s)
        if len(inside) == 1:
            return [
                "-" * inside[0].startswith("-") + style.integral(start, stop, inside[0].removeprefix("-"))
            ]
        return [style.integral(start, stop, style.group(style.sum(inside)))] if inside else []

    finite = [terms(entries.P, i, z) + integral(entries.Q1, i, a, b) for i in range(blocks.range.finite)]
    functions = [
        terms(entries.Q2, i, z) + terms(entries.R0, i, at_x)
        + integral(lower, i, a, x) + integral(upper, i, x, b) + integral(whole, i, a, b)
        for i in range(blocks.range.functions)
    ]  # fmt: skip
    return [style.sum(row) for row in finite + functions]


def term(coefficient: sympy.Expr, operand: str, style: Style) -> str:
    """Write a coefficient times an operand, with any minus sign in front."""
    negative = not coefficient.is_Add and coefficient.could_extract_minus_sign()
    size = -coefficient if negative else coefficient
    text = style.formula(size)
    if size.is_Add or "/" in text or size.has(sympy.Integral):
        text = style.group(text)
    return "-" * negative + style.times("" if text == "1" else text, operand)


def shown_entries(kernel: Any, name: str, owner: str) -> Entries:
    """Return the entries that are not zero. A long floating-point series is shown by its name."""
    if kernel.is_zero:
        return {}
    if not isinstance(kernel, ChebyshevKernel):
        return {index: shortest(entry) for index, entry in kernel.to_sympy().todok().items()}
    entries = {}
    for i, j in zip(*kernel.magnitude.nonzero(), strict=True):
        formula = kernel.entry_formula(int(i), int(j))
        if formula is None:
            entry = kernel.take([i], [j])
            label = name if kernel.shape == (1, 1) else f"{name}_{i + 1},{j + 1}"
            formula = sympy.Function(f"{owner}.{label}" if owner else label)(
                *(v for v in (x, s) if v in entry.variables)
            )
        entries[int(i), int(j)] = formula.xreplace(_ones(formula))
    return entries


def _ones(formula: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """Floats that print as 1 or -1, which a product should not show."""
    return {f: sympy.sign(f) for f in formula.atoms(sympy.Float) if f"{abs(float(f)):.6g}" == "1"}


def shortest(entry: sympy.Expr) -> sympy.Expr:
    """Return the entry, or its factors if they are shorter: ``(x - s)**2/2``."""
    if entry.is_Atom or entry.has(AppliedUndef) or (size := sympy.count_ops(entry)) > 60:
        return entry
    factored = sympy.factor(entry) if entry.is_polynomial(x, s) else sympy.factor_terms(entry)
    factored = _without_leading_minus(factored)
    return _with_odd_signs(
        factored if sympy.count_ops(factored) <= size - entry.has(sympy.Function) else entry
    )


def _with_odd_signs(product: sympy.Expr) -> sympy.Expr:
    """Turn ``-sin(x - 1)`` into ``sin(1 - x)``, and ``sin(s - x)`` into ``-sin(x - s)``."""
    for factor in sympy.Mul.make_args(product):
        if isinstance(factor, sympy.sin | sympy.sinh):
            angle = sympy.expand(factor.args[0])
            backwards = angle.coeff(x).could_extract_minus_sign() and angle.has(s)
            from_end = (
                product.could_extract_minus_sign() and angle.is_Add and not (angle.has(x) and angle.has(s))
            )
            if backwards or from_end:
                turned = factor.func(_without_leading_minus(-sympy.factor_terms(angle)), evaluate=False)
                return _with_odd_signs(-product / factor) * turned
    return product


def _without_leading_minus(product: sympy.Expr) -> sympy.Expr:
    """Turn ``-s*(x - 1)`` into ``s*(1 - x)``, and ``(s - x)**2`` into ``(x - s)**2``."""
    constant, rest = product.as_coeff_Mul()
    factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(rest)]
    for k, (base, power) in enumerate(factors):
        if base.is_Add and power.is_Integer and (constant < 0 if power.is_odd else base.coeff(x).is_negative):
            factors[k], constant = (-base, power), constant * (-1) ** power
    return constant * sympy.Mul(*(base**power for base, power in factors))
