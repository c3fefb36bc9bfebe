"""The interface that the rules of the algebra are written over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import sympy
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from opvar.display.figures import plot_function, plottable
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.spaces import Interval

Shape = tuple[int, int]
Limits = tuple[str, str]
"""Limits of an integral, each one of "a", "x", "s" and "b"."""

KEEP_EXACT = "exact=True"


class Product(NamedTuple):
    """``left(x, s) right(x, s)``, or with limits ``∫ left(x, θ) right(θ, s) dθ``."""

    left: Any
    right: Any
    limits: Limits | None = None


class Placement(NamedTuple):
    """A kernel, and the row and column where it starts within a larger one."""

    row: int
    column: int
    kernel: Any


class Kernel(ABC):
    """A matrix of functions of ``x`` and ``s``. Binary methods expect one engine and one domain."""

    rank: ClassVar[int]
    """Where engines meet, the one of higher rank takes over."""

    shape: Shape
    domain: Interval
    coefficients: np.ndarray
    """The Chebyshev coefficients ``[i, j, row, column]`` on the whole square."""
    marks: frozenset[str] = frozenset()
    """Facts that follow an exact kernel through the algebra: ``KEEP_EXACT``, and the names of the
    parameters that an adjoint has taken to be real."""

    @classmethod
    @abstractmethod
    def zeros(cls, shape: Shape, domain: Interval) -> Self: ...

    @classmethod
    @abstractmethod
    def assemble(cls, shape: Shape, domain: Interval, parts: Sequence[Placement]) -> Self:
        """Return a kernel that holds the parts and is zero elsewhere."""

    @classmethod
    @abstractmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Interval) -> list[Self]:
        """Evaluate several sums of products at once, so that they can share work."""

    @property
    @abstractmethod
    def is_zero(self) -> bool: ...

    @property
    @abstractmethod
    def variables(self) -> frozenset[sympy.Symbol]:
        """Those of x and s that the kernel depends on."""

    @property
    def parameters(self) -> frozenset[sympy.Symbol]:
        """The other symbols in it."""
        return frozenset()

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    @abstractmethod
    def __neg__(self) -> Self: ...

    def __sub__(self, other: Self) -> Self:
        return self + -other

    @abstractmethod
    def scale(self, factor: Any) -> Self:
        """Multiply by a constant: a SymPy expression in the exact engines, a number in floating point."""

    @property
    @abstractmethod
    def H(self) -> Self:
        """The conjugate transpose at each point. Parameters count as real."""

    @abstractmethod
    def swap(self) -> Self:
        """Return ``K(s, x)``."""

    @abstractmethod
    def diagonal(self) -> Self:
        """Return ``K(x, x)``."""

    @abstractmethod
    def diff(self) -> Self:
        """Return ``∂K/∂x``."""

    @abstractmethod
    def at(self, point: sympy.Expr) -> Self:
        """Return ``K(point, s)``."""

    @abstractmethod
    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self: ...

    @abstractmethod
    def to_sympy(self) -> sympy.Matrix:
        """Return the kernel as a SymPy matrix in ``x`` and ``s``."""

    @abstractmethod
    def _evaluate(self, x: np.ndarray, s: np.ndarray) -> np.ndarray: ...

    def is_identical(self, other: Self) -> bool:
        """Tell, cheaply, whether the two are written alike. Kernels that are not may still be equal."""
        return self is other

    def marked(self, names: frozenset[str]) -> Self:
        """Return the kernel with these marks added."""
        return self

    def __call__(self, x: ArrayLike | None = None, s: ArrayLike | None = None) -> np.ndarray:
        """Evaluate at points that broadcast, to an array of shape ``(..., rows, columns)``.

        A kernel of one variable takes one argument, and a constant one needs none.
        """
        given = [points for points in (x, s) if points is not None]
        if len(given) < len(self.variables):
            names = ", ".join(sorted((v.name for v in self.variables), reverse=True))
            raise OpvarError(f"this kernel depends on {names}", f"call it as kernel({names})")
        given = given or [self.domain.floats[0]]
        for points in given:
            self.domain.to_reference(points)
        return self._evaluate(np.asarray(given[0], dtype=float), np.asarray(given[-1], dtype=float))

    def to_chebyshev(self, row: int = 0, column: int = 0) -> Chebyshev:
        """Return an entry that depends on one variable as a NumPy Chebyshev series on the domain."""
        if not (0 <= row < self.shape[0] and 0 <= column < self.shape[1]):
            raise OpvarError(f"a kernel of shape {self.shape} has no entry ({row}, {column})")
        entry: Any = self.take([row], [column])
        if len(entry.variables) > 1:
            raise OpvarError("the entry depends on both x and s", "use its array of coefficients")
        return plottable(Chebyshev(entry.coefficients.ravel(), self.domain.floats))

    def plot(self, ax: Any = None) -> Any:
        """Draw the entries of a kernel in one variable. Return the figure."""
        if len(self.variables) > 1:
            raise OpvarError(
                "the kernel depends on both x and s", "plot the operator, which shows both triangles"
            )
        figure = plot_function(self, self.domain.floats, ax, "K")
        if s in self.variables:
            (ax or figure.axes[0]).set(xlabel="s", ylabel="K(s)")
        return figure

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self(), dtype=dtype)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Kernel):
            return NotImplemented
        if self.shape != other.shape or self.domain != other.domain:
            return False
        if type(self) is type(other):
            return self._equals(other)
        try:
            return self._equals(self.convert(other)) if self.rank > other.rank else other == self
        except OpvarError:
            return False

    def _equals(self, other: Any) -> bool:
        return (self - other).is_zero

    def __hash__(self) -> int:
        return hash((self.shape, self.domain))

    @classmethod
    def convert(cls, kernel: Kernel, side: int = 0) -> Self:
        """Take over a kernel of this or a lower rank.

        ``side`` is 1 if only ``s <= x`` matters, -1 if only ``s >= x`` does, and 0 otherwise.
        """
        assert isinstance(kernel, cls)
        return kernel

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.to_sympy().tolist()})"

    def _repr_latex_(self) -> str:
        return f"${sympy.latex(self.to_sympy())}$"


def variables_of(has_x: bool, has_s: bool) -> frozenset[sympy.Symbol]:
    return frozenset([x] * has_x + [s] * has_s)
