"""Inverses: in closed form where there is one to find, and else in floating point."""

from __future__ import annotations

from opvar import engines
from opvar.inversion.exact import invert_exactly
from opvar.inversion.floating import invert_in_floats
from opvar.inversion.multiplier import require_invertible_form
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.integration import NoClosedFormError
from opvar.rules import Blocks


def invert(blocks: Blocks, exact: bool | None) -> Blocks:
    require_invertible_form(blocks)
    if exact and not engines.is_exact(blocks):
        raise NoClosedFormError("an exact inverse needs an exact operator, and this one is in floating point")
    if engines.is_exact(blocks) and exact is not False:
        insist = bool(exact or engines.parameters(blocks))
        formulas = insist or engines.wants_formulas(blocks)
        try:
            return invert_exactly(blocks, formulas=formulas)
        except NoClosedFormError as error:
            if insist:
                raise NoClosedFormError(
                    f"found no closed form for the inverse ({error.cause})",
                    "give values to any parameters with subs() and call inverse() without exact=True",
                ) from None
    return invert_in_floats(engines.convert(blocks, ChebyshevKernel))
