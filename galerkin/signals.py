"""The values that a user gives to a system's inputs: formulas, callables or samples."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from opvar.errors import ExpressionError
from opvar.expressions import breakpoints, t, vectorize
from opvar.expressions.builder import Builder
from opvar.expressions.callables import Call
from opvar.expressions.guarded import substitute
from opvar.expressions.numeric import Vectorized
from opvar.expressions.syntax import Node
from pde.errors import EquationError
from pde.language.declarations import read_definitions
from pde.system import System
from pde.terms import Unknown, differentiate, rewrite


@attrs.frozen(eq=False)
class Samples:
    """Values joined by straight lines. A time that is given twice is a jump."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, self.values)


@attrs.frozen
class Signal:
    """One input as a function of its variables. `expr` is the same function in SymPy."""

    name: str
    _function: Vectorized
    _corners: tuple[float, ...] = ()

    @property
    def expr(self) -> sympy.Expr:
        return self._function.expr

    def __call__(self, *coordinates: Any) -> np.ndarray:
        values = self._function(*coordinates)
        if not np.isfinite(values).all():
            raise GalerkinError(f"the input {self.name} is NaN or infinite inside the range of the solve")
        return values

    def breaks(self, t_end: float) -> list[float]:
        """Return the times inside (0, t_end) of its known jumps and kinks."""
        return sorted(
            {time for time in self._corners if 0 < time < t_end} | {*breakpoints(self.expr, t, 0, t_end)}
        )


def signals(
    system: System, inputs: Mapping[str, Any] | None, t_end: float | None = None
) -> dict[str, Signal]:
    """Return a signal for every input of `system`; one that is not given is zero."""
    if not isinstance(inputs, Mapping | None):
        raise GalerkinError('inputs is a dict, as in inputs={"w": "sin(t)"}')
    given = {
        key: _samples(key, value, t_end) if _is_pair(value) else value
        for key, value in (inputs or {}).items()
    }
    try:
        definitions = read_definitions(given, "inputs")
    except EquationError as error:
        raise GalerkinError(str(error)) from None
    if strangers := sorted(definitions.keys() - system.inputs.keys()):
        raise GalerkinError(
            f"{strangers[0]} is not an input of this system; "
            f"its inputs are: {', '.join(system.inputs) or 'none'}"
        )
    return {name: _signal(system, name, definitions.get(name)) for name in system.inputs}


def bind_inputs(expr: sympy.Expr, inputs: Mapping[str, Signal]) -> sympy.Expr:
    """Return the expression with each input replaced by its signal, differentiated and placed as typed."""

    def bound(unknown: Unknown) -> sympy.Expr:
        if unknown.name not in inputs:
            return unknown
        value = inputs[unknown.name].expr
        for variable in unknown.variables:
            for _ in range(unknown.order(variable)):
                value = differentiate(value, variable)
        return substitute(value, dict(zip(unknown.variables, unknown.point, strict=True)))

    return rewrite(expr, Unknown, bound) if inputs else expr


def _signal(system: System, name: str, definition: Any) -> Signal:
    variables = system.inputs[name]
    corners: tuple[float, ...] = ()
    if definition is None:
        expr = sympy.S.Zero
    elif isinstance(definition, Node):
        try:
            names = {**system.parameters, **{variable.name: variable for variable in variables}}
            expr = Builder(names, count_terms=len(system.space) < 2).formula(definition)
        except ExpressionError as error:
            raise GalerkinError(f"the input {name} is a function of {variables}: {error}") from None
    elif isinstance(definition, sympy.Lambda | sympy.FunctionClass):
        expr = definition(*variables)
    elif isinstance(definition, Samples):
        if t not in variables:
            raise GalerkinError(f"the input {name} does not depend on t, so it cannot be given by samples")
        expr, corners = Call.of(definition, name, [t]), tuple(definition.times.tolist())
    else:
        expr = Call.of(definition, name, variables)
    return Signal(name, vectorize(expr, variables), corners)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _samples(name: str, pair: Any, t_end: float | None) -> Samples:
    try:
        times, values = pair
        times, values = np.array(times, dtype=float), np.asarray(values) + 0.0
    except (TypeError, ValueError):
        raise GalerkinError(f"samples of the input {name} are a pair of arrays, (times, values)") from None
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise GalerkinError(
            f"the input {name} needs two or more times and one value for each, not shapes {times.shape} and "
            f"{values.shape}; give an input that varies in x as a formula or a callable"
        )
    if not (np.isfinite(times).all() and np.isfinite(values).all()) or (np.diff(times) < 0).any():
        raise GalerkinError(f"the samples of the input {name} must be finite, with the times in rising order")
    if t_end is not None and (times[0] > 0 or times[-1] < t_end * (1 - 1e-12)):
        raise GalerkinError(
            f"the samples of the input {name} cover t from {times[0]:g} to {times[-1]:g}, "
            f"but the solve runs from 0 to {t_end:g}; add samples or lower t_end"
        )
    return Samples(times, values)
