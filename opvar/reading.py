"""From what the user gives for each block to six kernels of one engine and matching sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.expressions.callables import ArrayFunction
from opvar.generic import map_integrals, unevaluated
from opvar.kernels.base import Kernel, Placement, Shape
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.resolve import on_triangle, resolve_callable
from opvar.kernels.ring import NotPolynomialError
from opvar.rules import NAMES, PARTS, SIDES, Blocks, shapes
from opvar.scalars import is_scalar, parameters_of, to_exact, to_expression
from opvar.spaces import Interval, Space, to_space

VARIABLES = Blocks((), (s,), (x,), (x,), (x, s), (x, s))

Table = np.ndarray
"""A matrix of floats, or of objects that are expressions or kernels of one entry."""


def read_blocks(
    given: Mapping[str, Any], domain: Interval, exact: bool | None, range: Any, source: Any
) -> Blocks:
    """Check and convert the blocks. Those left out are zero, and a plain 0 fits any size."""
    tables = {}
    for name, value in given.items():
        if value is not None and not (is_scalar(value) and value == 0):
            with naming(name):
                tables[name] = _table(value, name, domain)
    zeros = [name for name, value in given.items() if value is not None and name not in tables]
    spaces = _spaces({name: table.shape for name, table in tables.items()}, zeros, range, source)
    engine, kernels = _convert(tables, domain, exact)
    sizes = zip(NAMES, shapes(*spaces), strict=True)
    return Blocks(
        *(kernels[name] if name in kernels else engine.zeros(shape, domain) for name, shape in sizes)
    )


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except OpvarError as error:
        error.cause = f"{name}: {error.cause}"
        raise


def _table(value: Any, name: str, domain: Interval) -> Table | Kernel:
    if isinstance(value, Kernel):
        check_variables(value.variables, name)
        if value.domain == domain:
            return value
        raise OpvarError(
            f"the kernel is on {value.domain}, not on {domain}", f"pass domain={tuple(value.domain)}"
        )
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        if not np.isfinite(value).all():
            raise OpvarError("NaN and infinity are not allowed")
        return _as_matrix(np.array(value, dtype=complex if value.dtype.kind == "c" else float), name)
    if _is_function(value) and not isinstance(value, Chebyshev):
        return _sampled(value, name, domain)
    table = _as_matrix(_objects(value), name)
    for index, entry in np.ndenumerate(table):
        table[index] = _entry(entry, name, domain)
    return table


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, sympy.Expr | sympy.Poly)


def _objects(value: Any) -> np.ndarray:
    if isinstance(value, sympy.MatrixBase):
        return np.array(value.tolist(), dtype=object).reshape(value.shape)
    if isinstance(value, np.ndarray):
        return np.array(value, dtype=object)
    if not isinstance(value, list | tuple):
        return _objects([[value]])
    is_row = [
        isinstance(row, list | tuple) or (isinstance(row, np.ndarray) and row.ndim > 0) for row in value
    ]
    if not any(is_row):
        return np.fromiter(value, dtype=object, count=len(value))
    if not all(is_row) or len({len(row) for row in value}) > 1:
        raise OpvarError("the rows differ in length", "write a matrix as [[a, b], [c, d]]")
    return np.array([np.fromiter(row, dtype=object, count=len(row)) for row in value])


def _as_matrix(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim == 2:
        return array
    if array.ndim < 2 and (array.size == 1 or name in ("Q1", "Q2")):
        return array.reshape((-1, 1) if name == "Q2" else (1, -1))
    raise OpvarError(f"expected a matrix, not an array of shape {array.shape}", "write a row as [[a, b]]")


def _entry(value: Any, name: str, domain: Interval) -> Any:
    if isinstance(value, Chebyshev) and _is_series_on(value, name, domain):
        series = np.asarray(value.coef).reshape((1, -1, 1, 1) if name == "Q1" else (-1, 1, 1, 1))
        return ChebyshevKernel.from_coefficients(series, domain)
    if _is_function(value):
        kernel = _sampled(value, name, domain)
        if kernel.shape != (1, 1):
            raise OpvarError("a callable inside a matrix must return one number")
        return kernel
    formula = to_expression(value)
    if formula.is_Rational:
        return formula
    formula = on_triangle(formula, getattr(SIDES, name))
    if any({x, s} & set(node.variables) for node in formula.atoms(sympy.Integral)):
        formula = map_integrals(formula, unevaluated)  # with a variable of its own
    check_variables(formula.free_symbols & {x, s}, name)
    return formula


def _is_series_on(series: Chebyshev, name: str, domain: Interval) -> bool:
    """Tell whether NumPy's coefficients are ours as they stand. If not, the series is sampled."""
    one_variable = len(getattr(VARIABLES, name)) == 1
    return one_variable and tuple(series.domain) == domain.floats and tuple(series.window) == (-1, 1)


def check_variables(used: frozenset[sympy.Symbol], name: str) -> None:
    allowed = getattr(VARIABLES, name)
    if extra := used - set(allowed):
        rule = f"is a function of {allowed[0]} alone" if allowed else "is constant"
        raise OpvarError(
            f"this block {rule}, but what was given depends on {' and '.join(sorted(map(str, extra)))}"
        )


