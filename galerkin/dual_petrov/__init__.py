"""The dual-Petrov-Galerkin method of Shen and Wang (2007) for ``u_t + (a u)_x + b u = f``."""

from galerkin.errors import MethodError
from galerkin.options import Options
from galerkin.solution import Solution
from pde.system import System


def misfit(system: System) -> str | None:
    """Return why the method cannot take the system."""
    return "it is not available yet"


def solve(system: System, options: Options) -> Solution:
    """Refuse, as no system fits."""
    raise MethodError(f'method "dual-petrov" does not fit this system: {misfit(system)}')
