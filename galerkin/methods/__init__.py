"""The table of methods, and the traits of a system by which "auto" chooses among them."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import attrs
import sympy

from galerkin.errors import GalerkinError, MethodError
from galerkin.options import Options
from galerkin.signals import is_sampled
from opvar.expressions import t, to_text, x
from opvar.expressions.pieces import holds_jump
from opvar.expressions.trees import holds, nodes
from pde.box.assembly import BoxPie
from pde.errors import IllPosedError, UnsupportedError
from pde.pie import Pie
from pde.system import System
from pde.terms import Fractional, Partial, Unknown


@attrs.frozen
class Method:
    """A package with ``prepare`` and ``discretize``, as `galerkin.adaptive.protocol` describes them.

    `suits` returns why "auto" should take it, or None. What suits an `exclusive` method fits no other.
    """

    package: str
    suits: Callable[[System, Options], str | None]
    exclusive: bool = False

    @cached_property
    def module(self) -> ModuleType:
        return import_module(self.package)

    @cached_property
    def options(self) -> dict[str, Any]:
        """The method's own options, with their defaults."""
        parameters = inspect.signature(self.module.discretize).parameters.values()
        return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    def prepare(self, system: System) -> Any:
        """Return the system as the method reads it, or raise `UnsupportedError`."""
        return self.module.prepare(system)


class Choice(NamedTuple):
    """A method that fits, why it was taken, and the system as it has prepared it."""

    name: str
    reason: str
    prepared: Any


def _multivariate(system: System, options: Options) -> str | None:
    return "there are several space variables" if len(system.space) > 1 else None


def _fractional(system: System, options: Options) -> str | None:
    if any(holds(side, Fractional) for e in system.interior + system.pointwise for side in (e.lhs, e.rhs)):
        return "there is a fractional derivative"
    sides = (side for e in system.interior + system.pointwise for side in (e.lhs, e.rhs))
    if any(isinstance(node, sympy.Integral) and _is_abel(node) for node in nodes(*sides)):
        return "there is an integral with Abel's kernel"
    return None


def _is_abel(integral: sympy.Integral) -> bool:
    """Whether the kernel is one negative power of the distance to a limit, with nothing to cancel it."""
    variable, *limits = integral.limits[0]
    factors = sympy.Mul.make_args(integral.function)
    kernel = sympy.Mul(*(each for each in factors if each.has(variable) and not isinstance(each, Unknown)))
    base, power = kernel.as_base_exp()
    return (
        holds(integral, Unknown)
        and bool(power.is_negative)
        and any(limit.free_symbols and base.xreplace({variable: limit}) == 0 for limit in limits)
    )


def _endless(system: System, options: Options) -> str | None:
    return "the solution is wanted for all t > 0" if options.t_end == math.inf else None


def _nonlinear_or_layered(system: System, options: Options) -> str | None:
    sides = nodes(*(side for equation in system.interior for side in (equation.lhs, equation.rhs)))
    jumps = [
        node for node in sides if isinstance(node, Partial) and node.variable == x and holds_jump(node, x)
    ]
    # The derivative of a step alone is a point source, at which "pie" cuts the domain exactly.
    if system.model.intervals or not all(holds(flux, Unknown) for flux in jumps):
        return None
    # "pie" crosses the stretches between samples in batches. It refuses what is nonlinear.
    if jumps and any(is_sampled(signal.expr) for signal in options.signals.values()):
        return None
    if jumps:
        return f"the coefficient in {to_text(jumps[0])} jumps"
    try:
        form = system.linear_form
    except UnsupportedError:
        return "the equations are nonlinear"
    for term in (term for equation in form.interior for term in equation.terms):
        if not system.steady and holds_jump(term.coefficient, x):
            return f"the coefficient in {term} jumps"
    return None


def _variable_speed(system: System, options: Options) -> str | None:
    try:
        form = system.linear_form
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
    "fractional": Method("galerkin.methods.fractional", _fractional, exclusive=True),
    "tensor": Method("galerkin.methods.tensor", _multivariate, exclusive=True),
    "sinc": Method("galerkin.methods.sinc", _endless, exclusive=True),
    "dual-petrov": Method("galerkin.methods.dual_petrov", _variable_speed),
    "elements": Method("galerkin.methods.elements", _nonlinear_or_layered),
    "pie": Method("galerkin.methods.pie", _linear),
}


