"""What operators act on: a finite vector and a vector of functions, as formulas or as callables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, vectorize, x
from opvar.expressions.callables import ArrayFunction
from opvar.expressions.features import breakpoints, bump_points, irregular_samples
from opvar.scalars import parameters_of, require_values, to_expression, to_number
from opvar.spaces import Interval, Space


class KnownFeatures:
    """A function of ours on an interval, which need not be searched for `features` again."""

    domain: Interval
    features: tuple[list[float], list[float]]


@attrs.frozen(eq=False)
class Element:
    """``(z, u)``. Each part of u is a formula in x, or a callable that gives one or more components."""

    finite: tuple[sympy.Expr, ...]
    parts: tuple[sympy.Expr | ArrayFunction, ...]

    @classmethod
    def read(cls, z: Any, u: Any, domain: Interval) -> Element:
        finite = tuple(map(to_expression, _items(z)))
        parts = tuple(_part(item, domain) for item in _items(u))
        if any(entry.free_symbols & {x, s} for entry in finite):
            raise OpvarError("the finite part z must be constant; the order of the arguments is (z, u)")
        return cls(finite, parts)

    @property
    def space(self) -> Space:
        counts = [int(np.prod(part.shape)) if isinstance(part, ArrayFunction) else 1 for part in self.parts]
        return Space(len(self.finite), sum(counts))

    @property
    def is_symbolic(self) -> bool:
        return not any(isinstance(part, ArrayFunction) for part in self.parts)

    def numbers(self) -> np.ndarray:
        return np.array([to_number(entry) for entry in self.finite])

    def features(self, domain: Interval) -> tuple[list[float], list[float]]:
        """Return the known breaks of the functions, and points within their narrow bumps."""
        breaks: list[float] = []
        bumps: list[float] = []
        for part in self.parts:
            if isinstance(part, sympy.Expr):
                breaks += breakpoints(part, x, *domain.floats)
                bumps += bump_points(part, x, *domain.floats)
            elif isinstance(part.function, KnownFeatures) and part.function.domain == domain:
                breaks += part.function.features[0]
                bumps += part.function.features[1]
            else:
                bumps += irregular_samples(part, [domain.floats])[:, 0].tolist()
        return breaks, bumps

    def hides_bump(self, domain: Interval, *results: Any) -> bool:
        """Tell whether an unevaluated integral holds a narrow bump, which SymPy's ``evalf`` would miss."""
        if not any(result.has(sympy.Integral) for result in results):
            return False
        has_values = not (domain.parameters or parameters_of((*self.finite, *self.parts)))
        return has_values and bool(self.features(domain)[1])

    def sampler(self) -> Sampler:
        require_values(parameters_of(part for part in self.parts if isinstance(part, sympy.Expr)))
        return Sampler(tuple(vectorize(p, (x,)) if isinstance(p, sympy.Expr) else p for p in self.parts))


@attrs.frozen(eq=False)
class Sampler:
    """Evaluates all the functions at an array of points, to ``[..., component]``."""

    parts: tuple[Callable[[np.ndarray], np.ndarray], ...]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = [np.asarray(part(points)) for part in self.parts]
        columns = [v.reshape(*points.shape, int(np.prod(v.shape[points.ndim :]))) for v in values]
        return np.concatenate([np.zeros((*points.shape, 0)), *columns], axis=-1)


def _items(value: Any) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, np.ndarray):
        return list(value.ravel())
    if isinstance(value, list | tuple | sympy.MatrixBase):
        return [item for entry in value for item in _items(entry)]
    return [value]


def _part(value: Any, domain: Interval) -> sympy.Expr | ArrayFunction:
    if isinstance(value, sympy.Lambda):
        value = value(x)
    if callable(value) and not isinstance(value, sympy.Expr | sympy.Poly):
        return ArrayFunction(value, (float(domain.from_reference(np.array(0.2718))),))
    formula = to_expression(value)
    if s in formula.free_symbols:
        raise OpvarError(f"write the function in x, not in s: {formula}")
    return formula
