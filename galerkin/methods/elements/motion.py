"""Edges that travel with a front, so that a step may be far longer than the front takes to pass a point."""

import attrs
import numpy as np
from scipy.linalg.lapack import dptsv

from galerkin.methods.elements.collocation import Collocation
from galerkin.methods.elements.control import PeakScales
from galerkin.methods.elements.graph import Values
from galerkin.methods.elements.mesh import TINY, ElementMesh

# What it costs to strain an element, against leaving a change of the solution's size unexplained.
_STIFFNESS = 3e-3
# Moving pays if it explains all but this share of the squared rates, and gets this many widths in a step.
_UNEXPLAINED, _WIDTHS = 0.1, 2.0
# A kink is followed once its element is below this share of the domain.
_CLUSTER = 0.05
# A step may pass the lifetime of the mesh by this factor, which spares a third iteration on it.
_OVERSTAY = 1.2


@attrs.frozen(eq=False)
class MeshVelocity:
    """The velocities of some edges, and their rates of change."""

    edges: np.ndarray
    velocities: np.ndarray
    accelerations: np.ndarray

    def on(self, mesh: ElementMesh, step: float = 0.0) -> np.ndarray:
        """Return the mean velocities in a step for the edges of a mesh."""
        bound = np.abs(self.velocities) / 2
        mean = self.velocities + np.clip(self.accelerations * step / 2, -bound, bound)
        return np.interp(mesh.edges, self.edges, mean) * ~mesh.is_fixed

    def longest_step(self, mesh: ElementMesh, step: float) -> float:
        """Return the step, cut so that no element shrinks below half or grows beyond twice its width."""
        for _ in range(2):
            step = min(step, _lifetime(mesh, self.on(mesh, step)))
        return min(step, _OVERSTAY * _lifetime(mesh, self.on(mesh, step)))


def _lifetime(mesh: ElementMesh, velocities: np.ndarray) -> float:
    strains = np.diff(velocities) / mesh.widths
    return 1 / max(strains.max(), -2 * strains.min(), TINY)


def following(mesh: ElementMesh, slopes: np.ndarray, rates: np.ndarray) -> np.ndarray | None:
    """Return the velocities of the edges at which the solution changes least, or None if moving does not pay.

    `slopes` and `rates` are ``[function, element, node]``, over each function's size. The velocity is linear
    on each element, and minimizes the mean squares of ``rate + velocity*slope`` and of the strains.
    """
    right, means = mesh.reference.places, mesh.reference.quadrature / 2
    hats = np.array([1 - right, right])
    steepness, pull = (
        (np.abs(slopes) ** 2).sum(axis=0) * means,
        (slopes.conj() * rates).real.sum(axis=0) * means,
    )
    own, forces = (steepness * hats**2).sum(axis=2), -(pull * hats).sum(axis=2)
    stiffness = _STIFFNESS / mesh.widths**2
    free = ~mesh.is_fixed
    diagonal = np.append(own[0] + stiffness, 0) + np.append(0, own[1] + stiffness)
    beside = ((steepness * hats[0] * hats[1]).sum(axis=1) - stiffness) * free[:-1] * free[1:]
    wanted = (np.append(forces[0], 0) + np.append(0, forces[1])) * free
    *_, velocities, failed = dptsv(diagonal, beside, wanted)
    speeds = velocities[:-1, None] * hats[0] + velocities[1:, None] * hats[1]
    still, moving = ((np.abs(each) ** 2).sum(axis=0) * means for each in (rates, rates + speeds * slopes))
    busiest = still.sum(axis=1).argmax()
    travel = np.abs(speeds[busiest]).min() * _lifetime(mesh, velocities)
    pays = moving.sum() < _UNEXPLAINED * still.sum() and travel > _WIDTHS * mesh.widths[busiest]
    return velocities if pays and not failed else None


def next_velocity(
    equations: Collocation, state: np.ndarray, peaks: PeakScales, before: MeshVelocity | None
) -> MeshVelocity | None:
    """Return the motion that follows a front after a step, or None if there is none to follow."""
    space, mesh = equations.space, equations.last_mesh
    scales = peaks.of_unknowns(space.sizes(state))[: len(space.model.balances), None, None]
    slopes, rates = equations.final_derivatives(state)
    velocities = following(mesh, slopes / scales, rates / scales)
    if velocities is None:
        return None
    change = velocities - before.on(space.mesh) if before else 0 * velocities
    return MeshVelocity(mesh.edges, velocities, change / equations.step)


def tracking(equations: Collocation, values: Values) -> MeshVelocity | None:
    """Return the motion with which narrow elements follow the kinks that they resolve, or None if none do."""
    if not (model := equations.space.model).tracers:
        return None
    mesh, frame = equations.last_mesh, equations.frame_of_stages
    narrow, beside = mesh.widths < _CLUSTER * np.ptp(mesh.edges), np.pad(mesh.widths, 1)
    narrowest = (mesh.widths <= beside[:-2]) & (mesh.widths < beside[2:])
    tracked: dict[float, tuple[float, float]] = {}
    half = len(frame.times) // 2
    for tracer in (each for each in model.tracers if np.isrealobj(values[each.node])):
        level = values[tracer.node] + np.zeros(len(frame.times))
        slopes = frame.slope(level)
        speeds = -frame.rate(level, None) / slopes
        holds_kink = level[:, 0, -1] * level[:, -1, -1] <= 0 if tracer.at_zero else narrowest
        for k in np.flatnonzero(holds_kink & narrow):
            node = np.abs(level[k, :, -1]).argmin() if tracer.at_zero else mesh.degrees[k] // 2
            place = mesh.edges[k] + mesh.widths[k] * mesh.reference.places[k, node]
            early, late = speeds[k, node, [half, -1]]
            change = (late - early) / (frame.elapsed[-1] - frame.elapsed[half])
            if np.isfinite(change) and np.abs(mesh.fixed - place).min() > _WIDTHS * mesh.widths[k]:
                tracked[place] = late, change
    if not tracked:
        return None
    tracked |= dict.fromkeys(mesh.fixed.tolist(), (0.0, 0.0))
    places = sorted(tracked)
    return MeshVelocity(np.array(places), *np.transpose([tracked[place] for place in places]))
