"""Vector states, inputs and outputs. The solvers see their components, named ``z[0]``, ``z[1]`` and so on."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.fields import Field


def vectors_of(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return the components of each vector among the names, in the order of their indices.

    >>> vectors_of(["z[1]", "u", "z[0]"])
    {'z': ('z[0]', 'z[1]')}
    """
    found: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        vector, _, index = name.removesuffix("]").partition("[")
        if index.isdecimal():
            found.setdefault(vector, []).append((int(index), name))
    return {vector: tuple(name for _, name in sorted(each)) for vector, each in found.items()}


@attrs.frozen(eq=False, repr=False, kw_only=True)
class VectorField(Field):
    """Several fields as one, whose values have the components on their last axis.

    A component without some variable, such as a finite entry beside functions of x, is constant in it.
    """

    components: tuple[Field, ...] = attrs.field()

    @components.validator
    def _check_components(self, _: Any, parts: tuple[Field, ...]) -> None:
        if not parts or not all(
            isinstance(p, Field) and set(p.variables) <= set(self.variables) for p in parts
        ):
            raise GalerkinError(f"The components of a vector must be fields of {self.variables}.")

    @classmethod
    def of(cls, name: str, components: Iterable[Field]) -> "VectorField":
        """Join fields. Evaluation outside the range of any of them is an error."""
        parts = tuple(components)
        variables = max((part.variables for part in parts), key=len)
        spans = [[p.ranges[p.variables.index(v)] for p in parts if v in p.variables] for v in variables]
        ranges = [(min(a for a, _ in span), max(b for _, b in span)) for span in spans]
        rough = sorted({window for part in parts for window in part.rough_times})
        return cls(variables=variables, ranges=ranges, rough_times=rough, name=name, components=parts)

    def __call__(self, *points: ArrayLike, **named: ArrayLike) -> Any:
        """Return the values as ``[..., component]``."""
        given = dict(zip(self.variables, self._in_order(points, named), strict=True))
        values = [part(*(given[variable] for variable in part.variables)) for part in self.components]
        return np.stack(np.broadcast_arrays(*values), axis=-1)

    def __getitem__(self, index: int) -> Field:
        return self.components[index]

    def __len__(self) -> int:
        return len(self.components)

    def _samples(self, variable: str) -> np.ndarray:
        return next(part for part in self.components if variable in part.variables)._samples(variable)
