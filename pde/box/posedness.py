"""Whether a system on a box is well posed, judged by its short waves with the coefficients frozen.

Along each direction the symbol is that of a system in one variable, whose fast roots the conversion finds.
No wave may grow without bound, and a face needs one condition for each root that decays into the box.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import t
from opvar.numerics.exact import to_fmpq
from pde.box.rows import Axes, BoxCondition, BoxRow, BoxSystem, BoxTerm
from pde.conversion.checks.symbol import NEUTRAL, Entry, fast_roots
from pde.conversion.generic_point import generic_value
from pde.conversion.matching import linked_groups
from pde.errors import IllPosedError, UnsupportedError

# Shares of an interval at which coefficients are frozen. None is a simple fraction, at which one may vanish.
_SHARES = np.array([0.4871, 0.013, 0.2417, 0.7583, 0.987])
# Slopes of the directions that are tried in the plane of two axes, once the axes are scaled alike.
_SLOPES = (1.0, -1.0, 0.4, -0.4, 2.5, -2.5)
# A sum below this share of its parts has cancelled.
_CANCELLED = 1e-11

Faces = Mapping[tuple[str, Symbol], set[int]]


def sample_points(box: BoxSystem, axes: Axes, t_end: float | None = None) -> dict[Symbol, np.ndarray]:
    """Return a few points inside the box of these axes, at time 0 or at several up to `t_end`."""
    grid = np.meshgrid(*[_SHARES] * len(axes[:2]), indexing="ij")
    shares = [each.ravel() for each in grid] + [
        np.roll(grid[1].ravel(), 1 + k)[::-1] for k in range(len(axes) - 2)
    ]
    points = {}
    for axis, share in zip(axes, shares, strict=True):
        lower, upper = map(generic_value, box.space[axis])
        points[axis] = lower + (upper - lower) * share
    count = len(shares[0]) if shares else len(_SHARES)
    points[t] = (t_end or 0.0) * np.resize(np.linspace(0.001, 1, 7), count)
    return points


def sampled(expr: Expr, points: Mapping[Symbol, np.ndarray]) -> np.ndarray:
    return np.broadcast_to(generic_value(expr, points), points[t].shape)


def independent_conditions(box: BoxSystem, candidates: Sequence[tuple[BoxRow, Faces]]) -> list[BoxRow]:
    """Drop each condition that follows from others or from their time derivatives; refuse a contradiction."""
    kept: list[BoxRow] = []
    for row, faces in sorted(candidates, key=lambda pair: pair[0].time_order):
        values = {(term.name, term.along) for term in row.terms if term.name in box.states}
        related = [other for other in kept if other.axes == row.axes]
        seen = values <= {(term.name, term.along) for other in related for term in other.terms}
        if not (seen and _follows(box, row, related, faces)):
            kept.append(row)
    return [row for row, _ in candidates if any(row is other for other in kept)]


def _follows(box: BoxSystem, row: BoxRow, others: Sequence[BoxRow], faces: Faces) -> bool:
    points = sample_points(box, row.axes, 1.0)
    sources = [(other, rate) for other in others for rate in range(row.time_order - other.time_order + 1)]
    sums = [_coordinates(other, rate, points) for other, rate in [*sources, (row, 0)]]
    keys = list({key: None for each in sums for key in each})
    table = np.array([[each.get(key, 0 * points[t]) for each in sums] for key in keys], complex)
    of_states = np.array([key[0] in box.states for key in keys])
    used, agrees = np.zeros(len(sources), bool), True
    for matrix in np.nan_to_num(table.transpose(2, 0, 1)):
        weights = np.linalg.lstsq(matrix[of_states, :-1], matrix[of_states, -1])[0]
        parts = np.column_stack([matrix[:, :-1] * weights, -matrix[:, -1]])
        sizes = np.maximum(np.abs(parts).sum(axis=1), np.abs(parts[of_states]).max() * of_states)
        cancelled = np.abs(parts.sum(axis=1)) <= _CANCELLED * np.maximum(
            sizes, np.abs(table).max(axis=(1, 2))
        )
        if not cancelled[of_states].all():
            return False
        used, agrees = used | (np.abs(weights) > _CANCELLED), agrees and cancelled.all()
    if not agrees:
        (_, axis), ends = next(iter(faces.items()))
        listed = ", ".join(dict.fromkeys(str(other) for other, _ in itertools.compress(sources, used)))
        raise IllPosedError(
            f"on {box.face(axis, sorted(ends))}, {row} contradicts {listed}", "keep one of them"
        )
    return True


def _coordinates(row: BoxRow, rate: int, points: Mapping[Symbol, np.ndarray]) -> dict[tuple, np.ndarray]:
    """Return the sampled coefficients and data of a time derivative of a row; none if the row varies in t."""
    if rate and any(term.coefficient.has(t) for term in row.terms):
        return {}
    values = {(a.name, a.along, a.dt + rate, a.lag): sampled(a.coefficient, points) for a in row.terms}
    return {**values, (None,): sampled(sympy.diff(row.known, t, rate), points)}


def check_posed(box: BoxSystem, t_end: float | None = None) -> None:
    """Refuse growth without bound, and faces with the wrong conditions. Times up to `t_end` are looked at."""
    links = (
        (name, term.name)
        for name, row in box.equations.items()
        for term in row.terms
        if term.local and box.states.get(term.name) == row.axes
    )
    for names in linked_groups(list(box.states), links):
        if box.states[names[0]]:
            _Symbol(box, names, t_end).check()
    for condition in box.conditions:
        _check_orders(box, condition)


def _check_orders(box: BoxSystem, condition: BoxCondition) -> None:
    axis, face = condition.axis, box.face(condition.axis, condition.ends)
    for term in condition.row.terms:
        if term.name in box.states and 0 < term.order(axis) >= box.order(term.name, axis):
            raise IllPosedError(
                f"on {face}, {condition.row} holds {term}, which is of as high an order in {axis} "
                "as the equations",
                "use the equations to write it with lower derivatives",
            )
    for other in box.conditions:
        if (
            other.state == condition.state
            and _differentiates(condition, other)
            and _differentiates(other, condition)
        ):
            raise UnsupportedError(
                f"the conditions on {face} and on {box.face(other.axis, other.ends)} each differentiate "
                "along the other's axis, as at two free edges of a plate, so their corner needs one too",
                "hold one of the two faces by a condition without such a derivative",
            )


def _differentiates(condition: BoxCondition, other: BoxCondition) -> bool:
    own = (term for term in condition.row.terms if term.name == condition.state)
    return other.axis != condition.axis and any(term.order(other.axis) for term in own)


class _Symbol:
    """The local terms of states that have the same axes and are coupled."""

    def __init__(self, box: BoxSystem, names: list[str], t_end: float | None) -> None:
        self.box, self.names, self.axes = box, names, box.states[names[0]]
        self.rows = ", ".join(str(box.equations[name]) for name in names)
        own = [
            (row, a) for row, name in enumerate(names) for a in box.equations[name].terms if a.name in names
        ]
        self.terms = [term for _, term in own if term.local]
        self.places = [(row, names.index(term.name)) for row, term in own if term.local]
        self.timed = any(term.dt for term in self.terms)
        self.mixed = any(sum(each.order > 0 for each in term.along) > 1 for term in self.terms)
        self.points = sample_points(box, self.axes, t_end)

    def check(self) -> None:
        leading = [term.coefficient for term in self.terms if term.space_order or term.dt]
        constants = sympy.Tuple(*leading, *(self.box.space[axis] for axis in self.axes)).free_symbols
        if constants - {t, *self.axes}:
            return  # the verdict depends on a parameter without a value
        if self.timed:
            self._check_growth()
        if (
            self.timed
            or len(self.names) > 1
            or max((term.space_order for term in self.terms), default=0) != 1
        ):
            self._check_faces(0)
            return
        try:  # Steady transport takes its data at either end of the characteristics.
            self._check_faces(1)
        except IllPosedError as error:
            try:
                self._check_faces(-1)
            except IllPosedError:
                raise error from None

    @cached_property
    def inside(self) -> np.ndarray:
        return self._values(self.points)

    def _values(self, points: Mapping[Symbol, np.ndarray]) -> np.ndarray:
        values = {each: sampled(each, points) for each in {term.coefficient for term in self.terms}}
        return np.array([values[term.coefficient] for term in self.terms]).T

    def _frozen(self, points: Mapping[Symbol, np.ndarray]) -> np.ndarray:
        """Return the distinct rows of coefficients. For one real equation without u_xy their signs decide."""
        values = self.inside if points is self.points else self._values(points)
        if points is not self.points:  # sin(pi*x) vanishes on a face only to rounding
            values = np.where(np.abs(values) < _CANCELLED * np.abs(self.inside).max(axis=0), 0, values)
        if len(self.names) == 1 and not self.mixed and np.isrealobj(values):
            values = np.where(np.isfinite(values), np.sign(values), np.inf)
        return np.array(list(dict.fromkeys(map(tuple, values.tolist()))))

    def _roots(self, powers: Sequence[tuple[int, int]], values: Sequence[complex], rate: int = 0) -> list:
        """Return the fast roots. A term stands for ``value * lambda**power[0] * kappa**power[1]``."""
        parts: dict[tuple[int, ...], list[complex]] = {(0, 0, 1, 0): [complex(rate)]}
        for place, power, value in zip(self.places, powers, values, strict=True):
            parts.setdefault((*place, *power), []).append(complex(value))
        sums = {
            key: sum(each) for key, each in parts.items() if abs(sum(each)) > _CANCELLED * max(map(abs, each))
        }
        entries = [
            Entry(i, j, dt, dx, to_fmpq(value.real), to_fmpq(value.imag))
            for (i, j, dt, dx), value in sums.items()
        ]
        return fast_roots(entries, len(self.names))

    def _directions(self, values: np.ndarray) -> Iterator[dict[Symbol, float]]:
        scales = dict.fromkeys(self.axes, 1.0)
        for term, value in sorted(zip(self.terms, values, strict=True), key=lambda pair: pair[0].space_order):
            for axis in self.axes:
                if value and 0 < term.order(axis) == term.space_order:
                    scales[axis] = abs(value) ** (-1 / term.space_order)
        yield from ({axis: 1.0} for axis in self.axes)
        if self.mixed or len(self.names) > 1:
            for (first, second), slope in itertools.product(itertools.combinations(self.axes, 2), _SLOPES):
                yield {first: scales[first], second: slope * scales[second]}

    def _check_growth(self) -> None:
        powers = [(term.dt, term.space_order) for term in self.terms]
        for values in self._frozen(self.points):
            for direction in self._directions(values) if np.isfinite(values).all() else ():
                weights = [
                    value * _power(term, direction) for term, value in zip(self.terms, values, strict=True)
                ]
                if any(root.damping < -NEUTRAL for root in self._roots(powers, weights)):
                    along = " and ".join(map(str, direction))
                    raise IllPosedError(
                        f"{self.rows} is ill-posed: short waves along {along} grow at a rate without bound",
                        f"check the signs and sizes of the highest derivatives in {along}",
                    )

    def _check_faces(self, rate: int) -> None:
        box = self.box
        for axis in self.axes:
            order = sum(box.order(name, axis) for name in self.names)
            given = [each for each in box.conditions if each.state in self.names and each.axis == axis]
            (lower, spare_lower), (upper, spare_upper) = (
                self._needed(axis, end, order, rate) for end in (0, 1)
            )
            for end, least, spare in ((0, lower, spare_lower), (1, upper, spare_upper)):
                if len(here := [each for each in given if each.ends == (end,)]) > least + spare:
                    raise self._miscount(axis, (end,), least + spare, here)
            for end, least in ((0, lower), (1, upper)):
                if len(here := [each for each in given if end in each.ends]) < least:
                    raise self._miscount(axis, (end,), least, here)
            least, most = lower + upper, max(lower + upper, order if spare_lower or spare_upper else 0)
            if len(self.names) == 1 and spare_lower == spare_upper == order and not self._degenerates(axis):
                least = order
            if not least <= len(given) <= most:
                raise self._miscount(axis, (0, 1), least if len(given) < least else most, given)

    def _on_face(self, axis: Symbol, end: int) -> np.ndarray:
        place = generic_value(self.box.space[axis][end])
        return self._frozen({**self.points, axis: np.full_like(self.points[t], place)})

    def _degenerates(self, axis: Symbol) -> bool:
        """Whether on a face a coefficient is infinite, or that of the top derivative across it is zero."""
        top = np.array([term.order(axis) == self.box.order(term.name, axis) for term in self.terms])
        faces = (self._on_face(axis, end) for end in (0, 1))
        return any(not (np.isfinite(values).all() and values[:, top].any()) for values in faces)

    def _needed(self, axis: Symbol, end: int, order: int, rate: int) -> tuple[int, int]:
        """Return how many conditions a face needs, and how many more it can take."""
        if not (order and self.terms):
            return 0, order
        if self.timed or rate:
            powers = [(term.dt, term.order(axis)) for term in self.terms]
            factors = [complex(term.order(axis) == term.space_order) for term in self.terms]
        else:  # The wave number along the face takes the place of the growth rate.
            powers = [(term.space_order - term.order(axis), term.order(axis)) for term in self.terms]
            slant = {other: 1.0 if other == axis else 0.7**index for index, other in enumerate(self.axes)}
            factors = [1j**power * _power(a, slant) for a, (power, _) in zip(self.terms, powers, strict=True)]
        counts = set()
        for values in self._on_face(axis, end):
            if not np.isfinite(values).all():
                return 0, order
            roots = self._roots(powers, values * factors, rate)
            inward = [(2 * end - 1) * root.factor.real / abs(root.factor) for root in roots]
            firm = [share for share in inward if abs(share) > NEUTRAL]
            if len(self.names) == 1 and len(firm) < len(roots) > 1:
                raise IllPosedError(
                    f"{self.rows} is not elliptic at {self.box.face(axis, [end])}, so conditions all round "
                    "do not determine its solution",
                    "check the signs of the highest derivatives, and call the variable of time t",
                )
            counts.add((sum(share > 0 for share in firm), order - len(firm)))
        least, most = max(count for count, _ in counts), min(count + spare for count, spare in counts)
        if least > most:
            raise UnsupportedError(
                f"the flow of {self.rows} enters through only a part of {self.box.face(axis, [end])}, and a "
                "condition holds on a whole face",
                "choose a box or coordinates in which each face is all inflow or all outflow",
            )
        return least, most - least

    def _miscount(
        self, axis: Symbol, ends: tuple[int, ...], wanted: int, given: list[BoxCondition]
    ) -> Exception:
        listed = f": {', '.join(str(each.row) for each in given)}" * bool(given)
        remedy = "add one" if len(given) < wanted else "remove one"
        if len(ends) == 1 and not wanted:
            remedy = "nothing enters there, so remove it or move it to the opposite face"
        return IllPosedError(
            f"on {self.box.face(axis, ends)}, {', '.join(self.names)} takes {wanted} "
            f"condition{'s' * (wanted != 1)} but has {len(given) or 'none'}{listed}",
            remedy,
        )


def _power(term: BoxTerm, direction: Mapping[Symbol, float]) -> float:
    """Return the factor that a term's derivatives give a wave along a direction."""
    return float(np.prod([direction.get(each.axis, 0.0) ** each.order for each in term.along]))
