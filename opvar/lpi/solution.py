"""What a program returns."""

from collections.abc import Mapping
from typing import Any

import attrs

from opvar.checker.enclosed import Enclosed
from opvar.errors import OpvarError
from opvar.lpi.affine import Affine
from opvar.lpi.errors import LpiError
from opvar.lpi.expressions import Expression, evaluate, evaluate_exactly
from opvar.lpi.gram import Check
from opvar.lpi.variables import Variable
from opvar.operators import Opvar
from opvar.spaces import to_interval
from opvar.support.budget import Budget


@attrs.frozen(eq=False, repr=False)
class Solution:
    """The outcome of `Program.solve`. ``solution[expression]`` is its value: a number or an Opvar.

    Attributes:
        certified: whether the check passed. `reason` says why not, or why the search ended.
        value: the objective. It is infinite if nothing is certified, and None if there is no objective.
        degree: that of the certificate, or the last one tried.
        checks: the residual and the margin that the search left in each inequality.
        rigor: "exact", "enclosed", "sampled" or "floating"; None without a certificate.
        needed: if the budget stopped the search, one that would not.
    """

    certified: bool
    value: float | None
    reason: str
    degree: int
    checks: tuple[Check, ...] = ()
    _values: Mapping[Variable, Enclosed] = attrs.field(factory=dict)
    rigor: str | None = None
    needed: float | None = None

    @property
    def residual(self) -> float | None:
        """The largest residual of any inequality."""
        return max((check.residual for check in self.checks), default=0.0 if self.certified else None)

    @property
    def margin(self) -> float | None:
        """The least margin that is left after the residual is subtracted."""
        return min((check.margin for check in self.checks), default=None)

    def __bool__(self) -> bool:
        return self.certified

    def exact(self, expression: Expression) -> Opvar:
        """Return the value with the exact coefficients that were checked. A scalar is a 1×1 matrix."""
        self._require_values(expression)
        return value_of(expression, self._values)

    def __getitem__(self, expression: Expression) -> Any:
        self._require_values(expression)
        value = value_of(expression, self._values)
        if expression._shape is None:
            number = complex(value.P.to_sympy()[0])
            return number if number.imag else number.real
        if value.domain != expression._shape.domain:
            value = value.on_interval(expression._shape.domain)
        return value.numeric()

    def _require_values(self, expression: Expression) -> None:
        if not self.certified:
            raise LpiError(f"the variables have no values, as nothing was certified: {self.reason}")
        if not isinstance(expression, Expression) or not expression._variables <= self._values.keys():
            raise LpiError("a solution gives values only to expressions in the variables of its own program")

    def __repr__(self) -> str:
        if not self.certified:
            return f"<Solution: not certified; {self.reason}>"
        value = "" if self.value is None else f"value {self.value:.9g}, "
        return f"<Solution: certified ({self.rigor}), {value}degree {self.degree}; {self.reason}>"


def value_of(expression: Expression, values: Mapping[Variable, Enclosed]) -> Opvar:
    """Return an expression as an exact operator, or as the series of its floats if it holds a formula."""
    try:
        if not (exact := evaluate_exactly(expression, values)).terms:
            return exact.polynomial
    except OpvarError:
        pass
    floats = {variable: Affine.of(values[variable].polynomial) for variable in expression._variables}
    domain = to_interval((0, 1)) if expression._shape is None else expression._shape.domain
    return evaluate([expression], floats, Budget())[0].to_opvar(domain)
