"""Where the data jump, and where they have features that a coarse mesh or a long step would miss."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import attrs
import numpy as np
import sympy

from galerkin.adaptive import timeline
from galerkin.adaptive.data import SCATTER, Datum
from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.ends import extremes
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Known
from galerkin.methods.elements.origin import AT_ORIGIN
from opvar.expressions import breakpoints, t, x
from opvar.expressions.callables import Call
from opvar.kernels.series import EPS
from pde.terms import Unknown, rewrite

_PROBES = 4096
# An element sees what a fit of this degree leaves spread over a good share of it.
_FIT_DEGREE, _SPREAD = 14, 0.2
_MOST_CUTS, _MOST_CUTS_IF_MOVING = 400, 64


@attrs.frozen(eq=False)
class Survey:
    """What the data ask of the mesh and of the steps.

    Attributes:
        breaks: the ends, the places of jumps and kinks, and the points that the equations name.
        guards: further edges that keep narrow features of the data in sight.
        first: edges that do so for the initial data.
        blur: by how much the time of a jump may be off.
    """

    breaks: np.ndarray
    guards: np.ndarray
    first: np.ndarray
    timeline: timeline.Timeline | None
    blur: float


def survey(model: Model, t_end: float | None, corners: Sequence[float]) -> Survey:
    """Look at all known functions; `corners` are the known times of jumps and kinks in sampled inputs."""
    domain, formulas = model.problem.domain, [expr for _, expr in model.problem.formulas()]
    data = [Datum("A term of the equations", expr, domain) for expr in _varying(model.knowns)]
    bounded = [datum for datum in data if not _is_unbounded(datum.expr, domain, t_end)]
    callables = [Datum("A callable", expr, domain) for expr in _callables_at_start(model, formulas)]
    data, bounded = data + callables, bounded + callables
    initial = [
        Datum(f"The initial value of {leaf.name}", node.expr, domain) for leaf, node in model.initial.items()
    ]
    times, plan = np.zeros(1), None
    if t_end is not None:
        switches = [time for expr in formulas for time in breakpoints(expr, t, 0, t_end)]
        plan = timeline.timeline(*timeline.survey(data, [*corners, *switches], 0.0, t_end), t_end)
        times = np.concatenate([t_end * (np.arange(24) + 0.382) / 24, plan.middles])
    places = [*model.places]
    for expr in formulas + [datum.expr for datum in initial]:
        dummies = [
            v for integral in expr.atoms(sympy.Integral) if integral.has(Unknown) for v in integral.variables
        ]
        places += [place for variable in (x, *dummies) for place in breakpoints(expr, variable, *domain)]
    for datum in bounded + initial:
        if datum.opaque and datum.in_space:
            when = t_end * SCATTER if t_end and datum.in_time else np.zeros(1)
            places += [_sharpened(datum, place, when) for place in datum.resolved_at(when).singularities]
    breaks = distinct(places, domain)
    guards, first = (
        np.unique([c for d in group for c in _cuts(d, breaks, times)]) for group in (bounded, initial)
    )
    blur = (256 if any(datum.opaque for datum in data) else 4) * EPS * (t_end or 0.0)
    return Survey(breaks, guards, first, plan, blur)


def distinct(places: Iterable[float], domain: tuple[float, float]) -> np.ndarray:
    """Return the ends and the places between them, in order, without those that only rounding tells apart."""
    near = 2e-13 * max(map(abs, domain))
    kept = [domain[0]]
    for place in sorted(places):
        if kept[-1] + near < place < domain[1] - near:
            kept.append(place)
    return np.array([*kept, domain[1]])


def _sharpened(datum: Datum, place: float, times: np.ndarray) -> float:
    """Return the place of a jump to the last bits, as nodes are read closer to it than bisection comes."""
    assert datum.domain is not None
    points = place + EPS * max(map(abs, datum.domain)) * np.arange(-256, 257)
    return float(points[1 + np.abs(np.diff(datum(points[:, None], times), axis=0)).max(axis=1).argmax()])


def _is_unbounded(expr: sympy.Expr, domain: tuple[float, float], t_end: float | None) -> bool:
    node = Known(expr.has(x), expr=expr)
    return node.in_space and any(extremes(node, domain, side, t_end or 0.0)[1] for side in (0, 1))


def _varying(nodes: Iterable[Known]) -> list[sympy.Expr]:
    """Return the formulas that vary, without what was put at the origin."""
    plain = (n.expr.xreplace({AT_ORIGIN: sympy.false}) if n.expr.has(AT_ORIGIN) else n.expr for n in nodes)
    return [expr for expr in plain if expr.free_symbols]


def _callables_at_start(model: Model, formulas: Sequence[sympy.Expr]) -> Iterator[sympy.Expr]:
    """Yield each callable of a state and of x or t, with the state held at a value that it starts from."""
    middle = model.problem.domain[0] + SCATTER[5] * np.ptp(model.problem.domain)
    starts = {leaf.name: node.function(middle, 0.0).item() for leaf, node in model.initial.items()}
    for call in sorted({call for expr in formulas for call in expr.atoms(Call)}, key=str):
        if call.has(Unknown) and all(each.name in starts for each in call.atoms(Unknown)):
            held = rewrite(
                call, Unknown, lambda each: sympy.S.One * (0 if any(each.orders) else starts[each.name])
            )
            if held.free_symbols and held.free_symbols <= {x, t}:
                yield held


def _cuts(datum: Datum, breaks: np.ndarray, times: np.ndarray) -> list[float]:
    """Halve the intervals in which a polynomial fit leaves a narrow remainder."""
    if not datum.in_space:
        return []
    times, most = (times, _MOST_CUTS_IF_MOVING) if datum.in_time else (times[:1], _MOST_CUTS)
    length, scale = breaks[-1] - breaks[0], 0.0
    waiting, cuts = deque(itertools.pairwise(breaks)), list[float]()
    while waiting and len(cuts) < most:
        lower, upper = waiting.popleft()
        share = (upper - lower) / length
        places, basis = _fit(max(64, 1 << int(_PROBES * share - 1).bit_length()))
        values = datum((lower + (upper - lower) * places)[:, None], times)
        left = np.abs(values - basis @ (basis.T @ values))
        worst, scale = left.max(axis=0), max(scale, np.abs(values).max())
        narrow = (
            (worst > 1e-11 * scale)
            & ((left > 0.2 * worst).mean(axis=0) < _SPREAD)
            & (worst > 1e-3 * worst.max())
        )
        if narrow.any() and share > 1e-5:
            cuts.append((lower + upper) / 2)
            waiting += [(lower, cuts[-1]), (cuts[-1], upper)]
    return cuts


@cache
def _fit(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points of [0, 1] that crowd at its ends as nodes do, and orthonormal polynomials on them."""
    places = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
    basis = polynomials(places, _FIT_DEGREE + 1)
    return places, basis / np.linalg.norm(basis, axis=0)
