"""From a system and the options of solve() to a Solution."""

from galerkin.errors import MethodError
from galerkin.options import Options
from galerkin.solution import Solution
from pde.system import System


def misfit(system: System) -> str | None:
    """Return why the method cannot take the system, or None if it can."""
    return "it takes no system yet"


def solve(system: System, options: Options) -> Solution:
    """Solve a nonlinear parabolic system in one space variable."""
    raise MethodError(misfit(system))
