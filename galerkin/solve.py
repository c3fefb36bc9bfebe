"""Check a request, choose its method and run it."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import attrs

from galerkin.errors import GalerkinError, MethodError
from galerkin.methods import METHODS
from galerkin.options import Options
from galerkin.signals import signals
from galerkin.solution import Solution
from pde.system import System


def solve(
    system: System,
    t_end: float | None = None,
    *,
    tol: float = 1e-10,
    degree: int | None = None,
    method: str = "auto",
    integrator: str | None = None,
    dt: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **method_options: Any,
) -> Solution:
    """Solve `system` from t = 0 to `t_end`; a steady system takes no `t_end`.

    `tol` is relative to the size of the solution, and `degree=None` finds the degree that meets it.
    Where it is not met, an AccuracyWarning says why. `inputs` gives each declared input as a formula, a
    callable or samples ``(times, values)``; one that is left out is zero. `progress=None` shows a bar on long
    runs only. Further keywords go to the method.
    """
    if not isinstance(system, System):
        raise GalerkinError(f"solve takes a pde.System, not {type(system).__name__}")
    options = Options(t_end, tol, degree, integrator, dt, inputs, progress)
    if system.steady and t_end is not None:
        raise GalerkinError("this system is steady, as it has no t; leave t_end out")
    if not system.steady and t_end is None:
        raise GalerkinError("this system depends on time; say how far to solve, as in t_end=1.0")
    system.require_numeric()
    signals(system, inputs, options.t_end)
    name, reason = _automatic(system, options) if method == "auto" else _asked(system, options, method)
    if method_options and (strangers := sorted(method_options.keys() - _own_options(name))):
        own = ", ".join(_own_options(name)) or "none"
        raise GalerkinError(f'method "{name}" has no option {strangers[0]}; its own options are: {own}')
    solution = METHODS[name].module.solve(system, options, **method_options)
    return solution if solution.reason else attrs.evolve(solution, reason=reason)


def _own_options(name: str) -> list[str]:
    parameters = inspect.signature(METHODS[name].module.solve).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def _asked(system: System, options: Options, name: str) -> tuple[str, str]:
    if not isinstance(name, str) or name not in METHODS:
        raise GalerkinError(f"method must be one of auto, {', '.join(METHODS)}, not {name!r}")
    if cause := METHODS[name].module.misfit(system):
        suited = [other for other, method in METHODS.items() if method.suits(system, options)]
        others = [
            other for other in (*suited, *reversed(METHODS)) if not METHODS[other].module.misfit(system)
        ]
        remedy = f'Use method="{others[0]}"' if others else "No other method fits it either"
        raise MethodError(f'method "{name}" does not fit this system: {cause.rstrip(".")}. {remedy}.')
    return name, "it was asked for"


def _automatic(system: System, options: Options) -> tuple[str, str]:
    causes: dict[str, str] = {}
    for name, method in METHODS.items():
        if reason := method.suits(system, options):
            cause = method.module.misfit(system)
            if cause is None:
                return name, reason
            if method.exclusive:
                raise MethodError(f'{reason}, which needs method "{name}", but that does not fit: {cause}')
            causes[name] = f'Method "{name}": {cause.rstrip(".")}.'
    for name in reversed(METHODS):
        if name not in causes and METHODS[name].module.misfit(system) is None:
            return name, " ".join(["the usual method does not fit.", *causes.values()])
    # No cause may send the user to a method that has refused too.
    referral = re.compile(r'(; or, to [^;]*|(;|, or) solve with) method="[\w-]+"(?=\.$)')
    shown = (referral.sub("", cause) for cause in causes.values())
    raise MethodError(" ".join(["no method fits this system.", *shown]))
