"""The method "fractional"."""

from galerkin.errors import MethodError
from galerkin.options import Options
from galerkin.solution import Solution
from pde.system import System


def misfit(system: System) -> str | None:
    return "it is not available yet"


def solve(system: System, options: Options) -> Solution:
    raise MethodError('method "fractional" is not available yet')
