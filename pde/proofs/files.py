"""Certificates as JSON data. Reading trusts nothing and proves nothing: `verification` does the check."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import attrs
import numpy as np
import sympy
from sympy import Rational

from opvar import Opvar
from opvar.checker.enclosed import enclosed
from opvar.checker.operators import ExactMatrix
from opvar.checker.rationals import Rationals
from opvar.errors import FileFormatError
from opvar.expressions import parse_expression, to_text, x
from opvar.expressions.text import decimal_text
from opvar.rules import NAMES
from opvar.storage import operator_data, operator_from_data
from opvar.support.files import JsonFormat, checked, field
from pde.errors import UnsupportedError
from pde.pie import Pie
from pde.pie_parts import Component
from pde.proofs import box
from pde.proofs.cells import Cell, Cover, Split, side_of
from pde.proofs.certificates import Certificate, Functional
from pde.proofs.claims import Claim, Kind, Shape, Witness
from pde.proofs.options import MAX_PARAMETERS, ports
from pde.proofs.plant import is_polynomial
from pde.proofs.realizations import FULL_ACCURACY, Recipe
from pde.system import System, system_data, system_from_data

MAX_BYTES = 200_000_000
MAX_DIGITS, MAX_DEGREE, MAX_ROWS, MAX_CELLS = 2000, 128, 2000, 10_000
_MAX_DRIFT_DEGREE, _MAX_NESTING = 8, 100
_WHOLE = rf"-?[0-9]{{1,{MAX_DIGITS}}}"
_NUMBER = re.compile(
    rf"{_WHOLE}(/[1-9][0-9]{{0,{MAX_DIGITS}}}|(\.[0-9]{{1,{MAX_DIGITS}}})?(e[-+]?[0-9]{{1,3}})?)"
)
_ROW = re.compile(rf"{_WHOLE}( {_WHOLE})*")
_PIE_OPERATORS = "T", "Tw", "A", "B", "C", "D"


class Stretch(NamedTuple):
    """What a margin adds: its `parameter`, its direction, and the proof at its start if that is apart."""

    parameter: str
    upward: bool
    start: Rational | None = None
    evidence: Any = None


class Saved(NamedTuple):
    """The contents of a file, not yet checked."""

    system: Any
    claim: Claim
    evidence: Any
    stretch: Stretch | None


def certificate_data(certificate: Certificate) -> dict[str, Any]:
    system, claim = certificate.system, certificate.claim
    subject = {"system": system_data(system)} if isinstance(system, System) else {"pie": _pie_data(system)}
    return {**subject, "claim": _claim_data(claim), "witness": _evidence_data(certificate.evidence)}


def opening_data(certificate: Certificate, parameter: str) -> dict[str, Any]:
    value = certificate.system.parameters[parameter]
    return {"value": _text(value), "witness": _evidence_data(certificate.evidence)}


def saved_from_data(data: Any) -> Saved:
    """Read what a result's `to_data` gave, or raise one of our errors. Other keys are ignored."""
    if "pie" in checked(data, dict, "a certificate"):
        system: Any = _pie(field(data, "pie", dict))
    else:
        system = system_from_data(field(data, "system", dict))
    claim = _claim(field(data, "claim", dict), system)
    evidence = _evidence(field(data, "witness", dict), system, claim)
    return Saved(
        system,
        claim,
        evidence,
        _stretch(field(data, "margin", dict), system, claim) if "margin" in data else None,
    )


CERTIFICATE_FILE = JsonFormat(
    "pde certificate", 1, saved_from_data, "a certificate", "the save method of a proof", MAX_BYTES
)


def _text(number: Any) -> str:
    return decimal_text(sympy.S(number)) or str(number)


def _number(text: Any, what: str) -> Rational:
    if not _NUMBER.fullmatch(checked(text, str, what)):
        raise FileFormatError(f"{what} must be a decimal or a fraction of at most {MAX_DIGITS} digits")
    return Rational(text)


def _member(kind: Any, text: Any, what: str) -> Any:
    if found := next((each for each in kind if each.value == text), None):
        return found
    raise FileFormatError(f"{what} must be one of {[each.value for each in kind]}")


