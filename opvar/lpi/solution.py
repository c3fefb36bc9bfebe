"""What a program returns."""

from collections.abc import Mapping
from typing import Any

import attrs

from opvar.lpi.affine import Affine
from opvar.lpi.checks import Check
from opvar.lpi.errors import LpiError
from opvar.lpi.evaluation import evaluate
from opvar.lpi.expressions import Expression
from opvar.lpi.variables import Variable


@attrs.frozen(eq=False, repr=False)
class Solution:
    """The outcome of `Program.solve`. ``solution[expression]`` is its value: a number or an Opvar.

    `certified` tells whether the check passed; `reason` says why not, or why the search ended. `value` is the
    objective: infinite if nothing is certified, and None if there is no objective. `degree` is that of the
    certificate, or the last one tried. `checks` has the residual and the margin left of each inequality.
    """

    certified: bool
    value: float | None
    reason: str
    degree: int
    checks: tuple[Check, ...] = ()
    _values: Mapping[Variable, Affine] = attrs.field(factory=dict)

    @property
    def residual(self) -> float | None:
        """The largest residual of any inequality."""
        return max((check.residual for check in self.checks), default=0.0 if self.certified else None)

    @property
    def margin(self) -> float | None:
        """The least margin left after the residual is charged to it."""
        return min((check.margin for check in self.checks), default=None)

    def __bool__(self) -> bool:
        return self.certified

    def __getitem__(self, expression: Expression) -> Any:
        if not self.certified:
            raise LpiError(f"the variables have no values, as nothing was certified: {self.reason}")
        if not isinstance(expression, Expression) or not expression._variables <= self._values.keys():
            raise LpiError("a solution gives values only to expressions in the variables of its own program")
        (value,) = evaluate([expression], self._values)
        if expression._shadow is not None:
            return value.to_opvar(expression._shadow.domain)
        number = value.blocks.P.coefficients.item()
        return number if number.imag else number.real

    def __repr__(self) -> str:
        if not self.certified:
            return f"<Solution: not certified; {self.reason}>"
        value = "" if self.value is None else f"value {self.value:.9g}, "
        return f"<Solution: certified, {value}degree {self.degree}; {self.reason}>"
