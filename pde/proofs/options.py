"""Checks on the options of the proofs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Rational

from opvar.expressions.tokens import normalize
from opvar.lpi import solvers
from opvar.lpi.errors import LpiError
from opvar.scalars import to_exact
from opvar.support.arguments import is_real
from pde.errors import EquationError, PdeError
from pde.pie import Pie
from pde.system import System

Names = str | Iterable[str] | None
DEFAULT_BUDGET = 20.0
# The search for a gain aims at a bound within this share of the value for a discretization.
DEFAULT_RTOL = 5e-4
# A box has 2^n corners, and each takes a search.
MAX_PARAMETERS = 6


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if not is_real(value) or not 0 < float(value) < below:
        wanted = "a positive number" + f" below {below:g}" * (below < math.inf)
        raise PdeError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def check_work(budget: Any, solver: Any) -> None:
    """Refuse a bad budget, or a solver that is named and missing, before any work."""
    positive("budget", budget)
    try:
        if solver is not None:
            solvers.chosen(solver)
    except LpiError as error:
        raise PdeError(error.cause, error.remedy) from None


def chosen(names: Names, known: Iterable[str], kind: str) -> list[str]:
    """Read an option that names some inputs or outputs; None means all."""
    known = list(dict.fromkeys(known))
    if names is None:
        return known
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            raise EquationError(
                f"the system has no {kind} {name!r}", f"its {kind}s: {', '.join(known) or 'none'}"
            )
    return [name for name in known if name in wanted]


def ports(system: Any, inputs: Names, outputs: Names) -> tuple[tuple[str, ...], ...]:
    """Return the scalar inputs and outputs that the options name. A vector stands for its components."""
    if isinstance(system, System):
        known: Any = system.inputs, system.outputs
        vectors: Mapping[str, tuple[str, ...]] = system.model.vectors
    else:
        known = [[entry.name for entry in group] for group in (system.layout.inputs, system.layout.outputs)]
        plain = {name: tuple(group) for name, group in zip("wy", known, strict=True) if group}
        vectors = {**plain, **system.layout.vectors}
    found = []
    for names, group, kind in zip((inputs, outputs), known, ("input", "output"), strict=True):
        own = {name: parts for name, parts in vectors.items() if parts[0] in group and name not in group}
        wanted = {part for name in chosen(names, [*own, *group], kind) for part in own.get(name, (name,))}
        found.append(tuple(name for name in dict.fromkeys(group) if name in wanted))
        if not wanted:
            raise EquationError(
                f"a gain needs an {kind}",
                'declare them as in System(..., inputs=["w"], outputs={"y": "integral(u(s, t), s, 0, 1)"})',
            )
    return tuple(found)


def parameter_name(system: Any, parameter: Any, caller: str) -> str:
    if not isinstance(system, System):
        remedy = "pass the System, or put numbers in its operators" * isinstance(system, Pie)
        raise EquationError(f"{caller} takes a pde.System, not a {type(system).__name__}", remedy)
    name = normalize(str(parameter))
    if name not in system.parameters:
        raise EquationError(
            f"{name} is not a constant parameter; those are: {', '.join(system.parameters) or 'none'}. "
            f'Declare it with parameters={{"{name}": None}}'
        )
    return name


def limits(interval: Any, what: str, may_be_equal: bool = False) -> tuple[Rational, Rational]:
    """Return the ends as fractions. A float is its shortest decimal, and π is rounded outward."""
    ends = (
        list(interval)
        if isinstance(interval, Sequence | np.ndarray) and not isinstance(interval, str)
        else []
    )
    if len(ends) == 2 and all(is_real(end) and math.isfinite(end) for end in ends):
        lower, upper = (_outward(to_exact(end), side) for end, side in zip(ends, (-1, 1), strict=True))
        if lower < upper or (may_be_equal and lower == upper):
            return lower, upper
    raise PdeError(f"{what} must be two finite numbers, the lower one first, not {interval!r}")


def _outward(number: sympy.Expr, side: int) -> Rational:
    if number.is_Rational:
        return number
    near = Rational(str(number.evalf(20)))
    return near + side * abs(near) / 10**18


def box_of(system: Any, over: Any, caller: str) -> tuple[Any, tuple[tuple[str, Rational, Rational], ...]]:
    """Read `over`. Return the system with a value for each range of no width, and the other ranges."""
    if over is None:
        return system, ()
    if not isinstance(over, Mapping):
        raise PdeError('over gives two limits for each parameter, as in {"lam": (0, 9.8)}')
    if len(over) > MAX_PARAMETERS:
        raise PdeError(f"over has more parameters than the limit of {MAX_PARAMETERS}")
    box = [
        (parameter_name(system, name, f"{caller} with over="), *limits(ends, f"the range of {name}", True))
        for name, ends in over.items()
    ]
    fixed = {name: lower for name, lower, upper in box if lower == upper}
    return system.subs(fixed) if fixed else system, tuple(each for each in box if each[0] not in fixed)
