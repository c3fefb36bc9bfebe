"""Inverses in closed form.

An operator is a Volterra operator, with kernel ``R1 - R2``, plus the rest. Where the rest has finite rank,
Woodbury's identity leaves only a matrix to invert.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import attrs
import sympy

from opvar import engines, rules
from opvar.expressions import s, x
from opvar.generic import renamed
from opvar.inversion.multiplier import condition
from opvar.kernels.base import Kernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.fractions import SingularError
from opvar.kernels.integration import THETA, NoClosedFormError, definite_integral
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import NotPolynomialError
from opvar.kernels.tidying import by_dependence, in_sines, split_angles, tidy
from opvar.reading import read_blocks
from opvar.rules import Blocks
from opvar.scalars import vanishes
from opvar.spaces import Interval

MAX_RANK = 40


def invert_exactly(blocks: Blocks, *, formulas: bool) -> Blocks:
    """Return the inverse. Unless other ``formulas`` are welcome, give up if it is not polynomial."""
    if not blocks.range.functions:
        return blocks._replace(P=_matrix_inverse(blocks.P, "the matrix P is singular"))
    base = _volterra_part_inverse(blocks, formulas)
    if not blocks.range.finite and blocks.R2.is_zero:
        return base
    spread, gather = _finite_rank_rest(blocks)
    core = _core(gather, base, spread)
    core = core._replace(P=-_matrix_inverse(core.P, "the operator is singular: it maps some input to zero"))
    inverse = rules.add(*engines.unify([base, _product(base, spread, core, gather, base)]))
    if isinstance(inverse.P, ClosedFormKernel):
        inverse = inverse.map(lambda kernel: attrs.evolve(kernel, matrix=kernel.matrix.applyfunc(in_sines)))
    return inverse.map(lambda kernel: kernel.marked(engines.marks(blocks)))


def exact_determinant(blocks: Blocks, *, formulas: bool) -> sympy.Expr:
    """Return the determinant of the identity plus a compact operator, with R2 as the kernel on the diagonal.

    The Volterra factor has determinant 1, so it is that of Woodbury's matrix.
    """
    if not blocks.range.functions:
        return sympy.factor_terms(blocks.P.to_sympy().det())
    spread, gather = _finite_rank_rest(blocks)
    matrix = _core(gather, _volterra_part_inverse(blocks, formulas), spread).P.to_sympy()
    determinant = matrix.det(method="berkowitz").expand()
    return sympy.simplify(determinant) if determinant.has(sympy.Function) else determinant


def _volterra_part_inverse(blocks: Blocks, formulas: bool) -> Blocks:
    volterra = _volterra_inverse(blocks.R0, blocks.R1 - blocks.R2, formulas)
    return _operator(blocks.P.domain, P=sympy.eye(blocks.range.finite), R0=volterra.R0, R1=volterra.R1)


def _core(gather: Blocks, base: Blocks, spread: Blocks) -> Blocks:
    unit = engines.identity_blocks(gather.range, base.P.domain)
    return rules.add(*engines.unify([unit, _product(gather, base, spread)]))


def _operator(domain: Interval, **given: Any) -> Blocks:
    return read_blocks(given, domain, True, None, None)


def _product(*factors: Blocks) -> Blocks:
    return reduce(rules.compose, engines.unify(factors))


def _matrix_inverse(kernel: Any, if_singular: str) -> Any:
    try:
        if isinstance(kernel, PolynomialKernel):
            return kernel.inverse()
        constant = PolynomialKernel.from_entries(kernel.shape, kernel.domain, kernel.matrix.todok())
        return ClosedFormKernel.convert(constant.inverse())
    except SingularError:
        raise SingularError(if_singular) from None


def _volterra_inverse(multiplier: Kernel, kernel: Kernel, formulas: bool) -> Blocks:
    domain = multiplier.domain
    if multiplier.variables and not (multiplier.parameters or domain.parameters):
        condition(multiplier)
    reciprocal = _reciprocal(multiplier, formulas)
    if kernel.is_zero:
        return _operator(domain, R0=reciprocal)
    if not formulas:
        raise NoClosedFormError("it is not a polynomial")
    # (R0 + N)⁻¹ = (1 + R0⁻¹ N)⁻¹ R0⁻¹
    scaled = (reciprocal.to_sympy() * kernel.to_sympy()).applyfunc(tidy)
    resolvent = _resolvent(scaled, domain) * reciprocal.swap().to_sympy()
    return _operator(domain, R0=reciprocal, R1=resolvent.applyfunc(tidy))


def _reciprocal(multiplier: Kernel, formulas: bool) -> Kernel:
    singular = "the multiplier R0 is singular for every x, so the operator has no bounded inverse"
    try:
        return _matrix_inverse(multiplier, singular)
    except NotPolynomialError:
        if not formulas:
            raise NoClosedFormError("it is not a polynomial") from None
    matrix = multiplier.to_sympy()
    if vanishes(determinant := matrix.det()):
        raise SingularError(singular)
    return ClosedFormKernel((matrix.adjugate() / determinant).applyfunc(sympy.simplify), multiplier.domain)


def _resolvent(kernel: sympy.Matrix, domain: Interval) -> sympy.Matrix:
    """Return the Volterra kernel of ``(1 + N)**-1``, for a scalar ``f(x) g(s)`` or a convolution."""
    if kernel.shape == (1, 1) and sympy.separatevars(kernel[0], symbols=(x, s), dict=True):
        exponent = definite_integral(renamed(kernel[0], {x: THETA, s: THETA}), ("s", "x"), domain)
        return -kernel * sympy.exp(-exponent)
    lag, p = sympy.Dummy("lag", positive=True), sympy.Dummy("p")
    convolution = kernel.xreplace({x: s + lag}).applyfunc(sympy.simplify)
    if convolution.has(s):
        raise NoClosedFormError("R1 - R2 is neither a product f(x) g(s) nor a function of x - s")
    transform = convolution.applyfunc(lambda entry: sympy.laplace_transform(entry, lag, p, noconds=True))
    if not all(entry.is_rational_function(p) for entry in transform):
        raise NoClosedFormError("the Laplace transform of R1 - R2 is not rational")
    unit = sympy.eye(kernel.rows)
    resolvent = ((unit + transform).inv() - unit).applyfunc(lambda entry: _from_laplace(entry, p, lag))
    return resolvent.xreplace({lag: x - s})


def _from_laplace(fraction: sympy.Expr, p: sympy.Symbol, lag: sympy.Symbol) -> sympy.Expr:
    """Sum the residues of ``fraction(p) exp(p lag)``."""
    top, bottom = sympy.fraction(sympy.cancel(sympy.together(fraction)))
    poles = sympy.roots(sympy.Poly(bottom, p), cubics=False, quartics=False)
    if top != 0 and sum(poles.values()) != sympy.degree(bottom, p):
        raise NoClosedFormError("the resolvent's poles have no simple formula")
    pairs = _paired(poles)
    poles = {
        centre + sign * w: poles[first]
        for first, (centre, w) in pairs.items()
        for sign in ((1, -1) if w else (1,))
    }

    def residue(pole: sympy.Expr) -> sympy.Expr:
        """Return it without the factor ``exp(pole lag)``."""
        others = sympy.LC(bottom, p) * sympy.Mul(*((p - q) ** k for q, k in poles.items() if q != pole))
        order = poles[pole] - 1
        return (top * sympy.exp((p - pole) * lag) / others).diff(p, order).subs(p, pole) / sympy.factorial(
            order
        )

    total = sympy.S.Zero
    for centre, w in pairs.values():
        plus, minus = residue(centre + w), residue(centre - w) if w else 0
        even, odd = sympy.simplify(plus + minus), sympy.simplify(plus - minus)
        total += sympy.exp(centre * lag) * (even * sympy.cosh(w * lag) + odd * sympy.sinh(w * lag))
    if total.has(sympy.I) and not fraction.has(sympy.I) and total.free_symbols == {lag}:
        return sympy.re(sympy.expand_complex(total))
    return total


def _paired(poles: dict[sympy.Expr, int]) -> dict[sympy.Expr, tuple[sympy.Expr, sympy.Expr]]:
    """Write opposite or conjugate poles as ``centre ± w``, which gives sines. A single pole has w = 0."""
    waiting, pairs = list(poles), {}
    while waiting:
        pole = waiting.pop()
        roots = {power for power in pole.atoms(sympy.Pow) if power.exp == sympy.S.Half}
        images = -pole, pole.xreplace({sympy.I: -sympy.I}), pole.xreplace({root: -root for root in roots})
        other = next(
            (q for image in images for q in waiting if poles[q] == poles[pole] and vanishes(q - image)), pole
        )
        waiting = [q for q in waiting if q != other]
        square = sympy.factor(sympy.expand((pole - other) ** 2 / 4))
        negative = square.is_negative if square.is_number else square.could_extract_minus_sign()
        # The sign of w does not matter, so the root of k² may be taken to be k.
        w = sympy.powdenest(sympy.sqrt(-square if negative else square), force=True)
        pairs[pole] = sympy.expand((pole + other) / 2), sympy.I * w if negative else w
    return pairs


def _finite_rank_rest(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """Factor ``[[P - 1, Q1], [Q2, ∫_a^b R2]]`` through a finite space."""
    (n, m), domain = blocks.range, blocks.P.domain
    in_x, in_s = _separated(blocks.R2.to_sympy())
    rank = in_s.rows
    spread = _operator(
        domain,
        P=sympy.Matrix.hstack(blocks.P.to_sympy() - sympy.eye(n), sympy.eye(n), sympy.zeros(n, rank)),
        Q2=sympy.Matrix.hstack(blocks.Q2.to_sympy(), sympy.zeros(m, n), in_x),
    )
    moments = sympy.Matrix.vstack(sympy.zeros(n, m), blocks.Q1.to_sympy(), in_s)
    return spread, _operator(domain, P=sympy.eye(2 * n + rank, n), Q1=moments)


def _separated(kernel: sympy.Matrix) -> tuple[sympy.Matrix, sympy.Matrix]:
    """Write the kernel as ``F(x) G(s)``."""
    columns: dict[tuple[sympy.Expr, int], sympy.Matrix] = {}
    for (i, j), entry in kernel.todok().items():
        for in_s, in_x in by_dependence(split_angles(entry), s).items():
            if in_s.has(x):
                raise NoClosedFormError(f"{entry} is not a sum of products f(x) g(s)")
            columns.setdefault((in_s, j), sympy.zeros(kernel.rows, 1))[i] += in_x
    if len(columns) > MAX_RANK:
        raise NoClosedFormError(f"R2 has more than {MAX_RANK} independent terms")
    rows = [in_s * sympy.eye(kernel.cols)[j, :] for in_s, j in columns]
    return (
        sympy.Matrix.hstack(sympy.zeros(kernel.rows, 0), *columns.values()),
        sympy.Matrix.vstack(sympy.zeros(0, kernel.cols), *rows),
    )
