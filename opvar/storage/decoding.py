"""From plain lists and dictionaries to an operator's blocks. Nothing in them is trusted."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable
from typing import Any

import flint
import numpy as np
import sympy

from opvar.errors import FileFormatError
from opvar.expressions import parse_expression, s, x
from opvar.kernels.base import Kernel, Shape
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import Poly, Ring, ring_with
from opvar.reading import check_variables, naming
from opvar.rules import NAMES, Blocks, shapes
from opvar.spaces import Interval, Space, to_interval
from opvar.storage.encoding import ENGINES
from opvar.support.files import checked, field

MAX_COMPONENTS = 2000
MAX_DEGREE = 10_000
# SymPy visits every entry of a matrix, even of a zero one, and every pair of constants.
MAX_CLOSED_FORM_COMPONENTS, MAX_CONSTANTS = 500, 2000
_FRACTION = re.compile(r"-?[0-9]+(/[1-9][0-9]*)?")
Reader = Callable[[Any], sympy.Expr]


def decode(content: dict[str, Any]) -> Blocks:
    names = {label: _symbol(entry) for label, entry in field(content, "parameters", dict).items()}

    def formula(text: Any) -> sympy.Expr:
        return parse_expression(checked(text, str, "a formula"), {**names, "x": x, "s": s})

    engine = field(content, "engine", str)
    if engine not in ENGINES:
        raise FileFormatError(f'"engine" must be one of {list(ENGINES)}')
    ends = [end if type(end) in (int, float) else formula(end) for end in field(content, "domain", list)]
    if any(type(end) is int and abs(end) > sys.float_info.max for end in ends):
        raise FileFormatError("an end of the domain is beyond the range of floating point")
    domain = to_interval(ends)
    if engine == "chebyshev" and domain.parameters:
        raise FileFormatError("floating-point kernels need an interval with numbers as ends")
    most = MAX_CLOSED_FORM_COMPONENTS if engine == "closed form" else MAX_COMPONENTS
    spaces = (Space(*_counts(content.get(key), 2, most, key)) for key in ("range", "source"))
    marks = frozenset(checked(mark, str, "a mark") for mark in field(content, "marks", list))
    read = {"polynomial": _polynomial, "closed form": _closed_form, "chebyshev": _chebyshev}[engine]
    kernels = []
    for name, shape in zip(NAMES, shapes(*spaces), strict=True):
        with naming(name):
            is_zero = content.get(name, ...) is None
            kernel = (
                ENGINES[engine].zeros(shape, domain)
                if is_zero
                else read(field(content, name, dict), shape, domain, formula)
            )
            check_variables(kernel.variables, name)
        kernels.append(kernel.marked(marks))
    return Blocks(*kernels)


def _counts(value: Any, length: int, most: int, what: str) -> list[int]:
    if len(checked(value, list, what)) != length or not all(type(n) is int and 0 <= n <= most for n in value):
        raise FileFormatError(f"{what} must be {length} whole numbers from 0 to {most}")
    return value


def _symbol(entry: Any) -> sympy.Symbol:
    name, assumptions = field(entry, "name", str), field(entry, "assumptions", dict)
    if name in ("x", "s") or not all(type(value) is bool for value in assumptions.values()):
        raise FileFormatError(f"the parameter {name} is not valid")
    try:
        return sympy.Symbol(name, **{**assumptions, "commutative": True})
    except (ValueError, TypeError):
        raise FileFormatError(f"the assumptions on {name} are not valid") from None


def _entries(content: dict[str, Any], shape: Shape) -> dict[tuple[int, int], Any]:
    entries = {}
    for entry in field(content, "entries", list):
        i, j = _counts(checked(entry, list, "an entry")[:-1], 2, MAX_COMPONENTS, "an entry's row and column")
        if i >= shape[0] or j >= shape[1] or (i, j) in entries:
            raise FileFormatError(f"the entry ({i}, {j}) is repeated or outside the shape {shape}")
        entries[i, j] = entry[-1]
    return entries


def _polynomial(content: dict[str, Any], shape: Shape, domain: Interval, formula: Reader) -> Kernel:
    if len(field(content, "constants", list)) > MAX_CONSTANTS:
        raise FileFormatError(f"a kernel may have up to {MAX_CONSTANTS} constants")
    constants = [formula(text) for text in content["constants"]]
    if len(set(constants)) < len(constants) or any(c.has(x, s) or c.is_Number for c in constants):
        raise FileFormatError(
            "the constants must differ, and be neither plain numbers nor functions of x or s"
        )
    ring = ring_with(frozenset(constants), frozenset())
    order = [constants.index(c) for c in ring.constants]
    denominator = _poly(content.get("denominator"), ring, order)
    if denominator.is_zero() or max(denominator.degrees()[:2]) > 0:
        raise FileFormatError("the denominator must be a constant other than zero")
    entries = {index: _poly(terms, ring, order) for index, terms in _entries(content, shape).items()}
    return PolynomialKernel(
        shape, domain, ring, {k: poly for k, poly in entries.items() if poly}, denominator
    )


def _poly(terms: Any, ring: Ring, order: list[int]) -> Poly:
    coefficients = {}
    for term in checked(terms, list, "a list of terms"):
        powers = _counts(checked(term, list, "a term")[1:], 2 + len(order), MAX_DEGREE, "a term's powers")
        key = (*powers[:2], 0, *(powers[2 + k] for k in order))
        if key in coefficients or not _FRACTION.fullmatch(checked(term[0], str, "a coefficient")):
            raise FileFormatError('each term must appear once, with a coefficient such as "-2/3"')
        coefficients[key] = flint.fmpq(*map(flint.fmpz, term[0].split("/")))
    return ring.reduce(ring.context.from_dict(coefficients))


def _closed_form(content: dict[str, Any], shape: Shape, domain: Interval, formula: Reader) -> Kernel:
    entries = {index: formula(text) for index, text in _entries(content, shape).items()}
    return ClosedFormKernel(sympy.SparseMatrix(*shape, entries), domain)


def _chebyshev(content: dict[str, Any], shape: Shape, domain: Interval, formula: Reader) -> Kernel:
    sizes = (*(n + 1 for n in _counts(content.get("degrees"), 2, MAX_DEGREE, "degrees")), *shape)
    array = _floats(content, "real", sizes)
    if "imaginary" in content:
        array = array.astype(complex)
        array.imag = _floats(content, "imaginary", sizes)
    return ChebyshevKernel(array, domain)


def _floats(content: dict[str, Any], key: str, sizes: tuple[int, ...]) -> np.ndarray:
    values = field(content, key, list)
    if len(values) != math.prod(sizes) or not all(
        type(v) in (int, float) and abs(v) <= sys.float_info.max for v in values
    ):
        raise FileFormatError(f'"{key}" must hold {math.prod(sizes)} finite numbers')
    return np.array(values, dtype=float).reshape(sizes)
