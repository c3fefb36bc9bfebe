"""From an operator's blocks to plain lists and dictionaries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import sympy

from opvar import engines
from opvar.errors import OpvarError
from opvar.expressions import parse_expression, to_text
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import Poly
from opvar.rules import NAMES, Blocks

ENGINES: dict[str, Any] = {
    "polynomial": PolynomialKernel,
    "closed form": ClosedFormKernel,
    "chebyshev": ChebyshevKernel,
}
Writer = Callable[[sympy.Expr], str]


def encode(blocks: Blocks) -> dict[str, Any]:
    if names := sorted(p.name for p in engines.parameters(blocks) if not isinstance(p, sympy.Symbol)):
        raise OpvarError(f"cannot save the undefined function {names[0]}", "give it a value with subs()")
    labels = _labels(engines.parameters(blocks))

    def text(formula: sympy.Expr) -> str:
        return to_text(formula.xreplace({symbol: sympy.Symbol(label) for symbol, label in labels.items()}))

    engine = next(name for name, kind in ENGINES.items() if isinstance(blocks.P, kind))
    write = {"polynomial": _polynomial, "closed form": _closed_form, "chebyshev": _chebyshev}[engine]
    return {
        "engine": engine,
        "domain": [end if isinstance(end, int | float) else text(end) for end in blocks.P.domain],
        "range": list(blocks.range),
        "source": list(blocks.source),
        "parameters": {label: {"name": p.name, "assumptions": p.assumptions0} for p, label in labels.items()},
        "marks": sorted(engines.marks(blocks)),
        **{name: None if k.is_zero else write(k, text) for name, k in zip(NAMES, blocks, strict=True)},
    }


def _labels(parameters: frozenset[sympy.Symbol]) -> dict[sympy.Symbol, str]:
    """Give each parameter a name that the parser reads: its own, where that will do."""
    counts = Counter(p.name for p in parameters)
    return {
        p: p.name if counts[p.name] == 1 and _is_plain(p.name) else f"parameter{k}"
        for k, p in enumerate(sorted(parameters, key=sympy.default_sort_key))
    }


def _is_plain(name: str) -> bool:
    try:
        return not name.startswith("parameter") and parse_expression(name) == sympy.Symbol(name)
    except OpvarError:
        return False


def _polynomial(kernel: Any, text: Writer) -> dict[str, Any]:
    used = [0, 1, *(k for k, degree in enumerate(kernel.degrees) if k >= 3 and degree)]

    def terms(poly: Poly) -> list[list[Any]]:
        return [[str(c), *(int(powers[k]) for k in used)] for powers, c in poly.terms()]

    return {
        "constants": [text(kernel.ring.constants[k - 3]) for k in used[2:]],
        "denominator": terms(kernel.denominator),
        "entries": [[int(i), int(j), terms(poly)] for (i, j), poly in sorted(kernel.entries.items())],
    }


def _closed_form(kernel: Any, text: Writer) -> dict[str, Any]:
    return {"entries": [[i, j, text(entry)] for (i, j), entry in sorted(kernel.matrix.todok().items())]}


def _chebyshev(kernel: Any, text: Writer) -> dict[str, Any]:
    array = kernel.coefficients
    imaginary = {"imaginary": array.imag.ravel().tolist()} if array.dtype.kind == "c" else {}
    return {"degrees": [n - 1 for n in array.shape[:2]], "real": array.real.ravel().tolist(), **imaginary}
