"""An operator that is affine in the decision variables, carried unitarily to [0, 1]."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import neg

import attrs
import numpy as np

from opvar import rules
from opvar.building import offsets
from opvar.kernels.series import along
from opvar.lpi.kernels import AffineKernel, integral_weights, on_diagonal, padded_sum
from opvar.operators import Opvar
from opvar.rules import NAMES, PARTS, Blocks
from opvar.spaces import Interval, Space

# Each block is multiplied by this power of the interval's length, which keeps norms and adjoints.
_POWERS = Blocks(P=0, Q1=0.5, Q2=0.5, R0=0, R1=1, R2=1)


@attrs.frozen(eq=False)
class Affine:
    """Six kernels. Of two factors, one must be free of variables.

    The methods that only follow the rules of the algebra also serve for exact kernels.
    """

    blocks: Blocks

    @classmethod
    def of(cls, operator: Opvar) -> Affine:
        length, series = operator.domain.length, operator.numeric()._blocks
        kernels = (
            AffineKernel(k.coefficients[None] * length**p) for k, p in zip(series, _POWERS, strict=True)
        )
        return cls(Blocks(*kernels))

    @classmethod
    def from_arrays(cls, range: Space, source: Space, **arrays: np.ndarray) -> Affine:
        """Build one from arrays ``[variable, i, j, row, column]``, or from constant matrices."""
        kernels = {name: AffineKernel(array[(None,) * (5 - array.ndim)]) for name, array in arrays.items()}
        return cls(rules.zeros(AffineKernel, range, source, None)._replace(**kernels))

    @classmethod
    def diagonal(cls, entries: np.ndarray, space: Space) -> Affine:
        finite, functions = np.split(entries, [space.finite])
        return cls.from_arrays(space, space, P=np.diag(finite), R0=np.diag(functions))

    @classmethod
    def joined(
        cls, cells: Mapping[tuple[int, int], Affine], ranges: Sequence[Space], sources: Sequence[Space]
    ) -> Affine:
        """Return the block operator with these cells, and zero elsewhere."""
        above, before = offsets(ranges), offsets(sources)
        parts = [(above[i], before[j], cell.blocks) for (i, j), cell in cells.items()]
        first = parts[0][2].P if parts else AffineKernel.zeros((0, 0))
        return cls(rules.assemble(type(first), above[-1], before[-1], first.domain, parts))

    @classmethod
    def real_form(cls, real: Affine, imaginary: Affine) -> Affine:
        """Return ``[[real, -imaginary], [imaginary, real]]``."""
        cells = {(0, 0): real, (0, 1): -imaginary, (1, 0): imaginary, (1, 1): real}
        return cls.joined(cells, [real.range] * 2, [real.source] * 2)

    def to_opvar(self, domain: Interval) -> Opvar:
        """Return the part without variables."""
        kernels = {
            name: kernel.coefficients[0] / domain.length**power
            for name, kernel, power in zip(NAMES, self.blocks, _POWERS, strict=True)
        }
        return Opvar.from_chebyshev(domain=domain, **kernels)

    @property
    def range(self) -> Space:
        return self.blocks.range

    @property
    def source(self) -> Space:
        return self.blocks.source

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(kernel.coefficients) for kernel in self.blocks)

    def mapped(self, rule: Callable[[np.ndarray], np.ndarray]) -> Affine:
        return Affine(self.blocks.map(lambda kernel: AffineKernel(rule(kernel.coefficients))))

    def at(self, values: np.ndarray) -> Affine:
        """Give the variables values."""
        return Affine(self.blocks.map(lambda kernel: AffineKernel(kernel.combined(values[:, None]))))

    def __add__(self, other: Affine) -> Affine:
        return Affine(rules.add(self.blocks, other.blocks))

    def __neg__(self) -> Affine:
        return Affine(self.blocks.map(neg))

    def __sub__(self, other: Affine) -> Affine:
        return self + -other

    def __matmul__(self, other: Affine) -> Affine:
        return Affine(rules.compose(self.blocks, other.blocks))

    @property
    def H(self) -> Affine:
        return Affine(rules.adjoint(self.blocks))

    def times(self, scalar: Affine) -> Affine:
        """Multiply by an operator on R^1."""
        return self.mapped(lambda array: array * scalar.blocks.P.coefficients)

    def take(self, rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]]) -> Affine:
        return Affine(rules.take(self.blocks, rows, columns))

    def trace(self) -> Affine:
        """Return the trace, of an operator without a multiplier, as an operator on R^1."""
        along_diagonal = on_diagonal((self.blocks.R1 + self.blocks.R2).coefficients / 2)
        integral = along(integral_weights(along_diagonal.shape[1])[None], along_diagonal, 1)
        traces = [
            np.trace(a, axis1=3, axis2=4)[..., None, None] for a in (self.blocks.P.coefficients, integral)
        ]
        return Affine.from_arrays(Space(1, 0), Space(1, 0), P=padded_sum(traces))

    def realified(self) -> Affine:
        """Return the real operator that acts on the real and the imaginary parts."""
        return self.real_form(self.mapped(np.real), self.mapped(np.imag))

    def variable_sizes(self, count: int) -> np.ndarray:
        """Return the largest coefficient of each variable."""
        return self.magnitudes(count).max(axis=(1, 2), initial=0)

    def magnitudes(self, count: int) -> np.ndarray:
        """Return the largest coefficient of each entry: ``[variable, row, column]``."""
        sizes = np.zeros((count, sum(self.range), sum(self.source)))
        for kernel, (i, j) in zip(self.blocks, PARTS, strict=True):
            rows, columns = (
                slice(space.finite, None) if part else slice(space.finite)
                for space, part in ((self.range, i), (self.source, j))
            )
            corner = sizes[: len(kernel.coefficients), rows, columns]
            np.maximum(corner, kernel.magnitude[:, 0, 0], out=corner)
        return sizes
