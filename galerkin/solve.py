"""Choose a method for a system and run it."""

import inspect
import math
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import attrs

from galerkin.errors import GalerkinError, MethodError
from galerkin.options import Options
from galerkin.signals import signals
from galerkin.solution import Solution
from pde.system import System

# Each sub-package offers misfit(system) and solve(system, options). One that "auto" should take ahead of
# those below it also offers preference(system, options), which returns the reason or None.
METHODS = {
    "pie": "galerkin.pie",
}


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
    """Solve `system` from t = 0 to `t_end`, or once if it is steady."""
    options = Options(t_end, tol, degree, integrator, dt, inputs, progress)
    system.require_numeric()
    signals(system, inputs, options.t_end)
    return import_module(METHODS["pie"]).solve(system, options, **method_options)
