"""Compositions and adjoints step by step, read off the tables of rules that compute them."""

from __future__ import annotations

from functools import partial
from typing import Any

import attrs
import sympy
from sympy.core.function import AppliedUndef

from opvar import engines, rules
from opvar.display.derivation import Derivation, Step
from opvar.display.integrals import equations, shown_entries
from opvar.display.printers import THETA, integration_letter
from opvar.display.styles import Style
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.generic import renamed
from opvar.kernels.base import Product
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.operators import Opvar
from opvar.reading import VARIABLES
from opvar.rules import NAMES, Blocks, Term

_MEANING = Blocks(
    P="`P` takes numbers to numbers.",
    Q1="`Q1` takes functions to numbers.",
    Q2="`Q2` takes numbers to functions.",
    R0="`R0` multiplies.",
    R1="`R1` is the kernel for `s < x`.",
    R2="`R2` is the kernel for `s > x`.",
)


def explain_composition(left: Opvar, right: Opvar) -> Derivation:
    """Derive ``C = A @ B`` term by term.

    >>> print(explain_composition(Opvar(R1=1), Opvar(R1=1)).steps[2].text[1])
    ∫_s^x A.R1(x, θ) B.R1(θ, s) dθ = ∫_s^x 1 dθ = x - s
    """
    _require_operators(left, right)
    result = left @ right
    first, second = engines.unify([left._blocks, right._blocks])
    steps = [_statement("A", "The left factor `A`.", first), _statement("B", "The right factor `B`.", second)]
    for name, products in rules.composition_products(first, second).items():
        if products:
            title = getattr(_MEANING, name)
            if any(term.limits and {"x", "s"} & set(term.limits) for term in products):
                title += " Exchange the integrals, and split the inner one where a kernel changes."
            steps.append(Step.of(title, partial(_block_lines, name, products, getattr(result, name))))
    steps.append(_statement("C", "The result `C`. Every term not shown has a zero factor.", result._blocks))
    return Derivation("The composition `C = A @ B`", steps, result)


def explain_adjoint(operator: Opvar) -> Derivation:
    """Derive the adjoint block by block."""
    _require_operators(operator)
    result = operator.adjoint()

    def lines(style: Style) -> list[str]:
        return [
            " = ".join([
                _block("B", name, getattr(VARIABLES, name), style),
                style.adjoint(_block("A", origin, getattr(VARIABLES, name)[::-1], style)),
                *_short(kernel, style),
            ])
            for name, origin, kernel in zip(NAMES, rules.ADJOINT, result._blocks, strict=True)
            if not kernel.is_zero
        ]  # fmt: skip

    steps = [
        _statement("A", "The operator `A`.", operator._blocks),
        Step.of(
            "Move `A` across the inner product, and exchange the order of integration.", _fubini(operator)
        ),
        Step.of(
            "Renaming `x` and `s` exchanges the triangles. Each block is conjugated and transposed.", lines
        ),
        _statement("B", "The result `B`.", result._blocks),
    ]
    return Derivation("The adjoint `B` of `A`, defined by `<A u, v> = <u, B v>`", steps, result)


def _require_operators(*operators: Any) -> None:
    if not all(isinstance(operator, Opvar) for operator in operators):
        raise OpvarError("a derivation takes Opvars", "write a matrix M as Opvar(R0=M)")


def _statement(name: str, title: str, blocks: Blocks) -> Step:
    return Step.of(title, lambda style: equations(blocks, style, owner=name))


def _fubini(operator: Opvar) -> Any:
    a, b = operator.domain.lower, operator.domain.upper

    def lines(style: Style) -> list[str]:
        f = "f(x, s)"
        return [
            f"{style.integral(a, b, style.integral(*over_s, f, s), x)} = "
            f"{style.integral(a, b, style.integral(*over_x, f, x), s)}"
            for over_s, over_x in (((a, x), (s, b)), ((x, b), (a, s)))
        ]

    return lines


