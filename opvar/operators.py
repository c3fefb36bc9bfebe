"""The partial integral operator."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NoReturn

import attrs
import numpy as np
import sympy

from opvar import calculus, engines, operands, rules, traces
from opvar.application import apply
from opvar.arithmetic import Arithmetic
from opvar.comparison import are_close
from opvar.display.code import to_code
from opvar.display.integrals import describe
from opvar.display.plots import plot_kernels
from opvar.display.styles import LATEX, TEXT
from opvar.errors import OpvarError
from opvar.expressions import x
from opvar.generic import renamed
from opvar.inversion import invert
from opvar.kernels.base import KEEP_EXACT, Kernel
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.origins import Origin, recorded
from opvar.reading import read_blocks
from opvar.rules import Blocks
from opvar.scalars import is_scalar, to_exact, to_number
from opvar.spaces import Interval, Space, to_interval
from opvar.support.progress import progress

# What users look for under the names of NumPy, SymPy and MATLAB.
_ELSEWHERE = {
    **{
        name: f"galerkin.{name}(op)"
        for name in ("norm", "svd", "singular_values", "eigenvalues", "eigenpairs")
    },
    **dict.fromkeys(("eig", "eigs", "eigvals", "eigenvals", "spectrum"), "galerkin.eigenvalues(op)"),
    **dict.fromkeys(("discretize", "matrix", "toarray"), "galerkin.discretize(op, degree)"),
    **dict.fromkeys(("T", "transpose"), "op.H, the adjoint"),
    "inv": "op.inverse()",
    "expm": "op.exp()",
    "sqrtm": "op.sqrt()",
    "determinant": "op.det()",
}


class NoMethodError(OpvarError, AttributeError):
    """An operator has no such method, but the same is to be had in another way."""


@attrs.frozen(init=False, eq=False, repr=False)
class Opvar(Arithmetic):
    """A partial integral operator. It maps ``(z, u)`` in ``R^n × L2[a, b]^m`` to the pair ::

        P z + ∫_a^b Q1(s) u(s) ds
        Q2(x) z + R0(x) u(x) + ∫_a^x R1(x, s) u(s) ds + ∫_x^b R2(x, s) u(s) ds

    A block is a number, a formula (text or SymPy), a callable, or a matrix of those; one left out is zero.
    Polynomials with exact or symbolic coefficients stay exact, and all else becomes a Chebyshev series.
    ``exact=True`` keeps any formula in closed form. ``range`` and ``source``, each ``(n, m)``, give the sizes
    that the blocks do not show.

    >>> V = Opvar(R1=1)
    >>> V @ V == Opvar(R1="x - s")
    True
    """

    P: Kernel
    Q1: Kernel
    Q2: Kernel
    R0: Kernel
    R1: Kernel
    R2: Kernel
    _origin: Origin | None = None

    # NumPy and SymPy leave the operation to us, and do not take an operator for a sequence.
    __array_ufunc__ = None
    _op_priority = 100.0
    __iter__ = None

    @recorded
    def __init__(
        self,
        *,
        P: Any = None,
        Q1: Any = None,
        Q2: Any = None,
        R0: Any = None,
        R1: Any = None,
        R2: Any = None,
        domain: Any = None,
        exact: bool | None = None,
        range: Any = None,
        source: Any = None,
    ) -> None:
        given = Blocks(P, Q1, Q2, R0, R1, R2)
        if domain is None:
            domain = next((block.domain for block in given if isinstance(block, Kernel)), (0, 1))
        blocks = read_blocks(given._asdict(), to_interval(domain), exact, range, source)
        self.__attrs_init__(
            *(blocks.map(lambda kernel: kernel.marked(frozenset([KEEP_EXACT]))) if exact else blocks)
        )

    @classmethod
    def _from_blocks(cls, blocks: Blocks) -> Opvar:
        operator = object.__new__(cls)
        operator.__attrs_init__(*blocks)
        return operator

    @property
    def _blocks(self) -> Blocks:
        return Blocks(self.P, self.Q1, self.Q2, self.R0, self.R1, self.R2)

    @classmethod
    def from_volterra_fredholm(
        cls, N0: Any = None, N1: Any = None, N2: Any = None, *, domain: Any = None, exact: bool | None = None
    ) -> Opvar:
        """Return ``N0(x) u(x) + ∫_a^x N1(x, s) u(s) ds + ∫_a^b N2(x, s) u(s) ds``.

        This is the convention of Peet and Peet (2024).
        """
        parts = cls(R0=N0, R1=N1, R2=N2, domain=domain, exact=exact)
        # N2 is read for each triangle in turn, as it may have a kink on the diagonal.
        lower = read_blocks({"R1": N2}, parts.domain, parts.exact, parts.range, parts.source)
        return parts + cls._from_blocks(lower)

    @classmethod
    def from_chebyshev(cls, *, domain: Any = (0, 1), **coefficients: Any) -> Opvar:
        """Build an operator from each block's coefficients of ``T_i(x) T_j(s)``: ``[i, j, row, column]``."""
        interval = to_interval(domain)
        kernels: Any = {k: ChebyshevKernel.from_coefficients(c, interval) for k, c in coefficients.items()}
        return cls(domain=interval, **kernels)

    def volterra_fredholm(self) -> tuple[Kernel, Kernel, Kernel]:
        """Return the kernels ``(N0, N1, N2)`` that ``from_volterra_fredholm`` takes."""
        return self.R0, self.R1 - self.R2, self.R2

    @property
    def domain(self) -> Interval:
        """The interval ``(a, b)``."""
        return self.P.domain

    @property
    def range(self) -> Space:
        """The sizes ``(finite, functions)`` of what the operator returns."""
        return Space(self.P.shape[0], self.R0.shape[0])

    @property
    def source(self) -> Space:
        """The sizes ``(finite, functions)`` of what the operator takes."""
        return Space(self.P.shape[1], self.R0.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, finite and function components together."""
        return sum(self.range), sum(self.source)

    @property
    def exact(self) -> bool:
        """Whether the kernels are exact formulas, not floating-point series."""
        return engines.is_exact(self._blocks)

    @property
    def parameters(self) -> frozenset[sympy.Symbol]:
        """The symbols and undefined functions that ``subs`` can give values to."""
        return engines.parameters(self._blocks)

    @recorded
    def adjoint(self) -> Opvar:
        """Return the operator with ``<self(u), v> == <u, adjoint(v)>``. Parameters count as real.

        >>> Opvar(R1=1).adjoint() == Opvar(R2=1)
        True
        """
        return self._from_blocks(rules.adjoint(self._blocks))

    H = property(adjoint)

    def __eq__(self, other: object) -> bool:
        """Compare exactly. Use ``isclose`` for floats. A number stands for a multiple of the identity."""
        if is_scalar(other):
            with suppress(OpvarError):
                return self._blocks == operands.summand(other, self._blocks)
        if not isinstance(other, Opvar):
            return NotImplemented
        return self._blocks == other._blocks

    def __hash__(self) -> int:
        return hash((self.range, self.source, self.domain))

    def isclose(self, other: Any, rtol: float = 1e-10, atol: float = 0.0) -> bool:
        """Tell whether the blocks differ by at most ``atol + rtol * size`` where they are used.

        The size is that of the largest block of either operator, so give ``atol`` to compare with zero.
        """
        blocks = other._blocks if isinstance(other, Opvar) else operands.summand(other, self._blocks)
        if blocks is None:
            raise OpvarError(f"cannot compare an operator with {type(other).__name__}")
        return are_close(self._blocks, blocks, rtol, atol)

    @recorded
    def __getitem__(self, key: Any) -> Opvar:
        """Select rows and columns by integers, slices or lists. The finite components come first."""
        return self._from_blocks(rules.take(self._blocks, *operands.selection(key, self.range, self.source)))

    @recorded
    def numeric(self) -> Opvar:
        """Return the operator with floating-point Chebyshev kernels."""
        return self._from_blocks(engines.convert(self._blocks, ChebyshevKernel)) if self.exact else self

    @recorded
    def subs(self, values: Mapping[Any, Any]) -> Opvar:
        """Give values to parameters and undefined functions. A float gives floats once none is left.

        >>> K = sympy.Function("K")(*sympy.symbols("x s"))
        >>> Opvar(R1=K).subs({K: "x*s"})
        Opvar(R1='s*x')
        """
        if not isinstance(values, Mapping):
            raise OpvarError('subs takes a mapping, such as {"k": 2}')
        return self._from_blocks(engines.substituted(self._blocks, values))

    @recorded
    def on_interval(self, domain: Any) -> Opvar:
        """Return the same operator after the affine change of variable onto another interval."""
        return self._from_blocks(engines.moved(self._blocks, domain))

    @recorded
    def diff(self, order: int = 1) -> Opvar:
        """Return d/dx after the operator, by Leibniz's rule. Finite rows pass through unchanged.

        >>> Opvar(R1="x - s").diff() == Opvar(R1=1)
        True
        """
        if not isinstance(order, numbers.Integral) or order < 0:
            raise OpvarError(f"the order of a derivative must be a whole number from 0, not {order!r}")
        blocks = self._blocks
        for _ in range(order):
            blocks = rules.differentiate(operands.without_multiplier(blocks, "d/dx would need u'(x)"))
        return self._from_blocks(blocks)

    @recorded
    def at(self, point: Any) -> Any:
        """Return the operator that gives the function rows' values at a point, as finite rows.

        Inside the interval the kernel has two pieces, and the result is a ``PointValue`` that holds them.
        """
        blocks = operands.without_multiplier(self._blocks, "its value at a point would need that of u")
        where = to_exact(point)
        for end, triangle in ((self.domain.lower, "R2"), (self.domain.upper, "R1")):
            if operands.same_point(where, end):
                return self._from_blocks(rules.evaluate(blocks, end, triangle))
        operands.require_inside(where, self.domain)
        if (blocks.R1 - blocks.R2).at(where).is_zero:
            return self._from_blocks(rules.evaluate(blocks, where, "R1"))
        return PointValue(self._from_blocks(blocks)[self.range.finite :], where)

    def inverse(self, *, exact: bool | None = None) -> Opvar:
        """Return the inverse, or refuse a compact or singular operator with the reason.

        It is exact if it is a polynomial, and in floating point if not. A closed form is sought for an
        operator that has parameters or was made with ``exact=True``, and insisted on by ``exact=True`` here.

        >>> (1 - Opvar(R1=1)).inverse(exact=True)
        Opvar(R0=1, R1='exp(x - s)', exact=True)
        """
        with progress("inverse"):
            return self._from_blocks(invert(self._blocks, exact))

    def exp(self) -> Opvar:
        """Return the exponential, in floating point. ``(t * A).exp()`` solves ``u_t = A u``.

        >>> round(float(Opvar(R1=1).exp()(1)(1.0)), 12)  # the Bessel function I_0(2)
        2.279585302336
        """
        with progress("exp"):
            return self._from_blocks(calculus.exponential(self._blocks))

    def sqrt(self) -> Opvar:
        """Return the positive square root of a coercive, self-adjoint operator, in floating point."""
        with progress("sqrt"):
            return self._from_blocks(calculus.square_root(self._blocks))

    def det(self, *, exact: bool | None = None, regularized: bool = False) -> Any:
        """Return the Fredholm determinant of the identity plus a compact operator.

        That is the product of the eigenvalues λ. It is exact for a polynomial kernel of finite rank, and
        otherwise as for ``inverse``. A kernel that jumps on the diagonal needs ``regularized=True``, which
        gives the product of the ``λ exp(1 - λ)``.

        >>> (1 - Opvar(R1="s*(1 - x)", R2="x*(1 - s)")).det(exact=True)
        sin(1)
        """
        with progress("det"):
            return traces.determinant(self._blocks, exact, regularized)

    def __call__(self, *arguments: Any) -> Any:
        """Apply the operator: ``op(u)``, ``op(z)`` or ``op(z, u)``, and the result has the same form.

        An exact operator gives SymPy for formulas. Otherwise the function returned is a vectorised callable.

        >>> Opvar(R1=1)("x^2")
        x**3/3
        """
        return apply(self._blocks, arguments)

    def is_self_adjoint(self, *, rtol: float = 1e-10) -> bool:
        """Tell whether the operator equals its adjoint: exactly, or in floating point to ``rtol``."""
        return self == self.H if self.exact else self.isclose(self.H, rtol)

    def trace(self) -> Any:
        """Return the sum of the eigenvalues. It needs ``R0 == 0`` and ``R1(x, x) == R2(x, x)``."""
        return traces.trace(self._blocks)

    def hilbert_schmidt_norm(self) -> Any:
        """Return the root of the sum of the squared singular values. It needs ``R0 == 0``."""
        square = traces.hilbert_schmidt_product(self._blocks, self._blocks)
        return sympy.sqrt(square) if self.exact else abs(square) ** 0.5

    def plot(self) -> Any:
        """Draw each entry's kernel over its two triangles, beside the other blocks. Return the figure."""
        return plot_kernels(self.numeric()._blocks)

    def latex(self) -> str:
        """Return the operator as LaTeX, without dollar signs."""
        return describe(self._blocks, LATEX)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _ELSEWHERE:
            raise NoMethodError(f"an Opvar has no {name}", f"use {_ELSEWHERE[name]}")
        raise AttributeError(f"'Opvar' object has no attribute {name!r}", name=name, obj=self)

    def __str__(self) -> str:
        return describe(self._blocks, TEXT)

    def __repr__(self) -> str:
        as_code = self.exact and all(isinstance(p, sympy.Symbol) for p in self.parameters)
        return to_code(self._blocks) if as_code else f"<Opvar {self}>"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@attrs.frozen(repr=False)
class PointValue:
    """``(z, u) ↦ Q2(c) z + ∫_a^c R1(c, s) u(s) ds + ∫_c^b R2(c, s) u(s) ds``, from ``operator.at(c)``.

    It can be applied, scaled and composed. With a kernel in two pieces it is not itself an ``Opvar``,
    but each of its ``pieces`` is one.
    """

    operator: Opvar
    point: sympy.Expr

    __array_ufunc__ = None
    _op_priority = 100.0

    @property
    def pieces(self) -> tuple[Opvar, Opvar]:
        """The operators on ``(a, c)`` and on ``(c, b)`` that add up to this one. The first holds P."""
        blocks, domain = self.operator._blocks, self.operator.domain
        before, after = (rules.evaluate(blocks, self.point, triangle) for triangle in ("R1", "R2"))
        after = after._replace(P=after.P - after.P)
        return (
            self.operator._from_blocks(engines.restricted(before, (domain.lower, self.point))),
            self.operator._from_blocks(engines.restricted(after, (self.point, domain.upper))),
        )

    def __call__(self, *arguments: Any) -> Any:
        image = self.operator(*arguments)
        if isinstance(image, sympy.Expr | sympy.MatrixBase):
            return renamed(image, {x: self.point})
        return image(np.real(to_number(self.point)))

    def __matmul__(self, other: Any) -> Any:
        return (self.operator @ other).at(self.point)

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, Opvar):
            self._refuse()
        return (other @ self.operator).at(self.point)

    def __mul__(self, factor: Any) -> Any:
        return (self.operator * factor).at(self.point)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return (self.operator / divisor).at(self.point)

    def __neg__(self) -> PointValue:
        return PointValue(-self.operator, self.point)

    def __add__(self, other: Any) -> Any:
        if not (isinstance(other, PointValue) and other.point == self.point):
            self._refuse()
        return (self.operator + other.operator).at(self.point)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def _refuse(self) -> NoReturn:
        raise OpvarError(
            f"the value at {self.point} has a kernel in two pieces, so the result would be no operator "
            f"on {self.operator.domain}",
            "work with its .pieces, which are operators on the two subintervals",
        )

    adjoint = _refuse
    H = property(_refuse)

    def __repr__(self) -> str:
        return f"{self.operator!r}.at({str(self.point)!r})"

    def __str__(self) -> str:
        return f"The sum of two pieces:\n{self.pieces[0]}\n{self.pieces[1]}"
