"""The options of this method."""

from typing import Any, Literal, get_args

import attrs

from galerkin.errors import GalerkinError
from galerkin.methods.dual_petrov.scheme import Form
from opvar.numerics.bases import BasisName

METHOD = "dual-petrov"
Solver = Literal["auto", "iterative", "direct"]


def _is_listed(_: Any, field: attrs.Attribute, value: Any) -> None:
    names = get_args(field.type)
    if not isinstance(value, str) or value not in names:
        raise GalerkinError(f"{field.name} must be {' or '.join(map(repr, names))}, not {value!r}")


@attrs.frozen
class Choices:
    """The weight of the inner product, the form of the scheme, and how its linear systems are solved."""

    weight: BasisName = attrs.field(validator=_is_listed)
    form: Form = attrs.field(validator=_is_listed)
    solver: Solver = attrs.field(validator=_is_listed)

    def __attrs_post_init__(self) -> None:
        if self.solver == "iterative" and self.form == "physical":
            raise GalerkinError(
                "solver='iterative' needs form='frequency': only there is the preconditioner banded"
            )
