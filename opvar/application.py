"""Applying an operator to functions, and inner products of functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import sympy
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from opvar import engines
from opvar.display.figures import plot_function, plottable
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.generic import INTEGRATION_NAMES, renamed, unevaluated
from opvar.kernels.base import Product
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.integration import THETA, NoClosedFormError, definite_integral
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.resolve import resolve_function
from opvar.kernels.ring import NotPolynomialError
from opvar.kernels.tidying import tidy
from opvar.moments import Moments
from opvar.numerics.chebyshev import chebyshev_table
from opvar.rules import Blocks
from opvar.scalars import to_exact
from opvar.spaces import Interval, Space
from opvar.vectors import Element, KnownFeatures, Sampler


def apply(blocks: Blocks, arguments: Sequence[Any]) -> Any:
    element = _element(arguments, blocks.source, blocks.P.domain)
    result = _exactly(blocks, element) if engines.is_exact(blocks) and element.is_symbolic else None
    if result is None or (not engines.parameters(blocks) and element.hides_bump(blocks.P.domain, *result)):
        result = _in_floats(blocks, element)
    finite, function = result
    finite = finite[0] if blocks.range.finite == 1 else finite
    if blocks.range.finite and blocks.range.functions:
        return finite, function
    return function if blocks.range.functions else finite


def _element(arguments: Sequence[Any], source: Space, domain: Interval) -> Element:
    both = source.finite and source.functions
    if both and len(arguments) == 1 and isinstance(arguments[0], tuple):
        arguments = arguments[0]
    if len(arguments) == 1 and not both:
        arguments = (None, arguments[0]) if source.functions else (arguments[0], None)
    usage = "op(z, u)" if both else "op(u)" if source.functions else "op(z)"
    if len(arguments) != 2:
        raise OpvarError(
            f"this operator takes {source}", f"call it as {usage}, with a list for several components"
        )
    element = Element.read(*arguments, domain)  # type: ignore[call-arg]
    if element.space != source:
        raise OpvarError(
            f"this operator takes {source}, but was given {element.space}", f"call it as {usage}"
        )
    return element


def _exactly(blocks: Blocks, element: Element) -> tuple[Any, Any]:
    z, u = (sympy.Matrix(len(v), 1, list(map(to_exact, v))) for v in (element.finite, element.parts))
    finite = blocks.P.to_sympy() * z + integrate_kernel(blocks.Q1, u, ("a", "b"))
    function = blocks.Q2.to_sympy() * z + blocks.R0.to_sympy() * u
    if blocks.R1 == blocks.R2:
        function += integrate_kernel(blocks.R1, u, ("a", "b"))
    else:
        function += integrate_kernel(blocks.R1, u, ("a", "x")) + integrate_kernel(blocks.R2, u, ("x", "b"))
    finite, function = (m if m.has(sympy.Integral) else m.applyfunc(tidy) for m in (finite, function))
    return finite, function[0] if len(function) == 1 else function


def integrate_kernel(kernel: Any, u: sympy.Matrix, limits: tuple[str, str]) -> sympy.Matrix:
    """Return ``∫ kernel(x, s) u(s) ds``, left as an integral where SymPy finds no formula."""
    domain = kernel.domain
    try:
        if isinstance(kernel, PolynomialKernel):
            product = Product(kernel, PolynomialKernel.from_entries(u.shape, domain, u.todok()), limits)
            return kernel.sum_products([((kernel.shape[0], 1), [product])], domain)[0].to_sympy()
    except NotPolynomialError:
        pass

    def integrate(integrand: sympy.Expr) -> sympy.Expr:
        try:
            value = definite_integral(integrand, limits, domain)
        except NoClosedFormError:
            value = unevaluated(integrand, THETA, *map(domain.limit, limits))
        # The image is a function of x alone, so its first integral can run over s, as in print.
        return value if value.has(s) else value.xreplace({sympy.Symbol(INTEGRATION_NAMES[0], real=True): s})

    return (renamed(kernel.to_sympy(), {s: THETA}) * renamed(u, {x: THETA})).applyfunc(integrate)


def _in_floats(blocks: Blocks, element: Element) -> tuple[np.ndarray, Image]:
    blocks = engines.convert(blocks, ChebyshevKernel)
    z, u = element.numbers(), element.sampler()
    count = max(kernel.coefficients.shape[1] for kernel in blocks)
    features = element.features(blocks.P.domain)
    moments = Moments.of(u, blocks.P.domain, count, *features)
    finite = blocks.P() @ z + _against(blocks.Q1, np.zeros(1), moments.total[None])[0]
    return finite, Image(blocks, z, u, moments, features)


def _against(kernel: ChebyshevKernel, reference: np.ndarray, moments: np.ndarray) -> np.ndarray:
    nx, ns = kernel.coefficients.shape[:2]
    in_s = np.tensordot(chebyshev_table(reference, nx), kernel.coefficients, 1)
    return np.einsum("pjrc,pjc->pr", in_s, moments[:, :ns])


@attrs.frozen(eq=False, repr=False)
class Image(KnownFeatures):
    """The function that an operator returns. It gives an array like x, with a last axis for components."""

    _blocks: Blocks
    _z: np.ndarray
    _u: Sampler
    _moments: Moments
    features: tuple[list[float], list[float]]

    @property
    def domain(self) -> Interval:  # type: ignore[override]
        return self._blocks.P.domain

    def __call__(self, x: ArrayLike) -> np.ndarray:
        _, _, Q2, R0, R1, R2 = self._blocks
        reference, points = R0.domain.to_reference(x).ravel(), np.asarray(x, dtype=float).ravel()
        running = self._moments(points)
        values = Q2(points) @ self._z + _against(R1, reference, running)
        values = values + _against(R2, reference, self._moments.total - running)
        if not R0.is_zero:
            values = values + np.einsum("prc,pc->pr", R0(points), self._u(points))
        return values.reshape(np.shape(x) + (R0.shape[:1] if R0.shape[0] > 1 else ()))[()]

    def to_chebyshev(self, component: int = 0) -> Chebyshev:
        """Return one component as a NumPy Chebyshev series on the domain. It must be smooth."""
        if component not in range(-self._blocks.range.functions, self._blocks.range.functions):
            raise OpvarError(
                f"a function in {Space(0, self._blocks.range.functions)} has no component {component}"
            )

        def values(x: np.ndarray, s: np.ndarray) -> np.ndarray:
            return self(x).reshape(*x.shape, -1)[..., component]

        points = np.repeat(np.reshape(self.features[1], (-1, 1)), 2, axis=1)
        series = resolve_function(values, self.domain, (True, False), 0, "the function", points)
        return plottable(Chebyshev(series.ravel(), self.domain.floats))

    def plot(self, ax: Any = None) -> Any:
        """Draw the function, on the given Matplotlib axes or on new ones. Return the figure."""
        return plot_function(self, self.domain.floats, ax, "v", [*self.features[0], *self.features[1]])

    def __repr__(self) -> str:
        return f"<function in {Space(0, self._blocks.range.functions)} on {self._blocks.P.domain}>"
