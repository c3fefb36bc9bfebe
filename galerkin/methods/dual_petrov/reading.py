"""Recognise ``u_t + a u_x + r u = f`` with its conditions and outputs, in whatever form they were typed."""

import attrs
import sympy

from opvar.expressions import s, t, to_text, x
from opvar.expressions.pieces import jumps_in
from opvar.expressions.tokens import quote
from pde.errors import UnsupportedError
from pde.linear import LinearEquation, LinearTerm
from pde.system import System
from pde.terms import Fractional

ZERO, ONE = sympy.S.Zero, sympy.S.One


@attrs.frozen
class EndValue:
    """``factor * u = value`` at the left end (0) or the right end (1)."""

    text: str
    end: int
    factor: sympy.Expr
    value: sympy.Expr


@attrs.frozen
class Probe:
    """A term of an output: ``factor`` times a derivative of u in x, at ``place`` (a number, or x itself).

    With ``limits``, the derivative is multiplied by ``kernel`` and integrated over s between them.
    """

    factor: sympy.Expr
    order: int
    place: sympy.Expr
    limits: tuple[sympy.Expr, sympy.Expr] | None = None
    kernel: sympy.Expr = ONE


@attrs.frozen
class TransportOutput:
    """The sum of the probes and a known part."""

    name: str
    probes: tuple[Probe, ...]
    known: sympy.Expr

    @property
    def distributed(self) -> bool:
        """Whether it is a function of x."""
        parts = [part for probe in self.probes for part in (probe.factor, probe.place, *(probe.limits or ()))]
        return any(x in part.free_symbols for part in (*parts, self.known))


@attrs.frozen
class Transport:
    """``u_t + speed u_x + rate u = forcing``, after division by ``inertia``; steady if that is None.

    The paper's a is ``speed`` and its b is ``rate - speed_x``. Known parts still hold the inputs as unknowns.
    """

    state: str
    text: str
    inertia: sympy.Expr | None
    speed: sympy.Expr
    rate: sympy.Expr
    forcing: sympy.Expr
    conditions: tuple[EndValue, ...] = ()
    outputs: tuple[TransportOutput, ...] = ()


def read_transport(system: System) -> Transport:
    """Return the system as a transport problem, or raise UnsupportedError with the cause."""
    if list(system.space) != [x]:
        raise UnsupportedError(f"it takes one space variable, not {len(system.space)}")
    if system.model.intervals:
        raise UnsupportedError("it takes a state on the whole domain, not one with intervals=")
    if len(system.states) != 1:
        raise UnsupportedError(f"it takes one state, not {', '.join(system.states)}")
    form, (state,) = system.linear_form, system.states
    if len(form.interior) != 1:
        raise UnsupportedError(f"it takes one equation for {state} that holds at every x")
    transport = _equation(form.interior[0], state, system.steady)
    conditions = tuple(_condition(each, state, system.space[x]) for each in form.pointwise)
    outputs = tuple(_output(name, each, transport) for name, each in form.outputs.items())
    return attrs.evolve(transport, conditions=conditions, outputs=outputs)


def _split(equation: LinearEquation, state: str) -> tuple[list[LinearTerm], sympy.Expr]:
    """Return the terms in the state, and the sum of all else."""
    own, known = [], equation.known
    if known.has(Fractional):
        raise UnsupportedError(f"{quote(equation.text)} has a fractional derivative")
    for term in equation.terms:
        unknown = term.unknown
        if term.fractional:
            raise _refusal(equation, term, "is a fractional derivative")
        if unknown.place(t) not in (t, None):
            raise _refusal(equation, term, "is not taken at the present time")
        if unknown.name == state:
            own.append(term)
        else:
            product = term.coefficient * unknown
            known += sympy.Integral(product, (s, *term.limits)) if term.limits else product
    return own, known


def _equation(equation: LinearEquation, state: str, steady: bool) -> Transport:
    terms, known = _split(equation, state)
    factors = {}
    for term in terms:
        if term.limits or term.unknown.place(x) != x:
            raise _refusal(equation, term, "is an integral" if term.limits else "is taken at another place")
        if sum(term.unknown.orders) > 1:
            raise _refusal(equation, term, "is above first order")
        if jumps_in(term.coefficient, x):
            raise _refusal(equation, term, "has a coefficient that jumps in x")
        factors[term.unknown.order(x), term.unknown.order(t)] = term.coefficient
    for orders, suffix in [((1, 0), "x")] + [((0, 1), "t")] * (not steady):
        if orders not in factors:
            raise UnsupportedError(f"{quote(equation.text)} has no term in {state}_{suffix}")
    inertia = factors.get((0, 1))
    speed, rate, forcing = (
        part if inertia is None else part / inertia
        for part in (factors[1, 0], factors.get((0, 0), ZERO), -known)
    )
    return Transport(state, equation.text, inertia, speed, rate, forcing)


def _condition(equation: LinearEquation, state: str, ends: tuple[sympy.Expr, sympy.Expr]) -> EndValue:
    terms, known = _split(equation, state)
    term = terms[0] if len(terms) == 1 else None
    if term is None or term.limits or any(term.unknown.orders) or term.unknown.place(x) not in ends:
        raise UnsupportedError(
            f"its conditions each give the value of {state} at one end, and {quote(equation.text)} does not"
        )
    return EndValue(equation.text, ends.index(term.unknown.place(x)), term.coefficient, -known)


def _output(name: str, equation: LinearEquation, transport: Transport) -> TransportOutput:
    terms, known = _split(equation, transport.state)
    probes = []
    for term in terms:
        place, order = term.unknown.place(x), term.unknown.order(x)
        assert place is not None
        if term.limits:
            probes.append(_integral(equation, term))
        elif place != x and not place.is_number:
            raise _refusal(equation, term, f"is taken at {to_text(place)}, not at x or a fixed point")
        elif not term.unknown.order(t):
            probes.append(Probe(term.coefficient, order, place))
        elif sum(term.unknown.orders) == 1:  # u_t comes from the equation
            speed, rate, forcing = (
                term.coefficient * part.xreplace({x: place})
                for part in (transport.speed, transport.rate, transport.forcing)
            )
            probes += [Probe(-speed, 1, place), Probe(-rate, 0, place)]
            known += forcing
        else:
            raise _refusal(equation, term, "differentiates the time derivative again")
    return TransportOutput(name, tuple(probes), known)


def _integral(equation: LinearEquation, term: LinearTerm) -> Probe:
    assert term.limits is not None
    factor, kernel = term.coefficient.as_independent(s, as_Add=False)
    plain_limits = all(limit == x or limit.is_number for limit in term.limits)
    if kernel.has(x) or not plain_limits or term.unknown.place(x) != s or term.unknown.order(t):
        raise _refusal(equation, term, "is not a weighted integral between fixed points or x")
    return Probe(factor, term.unknown.order(x), s, term.limits, kernel)


def _refusal(equation: LinearEquation, term: LinearTerm, fault: str) -> UnsupportedError:
    return UnsupportedError(f"in {quote(equation.text)}, the term {term} {fault}")
