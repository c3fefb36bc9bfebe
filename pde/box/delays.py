"""The past as a state: ``p(x, theta, t) = u(x, t - tau*theta)`` moves along one more axis, in [0, 1]."""

import attrs
import sympy
from sympy import Expr, Symbol

from opvar.expressions import t, to_text
from pde.box.quantities import Quantity, value_of
from pde.box.rows import Along, BoxCondition, BoxRow, BoxSystem, BoxTerm, plain_term, primed
from pde.errors import UnsupportedError

_ZERO, _ONE = sympy.S.Zero, sympy.S.One


def with_past_states(box: BoxSystem) -> BoxSystem:
    """Return the system without lags. Each past state obeys ``p_t = -p_theta/tau``, and is u at theta = 0.

    A past state holds just what is delayed, such as ``u_xx`` or a trace, so it has no conditions along x.
    """
    taken = {axis.name for axis in box.space}
    theta = Symbol(
        next(name for count in range(len(taken) + 1) if (name := "theta" + "_" * count) not in taken)
    )
    pasts: dict[tuple[BoxTerm, Expr], str] = {}

    def past(term: BoxTerm, delay: Expr, place: Along, coefficient: Expr) -> BoxTerm:
        held = tuple(Along(each.axis, each.order, each.at) for each in term.along)
        source = BoxTerm(_ONE, term.name, held, term.dt)
        name = pasts.setdefault((source, delay), f"{source}(t - {to_text(delay * theta)})")
        along = (Along(each.axis, 0, None, each.limits) for each in term.along if each.at is None)
        return BoxTerm(coefficient, name, (*along, place))

    def present(term: BoxTerm) -> list[BoxTerm]:
        if term.window is None:
            return [term if term.lag == 0 else past(term, term.lag, Along(theta, 0, _ONE), term.coefficient)]
        whole = Along(theta, 0, None, (_ZERO, _ONE))
        return [
            past(term, end, whole, sign * end * term.coefficient.xreplace({primed(t): end * primed(theta)}))
            for sign, end in zip((-1, 1), term.window, strict=True)
            if end != 0
        ]

    result = box.mapped(lambda row: row.with_terms(new for term in row.terms for new in present(term)))
    if not pasts:
        return box
    states, equations, conditions = dict(box.states), dict(result.equations), list(result.conditions)
    initial = dict(box.initial)
    for (source, delay), name in pasts.items():
        if source.dt:
            raise UnsupportedError(
                f"{source} is a delayed time derivative, which has no PIE in several variables",
                "give the derivative a state of its own",
            )
        face = tuple(each.axis for each in source.along if each.local)
        states[name] = axes = (*face, theta)
        slope, inflow = ((*map(Along, face), last) for last in (Along(theta, 1), Along(theta, 0, _ZERO)))
        terms = plain_term(name, axes, dt=1), BoxTerm(1 / delay, name, slope)
        equations[name] = BoxRow(f"the transport of {name}", axes, terms)
        entry = BoxRow(f"the inflow of {name}", face, (BoxTerm(_ONE, name, inflow), source.times(-_ONE)))
        conditions.append(BoxCondition(entry, name, theta, (0,)))
        before = box.history.get(source.name, box.initial.get((source.name, 0)))
        if before is not None or source.name in box.inputs:
            earlier = (_ZERO if before is None else before).xreplace({t: -delay * theta})
            whole = Quantity(box.space, tuple(each.axis for each in source.along), None, earlier)
            initial[name, 0] = value_of(source, whole, face).known
    space = {**box.space, theta: (_ZERO, _ONE)}
    return attrs.evolve(
        result, space=space, states=states, equations=equations, conditions=tuple(conditions), initial=initial
    )
