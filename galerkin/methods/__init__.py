"""The table of methods, and the traits of a system by which "auto" chooses among them."""

import math
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from types import ModuleType

import attrs

from galerkin.options import Options
from opvar.expressions import t, to_text, x
from opvar.expressions.pieces import holds_jump
from opvar.expressions.trees import holds, nodes
from pde.errors import UnsupportedError
from pde.linear import linear_form
from pde.system import System
from pde.terms import Fractional, Partial


@attrs.frozen
class Method:
    """A sub-package with ``misfit(system)`` and ``solve(system, options)``.

    `suits` returns why "auto" should take it, or None. What suits an `exclusive` method fits no other.
    """

    package: str
    suits: Callable[[System, Options], str | None]
    exclusive: bool = False

    @cached_property
    def module(self) -> ModuleType:
        return import_module(self.package)


def _fractional_or_multivariate(system: System, options: Options) -> str | None:
    if len(system.space) > 1:
        return "there are several space variables"
    if any(holds(side, Fractional) for e in system.interior + system.pointwise for side in (e.lhs, e.rhs)):
        return "there is a fractional derivative"
    return None


def _endless(system: System, options: Options) -> str | None:
    return "the solution is wanted for all t > 0" if options.t_end == math.inf else None


def _nonlinear_or_layered(system: System, options: Options) -> str | None:
    for flux in nodes(*(side for equation in system.interior for side in (equation.lhs, equation.rhs))):
        if isinstance(flux, Partial) and flux.variable == x and holds_jump(flux, x):
            return f"the coefficient in {to_text(flux)} jumps"
    try:
        form = linear_form(system)
    except UnsupportedError:
        return "the equations are nonlinear"
    for term in (term for equation in form.interior for term in equation.terms):
        if not system.steady and holds_jump(term.coefficient, x):
            return f"the coefficient in {term} jumps"
    return None


def _variable_speed(system: System, options: Options) -> str | None:
    try:
        form = linear_form(system)
    except UnsupportedError:
        return None
    terms = [term for equation in form.interior for term in equation.terms]
    if system.steady or len(system.states) != 1 or any(sum(term.unknown.orders) > 1 for term in terms):
        return None
    slopes, rates = ([term.coefficient for term in terms if term.unknown.order(v)] for v in (x, t))
    if any((slope / rate).has(x, t) for slope in slopes for rate in rates):
        return "it is a transport equation whose speed varies"
    return None


def _linear(system: System, options: Options) -> str | None:
    return "the system is linear, in at most one space variable"


# "auto" takes the first that suits the system and fits it.
METHODS = {
    "fractional": Method("galerkin.methods.fractional", _fractional_or_multivariate, exclusive=True),
    "sinc": Method("galerkin.methods.sinc", _endless, exclusive=True),
    "dual-petrov": Method("galerkin.methods.dual_petrov", _variable_speed),
    "elements": Method("galerkin.methods.elements", _nonlinear_or_layered),
    "pie": Method("galerkin.methods.pie", _linear),
}