def _claim_data(claim: Claim) -> dict[str, Any]:
    data = {
        "of": claim.kind.value,
        "dual": claim.dual,
        "decay rate": claim.decay_rate and _text(claim.decay_rate),
        "at most": None if claim.bound is None else _text(claim.bound),
        "inputs": list(claim.inputs),
        "outputs": list(claim.outputs),
        "over": [[name, _text(lower), _text(upper)] for name, lower, upper in claim.over],
    }
    return {key: value for key, value in data.items() if value}


def _claim(data: dict[str, Any], system: Any) -> Claim:
    kind = _member(Kind, data.get("of"), 'the claim\'s "of"')
    allowed = (
        {"at most", "inputs", "outputs"}
        if kind.is_gain
        else {"dual", *["decay rate"] * (kind is Kind.EXPONENTIAL)}
    )
    if strangers := data.keys() - allowed - {"of", "over"}:
        raise FileFormatError(f'a claim of {kind.value} has no "{min(strangers)}"')
    over = []
    for entry in field(data, "over", list, []):
        if (
            len(checked(entry, list, "a range")) != 3
            or not isinstance(system, System)
            or checked(entry[0], str, "a name") not in system.parameters
        ):
            raise FileFormatError('an entry of "over" must be a parameter of the system and its two limits')
        over.append((entry[0], _number(entry[1], "a limit"), _number(entry[2], "a limit")))
    if len({name for name, lower, upper in over if lower < upper}) != len(over) or len(over) > MAX_PARAMETERS:
        raise FileFormatError(
            f'"over" takes up to {MAX_PARAMETERS} different parameters, each with rising limits'
        )
    numbers = {
        key: _number(data.get(key), f'"{key}"')
        for key in ("at most", "decay rate")
        if key in data or (key == "at most" and kind.is_gain)
    }
    if any(number < 0 for number in numbers.values()):
        raise FileFormatError("a bound or a rate is negative")
    names = (
        ports(system, field(data, "inputs", list), field(data, "outputs", list)) if kind.is_gain else ((), ())
    )
    return Claim(
        kind,
        field(data, "dual", bool, False),
        numbers.get("decay rate") or None,
        numbers.get("at most"),
        names[0],
        names[1],
        tuple(over),
    )


def _stretch(data: dict[str, Any], system: Any, claim: Claim) -> Stretch:
    name, upward = field(data, "parameter", str), field(data, "upward", bool)
    ranged = [each[0] for each in claim.over]
    if (
        claim.kind.is_gain
        or not isinstance(system, System)
        or name not in system.parameters
        or ranged not in ([], [name])
    ):
        raise FileFormatError('"margin" does not fit the claim')
    if not ranged and not system.parameters[name].is_Rational:
        raise FileFormatError(f"the parameter {name} of a margin needs a value")
    if ranged or "start" not in data:
        return Stretch(name, upward)
    start = _number(field(data, "start", dict).get("value"), "the start of the margin")
    return Stretch(
        name,
        upward,
        start,
        _evidence(field(data["start"], "witness", dict), system.subs({name: start}), claim),
    )


def _evidence_data(evidence: Any) -> dict[str, Any]:
    if isinstance(evidence, Functional):
        if not evidence.exact:
            raise UnsupportedError(
                "this proof holds only to rounding, so there is no witness that could be checked again"
            )
        return {"variables": _recipe_data(evidence.recipe), **_witness_data(evidence.witness)}
    if not isinstance(evidence, Cover):
        return evidence.to_data()
    return {
        "variables": _recipe_data(evidence.recipe),
        "functionals": {str(k): _witness_data(witness) for k, witness in enumerate(evidence.witnesses)},
        "cells": _tiling_data(evidence.tiling),
        "sides": [[axis, _text(end), _evidence_data(side)] for (axis, end), side in evidence.sides],
    }


def _evidence(data: dict[str, Any], system: Any, claim: Claim) -> Any:
    if box.applies(system):
        return box.witness_from_data(system, claim, data)
    recipe = _recipe(field(data, "variables", dict), claim)
    if not claim.over:
        return Functional(system, claim, recipe, _witness(data))
    entries = field(data, "functionals", dict)
    witnesses = tuple(_witness(field(entries, str(k), dict)) for k in range(len(entries)))
    sides = []
    for entry in field(data, "sides", list):
        if len(checked(entry, list, "a side")) != 3 or checked(entry[0], int, "an axis") not in range(
            len(claim.over)
        ):
            raise FileFormatError("a side must be an axis, a value and a witness")
        place = entry[0], _number(entry[1], "the value of a side")
        sides.append(
            (place, _evidence(checked(entry[2], dict, "a witness"), *side_of(system, claim, *place)))
        )
    tiling = _tiling(data.get("cells"), len(claim.over), len(witnesses), [], 0)
    return Cover(system, claim, recipe, witnesses, tiling, tuple(sides))


