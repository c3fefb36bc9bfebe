"""What the solver needs of a basis for one axis."""

from typing import Protocol

import numpy as np

from galerkin.spacetime.box import Axis
from galerkin.spacetime.data import Points
from galerkin.spacetime.green import Green


class Line(Protocol):
    """An axis's operator L with its conditions, in coordinates in which the mass matrix is the identity.

    The solution of ``(L + shift) u = f`` is ``green @ f + responses @ (data of the conditions)``.
    `cells`, `exponent` and `mix` give its values as in ``field.basis_values``; the columns of `mix` belong to
    the coordinates, and then one to the data of each condition, which is zero unless that is a value.
    """

    @property
    def axis(self) -> Axis: ...
    @property
    def green(self) -> Green: ...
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

    def rule(self, variables: int) -> tuple[Points, np.ndarray | None, np.ndarray | None]:
        """For data in that many variables: where to sample, and the maps from there to f and to ``G f``.

        The first is None if the samples are the coordinates, and the second if forcing is taken as it is.
        """
