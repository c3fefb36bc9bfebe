"""Why a transport problem converges slowly: what its data show, each with its remedy."""

from collections.abc import Iterator

import numpy as np
import sympy

from galerkin.adaptive.data import KnownFunction
from galerkin.methods.dual_petrov.model import TransportModel
from galerkin.methods.dual_petrov.signs import inside, stagnation_points
from opvar.expressions import t, to_text, vectorize, x
from opvar.expressions.features import PROBE_FRACTIONS
from pde.terms import derivative_name, piecewise_derivative

_SINGULARITIES = ("a jump", "a kink", "a jump in its second derivative", "a jump in its third derivative")
_OVERSHOOT = ' A jump makes the outflow end overshoot as it enters; method="pie" does not.'
# Gradients that grow less than this cost only a few more degrees, and errors that do stay near rounding.
_STEEP, _MAGNIFIED = 10.0, 1e4


def why_rough(model: TransportModel) -> str | None:
    """Return the causes that are found, or None."""
    in_time = [_singular_at_rest] if model.t_end is None else [_corners, _rough_inflow, _steepening]
    checks = [_rough_in_space, *in_time, _growth]
    return " ".join(cause for check in checks for cause in check(model)) or None


def _rough_in_space(model: TransportModel) -> Iterator[str]:
    for datum in model.data:
        if datum.in_space and datum.variable == x and datum.degree(1e-12) is None:
            shape = datum.shape
            places = shape.singularities or (list(shape.edges[1:-1]) if len(shape.edges) < 9 else [])
            where = f" at x = {_shown(places[0], model)}" if places else ""
            remedy = (
                'Smooth it, or try method="pie", which cuts the domain there.' if places else "Smooth it."
            )
            yield f"{datum.name} {to_text(datum.expr):.60} is not smooth{where}. {remedy}"
            return


def _corners(model: TransportModel) -> Iterator[str]:
    places = [place for place, enters in zip(model.domain, model.inflow, strict=True) if enters]
    for place, boundary in zip(places, model.boundary, strict=True):
        try:
            mismatch = next(_mismatches(model, boundary, place), None)
        except ValueError:  # a callable that cannot be differentiated there
            continue
        if mismatch:
            order, given, needed = mismatch
            name = derivative_name(model.transport.state, dt=order)
            source = "the initial data and the equation" if order else "the initial data"
            yield (
                f"The data are incompatible at the corner x = {place:g}, t = 0: the boundary condition gives "
                f"{name} = {given:.6g} there but {source} give {needed:.6g}, so the solution is not smooth: "
                f"{_SINGULARITIES[order]} travels in from the corner. Make them agree."
                f"{_OVERSHOOT * (order == 0)}"
            )


def _mismatches(
    model: TransportModel, boundary: KnownFunction, place: float
) -> Iterator[tuple[int, complex, complex]]:
    """Yield each order at which the boundary value's time derivative differs from that of the solution."""
    assert model.initial is not None and model.t_end is not None
    given, needed = boundary.expr, model.initial.expr
    taylor, points = sympy.S.Zero, inside(np.append(place, np.linspace(*model.domain, 9)), model.domain)
    for order in range(len(_SINGULARITIES)):
        if order:
            # The equation turns the solution's Taylor polynomial in time into its next derivative.
            taylor += needed * t ** (order - 1) / sympy.factorial(order - 1)
            slope = piecewise_derivative(taylor, x)
            rate = model.forcing.expr - model.speed.expr * slope - model.rate.expr * taylor
            given = piecewise_derivative(given, t)
            needed = piecewise_derivative(rate, t, order - 1).xreplace({t: sympy.S.Zero})
        inner, outer = (vectorize(expr, (x, t)) for expr in (needed, given))
        values, value = inner(points, 0.0), outer(0.0, 0.0).item()
        size = max(np.abs(values).max(), np.abs(outer(0.0, model.t_end * PROBE_FRACTIONS)).max())
        if abs(value - values[0]) > 1e-11 * 100**order * size:
            prescribed, implied = (
                each * (abs(each) > 1e-13 * size) + 0 for each in (value, values[0].item())
            )
            yield order, prescribed, implied


def _rough_inflow(model: TransportModel) -> Iterator[str]:
    restarts = model.timeline.restarts
    if len(restarts) > 1 and any(model.inflow):
        overshoot = _OVERSHOOT * bool(model.jumps_before(np.array([np.inf])).any())
        yield (
            f"The data jump or bend at t = {restarts[1]:.6g}, so the solution is not smooth: the flow "
            f"carries a jump or a kink in from the boundary. Round the change off.{overshoot}"
        )


def _steepening(model: TransportModel) -> Iterator[str]:
    """Near a point where the speed falls through zero, gradients grow like the exponential of ``-a_x t``."""
    assert model.t_end is not None
    times = model.t_end * (np.arange(8) + 0.5) / 8 if model.speed.in_time else [model.t_end]
    squeezes = [max(sinks) for sinks in (_sinks(model, time) for time in times) if sinks]
    growth = sum(squeeze for squeeze, _ in squeezes) * model.t_end / len(times)
    if growth > np.log(_STEEP):
        place = f"{'near' if model.speed.in_time else 'at'} x = {_shown(squeezes[-1][1], model)}"
        yield (
            f"The flow converges on a stagnation point {place}, where the solution steepens: its gradient "
            f"grows about {np.exp(min(growth, 700)):.1e} times by t_end. Lower t_end."
        )


def _singular_at_rest(model: TransportModel) -> Iterator[str]:
    for squeeze, point in _sinks(model, 0.0)[:1]:
        power = model.rate(inside(np.array([point]), model.domain), 0.0)[0].real / squeeze
        yield (
            f"The flow converges on a stagnation point at x = {_shown(point, model)}, where the solution is "
            f"not smooth: it holds the power {power:.3g} of the distance from there."
        )


def _sinks(model: TransportModel, time: float) -> list[tuple[float, float]]:
    """Return ``-a_x`` and the place for each stagnation point on which the flow converges."""
    points = stagnation_points(model.speed, time)
    pairs = inside(points[:, None] + np.array([-1e-6, 1e-6]) / model.stretch, model.domain)
    squeezes = -(np.diff(model.speed(pairs, time).real) / np.diff(pairs))[:, 0]
    return [(squeeze, point) for squeeze, point in zip(squeezes, points, strict=True) if squeeze > 0]


def _growth(model: TransportModel) -> Iterator[str]:
    """Rounding is relative to the largest value, so what it does upstream grows along with u."""
    count, t_end = 256, model.t_end or np.inf
    points = model.points(2 * (np.arange(count) + 0.5) / count - 1)[:, None]
    times = (model.t_end or 0.0) * PROBE_FRACTIONS
    gains, speeds = -model.rate(points, times).real, np.abs(model.speed(points, times))
    crossing = np.mean(gains.clip(0) / np.maximum(speeds, 1e-100)) * 2 / model.stretch
    growth = min(crossing, gains.max() * t_end) if gains.max() > 0 else 0.0
    if growth > np.log(_MAGNIFIED) and any(model.inflow):
        yield (
            f"The solution grows up to {np.exp(min(growth, 700)):.0e} times along the flow, and so do "
            "rounding errors. Divide the growth out of the state."
        )


def _shown(place: float, model: TransportModel) -> str:
    return f"{0.0 if abs(place) * model.stretch < 1e-8 else place:.6g}"
