"""The boundary case, from the signs of the speed at the ends, and whether the conditions agree with it."""

import numpy as np

from galerkin.adaptive.data import KnownFunction
from galerkin.errors import MethodError
from galerkin.fields import Interval
from galerkin.methods.dual_petrov.reading import EndValue, Transport
from galerkin.methods.dual_petrov.signs import NEGLIGIBLE, inside, signs_in_time, stagnation_points
from galerkin.methods.dual_petrov.spaces import Inflow
from opvar.expressions import t, to_text
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError


def inflow_ends(transport: Transport, speed: KnownFunction, domain: Interval, t_end: float) -> Inflow:
    """Return the ends at which the flow enters. Exactly those must have a condition, for the whole run."""
    points = inside(np.linspace(*domain, 33), domain)
    values = speed(points[:, None], t_end * PROBE_FRACTIONS)
    size, slope = np.abs(values).max(), np.abs(np.diff(values, axis=0)).max() / (points[1] - points[0])
    # An end such as pi is itself rounded.
    floor = NEGLIGIBLE * size + 8 * slope * np.spacing(np.abs(domain).max())
    entering = []
    for end, place in enumerate(domain):
        sign, change = signs_in_time(speed, _readable(speed, domain, end), t_end, floor)
        inward = sign * (1 - 2 * end)
        if change is not None:
            raise IllPosedError(_sign_change(speed, place, change, inward))
        entering.append(inward)
    _require_conditions(transport, speed, domain, entering)
    return Inflow(entering[0] > 0, entering[1] > 0)


def _sign_change(speed: KnownFunction, place: float, time: float, inward: int) -> str:
    before, after = ("enters", "leaves")[::inward]
    # The time that is offered must not be rounded up past the change.
    safe = time if float(f"{time:.6g}") <= time * (1 + 1e-15) else time * (1 - 6e-6)
    return (
        f"The speed a = {to_text(speed.expr):.80} changes sign at the end x = {place:g} at t = {time:.6g}: "
        f"the flow {before} there until then and {after} afterwards, and only an end where it enters takes "
        f"a condition. Solve up to t_end = {safe:.6g}, and start a new problem from there."
    )


def _readable(speed: KnownFunction, domain: Interval, end: int) -> float:
    """Return the end itself if the speed has a value there, as sqrt(x) is far from zero just inside."""
    try:
        speed(domain[end], PROBE_FRACTIONS[:1] * 1e-300)
    except ValueError:
        return float(inside(np.array(domain), domain)[end])
    return domain[end]


def _require_conditions(
    transport: Transport, speed: KnownFunction, domain: Interval, entering: list[int]
) -> None:
    time = "" if transport.inertia is None else ", t"
    faults = []
    for end, (place, inward) in enumerate(zip(domain, entering, strict=True)):
        given = [quote(each.text) for each in transport.conditions if each.end == end]
        sign = {1: "positive", -1: "negative", 0: "zero"}[inward * (1 - 2 * end)]
        if inward > 0 and not given:
            faults.append(
                f"At x = {place:g} it is {sign}, so that is an inflow end and a boundary condition is "
                f"missing: add {transport.state}({place:g}{time}) = ..."
            )
        elif inward > 0 and len(given) > 1:
            faults.append(f"The inflow end x = {place:g} takes one condition, but has {' and '.join(given)}.")
        elif inward <= 0 and given:
            kind = "that is an outflow end" if inward else "nothing flows in there"
            faults.append(
                f"At x = {place:g} it is {sign}, so {kind} and the equation itself sets {transport.state}: "
                f"remove the boundary condition {given[0]}."
            )
    if faults:
        raise IllPosedError(
            f"The conditions do not fit the speed a = {to_text(speed.expr):.80} of {quote(transport.text)}. "
            + " ".join(sorted(faults, key=lambda fault: "missing" in fault))
        )


def require_factors(transport: Transport, domain: Interval, t_end: float) -> None:
    """Refuse a factor of u_t, or of a boundary value, that passes through zero during the run."""
    checks = [(each.text, each.factor, domain[each.end]) for each in transport.conditions]
    if transport.inertia is not None:
        places = inside(np.linspace(*domain, 9), domain)
        checks += [(transport.text, transport.inertia, place) for place in places]
    for text, factor, place in checks:
        datum = KnownFunction("The factor", factor, domain)
        if factor.has(t) and not datum(place, t_end * PROBE_FRACTIONS).imag.any():
            _, change = signs_in_time(datum, place, t_end, 0.0)
            if change is not None:
                raise IllPosedError(
                    f"In {quote(text)}, the factor {to_text(factor):.80} vanishes at t = {change:.6g}, "
                    f"where the equation no longer determines {transport.state}. Lower t_end."
                )


def steady_direction(conditions: tuple[EndValue, ...], speed: KnownFunction, rate: KnownFunction) -> int:
    """Return the sign by which a steady equation must be multiplied to be the limit of a stable flow.

    Without stagnation points either sign will do, and the condition decides. Otherwise the rate must be
    positive at each of them: no change of weight can make up for it there.
    """
    assert speed.domain is not None
    points = stagnation_points(speed, 0.0)
    if not len(points):
        forward = speed(inside(np.array(speed.domain), speed.domain), 0.0)[0].real > 0
        from_left = not conditions or any(each.end == 0 for each in conditions)
        return 1 if forward == from_left else -1
    rates = rate(inside(points, speed.domain), 0.0).real
    size = np.abs(rate(inside(np.linspace(*speed.domain, 33), speed.domain), 0.0)).max()
    for direction in (1, -1):
        if (direction * rates > 1e-7 * size).all():
            return direction
    places = ", ".join(f"{point:.6g}" for point in points[:6])
    raise MethodError(
        f"The speed of this steady problem vanishes at x = {places}. There the factor of u, a_x + b, must be "
        'of one sign and not zero for method "dual-petrov" to single out a solution. Divide out a common '
        "factor, or add u_t and follow the flow in time."
    )
