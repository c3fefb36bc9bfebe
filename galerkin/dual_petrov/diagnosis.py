"""Why the solution of a transport problem is not smooth."""

from collections.abc import Iterator

import numpy as np
import sympy

from galerkin.dual_petrov.model import Model
from galerkin.dual_petrov.signs import inside, stagnation_points
from galerkin.pie.data import SCATTER, Datum
from opvar.expressions import t, vectorize, x
from pde.terms import differentiate

_SCARS = ("a jump", "a kink", "a jump in its second derivative", "a jump in its third derivative")
# Gradients that grow by less than this factor cost only a few more degrees.
_STEEP = 10.0


def why_rough(model: Model) -> str | None:
    """Return the causes of slow convergence that the data show, each with its remedy."""
    checks = (
        [_rough_in_space, _singular_at_rest]
        if model.t_end is None
        else [_rough_in_space, _corners, _rough_inflow, _steepening]
    )
    return " ".join(cause for check in checks for cause in check(model)) or None


def _rough_in_space(model: Model) -> Iterator[str]:
    for datum in model.data:
        if datum.in_space and datum.degree(1e-12) is None:
            places = (
                datum.shape.singularities or datum.shape.edges[1:-1][: 1 if len(datum.shape.edges) < 9 else 0]
            )
            where = f" at x = {_shown(places[0], model)}" if len(places) else ""
            carried = ", and the flow carries that along" if model.t_end is not None else ""
            remedy = "Smooth it" if model.t_end is not None else 'Method "pie" cuts the domain at such places'
            yield f"{datum.name} {datum.expr!s:.60} is not smooth in x{where}{carried}. {remedy}."
            return


def _corners(model: Model) -> Iterator[str]:
    places = [place for place, enters in zip(model.domain, model.inflow, strict=True) if enters]
    for place, boundary in zip(places, model.boundary, strict=True):
        try:
            mismatch = next(_mismatches(model, boundary, place), None)
        except ValueError:  # a callable that cannot be differentiated there
            continue
        if mismatch:
            order, given, needed = mismatch
            name = model.transport.state + "_" * bool(order) + "t" * order
            source = "the initial data and the equation give" if order else "the initial data give"
            yield (
                f"The data are incompatible at the corner x = {place:g}, t = 0: the boundary condition gives {name} = "
                f"{given:.6g} there but {source} {needed:.6g}, so the solution is not smooth: {_SCARS[order]} "
                "travels in from it. Make them agree."
            )


def _mismatches(model: Model, boundary: Datum, place: float) -> Iterator[tuple[int, complex, complex]]:
    """Yield each order at which the boundary value's time derivative differs from that of the solution."""
    assert model.initial is not None and model.t_end is not None
    # Each of these is the solution's derivative of that order in time at t = 0, and only there.
    given, needed = boundary.expr, model.initial.expr
    taylor, points = sympy.S.Zero, inside(np.append(place, np.linspace(*model.domain, 9)), model.domain)
    for order in range(len(_SCARS)):
        inner, outer = (vectorize(expr, (x, t)) for expr in (needed, given))
        values, value = inner(points, 0.0), outer(0.0, 0.0).item()
        size = max(np.abs(values).max(), np.abs(outer(0.0, model.t_end * SCATTER)).max())
        if abs(value - values[0]) > 1e-11 * 100**order * size:
            yield order, *(0.0 if abs(each) < 1e-13 * size else each for each in (value, values[0].item()))
        if order + 1 < len(_SCARS):
            taylor += needed * t**order / sympy.factorial(order)
            needed = model.forcing.expr - model.speed.expr * _slope(taylor, x) - model.rate.expr * taylor
            for _ in range(order):
                needed = _slope(needed, t)
            given, needed = _slope(given, t), needed.xreplace({t: sympy.S.Zero})


def _slope(expr: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    return differentiate(expr, variable, by_pieces=True)


def _rough_inflow(model: Model) -> Iterator[str]:
    restarts = model.timeline.restarts
    if len(restarts) > 1 and any(model.inflow):
        yield (
            f"The data jump or bend at t = {restarts[1]:.6g}, so the solution is not smooth: the flow carries a "
            "jump or a kink in from the boundary. Round the change off."
        )


def _steepening(model: Model) -> Iterator[str]:
    """Near a point where the speed falls through zero, gradients grow like the exponential of ``-a_x t``."""
    assert model.t_end is not None
    times = model.t_end * (np.arange(8) + 0.5) / 8 if model.speed.in_time else [model.t_end]
    squeezes = [
        max(
            ((-_speed_slope(model, point, time), point) for point in stagnation_points(model.speed, time)),
            default=None,
        )
        for time in times
    ]
    growth = sum(each[0] for each in squeezes if each) * model.t_end / len(times)
    if growth > np.log(_STEEP):
        place = _shown(next(each[1] for each in reversed(squeezes) if each), model)
        yield (
            f"The flow converges on a stagnation point {'near' if model.speed.in_time else 'at'} x = {place}, where the solution "
            f"steepens: its gradient grows about {np.exp(min(growth, 700)):.1e} times by t_end. Lower t_end."
        )


def _singular_at_rest(model: Model) -> Iterator[str]:
    for point in stagnation_points(model.speed, 0.0):
        slope = _speed_slope(model, point, 0.0)
        if slope < 0:
            power = (
                model.rate(model.points(np.array([(point - model.domain[0]) * model.stretch - 1])), 0.0)[
                    0
                ].real
                / -slope
            )
            yield (
                f"The flow converges on a stagnation point at x = {_shown(point, model)}, where the solution is not "
                f"smooth: it holds the power {power:.3g} of the distance from there."
            )


def _speed_slope(model: Model, point: float, time: float) -> float:
    pair = inside(point + np.array([-1e-6, 1e-6]) / model.stretch, model.domain)
    return float(np.diff(model.speed(pair, time).real)[0] / np.diff(pair)[0])


def _shown(place: float, model: Model) -> str:
    return f"{0.0 if abs(place) * model.stretch < 1e-8 else place:.6g}"