def _tiling_data(tiling: Cell | Split) -> dict[str, Any]:
    if isinstance(tiling, Cell):
        return {
            "corners": [[number, _text(factor)] for number, factor in tiling.corners],
            "degrees": list(tiling.degrees),
        }
    return {
        "axis": tiling.axis,
        "cuts": list(map(_text, tiling.cuts)),
        "parts": list(map(_tiling_data, tiling.parts)),
    }


def _tiling(data: Any, axes: int, witnesses: int, cells: list[Cell], depth: int) -> Cell | Split:
    if len(cells) >= MAX_CELLS or depth > _MAX_NESTING:
        raise FileFormatError(
            f"the cells are past the limit of {MAX_CELLS:,}, or nested more than {_MAX_NESTING} deep"
        )
    if "corners" in checked(data, dict, "a cell"):
        pairs, degrees = field(data, "corners", list), tuple(field(data, "degrees", list))
        if len(degrees) != axes or not all(checked(each, int, "a degree") in (1, 2) for each in degrees):
            raise FileFormatError("a cell needs the degree 1 or 2 for each parameter")
        if len(pairs) != math.prod(degree + 1 for degree in degrees) or not all(
            len(checked(pair, list, "a corner")) == 2
            and checked(pair[0], int, "a corner") in range(witnesses)
            for pair in pairs
        ):
            raise FileFormatError("a cell needs the number of a functional, and a factor, for each corner")
        cells.append(Cell(tuple((number, _number(factor, "a factor")) for number, factor in pairs), degrees))
        return cells[-1]
    if field(data, "axis", int) not in range(axes):
        raise FileFormatError('"axis" is not the number of a parameter')
    parts = tuple(_tiling(part, axes, witnesses, cells, depth + 1) for part in field(data, "parts", list))
    return Split(data["axis"], tuple(_number(cut, "a cut") for cut in field(data, "cuts", list)), parts)


def _recipe_data(recipe: Recipe) -> dict[str, Any]:
    data = {
        "energy rate": None if recipe.energy is None else _text(recipe.energy),
        "drift": recipe.drift != 0 and to_text(recipe.drift),
        "dual": recipe.dual,
        "tolerance": recipe.tolerance != FULL_ACCURACY and recipe.tolerance,
        "rounded constants": recipe.rounded,
    }
    return {key: value for key, value in data.items() if value}


def _recipe(data: dict[str, Any], claim: Claim) -> Recipe:
    energy = _number(data["energy rate"], '"energy rate"') if "energy rate" in data else None
    drift, tolerance = (
        parse_expression(field(data, "drift", str, "0")),
        field(data, "tolerance", float, FULL_ACCURACY),
    )
    if drift.free_symbols - {x} or not drift.is_polynomial(x) or sympy.degree(drift, x) > _MAX_DRIFT_DEGREE:
        raise FileFormatError(f'"drift" must be a polynomial in x of a degree up to {_MAX_DRIFT_DEGREE}')
    if not FULL_ACCURACY <= tolerance < 1:
        raise FileFormatError(f'"tolerance" must lie between {FULL_ACCURACY:g} and 1')
    dual = field(data, "dual", bool, False)
    if dual != claim.dual and not claim.kind.is_gain:
        raise FileFormatError('"dual" differs between the claim and the witness')
    return Recipe(energy, drift, dual, tolerance, field(data, "rounded constants", bool, False))


def _witness_data(witness: Witness) -> dict[str, Any]:
    data = {
        "shape": witness.shape.value,
        "margin": _text(witness.margin),
        "local": operator_data(witness.local),
    }
    for key, part in zip(("matrix", "imaginary matrix"), witness.matrix or (), strict=False):
        if key == "matrix" or not part.is_zero:
            data[key] = {
                "denominator": str(part.denominator),
                "rows": [" ".join(map(str, row)) for row in part.numerators],
            }
    parts = {"impulse": witness.impulse, "cross": witness.cross}
    return data | {key: operator_data(part) for key, part in parts.items() if part is not None}


