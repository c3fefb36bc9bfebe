"""The options of this method."""

from typing import Any, Literal, get_args

import attrs

from galerkin.dual_petrov.scheme import Form
from galerkin.errors import GalerkinError
from galerkin.polynomials.bases import BasisName

METHOD = "dual-petrov"
Solver = Literal["auto", "iterative", "direct"]


def _one_of(kind: Any) -> Any:
    def check(_: Any, field: attrs.Attribute, value: Any) -> None:
        if not isinstance(value, str) or value not in get_args(kind):
            raise GalerkinError(
                f"{field.name} must be {' or '.join(map(repr, get_args(kind)))}, not {value!r}"
            )

    return attrs.field(validator=check)


@attrs.frozen
class Choices:
    """The weight of the inner product, the form of the scheme, and how its linear systems are solved."""

    weight: BasisName = _one_of(BasisName)
    form: Form = _one_of(Form)
    solver: Solver = _one_of(Solver)

    def __attrs_post_init__(self) -> None:
        if self.solver == "iterative" and self.form == "physical":
            raise GalerkinError(
                "solver='iterative' needs form='frequency': in physical space the preconditioner is a full matrix"
            )