def choose(
    system: System | Pie, options: Options, name: str, own_options: Iterable[str], initial: Any = None
) -> Choice:
    """Return the method of that name, or the one for "auto", if it fits the system and has those options."""
    if isinstance(system, System) and name == "auto":
        choice = _separated(system, options, own_options) or _automatic(system, options)
    elif isinstance(system, System):
        choice = _asked(system, options, name)
    elif isinstance(system, BoxPie):
        raise MethodError("a PIE on a box is not solved by itself", "solve the System that it was made from")
    elif name in ("auto", "pie"):
        choice = Choice("pie", "it was given a PIE", METHODS["pie"].module.prepare_pie(system, initial))
    else:
        raise MethodError(f'a Pie is solved by method "pie", not {name!r}', "leave method out")
    own = METHODS[choice.name].options
    if strangers := sorted(set(own_options) - own.keys()):
        raise GalerkinError(
            f'method "{choice.name}" has no option {strangers[0]}',
            f"its own options are: {', '.join(own) or 'none'}",
        )
    return choice


def _asked(system: System, options: Options, name: str) -> Choice:
    if not isinstance(name, str) or name not in METHODS:
        raise GalerkinError(f"method must be one of auto, {', '.join(METHODS)}, not {name!r}")
    try:
        return Choice(name, "it was asked for", METHODS[name].prepare(system))
    except UnsupportedError as error:
        refusal = error
    try:
        remedy = f'use method="{_automatic(system, options).name}"'
    except MethodError:
        remedy = f"{refusal.remedy.rstrip('.')}. " * bool(refusal.remedy) + "No other method fits it either"
    raise MethodError(f'method "{name}" does not fit this system: {refusal.cause.rstrip(".")}', remedy)


@lru_cache(maxsize=128)
def _may_suit(name: str, generic: System, endless: bool) -> bool:
    """Values of the parameters can remove a trait, such as a nonlinear term, but add none."""
    return bool(METHODS[name].suits(generic, Options(math.inf if endless else None)))


def _separated(system: System, options: Options, own_options: Iterable[str]) -> Choice | None:
    """Return "fractional" for one equation on a box that separates, where its graded cells do better."""
    if len(system.space) < 2 or options.integrator or options.dt:
        return None
    sides = [side for each in system.interior + system.pointwise for side in (each.lhs, each.rhs)]
    data = [*sides, *system.initial.values(), *(signal.expr for signal in options.signals.values())]
    singular = (
        (isinstance(node, sympy.log) or (node.is_Pow and not node.exp.is_Integer)) and node.free_symbols
        for node in nodes(*data)
    )
    if not (system.steady or len(system.space) > 3 or set(own_options) or any(singular)):
        return None
    try:
        # The usual reason why it does not separate is quick to see: a coefficient across its own axis.
        terms = [term for equation in system.linear_form.interior for term in equation.terms]
        pairs = itertools.permutations(system.space, 2)
        if any(term.order(own) and term.coefficient.has(other) for own, other in pairs for term in terms):
            return None
        prepared = METHODS["fractional"].prepare(system)
    except (UnsupportedError, IllPosedError):
        return None
    return Choice("fractional", _fractional(system, options) or "it is one equation that separates", prepared)


def _automatic(system: System, options: Options) -> Choice:
    refusals: dict[str, UnsupportedError] = {}
    for name, method in METHODS.items():
        if system.sweep and not _may_suit(name, system.sweep.generic, options.t_end == math.inf):
            continue
        if reason := method.suits(system, options):
            try:
                return Choice(name, reason, method.prepare(system))
            except UnsupportedError as error:
                if method.exclusive:
                    cause = f'{reason}, which needs method "{name}", but that does not fit: {error.cause}'
                    raise MethodError(cause, error.remedy) from None
                refusals[name] = error
    for name in reversed(METHODS):
        if name not in refusals:
            try:
                prepared = METHODS[name].prepare(system)
            except UnsupportedError:
                continue
            causes = (f'Method "{other}": {error.cause.rstrip(".")}.' for other, error in refusals.items())
            return Choice(name, " ".join(["the usual method does not fit.", *causes]), prepared)
    causes = (f'Method "{other}": {str(error).rstrip(".")}.' for other, error in refusals.items())
    raise MethodError(" ".join(["no method fits this system.", *causes]))
