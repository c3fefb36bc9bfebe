"""Load the data, solve the Kronecker sum, and return the field, for given bases."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Protocol

import numpy as np

from galerkin.errors import GalerkinError
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.problem import Factor, SeparableTerm, SeparatedProblem
from galerkin.spacetime.box import BoxAxis
from galerkin.spacetime.data import AxisPoints, sample
from galerkin.spacetime.kronecker import GreenMatrix, Load, LoadAxis, Part, ResonanceError, solve_kronecker
from opvar.expressions.tokens import quote
from opvar.kernels.series import along
from opvar.support.memory import available_memory
from pde.errors import IllPosedError


class AxisBasis(Protocol):
    """An axis's operator L with its conditions, in coordinates in which the mass matrix is the identity.

    The solution of ``(L + shift) u = f`` is ``green @ f + responses @ (data of the conditions)``.
    `cells`, `exponent` and `mix` give its values as in ``field.basis_values``; the columns of `mix` belong to
    the coordinates, and then one to the data of each condition, which is zero unless that is a value.
    """

    @property
    def axis(self) -> BoxAxis: ...
    @property
    def green(self) -> GreenMatrix: ...
    @property
    def shift(self) -> complex: ...
    @property
    def responses(self) -> np.ndarray: ...
    @property
    def cells(self) -> np.ndarray: ...
    @property
    def exponent(self) -> float: ...
    @property
    def mix(self) -> np.ndarray: ...

    def rule(self, variables: int) -> tuple[AxisPoints, np.ndarray | None, np.ndarray | None]:
        """For data in that many variables: where to sample, and the maps from there to f and to ``G f``.

        The first is None if the samples are the coordinates, and the second if forcing is taken as it is.
        """


# Up to this many variables the field holds its values on every face; above, only on those that are not zero.
_MOST_AXES_WITH_ALL_FACES = 4


def solve_on(problem: SeparatedProblem, lines: Sequence[AxisBasis], rounding: float) -> TensorField:
    """Return the solution in the given bases."""
    loader = _Loader(problem, lines)
    try:
        interior = solve_kronecker(
            [line.green for line in lines],
            problem.box.reaction - sum(line.shift for line in lines),
            loader.loads(),
            rounding=rounding,
            check_resonance=all(axis.order > 1 for axis in problem.axes),
        )
    except ResonanceError:
        raise IllPosedError(
            f"{quote(problem.box.text)} has no unique solution: zero is an eigenvalue, as at a resonance "
            "or when every side is insulated",
            "change the reaction term or fix a value on a side",
        ) from None
    return TensorField(
        variables=[axis.variable for axis in problem.axes],
        ranges=[axis.interval for axis in problem.axes],
        cells=tuple(line.cells for line in lines),
        exponents=tuple(line.exponent for line in lines),
        mixes=tuple(loader.mix(j) for j in range(len(lines))),
        starts=tuple(axis.start for axis in problem.axes),
        coefficients=loader.with_faces(interior),
    )


def kept_faces(problem: SeparatedProblem, j: int) -> list[int]:
    """Return the conditions of axis j whose data the field holds, after the coordinates."""
    return [
        k
        for k, condition in enumerate(problem.axes[j].conditions)
        if condition.fixed_end is not None
        and (problem.faces[j][k] or len(problem.axes) <= _MOST_AXES_WITH_ALL_FACES)
    ]


class _Loader:
    """Samples each factor of the data once."""

    def __init__(self, problem: SeparatedProblem, lines: Sequence[AxisBasis]) -> None:
        self.problem, self.lines = problem, lines
        self.rule = cache(lambda j, variables: lines[j].rule(variables))
        self.sampled = cache(lambda factor: sample(factor.expr, [rule[0] for rule in self.rules(factor)]))
        self.kept = [kept_faces(problem, j) for j in range(len(lines))]

    def rules(self, factor: Factor) -> list[tuple[AxisPoints, np.ndarray | None, np.ndarray | None]]:
        return [self.rule(j, len(factor.axes)) for j in factor.axes]

    def loads(self) -> list[Load]:
        loads = [self._load(product, is_forcing=True) for product in self.problem.forcing]
        for j, faces in enumerate(self.problem.faces):
            for response, face in zip(self.lines[j].responses.T, faces, strict=True):
                normal: Part = (response, (LoadAxis(j, integrated=True),))
                loads += [[*self._load(product, is_forcing=False), normal] for product in face]
        return list(loads)

    def _load(self, product: SeparableTerm, *, is_forcing: bool) -> list[Part]:
        parts: list[Part] = [(np.asarray(product.scale), ())]
        for factor in product.factors:
            entries = (
                LoadAxis(j, integrated, True) if is_forcing and integrated is not None else LoadAxis(j, plain)
                for j, (_, plain, integrated) in zip(factor.axes, self.rules(factor), strict=True)
            )
            parts.append((self.sampled(factor), tuple(entries)))
        return parts

    def mix(self, j: int) -> np.ndarray:
        size = len(self.lines[j].responses)
        return self.lines[j].mix.take([*range(size), *(size + k for k in self.kept[j])], axis=1)

    def with_faces(self, interior: np.ndarray) -> np.ndarray:
        """Append the given values to the coordinates. Where faces meet, the later axis wins."""
        if not any(self.kept):
            return interior
        values = np.pad(interior, [(0, len(kept)) for kept in self.kept])
        for j, kept in enumerate(self.kept):
            for index, k in enumerate(kept, interior.shape[j]):
                face = sum(self._on_face(product) for product in self.problem.faces[j][k])
                values[(slice(None),) * j + (slice(index, index + 1),)] = face
        return values

    def _on_face(self, product: SeparableTerm) -> np.ndarray:
        arrays = [np.asarray(product.scale)]
        for factor in product.factors:
            rules = self.rules(factor)
            values = sample(
                factor.expr, [self._with_ends(j, r[0]) for j, r in zip(factor.axes, rules, strict=True)]
            )
            for position, (points, plain, _) in enumerate(rules):
                if plain is not None:
                    inner, ends = np.split(values, [len(points.near)], position)
                    values = np.concatenate([along(plain, inner, position), ends], position)
            arrays.append(np.expand_dims(values, [j for j in range(len(self.lines)) if j not in factor.axes]))
        return reduce(np.multiply, arrays)

    def _with_ends(self, j: int, points: AxisPoints) -> AxisPoints:
        axis = points.axis
        ends = axis.length * np.array([axis.conditions[k].fixed_end != axis.start for k in self.kept[j]])
        return AxisPoints(axis, np.append(points.near, ends), np.append(points.far, axis.length - ends))


# Three complex copies of the unknowns are alive at once.
_BYTES_PER_UNKNOWN = 48


def check_memory(problem: SeparatedProblem, sizes: Sequence[int]) -> None:
    """Refuse, before anything is allocated, a size that will not fit."""
    count = math.prod(size + len(kept_faces(problem, j)) for j, size in enumerate(sizes))
    needed, available = _BYTES_PER_UNKNOWN * (count + 4 * sum(size**2 for size in sizes)), available_memory()
    if needed > available:
        raise GalerkinError(
            f"Degree {max(sizes)} in {len(sizes)} variable(s) makes {count:.3g} unknowns and needs about "
            f"{needed / 1e9:,.1f} GB of memory, but only {available / 1e9:.1f} GB can be had",
            "lower degree",
        )
