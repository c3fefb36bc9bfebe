"""Read the evidence for a claim on a box from JSON data. Nothing in the data is trusted."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Rational

from opvar.checker.matrices import MAX_SIZE
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Unproved
from opvar.errors import FileFormatError
from opvar.support.files import checked
from pde.proofs.box.evidence import BoxEvidence
from pde.proofs.box.functional import BoxFunctional, form_for
from pde.proofs.claims import Claim

# Limits on a file: the polynomials along an axis, the total degree of a weight, and the digits of a number.
MAX_COUNT, MAX_DEGREE, MAX_DIGITS = 64, 32, 100
_WHOLE = rf"-?[0-9]{{1,{MAX_DIGITS}}}"
_FRACTION, _ROW = (
    re.compile(rf"{_WHOLE}(/[1-9][0-9]{{0,{MAX_DIGITS}}})?"),
    re.compile(rf"{_WHOLE}( {_WHOLE})*"),
)


def witness_from_data(system: Any, claim: Claim, data: dict[str, Any]) -> BoxEvidence:
    """Read what `to_data` gave, or raise `FileFormatError`. It proves nothing until it is checked."""
    try:
        form = form_for(system, claim)
    except Unproved as error:
        raise FileFormatError(f"the system has no proof on a box, as {error}") from None

    def name(text: Any) -> str:
        if checked(text, str, "a state") not in form.states:
            raise FileFormatError(f"the system has no state {text[:40]!r}")
        return str(text)

    counts = dict(
        zip(form.axes, _list(data.get("polynomials"), '"polynomials"', len(form.axes)), strict=True)
    )
    if not all(1 < checked(count, int, "a count") <= MAX_COUNT for count in counts.values()):
        raise FileFormatError(f'"polynomials" must lie between 2 and {MAX_COUNT}')
    weights = {}
    for entry in _list(data.get("weights"), '"weights"'):
        a, b, terms = _list(entry, "a weight", 3)
        weights[name(a), name(b)] = sympy.Add(
            *(_monomial(term, form.axes) for term in _list(terms, "a weight"))
        )
    shifts = {
        name(key): _number(value) for key, value in checked(data.get("shifts"), dict, '"shifts"').items()
    }
    pairs = (_list(pair, "an impulse", 2) for pair in _list(data.get("impulses"), '"impulses"'))
    energies = tuple((_number(energy), _number(multiplier)) for energy, multiplier in pairs)
    size = sum(math.prod(rows.shape[0] for rows in basis) for basis in form.bases(counts).values())
    matrix = _matrix(checked(data["matrix"], dict, '"matrix"'), size) if "matrix" in data else None
    parts = BoxFunctional(form, weights, shifts, counts, matrix, _number(data.get("margin")), energies)
    return BoxEvidence(system, claim, parts)


def _list(value: Any, what: str, length: int | None = None) -> list[Any]:
    if len(checked(value, list, what)) > MAX_SIZE or length not in (None, len(value)):
        raise FileFormatError(f"{what} must have {length or f'at most {MAX_SIZE}'} entries")
    return list(value)


def _number(text: Any) -> Rational:
    if not _FRACTION.fullmatch(checked(text, str, "a number")):
        raise FileFormatError(f"a number must be a fraction of at most {MAX_DIGITS} digits")
    return Rational(text)


def _monomial(term: Any, axes: Any) -> Expr:
    *powers, factor = _list(term, "a term of a weight", len(axes) + 1)
    if min(checked(power, int, "a power") for power in powers) < 0 or sum(powers) > MAX_DEGREE:
        raise FileFormatError(f"the degree of a weight must lie between 0 and {MAX_DEGREE}")
    return _number(factor) * sympy.prod(map(pow, axes, powers))


def _matrix(data: dict[str, Any], size: int) -> Rationals:
    rows, denominator = _list(data.get("rows"), "the matrix", size), _number(data.get("denominator"))
    if not all(_ROW.fullmatch(checked(row, str, "a row")) and row.count(" ") == size - 1 for row in rows):
        raise FileFormatError(f"each row of the matrix must have {size} whole numbers")
    if not (size and denominator.is_Integer and denominator > 0):
        raise FileFormatError("the matrix needs rows, and a positive whole denominator")
    return Rationals(np.array([list(map(int, row.split())) for row in rows], object), int(denominator))
