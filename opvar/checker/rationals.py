"""Arrays of rational numbers over one denominator, which FLINT multiplies fast."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import flint
import numpy as np
import sympy


@attrs.frozen(eq=False)
class Rationals:
    """``numerators / denominator``: an object array of integers, and a positive integer.

    Arrays of polynomial coefficients differ in length, so ``+`` pads with zeros and does not broadcast.
    """

    numerators: np.ndarray
    denominator: int = 1

    @classmethod
    def zeros(cls, *shape: int) -> Rationals:
        return cls(np.zeros(shape, object))

    @classmethod
    def identity(cls, size: int) -> Rationals:
        return cls(np.eye(size, dtype=object))

    @classmethod
    def of(cls, values: Any) -> Rationals:
        """Read an array of integers and fractions of any library, and of floats at their binary value."""
        array = np.asarray(values, object)
        pairs = [
            v.as_integer_ratio() if isinstance(v, float) else (int(v.numerator), int(v.denominator))
            for v in array.flat
        ]
        common = math.lcm(*{q for _, q in pairs})
        return cls(_objects([p * (common // q) for p, q in pairs], array.shape), common)

    @classmethod
    def rounded(cls, values: np.ndarray, bits: int) -> Rationals:
        """Round floats to multiples of ``2^-bits``."""
        whole = _objects([int(v) for v in np.rint(np.ldexp(values, bits)).flat], values.shape)
        return cls(whole) * flint.fmpq(2) ** -bits

    @classmethod
    def joined(cls, parts: Sequence[Rationals], axis: int) -> Rationals:
        """Concatenate along one axis, and pad the others."""
        common, shape = math.lcm(*(p.denominator for p in parts)), np.max([p.shape for p in parts], axis=0)
        arrays = []
        for part in parts:
            shape[axis] = part.shape[axis]
            arrays.append(part.padded(shape).over(common))
        return cls(np.concatenate(arrays, axis), common)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numerators.shape

    @property
    def nonzero(self) -> np.ndarray:
        return self.numerators.astype(bool)

    @property
    def is_zero(self) -> bool:
        return not any(self.numerators.flat)

    def over(self, denominator: int) -> np.ndarray:
        """Return the numerators over a multiple of the denominator."""
        factor = denominator // self.denominator
        return self.numerators if factor == 1 else self.numerators * _scalar(factor)

    def rearranged(self, rule: Callable[[np.ndarray], np.ndarray]) -> Rationals:
        """Apply a rule that commutes with scaling by a positive number, such as a sum along an axis."""
        return Rationals(rule(self.numerators), self.denominator)

    def __getitem__(self, key: Any) -> Rationals:
        return Rationals(self.numerators[key], self.denominator)

    def reshape(self, *shape: int) -> Rationals:
        return Rationals(self.numerators.reshape(shape), self.denominator)

    def transpose(self, *axes: int) -> Rationals:
        return Rationals(self.numerators.transpose(*axes), self.denominator)

    def padded(self, shape: Any) -> Rationals:
        if tuple(shape) == self.shape:
            return self
        array = np.zeros(shape, object)
        array[tuple(map(slice, self.shape))] = self.numerators
        return Rationals(array, self.denominator)

    def scattered(self, mask: np.ndarray) -> Rationals:
        """Put the rows where the mask is true, and rows of zeros elsewhere."""
        array = np.zeros((len(mask), *self.shape[1:]), object)
        array[mask] = self.numerators
        return Rationals(array, self.denominator)

    def where(self, mask: np.ndarray) -> Rationals:
        """Keep the entries where the mask, which broadcasts, is true, and put zero elsewhere."""
        return Rationals(np.where(mask, self.numerators, 0), self.denominator)

    def __add__(self, other: Rationals) -> Rationals:
        common, shape = (
            math.lcm(self.denominator, other.denominator),
            tuple(map(max, self.shape, other.shape)),
        )
        total = np.zeros(shape, object)
        total[tuple(map(slice, self.shape))] = self.over(common)
        total[tuple(map(slice, other.shape))] += other.over(common)
        return Rationals(total, common)

    def __neg__(self) -> Rationals:
        return Rationals(-self.numerators, self.denominator)

    def __sub__(self, other: Rationals) -> Rationals:
        return self + -other

    def __mul__(self, factor: Any) -> Rationals:
        """Multiply by a rational number, or entry by entry by an array that broadcasts."""
        if isinstance(factor, Rationals):
            return Rationals(self.numerators * factor.numerators, self.denominator * factor.denominator)
        top = int(factor.numerator)
        numerators = self.numerators if top == 1 else self.numerators * _scalar(top)
        return Rationals(numerators, self.denominator * int(factor.denominator))

    def __matmul__(self, other: Rationals) -> Rationals:
        """Sum over the last axis of this array and the first of the other."""
        shape, inner = self.shape[:-1] + other.shape[1:], other.shape[0]
        if self.is_zero or other.is_zero:
            return Rationals.zeros(*shape)
        product = self.reshape(-1, inner).matrix() * other.reshape(inner, -1).matrix()
        return Rationals(_objects(product.entries(), shape), self.denominator * other.denominator)

    def along(self, axis: int, table: Rationals) -> Rationals:
        """Multiply by a matrix along one axis."""
        product = table @ self.rearranged(lambda array: np.moveaxis(array, axis, 0))
        return product.rearranged(lambda array: np.moveaxis(array, 0, axis))

    def matrix(self) -> Any:
        """Return the numerators as FLINT's integer matrix."""
        rows, columns = self.shape
        return flint.fmpz_mat(rows, columns, self.numerators.ravel().tolist())

    def fractions(self) -> list[Any]:
        """Return the entries, row by row, as FLINT's rationals."""
        return [flint.fmpq(n, self.denominator) for n in self.numerators.flat]

    def to_sympy(self) -> sympy.Matrix:
        """Return an array of two axes as a matrix of SymPy."""
        return sympy.Matrix(
            *self.shape, [sympy.Rational(int(n), self.denominator) for n in self.numerators.flat]
        )

    def floats(self) -> np.ndarray:
        return np.array([int(n) / self.denominator for n in self.numerators.flat]).reshape(self.shape)

    def exponents(self) -> np.ndarray:
        """Return each entry's binary logarithm, to within one; that of zero is given as 0."""
        below = self.denominator.bit_length()
        return np.array([n.bit_length() - below if n else 0 for n in self.numerators.flat], int)

    def echelon(self) -> tuple[Rationals, list[int]]:
        """Return the rows of the reduced row echelon form that are not zero, and their pivot columns."""
        reduced, denominator, rank = self.matrix().rref()
        rows = Rationals(_objects(reduced.entries(), self.shape)[:rank]) * flint.fmpq(1, denominator)
        return rows.in_lowest_terms(), [int(row.argmax()) for row in rows.nonzero]

    def null_space(self) -> Rationals:
        """Return a basis of the vectors that the matrix maps to zero, as rows."""
        if self.is_zero:
            return Rationals.identity(self.shape[1])
        rows, pivots = self.echelon()
        free = np.setdiff1d(range(self.shape[1]), pivots)
        basis = Rationals.identity(self.shape[1])[free].over(rows.denominator)
        basis[:, pivots] = -rows.numerators[:, free].T
        return Rationals(basis, rows.denominator)

    def in_lowest_terms(self) -> Rationals:
        divisor = flint.fmpz(self.denominator)
        for numerator in self.numerators.flat:
            if (divisor := divisor.gcd(numerator)) == 1:
                return self
        return Rationals(self.numerators // _scalar(divisor), self.denominator // int(divisor))


def powers_of_two(exponents: np.ndarray) -> Rationals:
    return Rationals.of([flint.fmpq(2) ** int(e) for e in exponents])


def _objects(entries: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _scalar(number: Any) -> np.ndarray:
    return _objects([flint.fmpz(number)], ())
