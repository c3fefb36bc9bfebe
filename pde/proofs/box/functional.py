"""The Lyapunov functional on a box, and the inequalities that imply a claim.

``V = ∫ z' W(x) z + U(u, u) + ξ' X ξ``. z is each state; for one of second order in time it is ``u_t + ε u``,
and U is its potential energy. ξ lists the moments of the states against polynomial test functions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import sympy
from sympy import Expr, Rational, Symbol

from opvar.checker.box.coefficients import series_of, to_polynomial
from opvar.checker.box.fields import (
    Field,
    Sum,
    Terms,
    after_steps,
    by_parts,
    collected,
    combined,
    product,
    symmetrized,
)
from opvar.checker.box.positivity import BoxForm, FiniteRank
from opvar.checker.rationals import Rationals
from opvar.numerics.exact import from_fmpq
from pde.errors import UnsupportedError
from pde.proofs.box.weak_form import ONE, WeakForm
from pde.proofs.claims import Claim, Kind, NoProof

IMPULSE = Field("the impulse")
# The least V that decreases is nearly zero on the moments, so its own check needs more polynomials.
_FINER = 3


@attrs.frozen(eq=False, slots=False)
class BoxFunctional:
    """`weights` is W, as polynomials on the unit box; `shifts` has each ε; `counts` the degrees of ξ.

    For the H2 norm, `energies` has for each input a bound on V after its impulse, and a multiplier.
    """

    form: WeakForm
    weights: Mapping[tuple[str, str], Expr]
    shifts: Mapping[str, Rational]
    counts: Mapping[Symbol, int]
    matrix: Rationals | None = None
    margin: Rational = sympy.S.Zero
    energies: tuple[tuple[Rational, Rational], ...] = ()

    def inequalities(self, claim: Claim) -> Iterator[tuple[str, BoxForm]]:
        """Yield the forms that must not be negative, each with what it says."""
        yield "V decreases", self.dissipation(claim)
        yield "V is positive", self.positivity(claim)
        if claim.kind is Kind.H2:
            for source, (energy, multiplier) in zip(self.form.inputs, self.energies, strict=True):
                yield f"an impulse in {source} gives little V", self.impulse(source, energy, multiplier)

    def positivity(self, claim: Claim) -> BoxForm:
        """Return ``V - margin norm²``."""
        terms = combined((1, self.value(claim)), (-self.margin, self.norm(claim)))
        form = self._form(terms, self._moments, self._moments)
        if self.matrix is None or all(f == f.plain and c.is_number for (f, _), c in terms.items()):
            return form
        varying = {
            axis for (f, _), c in terms.items() for axis in (c.free_symbols if f == f.plain else f.axes)
        }
        return attrs.evolve(form, counts={a: n + _FINER * (a in varying) for a, n in self.counts.items()})

    def dissipation(self, claim: Claim) -> BoxForm:
        """Return the supply, less ``dV/dt + 2 α V``; for stability without a rate, less ``margin norm²``.

        An output y enters as ``ζ² - 2 ζ y``, which is ``-y²`` at ``ζ = y``.
        """
        form, rate, (value, change) = self.form, claim.decay_rate or 0, self.local(claim)
        margin = self.margin if claim.kind is Kind.EXPONENTIAL and not rate else 0
        parts = [(-1, change), (-2 * rate, value), (-margin, self.norm(claim)), (-2, form.readout)]
        parts += [(volume, {(f, f): ONE}) for f, volume in form.outputs.items()]
        if claim.kind is Kind.HINF:
            parts += [(volume * (claim.bound or 0) ** 2, {(w, w): ONE}) for w, volume in form.inputs.items()]
        moving = {(s.test._replace(dt=0), s.field): ONE for s in form.states.values() if s.field.dt}
        terms, rates = combined(*parts), combined((-2, form.rates), (-2, moving), (-2 * rate, self._moments))
        if claim.kind is Kind.H2:
            if any(g.plain in form.inputs for _, g in form.readout):
                raise NoProof("an input enters an output directly, so the H2 norm is infinite")
            terms, rates = (
                {p: c for p, c in each.items() if form.inputs.keys().isdisjoint(f.plain for f in p)}
                for each in (terms, rates)
            )
        return self._form(terms, self._moments, rates)

    def impulse(self, source: Field, energy: Rational, multiplier: Rational) -> BoxForm:
        """Return ``energy e² - V + multiplier (|d|² - r² e²)`` at the state ``b e + d`` after an impulse e.

        The polynomial b is within r of the input's shape, and d is the difference.
        """
        form, states, slack = self.form, {}, []
        for name, state in form.states.items():
            shape = form.rates.get((state.test, source), sympy.S.Zero)
            series, radius = series_of(shape, form.axes, list(self.counts.values()))
            states[name] = {IMPULSE: to_polynomial(series, form.axes)}
            if radius:
                states[name][state.field] = ONE
                square = from_fmpq(radius) ** 2
                slack += [
                    ((state.field, state.field), multiplier),
                    ((IMPULSE, IMPULSE), -multiplier * square),
                ]
        value = combined(*((c, product(states[a], states[b])) for (a, b), c in self.weights.items()))
        moments = combined(
            *((1, product({form.states[name].test: ONE}, own)) for name, own in states.items())
        )
        terms = combined((energy, {(IMPULSE, IMPULSE): ONE}), (-1, value), (1, collected(slack)))
        return self._form(terms, moments, combined((-1, moments)))

    def _form(self, terms: Terms, left: Terms, right: Terms) -> BoxForm:
        finite = FiniteRank(self.form.bases(self.counts), left, right, self.matrix)
        return BoxForm(self.counts, self.form.conditions, terms, finite)

    @property
    def _moments(self) -> Terms:
        fields = (s.field._replace(dt=dt) for s in self.form.states.values() for dt in range(s.field.dt + 1))
        return {(field._replace(is_test=True), field): ONE for field in fields}

    def shifted(self, name: str) -> Sum:
        """Return z."""
        state = self.form.states[name]
        return collected(
            [(state.field, ONE), (state.position, self.shifts.get(name, 0) * ONE * state.field.dt)]
        )

    @cached_property
    def _kinetic(self) -> tuple[Terms, Terms]:
        """``∫ z' W z`` and its rate, which is twice the weak form at the test function ``W z``."""
        form = self.form
        tests = {
            name: combined(*((c, self.shifted(b)) for (a, b), c in self.weights.items() if a == name))
            for name in form.states
        }
        for trace, given in form.conditions.values.items():
            parts = ((c, after_steps(tests[f.name], f.steps)) for f, c in {**given, trace: -ONE}.items())
            if trace.is_test and form.conditions.reduced(combined(*parts)):
                raise NoProof(f"the functional does not fit the condition on {trace}")
        value = combined(*((1, product(test, self.shifted(name))) for name, test in tests.items()))
        rate = [
            (2 * c, product(after_steps(tests[f.name], f.steps), {g: ONE}))
            for (f, g), c in form.rates.items()
        ]
        moving = ((name, form.states[name].field) for name in self.shifts if form.states[name].field.dt)
        rate += [(2 * self.shifts[name], product(tests[name], {velocity: ONE})) for name, velocity in moving]
        return value, form.conditions.reduced_terms(collected(self._transported(combined(*rate))))

    def _transported(self, terms: Terms) -> Iterator[tuple[tuple[Field, Field], Expr]]:
        """Integrate ``c u' u`` by parts along a transport, and bring ``u' v`` and ``v' u`` to one form."""
        for (f, g), c in terms.items():
            axes = [s.axis for s in f.steps if s.local and s.order and self.form.is_transported(f, s.axis)]
            if axes and f.raised(axes[0], -1) == g:
                yield from ((pair, part / 2) for pair, part in by_parts(g, f, c, axes[0]) if f not in pair)
            elif axes and not g.order and f.name > g.name:
                yield from by_parts(g, f, c, axes[0])
            else:
                yield (f, g), c

    def potential(self, claim: Claim) -> Terms:
        """Return a U whose rate cancels the symmetric part of the products of positions and velocities."""
        (value, rate), states, found = self._kinetic, self.form.states, []
        for pair, c in symmetrized(combined((1, rate), (2 * (claim.decay_rate or 0), value))).items():
            u, v = sorted(pair, key=lambda field: field.dt)
            moving = (u.dt, v.dt) == (0, 1) and all(
                f.name in states and states[f.name].field.dt for f in pair
            )
            # A derivative or a trace of a velocity has no bound, so a term with one must go.
            if moving and (v != v.plain or u == u.plain):
                found.append(((u, v._replace(dt=0)), -c if v != v.plain and u == u.plain else -c / 2))
        return symmetrized(collected(found))

    def local(self, claim: Claim) -> tuple[Terms, Terms]:
        """Return V without its moments, and the rate of that."""
        (value, rate), U = self._kinetic, self.potential(claim)
        moved = [((f._replace(dt=1), g), c) for pair, c in U.items() for f, g in (pair, pair[::-1])]
        return combined((1, value), (1, U)), combined((1, rate), (1, collected(moved)))

    def value(self, claim: Claim) -> Terms:
        """Return V without its moments, with each pair of fields once."""
        return symmetrized(self.local(claim)[0])

    def norm(self, claim: Claim) -> Terms:
        """Return the square of the norm: of each state, and of each derivative and trace in U."""
        fields = [field for _, field in self._moments] + [f for pair in self.potential(claim) for f in pair]
        return {(f, f): ONE for f in fields if len(f.axes) == len(f.steps) or not _is_bounded(f, fields)}

    def require_fit(self, claim: Claim) -> None:
        """Raise `NoProof` unless the inequalities would imply the claim."""
        states = self.form.states
        for (a, b), c in self.weights.items():
            same = states[a].field.axes == states[b].field.axes and c.free_symbols <= set(
                states[a].field.axes
            )
            if not same or sympy.expand(c - self.weights.get((b, a), 0)) != 0:
                raise NoProof("the weight of V is not symmetric")
        if self.matrix is not None and not (self.matrix - self.matrix.transpose()).is_zero:
            raise NoProof("the matrix of V is not symmetric")
        if self.margin < 0 or (claim.decay_rate or 0) < 0 or not (claim.kind.is_gain or self.margin > 0):
            raise NoProof("the witness has no margin")
        if claim.kind is Kind.H2:
            spent = sum(energy for energy, _ in self.energies)
            if len(self.energies) != len(self.form.inputs) or any(m < 0 for _, m in self.energies):
                raise NoProof("the witness is for another kind of claim")
            if spent > (claim.bound or 0) ** 2:
                raise NoProof("the impulses add up to more than the bound")