def _sampled(value: Callable[..., Any], name: str, domain: Interval) -> ChebyshevKernel:
    variables = getattr(VARIABLES, name)
    if not variables:
        raise OpvarError("this block is a constant matrix, not a callable")
    probe = domain.from_reference(np.array([0.2718, -0.3141])[:: getattr(SIDES, name) or 1])
    function = ArrayFunction(value, tuple(probe[: len(variables)]))
    shape: Any = _as_matrix(np.empty(function.shape), name).shape

    def values(*points: np.ndarray) -> np.ndarray:
        result = function(*(points[(x, s).index(v)] for v in variables))
        return result.reshape(result.shape[: result.ndim - len(function.shape)] + shape)

    varies = x in variables, s in variables
    return ChebyshevKernel(resolve_callable(values, shape, domain, varies, getattr(SIDES, name)), domain)


def _spaces(given: Mapping[str, Shape], zeros: list[str], range: Any, source: Any) -> tuple[Space, Space]:
    sizes: dict[tuple[int, int], tuple[int, str]] = {}
    for axis, (label, space) in enumerate((("range", range), ("source", source))):
        if space is not None:
            sizes |= {(axis, part): (n, f"{label}={space}") for part, n in enumerate(to_space(space))}
    for name, shape in given.items():
        for axis, part in enumerate(getattr(PARTS, name)):
            size, witness = sizes.setdefault((axis, part), (shape[axis], f"{name} of shape {shape}"))
            if size != shape[axis]:
                raise OpvarError(
                    f"{name} has shape {shape}, but {witness} calls for {size} "
                    f"{('row', 'column')[axis]}{'s' * (size != 1)}",
                    "give the blocks matching shapes (a number is a 1×1 matrix)",
                )
    for name in zeros if zeros or sizes else ["R0"]:
        for key in enumerate(getattr(PARTS, name)):
            sizes.setdefault(key, (1, name))
    n, m, p, q = (sizes.get((axis, part), (0, ""))[0] for axis in (0, 1) for part in (0, 1))
    return Space(n, m), Space(p, q)


def _convert(
    tables: Mapping[str, Any], domain: Interval, exact: bool | None
) -> tuple[Any, dict[str, Kernel]]:
    """Choose the engine: polynomials if all is exact, floats if nothing is symbolic, else closed forms."""
    kernels = [table for table in tables.values() if isinstance(table, Kernel)]
    arrays = [table for table in tables.values() if not isinstance(table, Kernel)]
    entries = [entry for table in arrays if table.dtype == object for entry in table.flat]
    formulas = [entry for entry in entries if isinstance(entry, sympy.Expr) and not entry.is_Rational]
    rank = max((kernel.rank for kernel in kernels), default=0)
    sampled = rank == ChebyshevKernel.rank or not all(isinstance(entry, sympy.Expr) for entry in entries)
    if exact and sampled:
        raise OpvarError("exact=True needs formulas, not callables or floating-point kernels")
    if exact is None and not sampled:
        if domain.parameters or parameters_of(formulas) or any(kernel.parameters for kernel in kernels):
            exact = True
        elif any(a.dtype != object and a.size for a in arrays) or any(f.has(sympy.Float) for f in formulas):
            exact = False
    if sampled or exact is False:
        return _all_as(ChebyshevKernel, tables, domain)
    if rank == PolynomialKernel.rank:
        try:
            return _all_as(PolynomialKernel, tables, domain)
        except NotPolynomialError:
            pass
    return _all_as(ClosedFormKernel if exact or rank else ChebyshevKernel, tables, domain)


def _all_as(engine: Any, tables: Mapping[str, Any], domain: Interval) -> tuple[Any, dict[str, Kernel]]:
    kernels: dict[str, Kernel] = {}
    known: dict[sympy.Expr, np.ndarray] = {}
    for name, table in tables.items():
        with naming(name):
            if isinstance(table, Kernel):
                kernels[name] = engine.convert(table, getattr(SIDES, name))
            elif engine is ChebyshevKernel:
                kernels[name] = _chebyshev(table, name, domain, known)
            elif engine is ClosedFormKernel:
                kernels[name] = engine(sympy.Matrix(*table.shape, list(map(to_exact, table.flat))), domain)
            else:
                entries = {index: to_exact(entry) for index, entry in np.ndenumerate(table) if entry != 0}
                kernels[name] = engine.from_entries(table.shape, domain, entries)
    return engine, kernels


def _chebyshev(
    table: Table, name: str, domain: Interval, known: dict[sympy.Expr, np.ndarray]
) -> ChebyshevKernel:
    domain.floats  # noqa: B018 (refuses symbolic ends)
    if table.dtype != object:
        return ChebyshevKernel(table[None, None], domain)
    parts = [
        Placement(i, j, entry)
        if isinstance(entry, ChebyshevKernel)
        else Placement(i, j, ChebyshevKernel.of_formula(entry, domain, getattr(SIDES, name), known))
        for (i, j), entry in np.ndenumerate(table)
        if isinstance(entry, ChebyshevKernel) or not entry.is_zero
    ]
    return ChebyshevKernel.assemble(table.shape, domain, parts)
