"""The values that a user gives to a system's inputs: formulas, callables or samples."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.vectors import vectors_of
from opvar.errors import ExpressionError
from opvar.expressions import t, vectorize, x
from opvar.expressions.builder import Builder
from opvar.expressions.callables import Call, call_on_arrays
from opvar.expressions.features import breakpoints
from opvar.expressions.guarded import substitute
from opvar.expressions.numeric import Vectorized
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from opvar.expressions.tokens import normalize
from pde.errors import EquationError
from pde.language.declarations import read_definitions
from pde.language.values import is_array
from pde.pie import Pie
from pde.system import System
from pde.terms import Unknown, differentiate, rewrite


@attrs.frozen(eq=False)
class Samples:
    """Values joined by straight lines. A time that is given twice is a jump."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, self.values)


def is_sampled(node: sympy.Basic) -> bool:
    """Return whether a node is an input given by samples, at the present time."""
    return isinstance(node, Call) and isinstance(node.args[0].function, Samples) and node.arguments == (t,)


@attrs.frozen
class Signal:
    """One input as a function of its variables. `expr` is the same function in SymPy."""

    name: str
    _function: Vectorized
    _sample_times: tuple[float, ...] = ()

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
            {time for time in self._sample_times if 0 < time < t_end} | {*breakpoints(self.expr, t, 0, t_end)}
        )


@attrs.frozen
class Ports:
    """The inputs of a problem: the variables of each, the components of each vector, and their system."""

    variables: Mapping[str, tuple[sympy.Symbol, ...]]
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)
    system: System | None = None

    @classmethod
    def of(cls, problem: System | Pie) -> "Ports":
        if isinstance(problem, System):
            return cls(problem.inputs, vectors_of(problem.inputs), problem)
        lags, time = {lag.name for lag in problem.lags}, () if problem.steady else (t,)
        inputs = {
            e.name: (x, *time) if e.piece else time for e in problem.layout.inputs if e.name not in lags
        }
        return cls(inputs, vectors_of(inputs))


def signals(
    problem: System | Pie, inputs: Mapping[str, Any] | None, t_end: float | None = None
) -> dict[str, Signal]:
    """Return a signal for every input of the problem; one that is not given is zero."""
    if not isinstance(inputs, Mapping | None):
        raise GalerkinError('inputs is a dict, as in inputs={"w": "sin(t)"}')
    ports, given = Ports.of(problem), dict[str, Any]()
    for key, value in (inputs or {}).items():
        name = normalize(str(getattr(key, "name", key))).strip()
        if name in ports.vectors:
            given.update(_components(name, value, ports))
        elif name in ports.variables:
            given[name] = value
        else:
            names = ", ".join(dict.fromkeys(each.partition("[")[0] for each in ports.variables))
            raise GalerkinError(
                f"{name} is not an input of this system", f"its inputs are: {names or 'none'}"
            )
    return {name: _signal(name, given.get(name), ports, t_end) for name in ports.variables}


def read_function(
    name: str, value: Any, variables: tuple[sympy.Symbol, ...], system: System | None = None
) -> sympy.Expr:
    """Return a number, a formula or a callable as an expression in the variables. None is zero."""
    try:
        definition = _definition(name, value, variables, system)
        if isinstance(definition, Node):
            names = {
                **(system.parameters if system else {}),
                **{variable.name: variable for variable in variables},
            }
            return Builder(names, count_terms=len(set(variables) - {t}) < 2).formula(definition)
    except ExpressionError as error:
        raise GalerkinError(f"{name} is a function of {variables}: {error.cause}", error.remedy) from None
    if isinstance(definition, sympy.Lambda | sympy.FunctionClass):
        return definition(*variables)
    return sympy.S.Zero if definition is None else Call.of(definition, name, variables)


def _definition(name: str, value: Any, variables: tuple[sympy.Symbol, ...], system: System | None) -> Any:
    names = frozenset(variable.name for variable in variables)
    scope = system.scope if system and isinstance(value, str) else Scope(variables=names, conventions=True)
    try:
        (definition,) = read_definitions({name.partition("[")[0]: value}, name, scope).values()
    except EquationError as error:
        raise GalerkinError(error.cause, error.remedy) from None
    return definition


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


def _signal(name: str, value: Any, ports: Ports, t_end: float | None) -> Signal:
    variables = ports.variables[name]
    if not is_array(value):
        return Signal(name, vectorize(read_function(name, value, variables, ports.system), variables))
    if t not in variables:
        raise GalerkinError(f"the input {name} does not depend on t, so it cannot be given by samples")
    samples = _samples(name, value, t_end)
    return Signal(name, vectorize(Call.of(samples, name, [t]), variables), tuple(samples.times.tolist()))


def _components(name: str, value: Any, ports: Ports) -> dict[str, Any]:
    """Split a vector input: a list, samples ``(times, values[time, component])`` or a callable."""
    names = ports.vectors[name]
    if callable(value) and not isinstance(value, sympy.Basic):
        value = [partial(_component, value, name, len(names), k) for k in range(len(names))]
    elif is_array(value) and len(value) == 2 and is_array(value[1]) and _holds_numbers(value[0]):
        value = [
            (value[0], column) for column in np.moveaxis(np.atleast_2d(np.array(value[1], object)), -1, 0)
        ]
    elif isinstance(value, str):
        tree = _definition(name, value, ports.variables[names[0]], ports.system)
        value = list(tree.operands) if tree.kind == "list" else value
    elif value is None or (np.isscalar(value) and value == 0):
        return {}
    if not is_array(value) or len(value) != len(names):
        raise GalerkinError(
            f"the input {name} has {len(names)} components, but {len(value) if is_array(value) else 1} given",
            f'give a list with one entry for each, samples (times, values[time, k]), or "{names[0]}" alone',
        )
    return dict(zip(names, value, strict=True))


def _component(function: Callable[..., Any], name: str, size: int, index: int, *points: Any) -> np.ndarray:
    return call_on_arrays(function, name, *points, shape=(size,))[..., index]


def _holds_numbers(value: Any) -> bool:
    return is_array(value) and all(isinstance(each, numbers.Real) for each in value)


def _samples(name: str, pair: Any, t_end: float | None) -> Samples:
    try:
        times, values = pair
        times, values = np.array(times, dtype=float), np.array(np.asarray(values).tolist()) + 0.0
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
