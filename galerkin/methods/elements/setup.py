"""What all runs of one solve share: the options, and the edges and times that the data require."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import sympy

from galerkin.adaptive import timeline
from galerkin.adaptive.cuts import cuts_along
from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.estimate import GAPS_IN_SPAN
from galerkin.errors import GalerkinError, MethodError
from galerkin.integrators.past import echoes
from galerkin.methods.elements.adapt import MeshLimits
from galerkin.methods.elements.balance import AT_ORIGIN, extremes
from galerkin.methods.elements.graph import KnownTerm
from galerkin.methods.elements.mesh import ElementMesh
from galerkin.methods.elements.model import EquationGraph, switches
from galerkin.options import Options, refuse_stepping
from opvar.errors import ExpressionError
from opvar.expressions import breakpoints, parse_expression, t, x
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.numerics import EPS
from opvar.support.arguments import is_whole
from pde.system import System
from pde.terms import Unknown, rewrite

# Places that differ by less than this share of the largest coordinate are one, as nodes need room.
_SAME_PLACE = 2e-13
# The roundings by which the time of a jump may be off: if it is solved for, and if it is found or summed up.
_EXACT_TIME_SLACK, _FOUND_TIME_SLACK = 4, 256


@attrs.frozen(eq=False)
class DataFeatures:
    """What the data ask of the mesh and of the steps.

    Attributes:
        breaks: the ends, the places of jumps and kinks, and the points that the equations name.
        feature_edges: further edges that put nodes into the narrow features of the data.
        first: edges that do so for the initial data.
        time_slack: by how much the time of a jump may be off.
    """

    breaks: np.ndarray
    feature_edges: np.ndarray
    first: np.ndarray
    timeline: timeline.Timeline | None
    time_slack: float


def survey(model: EquationGraph, t_end: float | None, corners: Sequence[float]) -> DataFeatures:
    """Look at all known functions; `corners` are the known times of jumps and kinks in sampled inputs."""
    domain, formulas = model.problem.domain, [expr for _, expr in model.problem.formulas()]
    terms = _without_travelling_jump(_varying(model.knowns), model)
    data = [KnownFunction("A term of the equations", expr, domain) for expr in terms]
    pasts = [each.history.expr.xreplace({t: sympy.Min(t - each.lag, 0)}) for each in model.delayed]
    data += [KnownFunction("The history", expr, domain) for expr in pasts if expr.free_symbols]
    formulas += pasts
    bounded = [datum for datum in data if not _is_unbounded(datum.expr, domain, t_end)]
    callables = [KnownFunction("A callable", expr, domain) for expr in _callables_at_start(model, formulas)]
    data, bounded = data + callables, bounded + callables
    initial = [
        KnownFunction(f"The initial value of {leaf.name}", node.expr, domain)
        for leaf, node in model.initial.items()
    ]
    box, plan = {x: domain, t: (0.0, t_end or 0.0)}, None
    if t_end is not None:
        switches = [time for expr in formulas for time in breakpoints(expr, t, 0, t_end)]
        lags = model.problem.input_lags
        corners = [*corners, *(time + lag for time in corners for lag in lags if time + lag < t_end)]
        for each in bounded:
            if each.in_space and each.in_time:
                each.search(0.0, t_end)
        kinks, shapes = timeline.survey(data, [*corners, *switches], 0.0, t_end)
        if model.delayed:
            delays = {each.lag for each in model.delayed}
            kinks += echoes([0.0, *kinks], delays, t_end, smoothing=model.problem.retarded)
        plan = timeline.timeline(kinks, shapes, t_end)
    places = [*model.places]
    for expr in formulas + [datum.expr for datum in initial]:
        dummies = [
            v for integral in expr.atoms(sympy.Integral) if integral.has(Unknown) for v in integral.variables
        ]
        places += [place for variable in (x, *dummies) for place in breakpoints(expr, variable, *domain)]
    lasting, first = (
        [cuts_along(each.expr, x, box) for each in group if each.in_space] for group in (bounded, initial)
    )
    breaks = distinct(places + [place for cuts in lasting + first for place in cuts.breaks], domain)
    found = model.delayed or any(datum.opaque for datum in data)
    time_slack = (_FOUND_TIME_SLACK if found else _EXACT_TIME_SLACK) * EPS * (t_end or 0.0)
    edges = (distinct([edge for cuts in group for edge in cuts.edges], domain) for group in (lasting, first))
    return DataFeatures(breaks, next(edges), next(edges), plan, time_slack)


def distinct(places: Iterable[float], domain: tuple[float, float]) -> np.ndarray:
    """Return the ends and the places between them, in order, without those that only rounding tells apart."""
    near = _SAME_PLACE * max(map(abs, domain))
    kept = [domain[0]]
    for place in sorted(places):
        if kept[-1] + near < place < domain[1] - near:
            kept.append(place)
    return np.array([*kept, domain[1]])


def _is_unbounded(expr: sympy.Expr, domain: tuple[float, float], t_end: float | None) -> bool:
    node = KnownTerm(expr.has(x), expr=expr)
    return node.in_space and any(extremes(node, domain, side, t_end or 0.0)[1] for side in (0, 1))


def _varying(nodes: Iterable[KnownTerm]) -> list[sympy.Expr]:
    """Return the formulas that vary, without what was put at the origin."""
    plain = (n.expr.xreplace({AT_ORIGIN: sympy.false}) if n.expr.has(AT_ORIGIN) else n.expr for n in nodes)
    return [expr for expr in plain if expr.free_symbols]


def _without_travelling_jump(formulas: list[sympy.Expr], model: EquationGraph) -> list[sympy.Expr]:
    """Replace a step at ``x = a + b t`` by its two sides. It hides nothing, and moving edges follow it.

    Two such steps may have a thin strip between them, so they are searched like any other feature.
    """
    moving = {each for expr in formulas for each in switches(expr) if each.has(x) and each.has(t)}
    if (
        len(moving) != 1
        or not model.may_move
        or any(each.diff(v).free_symbols for each in moving for v in (x, t))
    ):
        return formulas
    found = []
    for expr in formulas:
        steps = [node for node in expr.atoms(sympy.Rel, sympy.Heaviside) if set(switches(node)) == moving]
        sides = [
            expr.xreplace({node: sympy.S(side if node.is_Relational else int(side)) for node in steps})
            for side in (True, False)
        ]
        entire = len(steps) == 1 and all(
            KnownFunction("", side, model.problem.domain).entire for side in sides
        )
        found += [side for side in sides if side.free_symbols] if entire else [expr]
    return found


def _callables_at_start(model: EquationGraph, formulas: Sequence[sympy.Expr]) -> Iterator[sympy.Expr]:
    """Yield each callable of a state and of x or t, with the state held at a value that it starts from."""
    middle = model.problem.domain[0] + PROBE_FRACTIONS[5] * np.ptp(model.problem.domain)
    starts = {leaf.name: node.function(middle, 0.0).item() for leaf, node in model.initial.items()}
    for call in sorted({call for expr in formulas for call in expr.atoms(Call)}, key=str):
        if call.has(Unknown) and all(each.name in starts for each in call.atoms(Unknown)):
            held = rewrite(
                call, Unknown, lambda each: sympy.S.One * (0 if any(each.orders) else starts[each.name])
            )
            if held.free_symbols and held.free_symbols <= {x, t}:
                yield held


class StepTolerance(NamedTuple):
    """The resolution of one run, and the work that it may take.

    Attributes:
        stop_early: whether to give up as soon as the budget is likely to be passed.
        free_mesh: whether to ignore the user's elements and degrees, for a reference.
        perturbed: whether to add errors of the size of rounding. Of two runs that are compared, one is.
    """

    tol: float
    budget: float = math.inf
    stop_early: bool = False
    free_mesh: bool = False
    perturbed: bool = False


# A layer's window is ``factor * tol**power`` of the time, within the bounds. The power is the inverse order
# of the error in a layer, so that its cost is the same at any tolerance.
_WINDOW_FACTOR, _WINDOW_POWER, _WINDOW_BOUNDS = 0.1, 0.4, (1e-6, 3e-3)
# A window is at most this share of the time to the next restart, and a whole layer the second share.
_MOST_WINDOW, _MOST_LAYER = 0.01, 0.2
# The degree and the stages that take the least work: ``(at tol = 1, for each digit, least, most)``.
_DEGREE_RULE, _STAGE_PAIR_RULE = (9.5, 0.7, 12, 17), (4.3, 0.45, 5, 8)
# What a tighter run adds to the degree; its bounds; and the bound on the user's edges, where none can be
# added.
_DEGREES_A_DIGIT, _DEGREE_BOUNDS, _HIGHEST_ON_GIVEN_EDGES = 1.25, (10, 24), 96


@attrs.frozen(eq=False)
class MarchSetup:
    """What all runs of one solve share.

    Attributes:
        edges, degrees: the user's, or None where we choose. `degrees` has one entry, or one an element.
        tol: the user's; each run has its own.
        longest_step: the user's bound.
        degenerate: the states whose diffusivity needs a floor.
    """

    model: EquationGraph
    survey: DataFeatures
    t_end: float
    tol: float
    edges: np.ndarray | None = None
    degrees: np.ndarray | None = None
    longest_step: float = math.inf
    degenerate: dict[str, Any] = attrs.field(factory=dict)

    @property
    def automatic(self) -> bool:
        return self.edges is None and self.degrees is None

    @property
    def restarts(self) -> np.ndarray:
        return np.zeros(1) if self.survey.timeline is None else self.survey.timeline.restarts

    @property
    def window_share(self) -> float:
        """The share of the whole time in which a layer need not meet the tolerance."""
        return float(np.clip(_WINDOW_FACTOR * self.tol**_WINDOW_POWER, *_WINDOW_BOUNDS))

    def window(self, length: float) -> float:
        """Return the length of the window after a restart, given the time until the next."""
        return min(self.window_share * min(self.t_end, length / _MOST_WINDOW), _MOST_WINDOW * length)

    def layer_share(self, windows: int) -> float:
        """Return the share of the time that so many windows take, by the measure of `Comparison`."""
        lengths = np.diff(self.restarts, append=self.t_end)
        rooms = [min(windows * self.window(each), _MOST_LAYER * each) for each in lengths]
        return float(np.max(rooms / np.minimum(self.t_end, GAPS_IN_SPAN * lengths))) if self.t_end else 0.0

    def limits(self, tol: float) -> MeshLimits:
        if self.degrees is not None:
            return MeshLimits(int(self.degrees.max()), splits=self.edges is None, given=True)
        if self.edges is not None:
            return MeshLimits(_HIGHEST_ON_GIVEN_EDGES, splits=False)
        # A tighter run has a higher degree even if it needs none, so that two runs share no aliasing error.
        degree = _by_digits(self.tol, *_DEGREE_RULE) + round(_DEGREES_A_DIGIT * math.log10(self.tol / tol))
        return MeshLimits(int(np.clip(degree, *_DEGREE_BOUNDS)))

    def first_mesh(self, tol: float) -> ElementMesh:
        fixed = edges = self.edges
        if fixed is None or edges is None:
            domain = self.model.problem.domain
            fixed = distinct([*self.survey.breaks, *self.survey.feature_edges], domain)
            first = self.survey.first
            apart = np.abs(first[:, None] - fixed).min(axis=1) > _SAME_PLACE * max(map(abs, domain))
            edges = np.union1d(fixed, first[apart])
        degrees = min(self.limits(tol).highest, _DEGREE_BOUNDS[1]) if self.degrees is None else self.degrees
        return ElementMesh(edges, np.zeros(len(edges) - 1, int) + degrees, fixed)


def stage_count(tol: float) -> int:
    """Return the number of Radau stages that is quickest at a tolerance."""
    return 2 * _by_digits(tol, *_STAGE_PAIR_RULE)


def _by_digits(tol: float, base: float, slope: float, least: int, most: int) -> int:
    return int(np.clip(base - slope * math.log10(tol), least, most))


_HIGHEST_DEGREE, _MOST_ELEMENTS, _MOST_STEPS = 256, 100_000, 1e6
# An edge of the user's within this share of the domain from a jump, or from an end, is that point.
_TYPED_ROUNDING = 1e-12


def check_options(system: System, options: Options) -> None:
    """Refuse the common options that the method cannot honour."""
    if options.t_end == math.inf:
        raise MethodError(
            'method "elements" needs a finite t_end', "for the final state, solve the steady problem"
        )
    if system.steady:
        refuse_stepping(options)
    if options.integrator not in (None, "radau"):
        raise MethodError(f'method "elements" has only the integrator "radau", not {options.integrator!r}')
    if options.dt is not None and options.t_end is not None and options.t_end > _MOST_STEPS * options.dt:
        raise GalerkinError(f"dt = {options.dt:g} asks for more than {_MOST_STEPS:.0f} steps", "leave it out")


def chosen_mesh(
    breaks: np.ndarray, elements: Any, degree: int | None, degrees: Any
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the user's edges, which include the `breaks`, and degrees; None for what is left open."""
    if degree is not None and degrees is not None:
        raise GalerkinError("give degree or degrees, not both")
    own = _degrees(degrees if degree is None else [degree])
    if (isinstance(elements, str) and elements == "auto") or (elements is None and own is None):
        if degrees is not None:
            raise GalerkinError('with elements="auto" give one degree for all, as in degree=8')
        return None, own
    edges = breaks if elements is None else _edges(breaks, elements)
    if own is not None and degrees is not None and len(own) != len(edges) - 1:
        listed = np.array2string(edges, precision=6, separator=", ", threshold=12)
        raise GalerkinError(
            f"there are {len(own)} degrees for {len(edges) - 1} element(s), with edges {listed}"
        )
    return edges, own


