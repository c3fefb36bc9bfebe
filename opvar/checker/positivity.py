"""Decide whether ``Re <v, F v> >= 0`` for all v."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from opvar.checker.errors import Negative, NotPosed, Unproved
from opvar.checker.forms import Form
from opvar.checker.formulas import rationalized
from opvar.checker.matrices import is_pointwise_positive
from opvar.checker.operators import Remainder, SplitOperator, split
from opvar.checker.rationals import Rationals
from opvar.checker.reading import vertices
from opvar.checker.reduction import deflated, integrated
from opvar.checker.sections import prove_coercive
from opvar.errors import OpvarError
from opvar.operators import Opvar
from opvar.scalars import require_values

RIGORS = "exact", "enclosed", "sampled", "floating"
"""From the strongest to the weakest."""

MAX_DEGREE = 256
# Rows of the finite matrix. Its exact entries then take about 2 GB.
MAX_SIZE = 2000
# Bareiss's elimination of polynomials is too slow past this many functions.
_MAX_POINTWISE = 16


@attrs.frozen
class Verdict:
    """The outcome of a check. It is true if the inequality is proved, and then has a `rigor`.

    Otherwise `reason` says why not. `refuted` tells that a negative direction was found, and `posed` that the
    operator is of a kind that the checker decides. `degree` is that of the polynomials that the proof took.
    """

    holds: bool
    rigor: str | None = None
    reason: str = ""
    degree: int = 0
    refuted: bool = False
    posed: bool = True

    def __bool__(self) -> bool:
        return self.holds


def weakest(*rigors: str | None) -> str | None:
    """Return the rigor of a proof that has steps of these rigors, or None if a step has none."""
    return None if None in rigors else max(rigors, key=RIGORS.index, default="exact")


def check_positive(
    F: Opvar | SplitOperator, *, remainders: Sequence[Remainder] = (), max_degree: int | None = None
) -> Verdict:
    """Try to prove ``Re <v, F v> >= 0``, whatever the remainders that are added to it.

    >>> V = Opvar(R1=1)
    >>> check_positive(1000 - 2467 * V.H @ V).rigor, check_positive(1000 - 2468 * V.H @ V).refuted
    ('exact', True)
    """
    operator, rigor = split(F), "exact"
    require_square(operator)
    require_values(operator.local.parameters)
    if not operator.local.exact:
        operator, rigor = SplitOperator(rationalized(operator.local), operator.chains), "sampled"
    for remainder in remainders:
        operator -= remainder.bound()
    try:
        forms = vertices(operator)
        degree = max(_prove(form, MAX_DEGREE if max_degree is None else max_degree) for form in forms)
    except Unproved as error:
        refuted, posed = isinstance(error, Negative), not isinstance(error, NotPosed)
        return Verdict(False, None, str(error), refuted=refuted, posed=posed)
    return Verdict(
        True, weakest(rigor, "enclosed" if remainders or len(forms) > 1 else "exact"), degree=degree
    )


def require_square(operator: SplitOperator) -> None:
    if operator.range != operator.source:
        raise OpvarError(f"an operator from {operator.source} to {operator.range} has no sign")


def _prove(F: Form, max_degree: int) -> int:
    F = integrated(F)
    if not F.finite + F.functions:
        return 0
    try:
        return prove_coercive(deflated(F), max_degree, _require_room)
    except Negative:
        raise
    except Unproved as error:
        # A multiplier that is only semidefinite can still be left out.
        if not 0 < F.functions <= _MAX_POINTWISE:
            raise
        if not is_pointwise_positive(F.R):
            raise Negative("its leading term, a multiplier, is negative somewhere") from None
        try:
            return _prove(F._replace(R=Rationals.zeros(1, 1, F.functions, F.functions)), max_degree)
        except Unproved:
            raise error from None


def _require_room(size: int) -> None:
    if size > MAX_SIZE:
        raise Unproved(f"its check needs a matrix of {size} rows, and the limit is {MAX_SIZE}")
