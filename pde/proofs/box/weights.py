"""Weights that make the functional decrease on the shortest waves, from the sizes of the terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg
import sympy
from sympy import Expr, Rational, Symbol

from opvar.checker.box.fields import Field
from opvar.expressions import vectorize
from opvar.numerics.exact import short_decimal
from pde.proofs.box.weak_form import State, WeakForm
from pde.proofs.claims import Claim, Kind

Weights = dict[tuple[str, str], Expr]
# Shares of each side at which the coefficients are sampled.
_SHARES = np.array([0.0, 0.12, 0.31, 0.5, 0.69, 0.88, 1.0])
# The total degree of the weight that makes a wave equation symmetric, and the highest of a transport's.
_SYMMETRIZER_DEGREE, _MAX_RAMP_DEGREE = 4, 20
# A transport's weight falls this many times as fast as it must, and by this much more. A steeper one would
# make the inflow cost more.
_RAMP_FACTOR, _RAMP_SLOPE = 1.2, 0.9


class Scales:
    """The coefficients of a weak form at a grid of points."""

    def __init__(self, form: WeakForm) -> None:
        self.form = form
        grid = np.meshgrid(*[_SHARES] * len(form.axes), indexing="ij")
        self.points = dict(zip(form.axes, (each.ravel() for each in grid), strict=True))
        self.rates, self.readout = (
            {p: self._at(c) for p, c in terms.items()} for terms in (form.rates, form.readout)
        )

    def _at(self, coefficient: Expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = vectorize(coefficient, self.form.axes)(*self.points.values())
        return np.nan_to_num(
            np.broadcast_to(np.real(values), _SHARES.size ** len(self.points)), posinf=0, neginf=0
        )

    def term(self, test: Field, field: Field) -> np.ndarray:
        return self.rates.get((test, field), np.zeros(_SHARES.size ** len(self.points)))

    def stiffness(self, state: State, axis: Symbol, other: State | None = None, dt: int = 0) -> np.ndarray:
        """Return the coefficient of the highest derivatives along an axis; positive if it is diffusive."""
        half, field = state.orders.get(axis, 0) // 2, (other or state).position._replace(dt=dt)
        return -self.term(state.test.raised(axis, half), field.raised(axis, half)) * bool(half)

    def speed(self, state: State, axis: Symbol) -> float:
        """Return the least speed of a transport along an axis, or 0 if there is none."""
        values = self.term(state.test.raised(axis), state.field)
        return float(np.abs(values).min()) if state.orders[axis] == 1 else 0.0

    @cached_property
    def rate(self) -> float:
        """A typical rate of the system."""
        sizes = [
            np.abs(c).max() ** (1 / (1 + f.dt - g.dt)) for (f, g), c in self.rates.items() if f.name == g.name
        ]
        return float(min((size for size in sizes if size), default=1.0))

    def counts(self, count: int) -> dict[Symbol, int]:
        """Return the numbers of polynomials. An axis with more diffusion, or only transport, needs fewer."""
        states = self.form.states.values()
        least = {
            a: min((k for s in states if (k := self.stiffness(s, a).mean()) > 0), default=0)
            for a in self.points
        }
        softest = min((k for k in least.values() if k), default=0)
        extra = max(order for s in states for order in (2, *s.orders.values())) - 2
        shares = {axis: math.sqrt(softest / k) if k else float(not softest) for axis, k in least.items()}
        return {
            axis: extra + max(math.ceil(count * share), min(count, 4 + count // (8 if least[axis] else 4)))
            for axis, share in shares.items()
        }

    def least_term(self, weights: Mapping[tuple[str, str], Expr]) -> float:
        """Return the size of the smallest weight, times a typical rate if that is below 1."""
        return min(float(self._at(c).min()) for (a, b), c in weights.items() if a == b) * min(self.rate, 1)

    @cached_property
    def _ports(self) -> tuple[float, float]:
        """The sizes of the terms by which the inputs enter, and by which the outputs leave."""
        form, units = self.form, {name: float(unit) for name, unit in self.units.items()}
        entering = [
            np.abs(c).max() * math.sqrt(units[f.name] / float(form.inputs[g.plain]))
            for (f, g), c in self.rates.items()
            if g.plain in form.inputs
        ]
        leaving = [
            np.abs(c).max() / math.sqrt(units[g.name] * float(form.outputs[f]))
            for (f, g), c in self.readout.items()
            if g.name in units
        ]
        return max(entering, default=0) or 1.0, max(leaving, default=0) or 1.0

    @property
    def gain(self) -> float:
        """A first guess at the gain."""
        return math.prod(self._ports) / self.rate

    def storage(self, gain: float | None) -> float:
        """Return a size of the weights between what the outputs need and what the inputs allow."""
        entering, leaving = self._ports
        return 4 * leaving**2 / self.rate if gain is None else gain * leaving / entering

    @cached_property
    def units(self) -> dict[str, Expr]:
        """A constant weight for each state that makes couplings nearly skew or symmetric."""
        states = self.form.states
        strongest: dict[tuple[str, str], tuple[int, Expr]] = {}
        for (f, g), values in self.rates.items():
            if g.name in states and g.name != f.name and values.any():
                c = self.form.rates[f, g]
                size = (f.order + g.order, abs(c) if c.is_number else short_decimal(np.abs(values).max(), 3))
                strongest[f.name, g.name] = max(size, strongest.get((f.name, g.name), size))
        units: dict[str, Expr] = {}
        links = sorted(strongest, key=lambda pair: (pair[::-1] not in strongest, -strongest[pair][0]))
        while len(units) < len(states):
            a, b = next(((a, b) for a, b in links if a in units and b not in units), (None, None))
            if a is None or b is None:
                units[next(name for name in states if name not in units)] = sympy.S.One
            elif time := max(
                (1 / v for axis in states[b].orders if (v := self.speed(states[b], axis))), default=0
            ):
                # What a transport carries to a costs at its inflow as much as it is worth at its outflow.
                units[b] = (
                    units[a] * short_decimal(strongest[a, b][1] * time, 2)
                    if not max(states[b].orders.values()) > 1
                    else units[a]
                )
            elif (b, a) in strongest:
                ratio = strongest[a, b][1] / strongest[b, a][1]
                units[b] = units[a] * (ratio if ratio.is_Rational else short_decimal(ratio, 6))
            else:
                units[b] = units[a]
        return units

    def proposals(self, claim: Claim, size: float) -> Iterator[tuple[Weights, dict[str, Rational]]]:
        """Yield diagonal weights; and for cross-diffusion, also the solution of a Lyapunov equation."""
        rate, states, factor = float(claim.decay_rate or 0), self.form.states, short_decimal(size, 2)
        shifts = {
            n: self._shift(s, rate)
            for n, s in states.items()
            if s.field.dt and claim.kind is not Kind.NEUTRAL
        }
        shapes = {name: self._symmetrizer(s) * self._ramp(s, rate, claim) for name, s in states.items()}
        diagonal = {(name, name): sympy.expand(factor * self.units[name] * shapes[name]) for name in states}
        yield diagonal, shifts
        names = [n for n, s in states.items() if not s.field.dt and set(s.orders.values()) == {2}]
        D = np.array(
            [
                [
                    sum(self.stiffness(states[a], axis, states[b]).mean() for axis in self.points)
                    for b in names
                ]
                for a in names
            ]
        )
        if np.count_nonzero(D) > len(names) and np.linalg.eigvals(D).real.min() > 0:
            W = scipy.linalg.solve_continuous_lyapunov(D.T, np.eye(len(D)))
            W = (W + W.T) / 2 / W.diagonal().min()
            full = {
                (a, b): factor * short_decimal(W[i, j], 4)
                for (i, a), (j, b) in itertools.product(enumerate(names), repeat=2)
            }
            yield {**diagonal, **{pair: c for pair, c in full.items() if c}}, shifts

    def _shift(self, state: State, rate: float) -> Rational:
        """Return ε. Short waves decay at half the damping; with viscosity, at stiffness over viscosity."""
        viscous = [
            (self.stiffness(state, a).min(), self.stiffness(state, a, dt=1).max()) for a in state.orders
        ]
        if viscous and all(min(pair) > 0 for pair in viscous):
            limit = min(stiffness / viscosity for stiffness, viscosity in viscous)
            return short_decimal(min(limit, self.rate) + 2 * rate / max(1 - rate / limit, 1e-3), 3)
        return short_decimal(max(-self.term(state.test, state.field).max(), 0) / 2, 12)

    def _ramp(self, state: State, rate: float, claim: Claim) -> Expr:
        """Return a weight like ``exp(-κ x)`` along each transport, which falls faster than anything grows."""
        ramp, growth = sympy.S.One, rate + max(self.term(state.test, state.field).max(), 0)
        for axis, ends in state.ends.items():
            if (speed := self.speed(state, axis)) and len(ends) == 1:
                needed = 2 * growth / speed
                kappa = short_decimal(_RAMP_FACTOR * needed + _RAMP_SLOPE, 2)
                # Taylor's polynomial falls at the rate κ (1 - last term / sum), and least at the inflow.
                terms = [kappa**k / math.factorial(k) for k in range(_MAX_RAMP_DEGREE + 1)]
                rates = (kappa * (1 - term / sum(terms[: k + 1])) for k, term in enumerate(terms))
                degree = next((k for k, own in enumerate(rates) if own > (needed + kappa) / 2), len(terms))
                distance = axis if 1 in ends else 1 - axis
                ramp *= sum(
                    short_decimal(term, 3) * distance**k for k, term in enumerate(terms[: degree + 1])
                )
        return ramp

    def _symmetrizer(self, state: State) -> Expr:
        """Fit W to ``stiffness ∂W = drift W``, with which a wave has no drift for its damping to outweigh."""
        axes = [axis for axis, order in state.orders.items() if order == 2]
        drifts = [self.term(state.test, state.position.raised(axis)) for axis in axes]
        if not state.field.dt or not np.any(drifts):
            return sympy.S.One
        faces = [
            f
            for f, value in self.form.conditions.values.items()
            if f.is_test and value and f.name == state.field.name
        ]
        free = [axis - Rational(1, 2) for axis in axes if all(axis in f.axes for f in faces)]
        chosen = itertools.combinations_with_replacement([sympy.S.One, *free], _SYMMETRIZER_DEGREE)
        monomials = [sympy.Mul(*factors) for factors in chosen]
        rows = [
            np.array(
                [
                    self.stiffness(state, axis) * self._at(m.diff(axis)) - drift * self._at(m)
                    for m in monomials
                ]
            ).T
            for axis, drift in zip(axes, drifts, strict=True)
        ]
        system = np.vstack(rows)
        fit = np.linalg.lstsq(system[:, 1:], -system[:, 0])[0]
        W = 1 + sum(Rational(round(c * 1e4), 10**4) * m for c, m in zip(fit, monomials[1:], strict=True))
        return W if self._at(sympy.S.One * W).min() > 0 else sympy.S.One