def _is_bounded(trace: Field, fields: Any) -> bool:
    """Tell whether the norm of the fields bounds a trace, by the derivative across the face."""
    faces = [step.axis for step in trace.steps if not step.local]
    inside = trace.with_step(faces[0], end=None, power=None)
    return len(faces) == 1 and inside.raised(faces[0]) in fields


def form_for(system: Any, claim: Claim) -> WeakForm:
    """Return the weak form that a claim is proved of."""
    if claim.dual or claim.over:
        raise UnsupportedError(
            f"{'dual' if claim.dual else 'over'}= is for systems in one variable without a delayed field",
            "leave it out",
        )
    form = WeakForm.of(system, claim.inputs, claim.outputs)
    if claim.kind is not Kind.H2:
        return form
    if form.is_complex:
        raise UnsupportedError("on a box, the H2 norm needs real equations")
    form = form if _has_impulses(form) else form.dual()
    if not _has_impulses(form):
        raise UnsupportedError(
            "on a box, the H2 norm needs inputs that are numbers and act inside it, or outputs that are "
            "integrals over all of it"
        )
    return form


def _has_impulses(form: WeakForm) -> bool:
    """Tell whether each input is a number whose impulse moves the states by functions."""
    driven = (test for test, field in form.rates if field.plain in form.inputs)
    in_conditions = any(f.plain in form.inputs for value in form.conditions.values.values() for f in value)
    return not any(w.steps for w in form.inputs) and all(f == f.plain for f in driven) and not in_conditions