def _witness(data: dict[str, Any]) -> Witness:
    local, matrix = _operator(data.get("local")), None
    if "matrix" in data:
        real = _matrix(field(data, "matrix", dict))
        imaginary = (
            _matrix(field(data, "imaginary matrix", dict))
            if "imaginary matrix" in data
            else Rationals.zeros(*real.shape)
        )
        count, rest = divmod(real.shape[0] - local.range.finite, local.range.functions or MAX_ROWS + 1)
        if real.shape != imaginary.shape or rest or not 0 <= count <= MAX_DEGREE:
            raise FileFormatError(
                f"the matrix must have a row for each finite row, and for up to {MAX_DEGREE} moments "
                "of each function"
            )
        matrix = ExactMatrix(real, imaginary)
    impulse, cross = (_operator(data[key]) if key in data else None for key in ("impulse", "cross"))
    return Witness(
        _member(Shape, data.get("shape"), '"shape"'),
        local,
        matrix,
        _number(data.get("margin"), '"margin"'),
        impulse,
        cross,
    )


def _matrix(data: dict[str, Any]) -> Rationals:
    rows, denominator = field(data, "rows", list), _number(data.get("denominator"), '"denominator"')
    if not 0 < len(rows) <= MAX_ROWS or not (denominator.is_Integer and denominator > 0):
        raise FileFormatError(f"a matrix needs from 1 to {MAX_ROWS} rows, and a positive whole denominator")
    if not all(
        checked(row, str, "a row").count(" ") == len(rows) - 1 and _ROW.fullmatch(row) for row in rows
    ):
        raise FileFormatError(f"a matrix must be a square of whole numbers of at most {MAX_DIGITS} digits")
    return Rationals(np.array([list(map(int, row.split())) for row in rows], object), int(denominator))


def _operator(data: Any) -> Opvar:
    operator = operator_from_data(data)
    if not is_polynomial(operator) or operator.parameters or tuple(operator.domain) != (0, 1):
        raise FileFormatError(
            "the operators of a witness must be polynomial ones on [0, 1], without parameters"
        )
    for kernel in (getattr(operator, name) for name in NAMES):
        bits = (
            c.height_bits() for poly in (kernel.denominator, *kernel.entries.values()) for c in poly.coeffs()
        )
        if max(kernel.degrees) > MAX_DEGREE or max(bits) > MAX_DIGITS * 10 // 3:
            raise FileFormatError(
                f"a witness is past the limit of degree {MAX_DEGREE}, or of {MAX_DIGITS} digits"
            )
    return operator


def _pie_data(pie: Any) -> dict[str, Any]:
    parts = {name: enclosed(getattr(pie, name)) for name in _PIE_OPERATORS} if isinstance(pie, Pie) else {}
    if not parts or any(part.terms or part.rigor != "exact" for part in parts.values()):
        raise UnsupportedError(
            "a Pie with formulas in it cannot be saved as it was written", "prove the System instead"
        )
    layout = {
        key: [[entry.name, *map(to_text, entry.piece or ())] for entry in getattr(pie.layout, key)]
        for key in ("fundamental", "inputs", "outputs")
    }
    return {**{name: operator_data(part.polynomial) for name, part in parts.items()}, **layout}


def _pie(data: dict[str, Any]) -> Pie:
    pie = Pie.from_operators(**{name: operator_from_data(data.get(name)) for name in _PIE_OPERATORS})
    layout: dict[str, Any] = {}
    for key in ("fundamental", "inputs", "outputs"):
        entries, plain = field(data, key, list), getattr(pie.layout, key)
        if [len(checked(entry, list, "an entry")) for entry in entries] != [
            3 if each.piece else 1 for each in plain
        ]:
            raise FileFormatError(f'"{key}" does not fit the operators')
        texts = [[checked(part, str, "a name or an end") for part in entry] for entry in entries]
        layout[key] = tuple(
            Component(name, tuple(map(parse_expression, ends)) or None) for name, *ends in texts
        )
        if not all(each.piece is None or (each.piece[1] - each.piece[0]).is_positive for each in layout[key]):
            raise FileFormatError("a piece of the domain must have a positive length")
    return attrs.evolve(pie, layout=attrs.evolve(pie.layout, **layout))