def _degrees(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    whole = np.iterable(given) and all(isinstance(each, numbers.Integral) for each in given)
    if not whole or not len(given) or not all(2 <= each <= _HIGHEST_DEGREE for each in given):
        raise GalerkinError(
            f"the degree of each element is a whole number from 2 to {_HIGHEST_DEGREE}, not {given!r:.60}",
            "for more points, use more elements",
        )
    return np.array(given, int)


def _edges(breaks: np.ndarray, elements: Any) -> np.ndarray:
    lower, upper = breaks[0], breaks[-1]
    if is_whole(elements, 1, _MOST_ELEMENTS):
        places = np.linspace(lower, upper, int(elements) + 1)
    else:
        try:
            places = np.array(elements, float)
        except (TypeError, ValueError):
            places = np.zeros(())
    if places.ndim != 1 or not 0 < len(places) <= _MOST_ELEMENTS + 1:
        raise GalerkinError(
            f'elements is "auto", a count from 1 to {_MOST_ELEMENTS} or a list of edges, not {elements!r:.60}'
        )
    slack = _TYPED_ROUNDING * (upper - lower)
    if not ((np.diff(places) > 0).all() and lower - slack <= places[0] and places[-1] <= upper + slack):
        raise GalerkinError(f"the edges of the elements must rise, within the domain [{lower:g}, {upper:g}]")
    apart = np.abs(places[:, None] - breaks).min(axis=1) > slack
    return distinct([*breaks, *places[apart]], (lower, upper))


def checked_guess(system: System, guess: Any) -> dict[tuple[str, int], sympy.Expr]:
    """Return the guess as if it were initial data."""
    if not system.steady:
        raise GalerkinError("guess is for steady problems; this one starts from its initial data")
    if not isinstance(guess, Mapping) or not guess.keys() <= system.states.keys():
        raise GalerkinError(f"guess is a dict by state, with keys among: {', '.join(system.states)}")
    return {(name, 0): _formula(system, name, value) for name, value in guess.items()}


def _formula(system: System, name: str, value: Any) -> sympy.Expr:
    try:
        if isinstance(value, str):
            return parse_expression(value, {**system.parameters, "x": x})
        if isinstance(value, sympy.Expr) and {each.name for each in value.free_symbols} <= {"x"}:
            return value.xreplace(dict.fromkeys(value.free_symbols, x))
    except ExpressionError as error:
        raise GalerkinError(f"the guess of {name} is a function of x: {error}") from None
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return sympy.S.One * value
    if callable(value):
        return Call.of(value, f"the guess of {name}", [x])
    raise GalerkinError(f"the guess of {name} is a number, a formula in x or a callable, not {value!r:.60}")
