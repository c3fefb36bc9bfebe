"""Why a march stops: the loss of well-posedness, checked in every step, or steps that shrink to nothing."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from galerkin.methods.elements.collocation import StepFailure
from galerkin.methods.elements.graph import KnownTerm, Slope, StateLeaf, Values, ancestry
from galerkin.methods.elements.mesh import TIME_ROUNDING, TINY, ElementMesh, polynomials
from galerkin.methods.elements.model import EquationGraph
from galerkin.methods.elements.slabs import BEFORE_BLOW_UP, Slab
from opvar.expressions.tokens import quote

_ILL_POSED = "which makes the problem ill-posed"
# What depends on the solution may be negative by this many tolerances of its peak, up to the second share.
# What does not may be so only by rounding.
_SLACK, _MOST_SLACK, _ROUNDING = 100, 0.05, 1e-14
# Shares of the largest speed: below the first a speed is zero, and above the second its imaginary part is no
# rounding of a double eigenvalue.
_ZERO_SPEED, _COMPLEX_SPEED = 1e-6, 1e-3
# A state jumps if its two sides differ by this many tolerances, or by the second share of its size.
_JUMP_TOLERANCES, _JUMP_SHARE = 1e4, 0.1


class Violation(NamedTuple):
    """What went wrong, and at which share of the step."""

    share: float
    cause: str
    remedy: str = ""


class PosednessMonitor:
    """Checks diffusivities, the bases of fractional powers, the direction of transport, and jumps.

    Attributes:
        weakest: the least diffusivity over its peak, with its label.
        sign_change: a cause and a remedy, once a speed has changed sign inside, in case the march fails.
    """

    def __init__(self, model: EquationGraph, tol: float) -> None:
        self._model, self._tol = model, tol
        self._peaks: dict[str, float] = {}
        sources = ancestry(model.diffusion.nodes if model.diffusion else ())
        self._exact_diffusion = not any(isinstance(node, StateLeaf) for node in sources)
        self._constant_diffusion = self._exact_diffusion and not any(
            isinstance(node, KnownTerm) and node.in_time for node in sources
        )
        fluxes = {flux for each in model.balances for _, flux in each.fluxes}
        sloped = {node.arguments[0] for node in model.equations if isinstance(node, Slope)}
        self._smooth = [
            each.state for each in model.balances if each.order == 0 and each.state in sloped - fluxes
        ]
        speeds = model.transport.nodes if model.transport else ()
        needed = ancestry([*sources, *speeds, *model.radicands, *model.floored])
        self.applies_at_start = all(
            node in model.initial or node.source for node in needed if isinstance(node, StateLeaf)
        )
        self.weakest: tuple[float, str] = (1.0, "")
        self.sign_change: tuple[str, str] | None = None

    def violation(
        self, values: Values, mesh: ElementMesh, shares: np.ndarray, weights: np.ndarray
    ) -> Violation | None:
        """Return the first fault in values at the given shares of a step."""
        slack = np.minimum(_SLACK * self._tol / weights, _MOST_SLACK)[:, None, None]
        points = None if self._model.problem.stretches else mesh.points
        violations = [*self._wrong_inflows(values, mesh, shares), *self._jumps(values, mesh)]
        for label, consequence, signed, exact in self._signed(values):
            peak = self._peaks[label] = max(self._peaks.get(label, 0.0), np.abs(signed).max())
            negative = signed.real < -peak * (
                _ROUNDING if exact else slack if len(signed) > 1 else slack.max()
            )
            if negative.any():
                violations.append(_crossing(signed.real, negative, points, shares, label, consequence))
        return min(violations, default=None)

    def _signed(self, values: Values) -> Iterator[tuple[str, str, np.ndarray, bool]]:
        for base, text in self._model.radicands.items():
            if values[base].dtype.kind != "c":
                yield f"the base of {text}", "so the power has no real value", values[base], False
        for node, text in self._model.floored.items():
            yield f"the diffusivity in {quote(text)}", _ILL_POSED, values[node], False
        pencil = self._model.diffusion
        if pencil is None or (self._constant_diffusion and self.weakest[1]):
            return
        eigenvalues = pencil.eigenvalues(values)
        labels = [f"the {pencil.kind.value} in {quote(text)}" for text in pencil.texts]
        if not pencil.triangular:
            eigenvalues = np.take_along_axis(eigenvalues, eigenvalues.real.argmin(axis=0)[None], axis=0)
            labels = [f"an eigenvalue of the {pencil.kind.value} matrix of {', '.join(pencil.names)}"]
        for label, own in zip(labels, eigenvalues, strict=True):
            yield label, _ILL_POSED, own, self._exact_diffusion
        self.weakest = min(
            (np.abs(own).min() / (self._peaks[label] or 1), label)
            for label, own in zip(labels, eigenvalues, strict=True)
        )

    def _wrong_inflows(self, values: Values, mesh: ElementMesh, shares: np.ndarray) -> Iterator[Violation]:
        pencil = self._model.transport
        if pencil is None:
            return
        speeds = pencil.eigenvalues(values)
        least = _ZERO_SPEED * np.abs(speeds).max()
        names = ", ".join(pencil.names)
        if speeds.dtype.kind == "c" and np.abs(speeds.imag).max() > _COMPLEX_SPEED * np.abs(speeds).max():
            yield Violation(0.0, f"the speeds of {names} are not real, which makes the problem ill-posed")
        if len(speeds) == 1 and speeds.real.min() < -least and speeds.real.max() > least:
            self.sign_change = (
                f"the speed of {names} changes sign inside the domain, which needs diffusion",
                f"add a small multiple of {names}_xx",
            )
        for side, sign in ((0, 1), (1, -1)):
            wrong = (sign * speeds[:, -side, -side].real > least).sum(axis=0) > self._model.inflows[side]
            if wrong.any():
                end = self._model.problem.places(pencil.names[0], mesh.edges[-side])
                message = f"{names} flows in at x = {end:g}, where no condition is given for it"
                yield Violation(
                    float(np.append(0, shares)[wrong.argmax()]), message, "give the condition there"
                )

    def _jumps(self, values: Values, mesh: ElementMesh) -> Iterator[Violation]:
        for state in self._smooth:
            own = values[state]
            jumps = np.abs(own[1:, 0] - own[:-1, -1]).max(axis=1) * mesh.is_fixed[1:-1]
            if jumps.max(initial=0) > min(_JUMP_TOLERANCES * self._tol, _JUMP_SHARE) * np.abs(own).max():
                place = self._model.problem.places(state.name, mesh.edges[1 + jumps.argmax()])
                yield Violation(
                    0.0, f"{state.name} jumps at x = {place:.6g}, so its derivative in x has no value there"
                )


def _crossing(
    signed: np.ndarray,
    negative: np.ndarray,
    points: np.ndarray | None,
    shares: np.ndarray,
    label: str,
    consequence: str,
) -> Violation:
    """Find where and when a value passes zero."""
    column = int(negative.any(axis=(0, 1)).argmax())
    element, node = divmod(int(np.where(negative, signed, 0)[..., column].argmin()), negative.shape[1])
    history, share = signed[min(element, len(signed) - 1), node], 0.0
    if len(history) > 1:
        roots = Chebyshev.fit(shares, history, len(history) - 1, domain=(0, 1)).roots().astype(complex)
        share = roots.real[(np.abs(roots.imag) < TIME_ROUNDING) & (roots.real <= shares[column])].max(
            initial=0.0
        )
    place = (
        "" if points is None or signed.shape[1] == 1 else f" at x = {round(points[element, node, 0], 90):.6g}"
    )
    return Violation(share, f"{label} {'turns' if len(history) > 1 else 'is'} negative{place}, {consequence}")


# Values above this would overflow in a step.
OVERFLOW = 1e250
# Over its last moments, a blow-up multiplies the state and its rate by more than these.
_BLOW_UP_GROWTH, _BLOW_UP_SPEEDUP = 1.5, 1e3
# A diffusivity below this share of its peak has vanished; a width below this share marks a shock.
_VANISHED, _SHOCK_WIDTH = 1e-3, 1e-8

_EXPLANATIONS = {
    StepFailure.UNDEFINED: (
        "the equations have no value there",
        "look for a logarithm, a root, a division or a callable whose argument leaves its range",
    ),
    StepFailure.SINGULAR: (
        "the equations do not determine the solution there",
        "look for an equation that repeats another, or a coefficient that vanishes",
    ),
    StepFailure.DIVERGED: (
        "the nonlinear equations have no solution nearby",
        "look for a condition or constraint that cannot be met, or give a state without a time derivative an "
        "initial value as a first guess",
    ),
    StepFailure.ROUGH: (
        "the solution changes faster than any step can follow",
        "look for an infinite coefficient",
    ),
}


def why_collapsed(
    model: EquationGraph, slabs: Sequence[Slab], failure: StepFailure, monitor: PosednessMonitor
) -> tuple[str, str]:
    """Return the cause and the remedy of steps that shrank to nothing, given why the last one failed."""
    weakest, sign_change = monitor.weakest, None if failure is StepFailure.UNDEFINED else monitor.sign_change
    if len(slabs) < 2:
        return sign_change or _EXPLANATIONS[failure]
    last = slabs[-1]
    earlier = next((slab for slab in slabs[::-1] if slab.start < (1 - BEFORE_BLOW_UP) * last.stop), slabs[0])
    count = len(model.shown_states)
    growth = last.sizes[:count] / np.maximum(earlier.sizes[:count], TINY)
    speedup = np.array([_speed(last, k) / max(_speed(earlier, k), TINY) for k in range(count)])
    k = int(growth.argmax() if growth.max() > _BLOW_UP_GROWTH else speedup.argmax())
    name, sudden = model.quantities[k].name, speedup[k] > _BLOW_UP_SPEEDUP
    if last.sizes[k] > OVERFLOW:
        return f"{name} grows beyond the range of floating point", "lower t_end"
    if growth[k] > _BLOW_UP_GROWTH and sudden:
        place = _place(model, last, k, 0)
        return f"{name} blows up{place}, where |{name}| has reached {last.sizes[k]:.3g}", ""
    if weakest[0] < _VANISHED:
        return f"{weakest[1]} falls to zero and would turn negative, {_ILL_POSED}", ""
    if sudden and failure is not StepFailure.SINGULAR:
        if model.transport and np.diff(last.edges).min() < _SHOCK_WIDTH * np.ptp(last.edges):
            return f"the slope of {name} blows up{_place(model, last, k, 1)}: a shock forms", "add diffusion"
        if not sign_change:
            return f"the rate of {name} blows up{_place(model, last, k, 1)}, while {name} stays bounded", ""
    return sign_change or _EXPLANATIONS[failure]


def _speed(slab: Slab, k: int) -> float:
    return float(np.abs(slab.series[k][..., 1]).sum(axis=1).max() / (slab.stop - slab.start))


def _place(model: EquationGraph, slab: Slab, k: int, in_t: int) -> str:
    """Say where a quantity, or its change in the step, is largest."""
    if not model.quantities[k].node.in_space:
        return ""
    series, shares = slab.series[k][..., in_t], np.linspace(0, 1, 33)
    values = np.abs(series @ polynomials(shares, series.shape[1]).T)
    element, node = np.unravel_index(values.argmax(), values.shape)
    place = slab.edges[element] + np.diff(slab.edges)[element] * shares[node]
    place = model.problem.places(model.quantities[k].name, place)
    digits = 4 - int(np.floor(np.log10(np.ptp(slab.edges))))
    return f" near x = {round(place, digits):g}"
