"""The signs that a problem has stopped being well posed, looked for in every step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Known, Leaf, Slope, Values, ancestry
from opvar.expressions.tokens import quote

_ILL_POSED = "which makes the problem ill-posed"


class Alarm(NamedTuple):
    """What went wrong, and at which share of the step."""

    share: float
    message: str


class Watch:
    """Watches diffusivities, the bases of fractional powers, the direction of transport, and jumps.

    Attributes:
        weakest: the least diffusivity over its peak, with its label.
        reversal: set once a speed has changed sign inside, which is no fault but a likely cause of one.
    """

    def __init__(self, model: Model, tol: float) -> None:
        self._model, self._tol = model, tol
        self._peaks: dict[str, float] = {}
        sources = ancestry(model.diffusion.nodes if model.diffusion else ())
        self._exact_diffusion = not any(isinstance(node, Leaf) for node in sources)
        self._constant_diffusion = self._exact_diffusion and not any(
            isinstance(node, Known) and node.in_time for node in sources
        )
        fluxes = {flux for each in model.balances for _, flux in each.fluxes}
        sloped = {node.arguments[0] for node in model.equations if isinstance(node, Slope)}
        self._smooth = [
            each.state for each in model.balances if each.order == 0 and each.state in sloped - fluxes
        ]
        speeds = model.transport.nodes if model.transport else ()
        needed = ancestry([*sources, *speeds, *model.radicands, *model.watched])
        self.applies_at_start = all(
            node in model.initial or node.source for node in needed if isinstance(node, Leaf)
        )
        self.weakest: tuple[float, str] = (1.0, "")
        self.reversal = ""

    def alarm(self, values: Values, mesh: Mesh, shares: np.ndarray, weights: np.ndarray) -> Alarm | None:
        """Return the first fault in values at the given shares of a step."""
        # What depends on the solution may dip below zero by that solution's error.
        slack = np.minimum(100 * self._tol / weights, 0.05)[:, None, None]
        alarms = [*self._wrong_inflows(values, mesh, shares), *self._jumps(values, mesh)]
        for label, remedy, signed, exact in self._signed(values):
            peak = self._peaks[label] = max(self._peaks.get(label, 0.0), np.abs(signed).max())
            negative = signed.real < -peak * (1e-14 if exact else slack if len(signed) > 1 else slack.max())
            if negative.any():
                alarms.append(_crossing(signed.real, negative, mesh, shares, label, remedy))
        return min(alarms, default=None)

    def _signed(self, values: Values) -> Iterator[tuple[str, str, np.ndarray, bool]]:
        for base, text in self._model.radicands.items():
            if values[base].dtype.kind != "c":
                yield f"the base of {text}", "so the power has no real value", values[base], False
        for node, text in self._model.watched.items():
            yield f"the diffusivity in {quote(text)}", _ILL_POSED, values[node], False
        pencil = self._model.diffusion
        if pencil is None or (self._constant_diffusion and self.weakest[1]):
            return
        eigenvalues = pencil.eigenvalues(values)
        labels = [f"the {pencil.noun} in {quote(text)}" for text in pencil.texts]
        if not pencil.triangular:
            eigenvalues = np.take_along_axis(eigenvalues, eigenvalues.real.argmin(axis=0)[None], axis=0)
            labels = [f"an eigenvalue of the {pencil.noun} matrix of {', '.join(pencil.names)}"]
        for label, own in zip(labels, eigenvalues, strict=True):
            yield label, _ILL_POSED, own, self._exact_diffusion
        self.weakest = min(
            (np.abs(own).min() / (self._peaks[label] or 1), label)
            for label, own in zip(labels, eigenvalues, strict=True)
        )

    def _wrong_inflows(self, values: Values, mesh: Mesh, shares: np.ndarray) -> Iterator[Alarm]:
        pencil = self._model.transport
        if pencil is None:
            return
        speeds = pencil.eigenvalues(values)
        least = 1e-6 * np.abs(speeds).max()
        names = ", ".join(pencil.names)
        if speeds.dtype.kind == "c" and np.abs(speeds.imag).max() > 1e3 * least:
            yield Alarm(0.0, f"the speeds of {names} are not real, which makes the problem ill-posed")
        if len(speeds) == 1 and speeds.real.min() < -least and speeds.real.max() > least:
            self.reversal = (
                f"the speed of {names} changes sign inside the domain, which elements follow only with "
                f"diffusion. Add a small multiple of {names}_xx"
            )
        for side, sign in ((0, 1), (1, -1)):
            wrong = (sign * speeds[:, -side, -side].real > least).sum(axis=0) > self._model.inflows[side]
            if wrong.any():
                message = f"{names} flows in at x = {mesh.edges[-side]:g}, where no condition is given for it"
                yield Alarm(
                    float(np.append(0, shares)[wrong.argmax()]), f"{message}; give the condition there"
                )

    def _jumps(self, values: Values, mesh: Mesh) -> Iterator[Alarm]:
        for state in self._smooth:
            own = values[state]
            jumps = np.abs(own[1:, 0] - own[:-1, -1]).max(axis=1) * mesh.is_fixed[1:-1]
            if jumps.max(initial=0) > min(1e4 * self._tol, 0.1) * np.abs(own).max():
                place = mesh.edges[1 + jumps.argmax()]
                yield Alarm(
                    0.0, f"{state.name} jumps at x = {place:.6g}, so its derivative in x has no value there"
                )


def _crossing(
    signed: np.ndarray, negative: np.ndarray, mesh: Mesh, shares: np.ndarray, label: str, remedy: str
) -> Alarm:
    """Find where and when a value passes zero."""
    column = int(negative.any(axis=(0, 1)).argmax())
    element, node = divmod(int(np.where(negative, signed, 0)[..., column].argmin()), negative.shape[1])
    history, share = signed[min(element, len(signed) - 1), node], 0.0
    if len(history) > 1:
        roots = Chebyshev.fit(shares, history, len(history) - 1, domain=(0, 1)).roots().astype(complex)
        share = roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real <= shares[column])].max(initial=0.0)
    place = f" at x = {round(mesh.points[element, node, 0], 90):.6g}" * (signed.shape[1] > 1)
    return Alarm(share, f"{label} {'turns' if len(history) > 1 else 'is'} negative{place}, {remedy}")