def _block(owner: str, name: str, arguments: tuple[sympy.Symbol, ...], style: Style) -> str:
    label = style.block(owner, name)
    return f"{label}({', '.join(map(style.formula, arguments))})" if arguments else label


def _matrix(kernel: Any, name: str, owner: str) -> sympy.Matrix:
    return sympy.Matrix(sympy.SparseMatrix(*kernel.shape, shown_entries(kernel, name, owner)))


def _written(matrix: sympy.Matrix, style: Style) -> str:
    cells = [[style.formula(entry) for entry in row] for row in matrix.tolist()]
    return cells[0][0] if matrix.shape == (1, 1) else style.matrix(cells)


def _block_lines(name: str, products: dict[Term, Product], total: Any, style: Style) -> list[str]:
    """Write the block's rule, then each term of it worked out, then their sum."""
    label = _block("C", name, getattr(VARIABLES, name), style)
    rule = {term: _rule(name, term, total.domain, style) for term in products}
    lines = [f"{label} = {style.sum(list(rule.values()))}"]
    for term, product in products.items():
        (value,) = total.sum_products([(total.shape, [product])], total.domain)
        if isinstance(value, ChebyshevKernel) and not term.limits:
            value = _with_formulas(value, term, product)
        sides = [rule[term], *_integrand(term, product, style), *_short(value, style)]
        # An integral that cannot be worked out is shown once.
        is_open = isinstance(value, ClosedFormKernel) and value.matrix.has(sympy.Integral)
        lines.append(" = ".join(dict.fromkeys(sides[:2] if is_open else sides)))
    sums = _short(total, style) if len(products) > 1 else []
    return lines + [f"{label} = {text}" for text in sums]


def _with_formulas(value: ChebyshevKernel, term: Term, product: Product) -> ChebyshevKernel:
    """Give a plain product in floats the formulas that its factors were typed with."""
    matrix = _matrix(product.left, term.left, "A") * _matrix(product.right, term.right, "B")
    typed = product.left.formulas or product.right.formulas
    return attrs.evolve(value, formulas=dict(matrix.todok())) if typed else value


def _short(kernel: Any, style: Style) -> list[str]:
    """Return the kernel written out, or nothing if it is a long floating-point series."""
    matrix = _matrix(kernel, "series", "")
    return (
        []
        if matrix.atoms(AppliedUndef) and isinstance(kernel, ChebyshevKernel)
        else [_written(matrix, style)]
    )


def _limits(term: Term, domain: Any) -> list[sympy.Expr]:
    return [domain.limit(name) for name in term.limits or ()]


def _rule(name: str, term: Term, domain: Any, style: Style) -> str:
    left, right = getattr(VARIABLES, term.left), getattr(VARIABLES, term.right)
    if term.limits:
        left, right = (*left[:-1], THETA), (THETA, *right[1:])
    elif term.right == "R0" and name != "R0":
        right = (s,)
    product = style.times(_block("A", term.left, left, style), _block("B", term.right, right, style))
    return style.integral(*_limits(term, domain), product, THETA) if term.limits else product  # type: ignore[call-arg]


def _integrand(term: Term, product: Product, style: Style) -> list[str]:
    """Return the integral with the kernels put in, if the term is one."""
    if not term.limits:
        return []
    # The factors may hold integrals over θ already.
    formulas = [k.matrix for k in product[:2] if isinstance(k, ClosedFormKernel)]
    variable = integration_letter(*formulas)
    left = renamed(_matrix(product.left, term.left, "A"), {s: variable})
    integrand = left * renamed(_matrix(product.right, term.right, "B"), {x: variable})
    text = _written(integrand, style)
    grouped = style.group(text) if integrand.shape == (1, 1) and integrand[0].is_Add else text
    lower, upper = _limits(term, product.left.domain)
    return [style.integral(lower, upper, grouped, variable)]
